//! Brings an item back from flash, so that the request can go on as if it had been in memory.
//!
//! A request that finds a maybe asks for its record, and gets [`Refusal::AwaitFlash`]. When it is repeated
//! the record is there. It is checked under the key's lock, since the key may have changed meanwhile.
//!
//! The item comes back as a new one would after a miss, with no history, and policies see it so. It keeps
//! all that a client can see.

use std::borrow::Cow;
use std::sync::atomic::Ordering::Relaxed;

use tenure_store::{Header, History, Item};

use super::entry::Entry as KeyEntry;
use super::restore::value_for_heir;
use super::{Key, Refusal, Session};
use crate::cache::audience::Lookup;
use crate::cache::tiering::FlashBooks;
use crate::cache::{Cause, Counter, Member};
use crate::compression::{Envelope, Hold, NO_DICTIONARY};
use crate::flash::{Entry, Fingerprint, Progress, Reads, Record, Total};

const MOST_RECALLS_IN_VAIN: u8 = 16;

/// What a read has found.
pub(super) struct Found<'p> {
    pub lookup: Lookup,
    pub item: Option<Item<'p>>,
    /// If it has just come from flash, how it had been used before.
    pub recalled: Option<History>,
}

impl Found<'_> {
    fn nothing(lookup: Lookup) -> Self {
        Self {
            lookup,
            item: None,
            recalled: None,
        }
    }
}

/// One attempt to recall a key.
struct Attempt<'a, 'k, 'p> {
    books: FlashBooks<'p>,
    key: &'a Key<'k, 'p>,
    fingerprint: Fingerprint,
    /// Whether the client is about to get the value.
    is_fetch: bool,
}

impl Attempt<'_, '_, '_> {
    fn replace_entry(&self, old: Entry, new: Option<Entry>) {
        let replace = |entry: Entry| {
            if entry.position == old.position {
                new
            } else {
                Some(entry)
            }
        };
        self.books
            .replace(self.key.member, self.fingerprint, replace);
    }
}

