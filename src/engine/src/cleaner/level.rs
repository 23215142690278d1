//! Which partitions must give up memory, and how much: step 2 of a pass.
//!
//! The arbiter has given each partition a [`Demand`], which says what it keeps at each *level*. The
//! level is set so that a few segments' worth sticks out above it in all. Only that excess may be
//! evicted. A lane's *debt* is the excess of the partitions in it.
//!
//! A tenant also keeps its *floor*, which is its reservation unless the arbiter has said otherwise.
//! There are three exceptions. If the floors in use leave no room to clean in, they shrink,
//! reservations last. In a thorough pass, one eviction may take a tenant just below its floor. And
//! the last resort (`pass/search.rs`) spares only reservations.

use std::ops::Range;
use std::sync::Arc;

use super::context::Context;
use crate::cache::{Cache, Demand, Member, Tenant, UNPLANNED};

/// Reservations are honoured while they hold no more than this share of the log. The rest is room
/// to clean in.
const MOST_RESERVED: f64 = 0.92;
/// This many segments' worth sticks out above the level, and as much again for each lane in use.
const EXCESS_SEGMENTS: usize = 2;
/// But no more than this fraction of the log, or dear items would go along with the cheapest.
const MOST_EXCESS_DIVISOR: usize = 16;
/// The level is set anew after one pass for each so many segments of excess, so before all of the
/// excess has gone.
const EXCESS_SEGMENTS_PER_PASS: usize = 2;
/// A pass takes at least a segment's worth, divided by this, off its lane's debt. So a lane in
/// which it finds little does not keep the others waiting. That is for progress, and saves no misses.
const LEAST_REPAYMENT_DIVISOR: u64 = 2;
/// Targets range over many orders of magnitude, and so does the level. It is sought among these
/// powers of two.
const LEVEL_EXPONENTS: Range<f64> = -32.0..48.0;
/// Enough to find the level to better than one part in a million.
const BISECTION_STEPS: usize = 28;

const WHOLE_FLOORS: f64 = 2.0;

/// In bytes of items.
#[derive(Clone, Copy)]
struct Floor {
    reserved: f64,
    /// What the arbiter has added.
    raised: f64,
}

impl Floor {
    fn of(member: &Member) -> Self {
        let for_items = |bytes: u64| bytes.saturating_sub(member.tenant.overhead_bytes()) as f64;
        let floor = member.tenant.floor();
        let reserved = for_items(floor.min(member.spec.reserved));
        Self {
            reserved,
            raised: for_items(floor) - reserved,
        }
    }

    /// As the scale falls from 2 to 1, what was raised goes. From 1 to 0, the reservation does.
    fn at(self, scale: f64) -> f64 {
        self.reserved * scale.min(1.0) + self.raised * (scale - 1.0).max(0.0)
    }
}

/// What sticks out above the level in one lane.
#[derive(Clone, Copy)]
pub struct Debt {
    pub lane: usize,
    /// The owner bits of the tenants whose excess it is. They stay set as it is repaid.
    pub owners: u32,
    /// Whether any of their demands is selective.
    pub is_selective: bool,
    bytes: u64,
}

/// The present level, and the debts that follow from it.
#[derive(Default)]
pub struct Ledger {
    level: f64,
    /// [`WHOLE_FLOORS`], unless the floors in use do not fit in the log. See [`Floor::at`].
    floor_scale: f64,
    /// The target of a partition that the arbiter has not seen yet.
    even_share: u64,
    /// One for each lane, in order.
    debts: Vec<Debt>,
    /// Until the level is set anew.
    passes_left: usize,
    /// Every partition that held items when the level was set.
    shares: Vec<Share>,
}

/// One partition's figures, in bytes.
struct Share {
    bytes: f64,
    taken_in_bytes: u64,
    demand: Arc<Demand>,
    /// Its tenant's, and its part of that, in proportion to what it holds.
    tenants_floor: Floor,
    part_of_floor: f64,
    slot: u16,
    class: u8,
}

