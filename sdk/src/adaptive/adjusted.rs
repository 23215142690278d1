//! "[`Adaptive`], but…": a policy that changes some of the default policy's ranks.

use super::policy::Adaptive;
use crate::{Access, Inputs, Item, Params, Partition, Policy};

/// A change to the default policy's ranks. [`AdaptiveBut`] makes a policy of it.
///
/// ```
/// use tenure_sdk::{AdaptiveBut, Adjustment, Item, export_policy};
///
/// #[derive(Default)]
/// struct ReportsAreDear;
///
/// impl Adjustment for ReportsAreDear {
///     const READS_KEYS: bool = true;
///
///     fn adjust(&mut self, item: &Item, rank: f64) -> f64 {
///         if item.key_matches("report:*") { rank * 10.0 } else { rank }
///     }
/// }
///
/// export_policy!(AdaptiveBut<ReportsAreDear>);
/// ```
pub trait Adjustment: Default + 'static {
    /// Enables [`Item::key`] and [`Item::key_matches`].
    const READS_KEYS: bool = false;

    /// As [`Policy::configure`].
    fn configure(&mut self, _params: &mut Params) -> Result<(), String> {
        Ok(())
    }

    /// The item's rank, given the one that [`Adaptive`] has for it. Leave its state word alone.
    fn adjust(&mut self, item: &Item, rank: f64) -> f64;
}

/// [`Adaptive`], with an [`Adjustment`] of its ranks.
#[derive(Default)]
pub struct AdaptiveBut<A> {
    adaptive: Adaptive,
    adjustment: A,
}

impl<A: Adjustment> Policy for AdaptiveBut<A> {
    const INPUTS: Inputs = if A::READS_KEYS {
        Adaptive::INPUTS.and(Inputs::KEYS)
    } else {
        Adaptive::INPUTS
    };

    fn configure(&mut self, params: &mut Params) -> Result<(), String> {
        self.adjustment.configure(params)
    }

    fn prepare(&mut self, partition: &Partition) {
        self.adaptive.prepare(partition);
    }

    fn prefetch(&self, key_hashes: &[u64]) {
        self.adaptive.prefetch(key_hashes);
    }

    #[inline]
    fn rank(&mut self, item: &Item) -> f64 {
        let rank = self.adaptive.rank(item);
        self.adjustment.adjust(item, rank)
    }

    fn evicted(&mut self, item: &Item, rank: f64) {
        self.adaptive.evicted(item, rank);
    }

    fn observe(&mut self, access: &Access) {
        self.adaptive.observe(access);
    }
}
