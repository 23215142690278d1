//! Moving items to the tenant that their keys now lead to, while both tenants serve.
//!
//! An item's tenant is part of its header and of its key's hash, and its times are on that tenant's
//! clock. So to move it is to write it anew for its *heir*, and to remove it from its *source*.
//!
//! For as long as a handover lasts, the directory also has the *former* one. Items move in two
//! ways: [`Cache::hand_over_all`] walks the log, and a request moves its own key first. Three rules
//! keep an old value from coming back:
//!
//! 1. No request uses the new directory while one still uses the former (`Worker::batch`). So from
//!    the first move on, nothing is written to a source under a key that is moving.
//! 2. A key is moved under a lock, and is gone from its source when that is released, even if the
//!    heir had no room. Every change of a key moves it first, so the mover can never follow one.
//! 3. An heir that has been flushed during the handover takes nothing more.

use super::directory::{Directory, Member, Scope};
use super::shared::Cache;
use super::tenant::Tenant;
use crate::storage::{Author, Header, History, Item, Pin, Reader, SegmentId};
use crate::time::Now;

/// The mover compacts a segment that it took nothing from if this fraction is garbage, as when the
/// chunks of a moved item were there.
const LEAST_GARBAGE_DIVISOR: usize = 16;

/// One key's way from one tenant to another.
pub(super) struct Move<'a> {
    pub key: &'a [u8],
    pub source: &'a Member,
    pub heir: &'a Member,
}

/// Who writes the moved item to the log.
#[derive(Clone, Copy)]
pub(super) struct Mover {
    pub writer: usize,
    pub author: Author,
    pub now: Now,
}

impl Cache {
    /// When this returns, the source has no item of the key.
    pub(super) fn hand_over(&self, pin: &Pin, step: &Move, mover: Mover) {
        let source = &step.source.tenant;
        let old_key = self.store.key(source.slot, step.key);
        let _turn = self.key_locks.lock(old_key.hash());
        let Some(item) = pin.get(&old_key) else {
            return;
        };
        self.pass_on_pending_flush(source, &step.heir.tenant, mover.now);
        if source.is_valid(item, mover.now.second()) {
            self.copy_to_heir(pin, step, item, mover);
        }
        // The cleaner may have moved or evicted it meanwhile.
        let mut locked = pin.lock(old_key.hash());
        if let Some(item) = locked.get(&old_key) {
            locked.remove(old_key.hash(), item);
            self.debit_item(source, item);
        }
    }

    /// A delayed flush that was asked for before the move must still take the item.
    pub(super) fn pass_on_pending_flush(&self, source: &Tenant, heir: &Tenant, now: Now) {
        self.flush_if_due(source, now.second());
        if let Some(second) = source.pending_flush() {
            heir.flush_marks().schedule_unless_pending(second);
        }
        self.flush_if_due(heir, now.second());
    }

    /// Does nothing if the heir is at its `max`, or the log has no room.
    fn copy_to_heir(&self, pin: &Pin, step: &Move, item: Item, mover: Mover) {
        let heir = &step.heir.tenant;
        let key = self.store.key(heir.slot, step.key);
        let mut value = Vec::with_capacity(item.value_bytes());
        item.append_value_to(&mut value);

        let mut locked = pin.lock(key.hash());
        // The tick comes first. So a flush either covers it, or is seen on the next line.
        let tick = heir.clock().take_tick();
        if heir.flush_marks().was_flushed_in_handover() || locked.get(&key).is_some() {
            return;
        }
        let source_ticks = step.source.tenant.ticks();
        let header = header_for_heir(step, &item.header(source_ticks), source_ticks, tick);
        let charge = self.charge(item.log_bytes());
        let Some(_booking) = heir.book(charge, step.heir.spec.max.unwrap_or(u64::MAX)) else {
            return;
        };
        if let Ok(copy) = locked.put_as(mover.author, &key, None, &header, &value, mover.writer) {
            heir.credit(header.class, self.charge(copy.log_bytes()), 1);
        }
    }