impl Share {
    fn of(member: &Member, class: u8, even_share: u64) -> Self {
        let tenant = &member.tenant;
        let partition = tenant.partition(class);
        let unplanned = || Arc::new(Demand::in_proportion_to(even_share.max(tenant.floor())));
        let bytes = partition.bytes() as f64;
        let tenant_bytes = (tenant.item_bytes() as f64).max(bytes).max(1.0);
        Self {
            bytes,
            taken_in_bytes: partition.taken_in_bytes(),
            demand: partition.demand().unwrap_or_else(unplanned),
            tenants_floor: Floor::of(member),
            part_of_floor: bytes / tenant_bytes,
            slot: tenant.slot,
            class,
        }
    }

    fn keep(&self, level: f64, floor_scale: f64) -> f64 {
        self.demanded(level).max(self.floor(floor_scale))
    }

    fn floor(&self, scale: f64) -> f64 {
        self.tenants_floor.at(scale) * self.part_of_floor
    }

    fn demanded(&self, level: f64) -> f64 {
        self.demand.bytes_at(level, self.taken_in_bytes)
    }
}

impl Ledger {
    /// The largest debt, for one pass to work on. Sets the level anew first, if it is time to.
    pub fn largest_debt(&mut self, context: &Context) -> Option<Debt> {
        if self.passes_left == 0 || self.debts.iter().all(|debt| debt.bytes == 0) {
            self.set(context);
        }
        debug_assert!(self.passes_left > 0);
        self.passes_left -= 1;
        let debt = *self.debts.iter().max_by_key(|debt| debt.bytes)?;
        (debt.bytes > 0).then_some(debt)
    }

    /// Counts a pass against its lane's debt.
    pub fn repay(&mut self, context: &Context, lane: usize, evicted_bytes: u64) {
        let least_bytes = context.segment_bytes() as u64 / LEAST_REPAYMENT_DIVISOR;
        let debt = &mut self.debts[lane];
        debt.bytes = debt.bytes.saturating_sub(evicted_bytes.max(least_bytes));
    }

    /// The bytes that a partition may keep.
    pub fn keep(&self, member: &Member, class: u8) -> u64 {
        let tenant = &member.tenant;
        let share = Share::of(member, class, self.even_share);
        if tenant.classes().count() == 1 {
            return share.keep(self.level, self.floor_scale).ceil() as u64;
        }
        // If each class had a floor by what it holds, all would shrink alike, and none could grow at
        // another's expense. So the floor is the tenant's, and one class pays for all above it.
        let kept_by_demand = |class| {
            let share = Share::of(member, class, self.even_share);
            share.demanded(self.level).min(share.bytes)
        };
        let floor = share.tenants_floor.at(self.floor_scale);
        if tenant.classes().map(kept_by_demand).sum::<f64>() >= floor {
            share.demanded(self.level).ceil() as u64
        } else if most_oversized_class(tenant) == class {
            (share.bytes - (tenant.item_bytes() as f64 - floor)).ceil() as u64
        } else {
            u64::MAX
        }
    }

    /// Sets the level by what the partitions hold now.
    fn set(&mut self, context: &Context) {
        let tenants = members_with_items(context).count().max(1);
        self.even_share = context.cache.usable_bytes() / tenants as u64;
        self.list_shares(context);

        let excess_segments = self.excess_segments(context.cache);
        let excess_bytes = (excess_segments * context.segment_bytes()) as f64;
        self.floor_scale = self.find_floor_scale(context.cache, excess_bytes);
        self.level = self.find_level(excess_bytes);

        self.count_debts(context);
        self.passes_left = excess_segments / EXCESS_SEGMENTS_PER_PASS;
    }

    fn list_shares(&mut self, context: &Context) {
        self.shares.clear();
        for member in members_with_items(context) {
            for class in member.tenant.classes() {
                let share = Share::of(member, class, self.even_share);
                if share.bytes > 0.0 {
                    self.shares.push(share);
                }
            }
        }
    }

    /// At most, since partitions may share a lane.
    fn lanes_in_use(&self, cache: &Cache) -> usize {
        self.shares.len().min(cache.store.geometry().lanes)
    }

