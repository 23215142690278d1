//! Makes room on flash, by moving the tail past the oldest stretch of the ring.
//!
//! It *sweeps* the whole index, a shard at a time, and drops the entries of that stretch and all that are
//! dead. So it reads nothing of what is dropped. Then it *rescues* the rest, by reading them in order and
//! appending them again. An item is rescued if:
//!
//! - its tenant has no more than its `flash_reserved`. Under a budget, that waits until it can be paid for;
//! - it has been read since it was written, and its tenant can pay for the write; or
//! - half of the ring is garbage, and there is no budget to save.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tenure_store::Reader;

use super::disk::Disk;
use crate::cache::{Cache, FlashBooks, Member};
use crate::compression::Envelope;
use crate::flash::{
    Description, Entry, Fingerprint, Flash, NoRoom, PackedEntry, ReadBytes, Record, Total,
};
use crate::time::Now;

/// Records that are rescued are read together up to this length,
const MOST_READ_BYTES: u64 = 512 << 10;
/// if no more than this lies between them.
const MOST_GAP_BYTES: u64 = 32 << 10;

/// A stretch is cut short if it has more to rescue than this fraction of all entries, which bounds the list.
const ENTRIES_PER_RESCUE: u64 = 32;
const LEAST_RESCUES: u64 = 4096;

/// What one step came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reclaimed {
    Worked,
    /// The queue has no room for what is rescued.
    AwaitingDisk,
    /// There is nothing to do, or no budget for it yet.
    Idle,
}

/// The work on one stretch.
struct Round {
    /// Where the tail will be.
    end: u64,
    /// Whether all that is alive is rescued.
    is_mostly_garbage: bool,
    next_shard: usize,
    /// Once the sweep is over, the oldest is last.
    to_rescue: Vec<Survivor>,
}

#[derive(Clone, Copy)]
struct Survivor {
    entry: PackedEntry,
    shard: u16,
    /// Whether the budget has been charged for writing it again.
    is_paid: bool,
}

impl Survivor {
    fn unpack(&self, head: u64) -> Entry {
        Entry::unpack(&self.entry, head)
    }
}

pub struct Reclaimer {
    cache: Arc<Cache>,
    /// For pins, under which no tenant's slot changes hands.
    reader: Reader,
    round: Option<Round>,
    /// What was last read, and from which position to which.
    read: Option<(u64, u64, Option<ReadBytes>)>,
    encoded: Vec<u8>,
}

impl Reclaimer {
    pub fn new(cache: Arc<Cache>) -> Self {
        Self {
            reader: Reader::new(cache.store.clone()),
            cache,
            round: None,
            read: None,
            encoded: Vec::new(),
        }
    }

    /// Sweeps one shard, or rescues one item.
    pub fn step(&mut self, now: Now, disk: &dyn Disk) -> Reclaimed {
        let cache = self.cache.clone();
        let Some(flash) = cache.flash.as_deref() else {
            return Reclaimed::Idle;
        };
        let mut round = match self.round.take() {
            Some(round) => round,
            None if flash.needs_reclaiming() => self.begin_round(flash),
            None => return Reclaimed::Idle,
        };
        let mut outcome = Reclaimed::Worked;
        if round.next_shard < flash.index.shards() {
            self.sweep_next_shard(flash, &mut round);
        } else if !round.to_rescue.is_empty() {
            outcome = self.rescue_oldest(flash, &mut round, now, disk);
        } else {
            self.end_round(flash, &round);
            return outcome;
        }
        self.round = Some(round);
        outcome
    }

    fn begin_round(&self, flash: &Flash) -> Round {
        let live_bytes = self.cache.directory().flash_holdings().bytes;
        let tail = flash.ring.tail();
        // A sweep for dead entries comes first, since it may make room enough.
        let is_for_dead = flash.is_index_slack.swap(false, Relaxed);
        let stretch_bytes = if is_for_dead {
            0
        } else {
            flash.stretch_bytes()
        };
        flash.ghosts.tend(
            tail.saturating_sub(flash.ring.head().saturating_sub(tail)),
            flash.index.entries(),
        );
        Round {
            end: tail + stretch_bytes,
            is_mostly_garbage: live_bytes < flash.capacity() / 2
                && !flash.is_index_nearly_full()
                && flash.rules().write_budget.is_none(),
            next_shard: 0,
            to_rescue: Vec::new(),
        }
    }

