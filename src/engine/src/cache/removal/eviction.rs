//! Evicts items, and tells everyone who keeps track of that.

use std::borrow::Cow;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashSet;
use tenure_store::{Item, Pin};

use super::exit::Cause;
use crate::cache::audience::Happening;
use crate::cache::partition_view::PartitionView;
use crate::cache::tap::{Access, AccessKind, Verb, sample_hash, short_hash};
use crate::cache::tenant::Counter;
use crate::cache::tiering::Demoter;
use crate::cache::value_bytes;
use crate::families::{Family, Loss};
use crate::ranking::Items;

#[derive(Clone, Copy)]
pub struct Evicted<'v, 'p> {
    pub view: &'v PartitionView<'p>,
    pub item: Item<'p>,
    /// Of its key.
    pub hash: u64,
    pub last_access: u64,
    pub rank: f64,
    /// The generation of the policy that ranked it. `None` if LRU stood in.
    pub ranked_by: Option<u8>,
    /// Its row among those that the policy was shown, if that wants to hear of evictions.
    pub shown_row: u32,
    /// As in `Ranking::flash_chances`.
    pub flash_chance: f32,
}

/// The items that one pass has evicted. They stay readable, since it holds a pin.
#[must_use = "they have to be announced"]
pub struct Evictions<'v, 'p> {
    evicted: Vec<Evicted<'v, 'p>>,
    /// The hashes of those that flash has now. Clients still find them, so they are no loss.
    demoted: HashSet<u64>,
    demoter: Option<Demoter<'p>>,
}

impl<'v, 'p> Evictions<'v, 'p> {
    pub fn new(most_items: usize, demoter: Option<Demoter<'p>>) -> Self {
        Self {
            evicted: Vec::with_capacity(most_items),
            demoted: HashSet::new(),
            demoter,
        }
    }

    /// False if the item has gone since it was ranked.
    #[inline]
    pub fn evict(&mut self, pin: &'p Pin<'p>, row: Evicted<'v, 'p>) -> bool {
        let Evicted {
            view, item, hash, ..
        } = row;
        let mut locked = pin.lock(hash);
        let mut cause = Cause::Evicted {
            rank: row.rank as f32,
            ranked_by: row.ranked_by,
        };
        if let Some(demoter) = &mut self.demoter
            && !item.record().is_dead()
            && demoter.demote(view.member, item, row.flash_chance)
        {
            self.demoted.insert(hash);
            cause = Cause::Demoted;
        }
        let is_evicted = view
            .cache
            .remove(&mut locked, &view.member.tenant, hash, item, cause);
        if is_evicted {
            self.evicted.push(row);
        }
        is_evicted
    }

    /// `shown` has the rows that policies have ranked.
    /// `batch` is only a buffer, which the caller keeps for its allocation.
    pub fn announce(mut self, shown: &Items, batch: &mut Items) {
        // Stable, so that each partition's items stay in the order in which they went.
        self.evicted.sort_by_key(|row| ptr::from_ref(row.view));
        for of_partition in self.evicted.chunk_by(|a, b| ptr::eq(a.view, b.view)) {
            let view = of_partition[0].view;
            view.yield_point.offer();
            let mut lost = Cow::Borrowed(of_partition);
            if !self.demoted.is_empty() {
                lost.to_mut()
                    .retain(|row| !self.demoted.contains(&row.hash));
            }
            count_evictions(view, &lost);
            count_losses(view, &lost);
            tell_watchers(view, &lost);

            tell_arbiter(view, of_partition);
            tell_policy(view, of_partition, shown, batch);
        }
    }
}

