//! Plain reads. They take no lock, so they pass over an item that has expired or been flushed, and
//! leave it for a write or the cleaner to remove.

use tenure_store::Item;

use super::{Key, Session};
use crate::cache::audience::Lookup;
use crate::cache::{AccessKind, Counter, Verb};

impl<'p> Session<'p> {
    #[inline]
    pub fn get(&mut self, key: &Key<'_, 'p>) -> Option<Item<'p>> {
        let tenant = key.tenant();
        let found = self.look_up(key);
        let counter = match found {
            Some(_) => Counter::GetHits,
            None => Counter::GetMisses,
        };
        self.count(tenant, counter, 1);
        self.note_read(key, Verb::Get, found);
        found
    }

    /// The key's live item, for a client that has asked to read it.
    #[inline]
    pub(super) fn look_up(&self, key: &Key<'_, 'p>) -> Option<Item<'p>> {
        let tenant = key.tenant();
        self.cache.flush_if_due(self.second);
        let stored = self.find(key);
        self.tell_of_lookup(key, stored, true);
        match self.judge(key, stored) {
            Lookup::Found => return stored,
            Lookup::NotFound => {}
            Lookup::Expired => self.count(tenant, Counter::GetExpired, 1),
            Lookup::Flushed => self.count(tenant, Counter::GetFlushed, 1),
        }
        None
    }

    /// Looks at a key and leaves no trace.
    #[inline]
    pub fn peek(&self, key: &Key<'_, 'p>) -> Option<Item<'p>> {
        self.cache.flush_if_due(self.second);
        self.find(key)
            .filter(|&item| key.tenant().is_valid(item, self.second))
    }

    /// The key's item, which may have expired.
    #[inline]
    fn find(&self, key: &Key<'_, 'p>) -> Option<Item<'p>> {
        let found = self.pin.get(&key.stored);
        if found.is_none() && self.directory.is_in_handover() {
            self.take_over(key);
            return self.pin.get(&key.stored);
        }
        found
    }

    /// Gives a read its tick, and records it for those who learn from reads.
    #[inline]
    pub(super) fn note_read(&mut self, key: &Key<'_, 'p>, verb: Verb, found: Option<Item<'p>>) {
        let tenant = key.tenant();
        let tick = tenant.take_tick(self.worker, self.period);
        self.count(tenant, Counter::Reads, 1);
        self.glimpse_read(key, tick, found);
        let kind = match found {
            Some(item) => {
                tenant.note_hit(item, tick);
                AccessKind::Hit
            }
            None => {
                self.cache.misses.missed(key.hash(), self.now);
                AccessKind::Miss
            }
        };
        self.sample_use(key, kind, verb, tick, found);
        tenant.sample_hot_key(key.hash(), key.bytes(), tick);
    }
}
