//! The *uses* that are not reads: `incr`, `decr`, `append`, `prepend`, `cas`, `replace` and `add`.
//!
//! Their outcome depends on the item being there, as a read's does. So to policies, the arbiter and
//! key families each is a hit or a miss. memcached's counters of gets leave them out.

use tenure_store::Item;

use super::{Key, Session};
use crate::cache::{AccessKind, Counter, Verb};

impl<'p> Session<'p> {
    /// Counts a use that has made a `new` item of the `old` one. It is no write besides: the key
    /// was of use, and its value was not thrown away.
    #[inline]
    pub(super) fn note_change(
        &mut self,
        key: &Key<'_, 'p>,
        verb: Verb,
        tick: u64,
        old: Item,
        new: Item,
    ) {
        self.sample_read_for_families(key, tick, Some(old));
        self.count_use(key, Counter::ChangeHits);
        self.sample_use(key, AccessKind::Hit, verb, tick, Some(new));
    }

    /// Counts a use that found its item, and left it as it was.
    pub(super) fn note_refused_use(
        &mut self,
        key: &Key<'_, 'p>,
        verb: Verb,
        tick: u64,
        item: Item,
    ) {
        // To a recording, a change that did not happen is a read.
        let verb = if verb == Verb::Add { verb } else { Verb::Get };
        self.sample_read_for_families(key, tick, Some(item));
        item.count_use(tick);
        self.count_use(key, Counter::ChangeHits);
        self.sample_use(key, AccessKind::Hit, verb, tick, Some(item));
    }

    /// Counts a use that found no item.
    pub(super) fn note_missed_use(&mut self, key: &Key<'_, 'p>, verb: Verb, tick: u64) {
        self.sample_read_for_families(key, tick, None);
        self.count_use(key, Counter::ChangeMisses);
        self.sample_use(key, AccessKind::Miss, verb, tick, None);
    }

    /// Likewise where nothing was stored. The client's next write of the key is then a refill.
    pub(super) fn note_failed_use(&mut self, key: &Key<'_, 'p>, verb: Verb, tick: u64) {
        self.cache.misses.missed(key.hash(), self.now);
        self.note_missed_use(key, verb, tick);
    }

    #[inline]
    fn count_use(&self, key: &Key, outcome: Counter) {
        self.count(key.tenant(), Counter::Reads, 1);
        self.count(key.tenant(), outcome, 1);
    }
}
