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

use std::collections::{BTreeMap, HashMap};

use tenure_store::{Author, Density, Header, History, Item, Pin, Reader, SegmentId};

use super::compressing::form_for_heir;
use super::directory::{Directory, Member, Scope};
use super::removal::Cause;
use super::shared::Cache;
use super::tenant::Tenant;
use super::urgency::Urgency;
use crate::compression::Plan;
use crate::time::Now;

/// One key's way from one tenant to another.
pub(super) struct Move<'a> {
    pub key: &'a [u8],
    pub source: &'a Member,
    pub heir: &'a Member,
}

/// Who writes the moved item to the log.
#[derive(Clone, Copy)]
pub(super) struct Mover<'a> {
    pub writer: usize,
    pub author: Author,
    pub now: Now,
    /// How to compress for the heir.
    pub plan: Option<&'a Plan>,
    /// A compressed item may take more room with its heir. One that would grow by more is dropped.
    pub most_growth_bytes: u64,
}

impl Cache {
    /// When this returns, the source has no item of the key. Gives how much more room is in use then.
    pub(super) fn hand_over(&self, pin: &Pin, step: &Move, mover: Mover) -> i64 {
        let source = &step.source.tenant;
        let old_key = self.store.key(source.slot, step.key);
        let _turn = self.key_locks.lock(old_key.hash());
        let Some(item) = pin.get(&old_key) else {
            return 0;
        };

        let is_valid = source.is_valid(item, mover.now.second());
        let new_charge = is_valid
            .then(|| self.copy_to_heir(pin, step, item, mover))
            .flatten();
        self.remove_from_source(pin, step);
        new_charge.unwrap_or(0) as i64 - self.charge(item.log_bytes()) as i64
    }

    fn remove_from_source(&self, pin: &Pin, step: &Move) {
        let source = &step.source.tenant;
        let old_key = self.store.key(source.slot, step.key);
        // The cleaner may have moved or evicted it meanwhile.
        let mut locked = pin.lock(old_key.hash());
        if let Some(item) = locked.get(&old_key) {
            self.remove(&mut locked, source, old_key.hash(), item, Cause::Moved);
        }
    }

    /// Gives what the copy is charged. Makes none if the heir is at its `max`, or there is no room.
    fn copy_to_heir(&self, pin: &Pin, step: &Move, item: Item, mover: Mover) -> Option<u64> {
        let heir = &step.heir.tenant;
        let key = self.store.key(heir.slot, step.key);
        let (value, compressed) = form_for_heir(item, step.source, step.heir, mover.plan);

        let mut locked = pin.lock(key.hash());
        // The tick comes first. So a flush either covers it, or is seen on the next line.
        let tick = heir.clock().take_tick();
        if heir.flush_marks().was_flushed_in_handover() || locked.get(&key).is_some() {
            return None;
        }
        let source_ticks = step.source.tenant.ticks();
        let header = Header {
            compressed,
            ..header_for_heir(step, &item.header(source_ticks), source_ticks, tick)
        };
        let charge =
            self.charge(header.log_bytes(self.store.geometry(), step.key.len(), value.len()));
        if charge.saturating_sub(self.charge(item.log_bytes())) > mover.most_growth_bytes {
            return None;
        }
        let _booking = heir.book(charge, step.heir.spec.max.unwrap_or(u64::MAX))?;
        let copy = locked
            .put_as(mover.author, &key, None, &header, &value, mover.writer)
            .ok()?;
        heir.compression.count(copy);
        heir.credit(header.class, charge, 1);
        Some(charge)
    }

    /// Moves every item whose key leads elsewhere in `directory`, which must have been published
    /// with its former one. `sources` are the slots of the tenants that may have such items, in
    /// order.
    pub(super) fn hand_over_all(&self, directory: &Directory, sources: &[u16], now: Now) {
        debug_assert!(directory.is_in_handover() && sources.is_sorted());
        let mut walk = Walk {
            cache: self,
            directory,
            sources,
            // Like the cleaner, it needs room only for as long as it takes to free as much.
            mover: Mover {
                writer: self.settings.workers,
                author: Author::Mover,
                now,
                plan: None,
                most_growth_bytes: 0,
            },
            spare_bytes: (self.free_bytes() + self.memory() - self.usable_bytes()) as i64,
            plans: BTreeMap::new(),
            surplus_bytes: HashMap::new(),
        };
        let mut reader = Reader::new(self.store.clone());
        walk.reckon_surplus(&mut reader);
        for source in sources.iter().filter_map(|&slot| directory.owner(slot)) {
            walk.plans = self.plans_for_move(directory, source, now);
            for id in self.segments_by_recency(&mut reader, &source.tenant) {
                walk.through_segment(&reader.pin(), id);
                self.store.reclaim();
            }
        }
        // The cleaner may have copied some to segments that the walk did not have, or had passed.
        self.for_each_item(&mut reader, |pin, item| {
            walk.move_if_stray(pin, item);
        });
    }

    /// Holds no lock while it calls `visit`.
    fn for_each_item(&self, reader: &mut Reader, mut visit: impl FnMut(&Pin, Item)) {
        for slice in 0..self.store.slices() {
            let pin = reader.pin();
            let (locked, items) = pin.slice(slice);
            drop(locked);
            for item in items {
                visit(&pin, item);
            }
        }
    }

