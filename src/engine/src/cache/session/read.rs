//! Plain reads. They take no lock, so they pass over an item that has expired or been flushed, and
//! leave it for a write or the cleaner to remove.

use tenure_store::{History, Item};

use super::recall::Found;
use super::record::Event;
use super::{Key, Refusal, Session};
use crate::cache::audience::Lookup;
use crate::cache::{Counter, Verb};

impl<'p> Session<'p> {
    /// The only errors are those for now, and only where there is flash.
    #[inline]
    pub fn get(&mut self, key: &Key<'_, 'p>) -> Result<Option<Item<'p>>, Refusal> {
        let tenant = key.tenant();
        let Found {
            lookup,
            item: found,
            recalled,
        } = self.find_in_either_tier(key, true)?;
        self.note_lookup(key, lookup, found);
        let counter = match found {
            Some(_) => Counter::GetHits,
            None => Counter::GetMisses,
        };
        self.count(tenant, counter, 1);
        self.note_read(key, Verb::Get, found, recalled.is_some());
        Ok(found)
    }

    /// `is_fetch` says whether the client is about to get the value.
    #[inline]
    pub(super) fn find_in_either_tier(
        &mut self,
        key: &Key<'_, 'p>,
        is_fetch: bool,
    ) -> Result<Found<'p>, Refusal> {
        let (lookup, item) = self.look_up(key);
        if item.is_none() && matches!(lookup, Lookup::NotFound) && self.cache.flash.is_some() {
            return self.recall_for_read(key, is_fetch);
        }
        Ok(Found {
            lookup,
            item,
            recalled: None,
        })
    }

    /// What the index has for a key, and its item if that is valid. This counts nothing.
    #[inline]
    pub(super) fn look_up(&self, key: &Key<'_, 'p>) -> (Lookup, Option<Item<'p>>) {
        self.cache.flush_if_due(self.second);
        match self.find(key) {
            None => (Lookup::NotFound, None),
            Some(item) if key.tenant().is_valid(item, self.second) => (Lookup::Found, Some(item)),
            Some(item) if (1..=self.second).contains(&item.expires()) => (Lookup::Expired, None),
            Some(_) => (Lookup::Flushed, None),
        }
    }

    /// For a client that has asked to read the key.
    #[inline]
    pub(super) fn note_lookup(&self, key: &Key, lookup: Lookup, live: Option<Item>) {
        self.tell_of_lookup(key, lookup, live, true);
        match lookup {
            Lookup::Found | Lookup::NotFound => {}
            Lookup::Expired => self.count(key.tenant(), Counter::GetExpired, 1),
            Lookup::Flushed => self.count(key.tenant(), Counter::GetFlushed, 1),
        }
    }

    /// Looks at a key in memory, and leaves no trace.
    #[inline]
    pub fn peek(&self, key: &Key<'_, 'p>) -> Option<Item<'p>> {
        self.look_up(key).1
    }

    /// Likewise, but brings the item back if it is on flash. Also gives its history.
    pub fn inspect(&mut self, key: &Key<'_, 'p>) -> Result<Option<(Item<'p>, History)>, Refusal> {
        let Found { item, recalled, .. } = self.find_in_either_tier(key, false)?;
        Ok(item.map(|item| (item, recalled.unwrap_or(item.history(key.tenant().ticks())))))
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
    pub(super) fn note_read(
        &mut self,
        key: &Key<'_, 'p>,
        verb: Verb,
        found: Option<Item<'p>>,
        is_recalled: bool,
    ) {
        let tick = key.tenant().take_tick(self.worker, self.period);
        match found {
            Some(item) if is_recalled => self.record_recall(key, tick, verb, item),
            Some(item) => self.record(key, tick, Event::Read(verb, item)),
            None => self.record(key, tick, Event::Missed(verb)),
        }
    }
}
