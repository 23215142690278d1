//! The kinds of key that the server finds in a tenant.

/// A kind of key, such as `shop:product:*`. `tenure keys` shows a tenant's families.
///
/// The server finds them from samples, so a key may get its family a little after it first
/// appears. Keys that it has found none for are in [`Family::OTHER`].
///
/// To keep something for each family, use an array of [`Family::SLOTS`], and start an entry afresh
/// when another family has taken its slot:
///
/// ```
/// use tenure_sdk::{Family, Inputs, Item, Policy};
///
/// /// Evicts first from the families that have lost least so far.
/// #[derive(Default)]
/// struct TakeTurns {
///     evictions: [(Family, u64); Family::SLOTS],
/// }
///
/// impl TakeTurns {
///     fn evictions_of(&mut self, family: Family) -> &mut u64 {
///         let entry = &mut self.evictions[family.slot()];
///         if entry.0 != family {
///             *entry = (family, 0);
///         }
///         &mut entry.1
///     }
/// }
///
/// impl Policy for TakeTurns {
///     const INPUTS: Inputs = Inputs::FAMILIES.and(Inputs::EVICTIONS);
///
///     fn rank(&mut self, item: &Item) -> f64 {
///         *self.evictions_of(item.family()) as f64
///     }
///
///     fn evicted(&mut self, item: &Item, _rank: f64) {
///         *self.evictions_of(item.family()) += 1;
///     }
/// }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Family(pub(crate) u32);

impl Family {
    /// The keys that are in no family. It has slot 0.
    pub const OTHER: Self = Self(0);
    /// The most families that a tenant has at once, [`OTHER`](Self::OTHER) included.
    pub const SLOTS: usize = 32;

    /// A number below [`SLOTS`](Self::SLOTS) that no other family of the tenant has at present.
    #[inline]
    pub fn slot(self) -> usize {
        self.0 as usize % Self::SLOTS
    }
}
