//! The room that an item is about to take, and would take without compression.
//!
//! A new item is plain until the cleaner gets to it. Policies and curves go by the size that it will
//! have then, or they would evict it for one that it was about to lose. That does not hold while the cleaner
//! is behind: `adaptive` would then spare more new items than there is room for.

use tenure_store::Item;

use super::agenda::Review;
use crate::cache::directory::Member;
use crate::cache::shared::Cache;
use crate::cache::value::value_bytes;
use crate::compression::LEAST_VALUE_BYTES;

impl Cache {
    /// What its tenant is charged for it, or soon will be.
    #[inline]
    pub fn expected_charge(&self, member: &Member, item: Item) -> u64 {
        let charge = self.charge(item.log_bytes());
        if member.spec.compress {
            charge - self.expected_saving(member, item) as u64
        } else {
            charge
        }
    }

    /// The size that a policy is told. A miniature stores items smaller than that.
    #[inline]
    pub fn scaled_charge(&self, member: &Member, item: Item) -> u64 {
        self.expected_charge(member, item) * self.settings.size_scale
    }

    /// The bytes that stand for its value in the log, or soon will.
    pub(in crate::cache) fn expected_stored_bytes(&self, member: &Member, item: Item) -> usize {
        let saving = if member.spec.compress {
            self.expected_saving(member, item)
        } else {
            0
        };
        item.stored_bytes() - saving
    }

    /// What it would be charged if it were plain, near enough.
    pub(in crate::cache) fn plain_charge(&self, item: Item) -> u64 {
        self.charge(item.log_bytes() - item.stored_bytes() + value_bytes(item))
    }

    fn expected_saving(&self, member: &Member, item: Item) -> usize {
        if item.is_compressed()
            || self.compressing.is_behind()
            || Review::of(&self.store, item.record().segment()) != Review::Unseen
        {
            return 0;
        }
        Self::saving_by_plan(member, item)
    }

    /// What its value would lose of its plain length, going by the ratio of its family.
    pub(in crate::cache) fn saving_by_plan(member: &Member, item: Item) -> usize {
        let bytes = value_bytes(item);
        if bytes < LEAST_VALUE_BYTES || member.spec.keeps_plain(item.key()) {
            return 0;
        }
        let plan = member.tenant.compression.last_plan();
        let recipe = plan.as_ref().and_then(|plan| plan.recipe_for(item.key()));
        recipe.map_or(0, |recipe| {
            bytes - (bytes as f64 / recipe.value_ratio) as usize
        })
    }
}