fn count_evictions(view: &PartitionView, evicted: &[Evicted]) {
    let tenant = &view.member.tenant;
    let mut unread = 0;
    let mut with_expiry = 0;
    for Evicted { item, .. } in evicted {
        unread += u64::from(!item.was_read());
        with_expiry += u64::from(item.expires() != 0);
    }
    let counters = &tenant.counters;
    counters.add(Counter::Evictions, evicted.len() as u64);
    counters.add(Counter::EvictedUnread, unread);
    counters.add(Counter::EvictedWithExpiry, with_expiry);
    if let Some(last) = evicted.last() {
        let idle_seconds = tenant.seconds_since(last.last_access, view.now);
        counters.evicted_idle_seconds.store(idle_seconds, Relaxed);
    }
}

fn count_losses(view: &PartitionView, evicted: &[Evicted]) {
    let tenant = &view.member.tenant;
    let table = tenant.families.table();
    let loss = |row: &Evicted| Loss {
        bytes: view.cache.scaled_charge(view.member, row.item),
        last_access: row.last_access,
        expires: row.item.expires(),
        was_wanted: row.item.reads() > 0,
    };
    let seconds_since = |tick: u64| {
        let moment = tenant.timeline().moment_of(tick, view.tick, view.now);
        view.now.since(moment).as_secs_f64()
    };
    let mut losses = view.cache.losses_of(tenant);
    let each = evicted.iter().map(|row| {
        let family = table.family_of(row.item.key());
        (family, short_hash(row.hash), move || loss(row))
    });
    losses.count(each, view.tick, seconds_since);
}

fn tell_watchers(view: &PartitionView, evicted: &[Evicted]) {
    let scope = view.member.clients_scope();
    let Some(audience) = view.cache.audiences.listening_to(scope) else {
        return;
    };
    let now = view.now;
    for row in evicted {
        let item = row.item;
        let happening = Happening::Evicted {
            was_read: item.was_read(),
            ttl_seconds: (item.expires() != 0).then(|| item.expires().saturating_sub(now.second())),
            idle_seconds: view.member.tenant.seconds_since(row.last_access, now),
            size: value_bytes(item) as u32,
        };
        audience.tell(happening, item.key(), 0, now);
    }
}

/// Of their bytes, and of the keys that it follows.
fn tell_arbiter(view: &PartitionView, evicted: &[Evicted]) {
    let tenant = &view.member.tenant;
    let charges = evicted
        .iter()
        .map(|row| view.cache.charge(row.item.log_bytes()));
    tenant.partition(view.class).count_evicted(charges.sum());
    let mut samples = Vec::new();
    let threshold = tenant.tap_threshold();
    for row in evicted {
        let hash = sample_hash(row.hash);
        if hash < threshold {
            samples.push(Access {
                hash,
                tick: view.tick,
                at: view.now,
                size: view.cache.charge(row.item.log_bytes()) as u32,
                cost: 0,
                expires: 0,
                slot: tenant.slot,
                class: view.class,
                reads: 0,
                kind: AccessKind::Eviction,
                verb: Verb::default(),
                is_refill: false,
                // Only policies go by families, and they hear of evictions in another way.
                family: Family::OTHER,
            });
        }
    }
    if !samples.is_empty() {
        view.cache.tap.push(&mut samples);
    }
}

/// If it wants to know, and the ranks were its own.
fn tell_policy(view: &PartitionView, evicted: &[Evicted], shown: &Items, batch: &mut Items) {
    view.with_policy(|policy| {
        let are_its_ranks = evicted
            .iter()
            .all(|row| row.ranked_by == Some(policy.generation()));
        if !are_its_ranks || !policy.wants().evictions {
            return;
        }
        for rows in evicted.chunks(view.batch_rows) {
            let shown_rows: Vec<u32> = rows.iter().map(|row| row.shown_row).collect();
            batch.gather(shown, &shown_rows, policy.wants());
            if policy.wants().keys {
                rows.iter().for_each(|row| batch.push_key(row.item.key()));
            }
            view.yield_point.offer();
            let ranks: Vec<f64> = rows.iter().map(|row| row.rank).collect();
            policy.evicted(view.describe(), batch, &ranks);
        }
    });
}