    /// How much is to stick out above the level.
    fn excess_segments(&self, cache: &Cache) -> usize {
        let for_lanes = EXCESS_SEGMENTS * (1 + self.lanes_in_use(cache));
        for_lanes
            .min(cache.store.segment_limit() / MOST_EXCESS_DIVISOR)
            .max(EXCESS_SEGMENTS)
    }

    /// Unless the floors in use fit, it is low enough to leave `excess_bytes` to evict.
    fn find_floor_scale(&self, cache: &Cache, excess_bytes: f64) -> f64 {
        let most_reserved = self.room_for_items(cache) as f64 * MOST_RESERVED;
        if self.floors_in_use(WHOLE_FLOORS) > most_reserved {
            bisect(0.0..WHOLE_FLOORS, |floor_scale| {
                self.floors_in_use(floor_scale) < most_reserved - excess_bytes
            })
        } else {
            WHOLE_FLOORS
        }
    }

    /// The bytes of the log that are not open or kept free. Items are charged for their slots in
    /// the index, so that counts too.
    fn room_for_items(&self, cache: &Cache) -> u64 {
        let geometry = cache.store.geometry();
        let log_bytes = (cache.store.segment_limit() * geometry.segment_bytes) as u64;
        let open_and_free = geometry.writers * self.lanes_in_use(cache) + cache.reserve_segments();
        let unusable_bytes = (open_and_free * geometry.segment_bytes) as u64;
        (log_bytes + cache.store.index_bytes()).saturating_sub(unusable_bytes)
    }

    fn floors_in_use(&self, floor_scale: f64) -> f64 {
        self.shares
            .iter()
            .map(|share| share.bytes.min(share.floor(floor_scale)))
            .sum()
    }

    /// The highest level above which `excess_bytes` stick out.
    fn find_level(&self, excess_bytes: f64) -> f64 {
        let exponent = bisect(LEVEL_EXPONENTS, |exponent| {
            self.bytes_above(exponent.exp2()) >= excess_bytes
        });
        exponent.exp2()
    }

    fn bytes_above(&self, level: f64) -> f64 {
        self.shares
            .iter()
            .map(|share| (share.bytes - share.keep(level, self.floor_scale)).max(0.0))
            .sum()
    }

    fn count_debts(&mut self, context: &Context) {
        let geometry = context.cache.store.geometry();
        self.debts.clear();
        self.debts.extend((0..geometry.lanes).map(|lane| Debt {
            lane,
            owners: 0,
            is_selective: false,
            bytes: 0,
        }));
        for share in &self.shares {
            let Some(member) = context.directory.owner(share.slot) else {
                continue;
            };
            let excess = (share.bytes as u64).saturating_sub(self.keep(member, share.class));
            if excess > 0 {
                // A partition's lane and owner bit are the same for every writer.
                let route = geometry.route(0, share.slot, share.class);
                let debt = &mut self.debts[route.lane];
                debt.bytes += excess;
                debt.owners |= route.owner_bit;
                debt.is_selective |= share.demand.is_selective();
            }
        }
    }
}

fn members_with_items<'p>(context: &Context<'p>) -> impl Iterator<Item = &'p Member> {
    context
        .directory
        .members()
        .filter(|member| member.tenant.item_bytes() > 0)
}

/// The highest value in the range for which `holds`, or the start if there is none. Wherever it
/// holds, it must hold for all lower values too.
fn bisect(range: Range<f64>, holds: impl Fn(f64) -> bool) -> f64 {
    debug_assert!(range.start < range.end);
    let mut low = range.start;
    let mut high = range.end;
    for _ in 0..BISECTION_STEPS {
        let middle = (low + high) / 2.0;
        if holds(middle) {
            low = middle;
        } else {
            high = middle;
        }
    }
    low
}

/// The class that holds most for its target.
pub fn most_oversized_class(tenant: &Tenant) -> u8 {
    let fullness = |class: u8| {
        let partition = tenant.partition(class);
        let target = match partition.target() {
            UNPLANNED => tenant.item_bytes().max(tenant.floor()),
            target => target,
        };
        partition.bytes() as f64 / target.max(1) as f64
    };
    tenant
        .classes()
        .max_by(|&a, &b| fullness(a).total_cmp(&fullness(b)))
        .unwrap_or(0)
}