    fn sweep_next_shard(&mut self, flash: &Flash, round: &mut Round) {
        let _pin = self.reader.pin();
        let books = FlashBooks {
            flash,
            directory: &self.cache.directory(),
        };
        let shard = round.next_shard;
        books.sweep(shard, |entry, owner| {
            if !owner.tenant.flash.is_live(entry.position) {
                return None;
            }
            if entry.position >= round.end {
                return Some(entry);
            }
            // It is written anew when it is next evicted.
            if entry.is_in_memory {
                return None;
            }
            let is_reserved = is_reserved(flash, owner);
            if is_reserved || round.is_mostly_garbage || has_earned_rescue(flash, owner, entry) {
                round.to_rescue.push(Survivor {
                    entry: entry.pack(),
                    shard: shard as u16,
                    is_paid: !is_reserved,
                });
                return Some(entry);
            }
            flash.totals.add(Total::ItemsEvicted, 1);
            flash.totals.add(Total::BytesEvicted, entry.bytes);
            flash.ghosts.add(
                Fingerprint {
                    shard,
                    bits: entry.fingerprint,
                },
                entry.position,
            );
            None
        });
        round.next_shard += 1;
        let head = flash.ring.head();
        let most_rescues = (flash.index.entries() / ENTRIES_PER_RESCUE).max(LEAST_RESCUES);
        while round.to_rescue.len() as u64 > most_rescues {
            let end = round.end.midpoint(flash.ring.tail());
            round
                .to_rescue
                .retain(|survivor| survivor.unpack(head).position < end);
            round.end = end;
        }
        if round.next_shard == flash.index.shards() {
            round
                .to_rescue
                .sort_unstable_by_key(|survivor| head - survivor.unpack(head).position);
        }
    }

    fn rescue_oldest(
        &mut self,
        flash: &Flash,
        round: &mut Round,
        now: Now,
        disk: &dyn Disk,
    ) -> Reclaimed {
        let head = flash.ring.head();
        let unpack = |survivor: &Survivor| survivor.unpack(head);
        let next = round.to_rescue.last_mut().expect("there is one to rescue");
        let old = unpack(next);
        if !next.is_paid && !flash.pay_for_reserved(old.bytes) {
            return Reclaimed::Idle;
        }
        next.is_paid = true;
        let shard = usize::from(next.shard);
        if !self
            .read
            .as_ref()
            .is_some_and(|&(from, to, _)| from <= old.position && old.position + old.bytes <= to)
        {
            self.read = Some(read_together(
                flash,
                round.to_rescue.iter().rev().map(unpack),
                disk,
            ));
        }
        let (from, _, bytes) = self.read.as_ref().expect("it has just been read");
        let bytes = bytes
            .as_ref()
            .and_then(|bytes| bytes.get().get((old.position - from) as usize..));

        let _pin = self.reader.pin();
        let rescue = Rescue {
            books: FlashBooks {
                flash,
                directory: &self.cache.directory(),
            },
            fingerprint: Fingerprint {
                shard,
                bits: old.fingerprint,
            },
            position: old.position,
            // Those that are still to be rescued begin no earlier.
            new_tail: round
                .to_rescue
                .iter()
                .rev()
                .nth(1)
                .map_or(round.end, |next| unpack(next).position),
            now,
        };
        if rescue.run(bytes.unwrap_or_default(), &mut self.encoded) == Err(NoRoom::InQueue) {
            return Reclaimed::AwaitingDisk;
        }
        round.to_rescue.pop();
        Reclaimed::Worked
    }

    fn end_round(&mut self, flash: &Flash, round: &Round) {
        self.read = None;
        self.encoded = Vec::new();
        flash.is_awaiting_budget.store(false, Relaxed);
        let old_tail = flash.ring.tail();
        let mut ring = flash.ring.lock();
        ring.advance_tail(round.end);
        // An entry that was made late may have escaped one sweep, but not those of half a lap.
        let half_lap_bytes = ring.head().saturating_sub(old_tail) / 2;
        flash
            .purges
            .write()
            .prune(old_tail.saturating_sub(half_lap_bytes));
        flash.totals.add(Total::Reclaims, 1);
    }
}

/// Small items use up the index before the disk, so each counts as at least its share of that.
fn is_reserved(flash: &Flash, owner: &Member) -> bool {
    if owner.spec.flash_reserved == 0 {
        return false;
    }
    let holdings = owner.tenant.flash.holdings();
    let least_item_bytes = flash.capacity() / flash.most_entries.load(Relaxed).max(1);
    holdings.bytes.max(holdings.items * least_item_bytes) <= owner.spec.flash_reserved
}