    /// Those that were used longest ago come first, so that moved items keep about their order.
    fn segments_by_recency(&self, reader: &mut Reader, tenant: &Tenant) -> Vec<SegmentId> {
        let mut segments: Vec<_> = self
            .segments_of(tenant)
            .iter()
            .map(|segment| segment.id)
            .collect();
        segments.sort_by_cached_key(|&id| {
            let pin = reader.pin();
            let mut ticks: Vec<u64> = pin
                .sample(id, Density::Sparse)
                .into_iter()
                .filter(|(item, _)| item.owner() == tenant.slot)
                .map(|(item, _)| item.history(tenant.ticks()).last_access)
                .collect();
            ticks.sort_unstable();
            // One that the sample says nothing of has most likely just been opened.
            ticks.get(ticks.len() / 2).copied().unwrap_or(u64::MAX)
        });
        segments
    }
}

struct Walk<'a> {
    cache: &'a Cache,
    directory: &'a Directory,
    sources: &'a [u16],
    mover: Mover<'a>,
    /// How much more room the moved items may take in all. No limit of the log holds the mover back.
    spare_bytes: i64,
    /// For the items of one source, by the slots of their heirs.
    plans: BTreeMap<u16, Plan>,
    /// By an heir's slot: what is on its way there but does not fit its `max`. That much is dropped
    /// first, so it is the least recently used.
    surplus_bytes: HashMap<u16, u64>,
}

impl<'a> Walk<'a> {
    fn reckon_surplus(&mut self, reader: &mut Reader) {
        if self.directory.members().all(|heir| heir.spec.max.is_none()) {
            return;
        }
        let mut coming_bytes: HashMap<u16, u64> = HashMap::new();
        self.cache.for_each_item(reader, |_, item| {
            if let Some((source, heir)) = self.way_of(item)
                && source.tenant.is_valid(item, self.mover.now.second())
            {
                *coming_bytes.entry(heir.slot).or_default() += self.cache.charge(item.log_bytes());
            }
        });
        for heir in self.directory.members() {
            if let (Some(max), Some(coming)) = (heir.spec.max, coming_bytes.get(&heir.slot)) {
                // Any fuller, and it would have to evict while it takes.
                let room = heir
                    .spec
                    .near_max(max, false)
                    .stop_at
                    .saturating_sub(heir.tenant.bytes());
                self.surplus_bytes
                    .insert(heir.slot, coming.saturating_sub(room));
            }
        }
    }

    /// Moves a segment's strays, and then frees it. Otherwise the copies would take room while the
    /// garbage lay too thin for the cleaner to gather, and it would evict instead.
    fn through_segment(&mut self, pin: &Pin, id: SegmentId) {
        let mut has_moved_any = false;
        for item in pin.records(id).filter_map(|record| pin.item_of(record)) {
            has_moved_any |= self.move_if_stray(pin, item);
        }
        let store = &self.cache.store;
        // One that it took nothing from may have had the chunks of a moved item.
        let is_worth_freeing = has_moved_any
            || Urgency::High
                .is_worth_compacting(&store.segment(id.index), store.geometry().segment_bytes);
        if is_worth_freeing && let Some(_claim) = pin.claim(id) {
            for record in pin.records(id) {
                pin.relocate(self.mover.author, record, self.mover.writer);
            }
        }
    }

    /// The source and the heir of an item that has to move.
    fn way_of(&self, item: Item) -> Option<(&'a Member, &'a Member)> {
        self.sources.binary_search(&item.owner()).ok()?;
        let source = self.directory.owner(item.owner())?;
        let heir = self.directory.route(Scope::Shared, item.key())?;
        (source.slot != heir.slot).then_some((source, heir))
    }

    /// Within its reservation an heir may go beyond what is spare, since others are then evicted.
    fn most_growth_for(&self, heir: &Member) -> u64 {
        let spare_bytes = self.spare_bytes.max(0) as u64;
        if self.cache.settings.evictions {
            spare_bytes.max(heir.spec.reserved.saturating_sub(heir.tenant.bytes()))
        } else {
            spare_bytes
        }
    }

    fn move_if_stray(&mut self, pin: &Pin, item: Item) -> bool {
        let Some((source, heir)) = self.way_of(item) else {
            return false;
        };
        let key = item.key();
        let step = Move { key, source, heir };
        let is_valid = source.tenant.is_valid(item, self.mover.now.second());
        match self.surplus_bytes.get_mut(&heir.slot) {
            Some(surplus) if is_valid && *surplus > 0 => {
                *surplus = surplus.saturating_sub(self.cache.charge(item.log_bytes()));
                self.cache.remove_from_source(pin, &step);
            }
            _ => {
                let without_dictionaries = Plan::default();
                let plan = self
                    .plans
                    .get(&heir.slot)
                    .or(item.is_compressed().then_some(&without_dictionaries));
                let mover = Mover {
                    plan,
                    most_growth_bytes: self.most_growth_for(heir),
                    ..self.mover
                };
                self.spare_bytes -= self.cache.hand_over(pin, &step, mover);
            }
        }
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