impl<'p> Session<'p> {
    #[inline]
    fn flash_books(&self) -> Option<FlashBooks<'p>> {
        let flash = self.cache.flash.as_deref()?;
        Some(FlashBooks {
            flash,
            directory: self.directory,
        })
    }

    fn attempt<'a, 'k>(&self, key: &'a Key<'k, 'p>, is_fetch: bool) -> Attempt<'a, 'k, 'p> {
        let books = self.flash_books().expect("the cache has flash");
        let fingerprint = books.flash.fingerprint(&key.tenant().flash, key.bytes());
        Attempt {
            books,
            key,
            fingerprint,
            is_fetch,
        }
    }

    /// Call under the key's lock.
    #[inline]
    pub(super) fn forget_on_flash(&self, key: &Key) {
        if let Some(books) = self.flash_books() {
            books.forget(key.member, key.bytes());
        }
    }

    /// For a key that was not in memory.
    #[inline(never)]
    pub(super) fn recall_for_read(
        &mut self,
        key: &Key<'_, 'p>,
        is_fetch: bool,
    ) -> Result<Found<'p>, Refusal> {
        let attempt = self.attempt(key, is_fetch);
        let maybes = attempt.books.maybes(key.member, attempt.fingerprint);
        if maybes.is_empty() {
            let avoidable = attempt.books.flash.ghosts.take(attempt.fingerprint);
            if avoidable > 0 {
                key.tenant()
                    .flash
                    .avoidable_misses
                    .fetch_add(avoidable, Relaxed);
            }
            // A change may have put it in memory, and then dropped its entry, since the first look.
            let (lookup, item) = self.look_up(key);
            return Ok(Found {
                lookup,
                item,
                recalled: None,
            });
        }
        self.await_records(&attempt, &maybes)?;
        let mut entry = self.enter(key);
        match entry.live {
            Some(item) => Ok(Found {
                lookup: Lookup::Found,
                item: Some(item),
                recalled: None,
            }),
            None => self.recall(&attempt, &mut entry),
        }
    }

    /// Gives the key locked again, with its item if flash had one.
    #[inline(never)]
    pub(super) fn recall_for_change(
        &mut self,
        key: &Key<'_, 'p>,
        mut entry: KeyEntry<'p>,
    ) -> Result<KeyEntry<'p>, Refusal> {
        let attempt = self.attempt(key, false);
        while entry.live.is_none() && self.recall(&attempt, &mut entry)?.item.is_some() {
            // The change needs a later tick than the item has just been given.
            drop(entry);
            entry = self.enter(key);
        }
        Ok(entry)
    }

    /// For a change that may have recalled its item, and has to wait for room. Meanwhile the cleaner may evict
    /// that again, and others may take the room. So that this comes to an end, the item is at last forgotten.
    #[cold]
    pub(super) fn await_room_for_both(&mut self, key: &Key<'_, 'p>, entry: &mut KeyEntry<'p>) {
        let Some(recalled) = entry.live else { return };
        self.reads.recalls_in_vain += 1;
        if self.reads.recalls_in_vain > MOST_RECALLS_IN_VAIN {
            self.reads.recalls_in_vain = 0;
            self.remove(key, entry, Cause::Replaced);
            return self.forget_on_flash(key);
        }
        let store = &self.cache.store;
        let refused_bytes = store.wanted_segments() * store.geometry().segment_bytes;
        store.want_room(
            recalled.log_bytes() + refused_bytes.min(self.cache.settings.max_value_bytes),
        );
    }

    /// Once a request has been told to wait for flash, has the record of a later one read along with its own.
    /// False if there is no room for more.
    pub fn read_ahead(&mut self, key: &Key<'_, 'p>) -> bool {
        debug_assert!(self.awaits_flash);
        if self.pin.get(&key.stored).is_some() {
            return true;
        }
        let Attempt {
            books, fingerprint, ..
        } = self.attempt(key, false);
        for maybe in books.maybes(key.member, fingerprint) {
            let extent = books.flash.ring.layout.extent(maybe.position, maybe.bytes);
            if !self.reads.has_room_for(extent.bytes) {
                return false;
            }
            if !books.flash.ring.is_queued(maybe.position) {
                self.reads.need(maybe.position, extent);
            }
        }
        true
    }

    /// Fails unless all have been read, or are still queued for the disk.
    fn await_records(&mut self, attempt: &Attempt, maybes: &[Entry]) -> Result<(), Refusal> {
        let ring = &attempt.books.flash.ring;
        let is_at_hand = |maybe: &Entry| match self.reads.progress(maybe.position) {
            Some(Progress::Arrived(_) | Progress::Failed) => true,
            Some(Progress::Wanted) | None => ring.is_queued(maybe.position),
        };
        if maybes.iter().all(is_at_hand) {
            return Ok(());
        }
        Err(self.ask_for_records(attempt, maybes))
    }

    fn ask_for_records(&mut self, attempt: &Attempt, maybes: &[Entry]) -> Refusal {
        let ring = &attempt.books.flash.ring;
        self.awaits_flash = true;
        self.reads.begin_pause();
        for maybe in maybes
            .iter()
            .filter(|maybe| !ring.is_queued(maybe.position))
        {
            self.reads.need(
                maybe.position,
                ring.layout.extent(maybe.position, maybe.bytes),
            );
        }
        Refusal::AwaitFlash
    }

    /// `entry` has no item.
    fn recall(
        &mut self,
        attempt: &Attempt<'_, '_, 'p>,
        entry: &mut KeyEntry<'p>,
    ) -> Result<Found<'p>, Refusal> {
        let key = attempt.key;
        // After the entry's tick was taken. So a flush is seen here, or covers that tick, or is over.
        if key.tenant().flash.is_being_flushed(key.bytes()) {
            self.forget_on_flash(key);
            return Ok(Found::nothing(Lookup::Flushed));
        }
        let maybes = attempt.books.maybes(key.member, attempt.fingerprint);
        if maybes.is_empty() {
            return Ok(Found::nothing(Lookup::NotFound));
        }
        self.await_records(attempt, &maybes)?;

        // Taken out, since storing the item needs the whole session.
        let reads = std::mem::take(self.reads);
        let found = self.recall_from(attempt, entry, &maybes, &reads);
        *self.reads = reads;
        match found {
            // It has left the queue since the look above.
            Err(Refusal::AwaitFlash) => Err(self.ask_for_records(attempt, &maybes)),
            Ok(found) => {
                let counter = if found.item.is_some() {
                    Counter::FlashHits
                } else {
                    Counter::FlashMisses
                };
                self.count(key.tenant(), counter, 1);
                Ok(found)
            }
            refused => refused,
        }
    }

    /// A key that a client is told is missing stays so, even if its read has only timed out.
    fn recall_from(
        &mut self,
        attempt: &Attempt<'_, '_, 'p>,
        entry: &mut KeyEntry<'p>,
        maybes: &[Entry],
        reads: &Reads,
    ) -> Result<Found<'p>, Refusal> {
        let Attempt { books, key, .. } = *attempt;
        let flash = books.flash;
        let account = &key.tenant().flash;
        let mut lookup = Lookup::NotFound;
        let mut of_other_keys = 0;
        for &maybe in maybes {
            let bytes = match reads.progress(maybe.position) {
                Some(Progress::Arrived(bytes)) => Cow::Borrowed(bytes.get()),
                Some(Progress::Failed) => continue,
                Some(Progress::Wanted) | None => {
                    let copy = flash.ring.copy_if_queued(maybe.position, maybe.bytes);
                    copy.ok_or(Refusal::AwaitFlash)?.into()
                }
            };
            let Some(record) = Record::decode(&bytes, flash.secret_of(account), maybe.position)
            else {
                flash.totals.add(Total::DamagedRecords, 1);
                continue;
            };
            if record.key != key.bytes() {
                of_other_keys += 1;
                continue;
            }
            if maybe.position < flash.purges.read().cutoff(account.namespace, record.key) {
                lookup = Lookup::Flushed;
            } else if (1..=self.second).contains(&flash.expiry_of(&record)) {
                lookup = Lookup::Expired;
            } else if let Some(found) = self.store_recalled(attempt, entry, maybe, &record)? {
                flash.totals.add(Total::ItemsRead, 1);
                flash.totals.add(Total::BytesRead, maybe.bytes);
                return Ok(found);
            }
        }
        if of_other_keys < maybes.len() {
            // By its fingerprint, since the reclaimer may have moved the entry meanwhile.
            self.forget_on_flash(key);
        }
        Ok(Found::nothing(lookup))
    }

    /// `None` if it cannot be stored, however long the request waits.
    fn store_recalled(
        &mut self,
        attempt: &Attempt<'_, '_, 'p>,
        entry: &mut KeyEntry<'p>,
        maybe: Entry,
        record: &Record,
    ) -> Result<Option<Found<'p>>, Refusal> {
        let key = attempt.key;
        let owner = attempt.books.owner(maybe).expect("a maybe has an owner");
        let is_own = owner.slot == key.member.slot;
        let Some(value) = self.usable_value(record, owner, key.member) else {
            return Ok(None);
        };
        let description = &record.description;
        let was_fetched = description.was_fetched || maybe.was_read;
        let tick = entry.tick;
        let header = Header {
            class: key
                .member
                .spec
                .class_of(key.bytes(), || key.tenant().costs.or_mean(description.cost)),
            client_flags: description.client_flags,
            expires: attempt.books.flash.expiry_of(record),
            cost: description.cost,
            stale: description.is_stale,
            won: description.is_won,
            refill: true,
            compressed: value.is_compressed,
            history: History {
                admitted: tick,
                written: tick,
                last_access: tick + u64::from(was_fetched || attempt.is_fetch),
                ..History::default()
            },
            ..entry.next_header(key, Some(description.cas))
        };
        let item = match self.put(key, entry, &header, &value.bytes) {
            Ok(item) => item,
            Err(Refusal::Wait) => return Err(Refusal::Wait),
            Err(_) => return Ok(None),
        };
        // One that has moved is written anew when it is next evicted, and is then charged to its own tenant.
        attempt.replace_entry(
            maybe,
            is_own.then_some(Entry {
                is_in_memory: true,
                ..maybe
            }),
        );

        // Another tenant's ticks mean nothing here.
        let last_access = if is_own {
            description.last_access.min(tick)
        } else {
            tick
        };
        let before = History {
            written: last_access.saturating_sub(was_fetched.into()),
            last_access,
            ..History::default()
        };
        Ok(Some(Found {
            lookup: Lookup::Found,
            item: Some(item),
            recalled: Some(before),
        }))
    }

    /// `None` if its dictionary has gone, or it is longer than values may be now.
    fn usable_value<'r>(
        &self,
        record: &Record<'r>,
        owner: &Member,
        member: &Member,
    ) -> Option<UsableValue<'r>> {
        let as_stored = |is_compressed, _dictionary| UsableValue {
            bytes: record.value.into(),
            is_compressed,
            _dictionary,
        };
        let Some(digest) = record.description.dictionary else {
            return Some(as_stored(false, None));
        };
        let (envelope, _) = Envelope::read(record.value)?;
        if envelope.value_bytes > self.cache.settings.max_value_bytes {
            return None;
        }
        if envelope.dictionary == NO_DICTIONARY {
            return Some(as_stored(true, None));
        }
        let hold = owner
            .tenant
            .compression
            .dictionaries
            .hold(envelope.dictionary);
        let hold = hold.filter(|hold| hold.digest() == digest)?;
        if owner.slot == member.slot {
            return Some(as_stored(true, Some(hold)));
        }
        let (bytes, is_compressed) =
            value_for_heir(owner, member, record.key, record.value, true).ok()?;
        Some(UsableValue {
            bytes,
            is_compressed,
            _dictionary: None,
        })
    }
}

struct UsableValue<'r> {
    bytes: Cow<'r, [u8]>,
    is_compressed: bool,
    /// Keeps it from going until the item is stored.
    _dictionary: Option<Hold>,
}