/// It comes before any new item in the budget, since it has shown its worth.
fn has_earned_rescue(flash: &Flash, owner: &Member, entry: Entry) -> bool {
    entry.was_read
        && flash.pay(
            &owner.tenant.flash,
            entry.bytes,
            f32::INFINITY,
            f32::INFINITY,
        )
}

/// Reads the first of `entries`, and those that lie soon after. Gives the positions that this covers.
fn read_together(
    flash: &Flash,
    mut entries: impl Iterator<Item = Entry>,
    disk: &dyn Disk,
) -> (u64, u64, Option<ReadBytes>) {
    let ring = &flash.ring;
    let first = entries.next().expect("there is one to rescue");
    let from = first.position;
    let mut to = from + first.bytes;
    if let Some(copy) = ring.copy_if_queued(from, first.bytes) {
        return (from, to, Some(copy.into()));
    }
    let limit = from + ring.layout.extent(from, MOST_READ_BYTES).bytes as u64;
    for entry in entries {
        if entry.position > to + MOST_GAP_BYTES
            || entry.position + entry.bytes > limit
            || ring.is_queued(entry.position)
        {
            break;
        }
        to = to.max(entry.position + entry.bytes);
    }
    (from, to, disk.read(ring.layout.extent(from, to - from)))
}

/// Of one item.
struct Rescue<'c> {
    books: FlashBooks<'c>,
    fingerprint: Fingerprint,
    position: u64,
    new_tail: u64,
    now: Now,
}

impl Rescue<'_> {
    /// It needs no lock of the key. A change meanwhile drops the entry, and the new record is then garbage.
    fn run(&self, bytes: &[u8], encoded: &mut Vec<u8>) -> Result<(), NoRoom> {
        let entries = self
            .books
            .flash
            .lock_shard(self.fingerprint.shard)
            .matching(self.fingerprint);
        let entry = entries
            .into_iter()
            .find(|entry| entry.position == self.position);
        let Some((entry, owner)) = entry.and_then(|entry| Some((entry, self.books.owner(entry)?)))
        else {
            return Ok(());
        };
        let new_position = match self.append(entry, owner, bytes, encoded) {
            Err(NoRoom::InQueue) if entry.bytes <= self.books.flash.most_record_bytes() => {
                return Err(NoRoom::InQueue);
            }
            Err(_) => {
                self.books.flash.totals.add(Total::RescuesLost, 1);
                None
            }
            Ok(position) => position,
        };
        self.books.replace(owner, self.fingerprint, |entry| {
            if entry.position != self.position {
                return Some(entry);
            }
            // If it has died meanwhile, a client may have been told that it is gone.
            self.books.is_live(entry).then_some(Entry {
                position: new_position?,
                was_read: false,
                ..entry
            })
        });
        Ok(())
    }

    /// `None` if the item has turned out to be of no more use.
    fn append(
        &self,
        entry: Entry,
        owner: &Member,
        bytes: &[u8],
        encoded: &mut Vec<u8>,
    ) -> Result<Option<u64>, NoRoom> {
        let flash = self.books.flash;
        let account = &owner.tenant.flash;
        let secret = flash.secret_of(account);
        let Some(record) = Record::decode(bytes, secret, entry.position) else {
            flash.totals.add(Total::DamagedRecords, 1);
            flash.totals.add(Total::RescuesLost, 1);
            return Ok(None);
        };
        if (1..=self.now.second()).contains(&flash.expiry_of(&record)) {
            return Ok(None);
        }
        let description = Description {
            was_fetched: record.description.was_fetched || entry.was_read,
            ..record.description
        };
        Record::encode(
            &description,
            record.key,
            |out| out.extend_from_slice(record.value),
            secret,
            encoded,
        );

        let mut ring = flash.ring.lock();
        // Under that lock, so that a flush either is seen here or finds the new record before the head.
        if !account.is_live(entry.position)
            || entry.position < flash.purges.read().cutoff(account.namespace, record.key)
        {
            return Ok(None);
        }
        let position = ring.append_again(encoded, self.new_tail)?;
        drop(ring);

        if let Some((envelope, _)) = description
            .dictionary
            .and_then(|_| Envelope::read(record.value))
            && let Some(hold) = owner
                .tenant
                .compression
                .dictionaries
                .hold(envelope.dictionary)
        {
            account.keep_dictionary(hold, position);
        }
        flash.totals.add(Total::ItemsWritten, 1);
        flash.totals.add(Total::ItemsRewritten, 1);
        flash.totals.add(Total::BytesWritten, encoded.len() as u64);
        Ok(Some(position))
    }
}
