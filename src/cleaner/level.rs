//! Who must give memory up. Memshare takes from the lowest need, `target / actual`; here that is a water level.
//!
//! Each partition may keep the level times its target, and never less than its floor. The level is set so that a few
//! segments' worth sticks out above it in all, and only that is evicted.
//!
//! While the arbiter's dues are being paid, a partition's target here is what it holds less what it owes.

use super::Context;
use crate::cache::{Member, Tenant, UNPLANNED};

/// Reservations are honoured while they hold no more than this share of the log. The rest is room to clean in.
const MOST_RESERVED: f64 = 0.92;
/// What is due is paid in at least this many settings of the level.
const LEVELS_PER_DUE: usize = 4;
/// The last of what is due may be hard to get at, so less than this many segments count as paid.
const LEAST_SEGMENTS_DUE: usize = 2;

/// What the level is a multiple of.
#[derive(Clone, Copy, Default, PartialEq)]
enum Measure {
    #[default]
    Dues,
    /// A partition that the arbiter has not seen yet has `even_share`.
    Targets { even_share: u64 },
}

#[derive(Default)]
pub struct Level {
    height: f64,
    /// Below 1 only while the reservations in use do not fit in the log.
    floor_scale: f64,
    measure: Measure,
    /// For each lane, the bytes above the level, and the owner bits of those who hold them.
    debts: Vec<(u64, u32)>,
    passes_left: usize,
    shares: Vec<Share>,
}

struct Share {
    bytes: f64,
    target: f64,
    floor: f64,
    slot: u16,
    class: u8,
}

impl Share {
    fn of(tenant: &Tenant, class: u8, measure: Measure) -> Self {
        let partition = tenant.partition(class);
        let target = match (measure, partition.target()) {
            (Measure::Dues, _) => partition.bytes().saturating_sub(partition.due()),
            (Measure::Targets { even_share }, UNPLANNED) => even_share.max(tenant.floor()),
            (Measure::Targets { .. }, target) => target,
        };
        let bytes = partition.bytes() as f64;
        // A tenant's classes share its floor in proportion to what they hold, so together they never go below it.
        let floor = tenant.floor().saturating_sub(tenant.overhead_bytes()) as f64;
        let floor = floor * (bytes / (tenant.item_bytes() as f64).max(bytes).max(1.0));
        Self {
            bytes,
            target: target.max(1) as f64,
            floor,
            slot: tenant.slot,
            class,
        }
    }

    fn keep(&self, height: f64, floor_scale: f64) -> f64 {
        (height * self.target).max(self.floor * floor_scale)
    }
}

impl Level {
    /// The bytes that a partition may keep.
    pub fn keep(&self, member: &Member, class: u8) -> u64 {
        let share = Share::of(&member.tenant, class, self.measure);
        let keep = share.keep(self.height, self.floor_scale);
        // With classes, the floor must not stop one class from growing at another's expense.
        if share.floor > self.height * share.target
            && member.tenant.classes().count() > 1
            && keep < share.bytes
        {
            let owed = member.tenant.item_bytes() as f64 * (1.0 - keep / share.bytes);
            let payer = most_oversized_class(&member.tenant) == class;
            return if payer {
                (share.bytes - owed) as u64
            } else {
                u64::MAX
            };
        }
        keep.ceil() as u64
    }

    pub fn has_dues(&self) -> bool {
        self.measure == Measure::Dues
    }

    pub fn has_debts(&self) -> bool {
        self.debts.iter().any(|&(_, owners)| owners != 0)
    }

    pub fn most_indebted_lane(&mut self, context: &Context) -> Option<(usize, u32)> {
        if self.passes_left == 0 || self.debts.iter().all(|&(bytes, _)| bytes == 0) {
            self.settle(context);
        }
        self.passes_left -= 1;
        let (lane, &(bytes, owners)) = self
            .debts
            .iter()
            .enumerate()
            .max_by_key(|(_, (bytes, _))| *bytes)?;
        (bytes > 0).then_some((lane, owners))
    }

    pub fn repay(&mut self, lane: usize, bytes: u64) {
        self.debts[lane].0 = self.debts[lane].0.saturating_sub(bytes);
    }