    /// Moves every item whose key leads elsewhere in `directory`, which must have been published
    /// with its former one. `sources` are the slots of the tenants that may have such items, in
    /// order.
    pub(super) fn hand_over_all(&self, directory: &Directory, sources: &[u16], now: Now) {
        let walk = Walk {
            cache: self,
            directory,
            sources,
            // Like the cleaner, it needs room only for as long as it takes to free as much.
            mover: Mover {
                writer: self.settings.workers,
                author: Author::Mover,
                now,
            },
        };
        let mut reader = Reader::new(self.store.clone());
        for source in sources.iter().filter_map(|&slot| directory.owner(slot)) {
            let mut segments = self.segments_by_recency(&mut reader, &source.tenant);
            if may_overfill_an_heir(directory, source) {
                // What comes last is dropped, so it had better be what is least used.
                segments.reverse();
            }
            for id in segments {
                walk.through_segment(&reader.pin(), id);
                self.store.reclaim();
            }
        }
        // The cleaner may have copied some to segments that the walk did not have, or had passed.
        for slice in 0..self.store.slices() {
            let pin = reader.pin();
            let (locked, items) = pin.slice(slice);
            drop(locked);
            for item in items {
                walk.move_if_stray(&pin, item);
            }
        }
    }

    /// Those that were used longest ago come first, so that moved items keep about their order.
    fn segments_by_recency(&self, reader: &mut Reader, tenant: &Tenant) -> Vec<SegmentId> {
        let mut segments = self.segments_of(tenant);
        segments.sort_by_cached_key(|&id| {
            let pin = reader.pin();
            let items = pin
                .sample(id, true)
                .filter_map(|record| pin.item_of(record));
            let mut ticks: Vec<u64> = items
                .filter(|item| item.owner() == tenant.slot)
                .map(|item| item.history(tenant.ticks()).last_access)
                .collect();
            ticks.sort_unstable();
            ticks.get(ticks.len() / 2).copied()
        });
        segments
    }
}

/// Whether a tenant that has taken a prefix from `source` has a `max` that might not hold its share.
fn may_overfill_an_heir(directory: &Directory, source: &Member) -> bool {
    directory.members().any(|heir| {
        let prefix = heir.spec.prefix.as_deref();
        let former = prefix.and_then(|prefix| directory.former_owner(heir, prefix));
        former.is_some_and(|former| former.slot == source.slot)
            && heir
                .spec
                .max
                .is_some_and(|max| max < source.tenant.item_bytes())
    })
}

struct Walk<'a> {
    cache: &'a Cache,
    directory: &'a Directory,
    sources: &'a [u16],
    mover: Mover,
}

impl Walk<'_> {
    /// Moves a segment's strays, and then frees it. Otherwise the copies would take room while the
    /// garbage lay too thin for the cleaner to gather, and it would evict instead.
    fn through_segment(&self, pin: &Pin, id: SegmentId) {
        let mut has_moved_any = false;
        for item in pin.records(id).filter_map(|record| pin.item_of(record)) {
            has_moved_any |= self.move_if_stray(pin, item);
        }
        let store = &self.cache.store;
        let least_garbage = store.geometry().segment_bytes / LEAST_GARBAGE_DIVISOR;
        let is_worth_freeing =
            has_moved_any || store.segment(id.index).garbage_bytes >= least_garbage;
        if is_worth_freeing && let Some(_claim) = pin.claim(id) {
            for record in pin.records(id) {
                pin.relocate_as(self.mover.author, record, self.mover.writer);
            }
        }
    }

    fn move_if_stray(&self, pin: &Pin, item: Item) -> bool {
        if self.sources.binary_search(&item.owner()).is_err() {
            return false;
        }
        let key = item.key();
        let source = self.directory.owner(item.owner());
        let heir = self.directory.route(Scope::Shared, key);
        let (Some(source), Some(heir)) = (source, heir) else {
            return false;
        };
        if source.slot == heir.slot {
            return false;
        }
        let step = Move { key, source, heir };
        self.cache.hand_over(pin, &step, self.mover);
        true
    }
}

/// All that a client can see stays, but for the CAS value: unless a client chose it, that comes from
/// the heir's `tick`, so that no old one matches a later write.
/// `source_ticks` is the clock that `old` goes by.
pub(super) fn header_for_heir(step: &Move, old: &Header, source_ticks: u64, tick: u64) -> Header {
    let heir = &step.heir.tenant;
    let past = old.history;
    let was_read = past.last_access > past.written;
    Header {
        class: step
            .heir
            .spec
            .class_of(step.key, || heir.costs.or_mean(old.cost)),
        history: History {
            admitted: tick.saturating_sub(source_ticks.saturating_sub(past.admitted)),
            written: tick,
            last_access: tick + u64::from(was_read),
            ..past
        },
        state: 0,
        generation: heir.policy.generation(),
        ..*old
    }
}
