//! Which items are *hot*: read so often that they are better kept plain.
//!
//! The measure is the tenant's average item. At most a quarter of its items can be read four times as
//! often as that, and under a usual skew a few percent are, with two thirds of the reads. It is easier
//! to stay hot than to become so, so that items do not go back and forth.

use tenure_store::Item;

use crate::cache::tenant::Tenant;

const TIMES_THE_AVERAGE: u64 = 4;
/// Fewer hits than this may have come early by chance.
const LEAST_HITS: u64 = 4;
/// An old item that has just become popular is known by two reads in a row that come this many times
/// sooner still. Under even reads one in a thousand does.
const SUDDEN_DIVISOR: u64 = 8;
/// A plain item stays so at this many times the interval, and with half of the hits.
const SLACK: u64 = 2;

/// One tenant's measure, at one moment.
#[derive(Clone, Copy)]
pub struct Heat {
    tick: u64,
    /// The ticks between two reads of an item that is just hot.
    interval: u64,
}

impl Heat {
    #[inline]
    pub fn of(tenant: &Tenant, tick: u64) -> Self {
        Self {
            tick,
            interval: tenant.items() / TIMES_THE_AVERAGE,
        }
    }

    /// For a compressed item that is being read. Call before it notes that.
    pub fn has_become_hot(self, item: Item) -> bool {
        let history = item.history(self.tick);
        let hits = u64::from(history.hits);
        let idle = self.tick.saturating_sub(history.last_access);
        let age = self.tick.saturating_sub(history.admitted);
        let is_hot_on_average = age <= hits * self.interval && idle <= self.interval;
        let is_hot_of_late = idle.max(history.gap) <= self.interval / SUDDEN_DIVISOR;
        hits >= LEAST_HITS && (is_hot_on_average || is_hot_of_late)
    }

    /// For a plain item.
    pub fn is_still_hot(self, item: Item) -> bool {
        let history = item.history(self.tick);
        let idle = self.tick.saturating_sub(history.last_access);
        let age = self.tick.saturating_sub(history.admitted);
        let is_frequent =
            age <= u64::from(history.hits) * self.interval * SLACK || history.gap <= self.interval;
        Self::may_have_been_hot(item) && is_frequent && idle <= self.interval * SLACK
    }

    #[inline]
    pub fn may_have_been_hot(item: Item) -> bool {
        u64::from(item.hits()) >= LEAST_HITS / SLACK
    }
}
