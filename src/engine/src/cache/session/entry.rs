//! The steps that all changes share: locking a key, starting its next header, and removing it.

use tenure_store::{Author, Header, History, Item, Locked};

use super::{Key, Session};
use crate::cache::Cause;
use crate::cache::handover::{Move, Mover};

/// A key under its shard's lock, which is held until this is dropped.
pub struct Entry<'p> {
    pub locked: Locked<'p>,
    /// The key's item, if it has one. It has neither expired nor been flushed.
    pub live: Option<Item<'p>>,
    /// The tick of this change.
    pub tick: u64,
}

impl Entry<'_> {
    /// The header for a new value. It inherits what is known of the key's use (its history, the
    /// policy's state word and its cost), and nothing that a client can see.
    #[inline]
    pub fn next_header(&self, key: &Key, new_cas: Option<u64>) -> Header {
        let generation = key.tenant().policy.generation();
        let past = match self.live {
            Some(old) => old.history(self.tick),
            None => History {
                admitted: self.tick,
                ..History::default()
            },
        };
        Header {
            history: History {
                written: self.tick,
                last_access: self.tick,
                is_unfetched: false,
                ..past
            },
            state: self.live.map_or(0, |old| old.state(generation)),
            cost: self.live.map_or(0, Item::cost),
            refill: self.live.is_some_and(Item::is_refill),
            generation,
            cas: new_cas,
            ..Header::default()
        }
    }
}

impl<'p> Session<'p> {
    /// Locks a key in order to change it. An expired or flushed item is removed on the way.
    #[inline]
    pub(super) fn enter(&mut self, key: &Key<'_, 'p>) -> Entry<'p> {
        let tenant = key.tenant();
        let hash = key.hash();
        self.cache.flush_if_due(self.second);
        if self.directory.is_in_handover() {
            self.take_over(key);
        }
        let mut locked = self.pin.lock(hash);
        let mut live = locked.get(&key.stored);
        // `FlushMarks::flush_now` relies on the tick being taken before `is_valid` is asked.
        let tick = tenant.take_tick_for_change(self.worker, self.period, live);
        // Whether or not the change succeeds, the client no longer expects the value on disk.
        tenant.parked.strike_out(hash);
        if let Some(invalid) = live.take_if(|item| !tenant.is_valid(*item, self.second)) {
            self.cache
                .remove(&mut locked, tenant, hash, invalid, Cause::Invalid);
        }
        Entry { locked, live, tick }
    }

    /// During a handover, moves the key's item here if it is still with its former tenant.
    #[cold]
    pub(super) fn take_over(&self, key: &Key<'_, 'p>) {
        let Some(source) = self.directory.former_owner(key.member, key.bytes()) else {
            return;
        };
        let step = Move {
            key: key.bytes(),
            source,
            heir: key.member,
        };
        let mover = Mover {
            writer: self.worker,
            author: Author::Client,
            now: self.now,
            plan: None,
            most_growth_bytes: u64::MAX,
        };
        self.cache.hand_over(self.pin, &step, mover);
    }

    pub(super) fn remove(&mut self, key: &Key<'_, 'p>, entry: &mut Entry<'p>, cause: Cause) {
        if let Some(item) = entry.live.take() {
            self.cache
                .remove(&mut entry.locked, key.tenant(), key.hash(), item, cause);
        }
    }
}
