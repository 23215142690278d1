//! Credits a partition ahead for a run of small items.
//!
//! Threads that load a snapshot side by side would otherwise pass the partition's counts between their cores for
//! every item.

use crate::cache::Tenant;

const ITEMS: u64 = 32;
/// Until the rest is taken back, the partition seems larger by less than this.
const BYTES: u64 = 8 << 10;

/// What is left of it is taken back when it is dropped.
#[derive(Default)]
pub struct Advance<'p> {
    /// A tenant and a class.
    partition: Option<(&'p Tenant, u8)>,
    bytes: u64,
    items: u64,
}

impl<'p> Advance<'p> {
    /// Credits one item.
    #[inline]
    pub fn spend(&mut self, tenant: &'p Tenant, class: u8, charge: u64) {
        if charge > BYTES {
            return tenant.credit(class, charge, 1);
        }
        let is_same = (self.partition)
            .is_some_and(|(own, own_class)| std::ptr::eq(own, tenant) && own_class == class);
        if !is_same || self.bytes < charge || self.items == 0 {
            tenant.credit(class, BYTES, ITEMS);
            *self = Self {
                partition: Some((tenant, class)),
                bytes: BYTES,
                items: ITEMS,
            };
        }
        self.bytes -= charge;
        self.items -= 1;
    }
}

impl Drop for Advance<'_> {
    fn drop(&mut self) {
        if let Some((tenant, class)) = self.partition {
            tenant.debit(class, self.bytes, self.items);
        }
    }
}
