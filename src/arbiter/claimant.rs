//! A tenant while targets are being set, and how its award reaches the cleaner.

use super::planner;
use super::report::Basis;
use super::watch::Watch;
use crate::cache::{Member, UNPLANNED};

/// Every partition with items keeps this fraction of an even share. With none, it could not show
/// what it would do with more.
pub const SLIVERS_PER_SHARE: u64 = 128;
/// A tenant's classes trade this fraction of its memory at a time.
const TRADES_PER_TENANT: u64 = 16;

pub struct Claimant<'a> {
    pub member: &'a Member,
    pub watch: &'a mut Watch,
    /// Its reservation less any idle tax, or what it needs while its items go to disk.
    pub floor: u64,
    pub max: u64,
    pub holds_data: bool,
}

/// What an arbiter gives a tenant until the next round.
#[derive(Clone, Copy)]
pub struct Award {
    pub target: u64,
    pub basis: Basis,
    /// The bytes that it must give up before the cleaner looks at targets at all.
    pub due: u64,
}

impl Award {
    pub fn plain(target: u64, basis: Basis) -> Self {
        Self {
            target,
            basis,
            due: 0,
        }
    }
}

impl Claimant<'_> {
    /// Sets the tenant's target, and divides the award among its classes.
    pub fn apply(&mut self, award: Award) {
        let tenant = &self.member.tenant;
        tenant.set_target(award.target, self.floor);
        self.watch.basis = self.basis_of(award);
        // However much its policy takes, a tenant keeps some room for items.
        let for_items = award
            .target
            .saturating_sub(tenant.overhead_bytes())
            .max(award.target / 4);
        let in_use: Vec<u8> = tenant
            .classes()
            .filter(|&class| tenant.partition(class).items() > 0)
            .collect();
        let shares = self.divide(&in_use, for_items);
        for class in tenant.classes() {
            let partition = tenant.partition(class);
            let Some(position) = in_use.iter().position(|&used| used == class) else {
                partition.set_target(UNPLANNED, 0);
                continue;
            };
            partition.set_target(
                shares[position],
                self.watch.holdings.cheapest_in_class(award.due, class),
            );
        }
    }

    fn basis_of(&self, award: Award) -> Basis {
        match award.target {
            target if target >= self.max => Basis::Max,
            target if target > self.floor || self.floor == 0 => award.basis,
            _ if self.floor > self.member.spec.reserved => Basis::Dump,
            _ if self.floor < self.member.spec.reserved => Basis::Tax,
            _ => Basis::Reservation,
        }
    }

    /// pRedis's split of a tenant's bytes among its classes: those whose items save the least cost
    /// give way to the others.
    fn divide(&self, classes: &[u8], bytes: u64) -> Vec<u64> {
        if classes.len() <= 1 {
            return vec![bytes];
        }
        let tenant = &self.member.tenant;
        let held = tenant.item_bytes();
        let given_up = held.saturating_sub(bytes) + held.min(bytes) / TRADES_PER_TENANT;
        let sliver = bytes / classes.len() as u64 / SLIVERS_PER_SHARE;
        let mut shares = Vec::new();
        let mut most = Vec::new();
        for &class in classes {
            let lost = self.watch.holdings.cheapest_in_class(given_up, class);
            let kept = tenant
                .partition(class)
                .bytes()
                .saturating_sub(lost)
                .max(sliver);
            shares.push(kept);
            most.push(if lost > 0 { kept } else { u64::MAX });
        }
        planner::spread(&mut shares, &most, bytes);
        planner::spread(&mut shares, &vec![u64::MAX; classes.len()], bytes);
        shares
    }
}

/// Each tenant's reservation, and the rest evenly among those that hold data.
pub fn even_split(claimants: &[Claimant], capacity: u64) -> Vec<u64> {
    let mut targets: Vec<u64> = claimants
        .iter()
        .map(|claimant| claimant.member.spec.reserved)
        .collect();
    let most: Vec<u64> = claimants
        .iter()
        .map(|claimant| if claimant.holds_data { claimant.max } else { 0 })
        .collect();
    planner::spread(&mut targets, &most, capacity);
    targets
}