    fn settle(&mut self, context: &Context) {
        let (cache, geometry) = (context.cache, context.cache.store.geometry());
        let tenants = || {
            context
                .directory
                .members()
                .filter(|member| member.tenant.item_bytes() > 0)
        };
        let due_of = |Member { tenant, .. }: &Member| {
            tenant
                .classes()
                .map(|class| tenant.partition(class).due())
                .sum::<u64>()
        };
        let segments_due = tenants().map(due_of).sum::<u64>() as usize / geometry.segment_bytes;
        self.measure = match segments_due {
            LEAST_SEGMENTS_DUE.. => Measure::Dues,
            _ => Measure::Targets {
                even_share: cache.usable_bytes() / tenants().count().max(1) as u64,
            },
        };
        self.shares.clear();
        for Member { tenant, .. } in tenants() {
            let shares = tenant
                .classes()
                .map(|class| Share::of(tenant, class, self.measure));
            self.shares.extend(shares.filter(|share| share.bytes > 0.0));
        }

        let log_bytes = (cache.store.segment_limit() * geometry.segment_bytes) as u64;
        let open_and_free =
            geometry.writers * self.shares.len().min(geometry.lanes) + cache.reserve_segments();
        let room = (log_bytes + cache.store.index_bytes())
            .saturating_sub((open_and_free * geometry.segment_bytes) as u64);
        let reserved_in_use: f64 = self
            .shares
            .iter()
            .map(|share| share.bytes.min(share.floor))
            .sum();
        let mut segments_owed = 2 + 2 * self.shares.len().min(geometry.lanes);
        if self.measure == Measure::Dues {
            // The level stays high enough to spare those that owe nothing, and to take the most overdue first.
            segments_owed = segments_owed
                .min(segments_due / LEVELS_PER_DUE)
                .max(LEAST_SEGMENTS_DUE);
        }
        let owed = (segments_owed * geometry.segment_bytes) as f64;
        self.floor_scale = 1.0;
        if reserved_in_use > room as f64 * MOST_RESERVED {
            let kept = |scale: f64| {
                self.shares
                    .iter()
                    .map(|share| share.bytes.min(share.floor * scale))
                    .sum::<f64>()
            };
            self.floor_scale = bisect(0.0, 1.0, |scale| {
                kept(scale) < room as f64 * MOST_RESERVED - owed
            });
        }
        let above = |height: f64| {
            self.shares
                .iter()
                .map(|share| (share.bytes - share.keep(height, self.floor_scale)).max(0.0))
                .sum::<f64>()
        };
        // Targets range over many orders of magnitude, and so does the level.
        self.height = bisect(-32.0, 48.0, |exponent| above(exponent.exp2()) >= owed).exp2();

        let mut debts = std::mem::take(&mut self.debts);
        debts.clear();
        debts.resize(geometry.lanes, (0, 0));
        for share in &self.shares {
            let keep = context
                .directory
                .owner(share.slot)
                .map_or(u64::MAX, |member| self.keep(member, share.class));
            if let Some(debt) = (share.bytes as u64)
                .checked_sub(keep)
                .filter(|&debt| debt > 0)
            {
                let route = geometry.route(0, share.slot, share.class);
                debts[route.lane] = (
                    debts[route.lane].0 + debt,
                    debts[route.lane].1 | route.owner_bit,
                );
            }
        }
        self.debts = debts;
        self.passes_left = segments_owed / 2;
    }
}

/// The highest value in the range for which `holds`, or about `low` if there is none.
fn bisect(mut low: f64, mut high: f64, holds: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..28 {
        let middle = (low + high) / 2.0;
        *(if holds(middle) { &mut low } else { &mut high }) = middle;
    }
    low
}

/// The class that holds most for its target.
pub fn most_oversized_class(tenant: &Tenant) -> u8 {
    let size = |&class: &u8| {
        let partition = tenant.partition(class);
        let target = match partition.target() {
            UNPLANNED => tenant.item_bytes().max(tenant.floor()),
            target => target,
        };
        partition.bytes() as f64 / target.max(1) as f64
    };
    tenant
        .classes()
        .max_by(|a, b| size(a).total_cmp(&size(b)))
        .unwrap_or(0)
}
