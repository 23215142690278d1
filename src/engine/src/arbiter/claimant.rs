//! A tenant while targets are being set, and how its award reaches the cleaner.

use super::basis::Basis;
use super::planner;

use super::model::TenantModel;
use crate::cache::{Demand, Member};

/// Trading leaves a tenant, or a class, this fraction of an even share. With none, it could not show
/// what it would do with more.
pub const SLIVERS_PER_SHARE: u64 = 128;
/// A tenant's classes trade this fraction of its memory at a time.
const TRADES_PER_TENANT: u64 = 16;
/// However much its policy takes, a tenant keeps this fraction of its target for items.
const TARGET_PER_LEAST_FOR_ITEMS: u64 = 4;

pub struct Claimant<'a> {
    pub member: &'a Member,
    pub model: &'a mut TenantModel,
    /// Its reservation less any idle tax, or what it needs while its items go to disk.
    first_floor: u64,
    /// That, unless the arbiter has raised it.
    pub floor: u64,
    pub max: u64,
    pub holds_data: bool,
}

/// What an arbiter gives a tenant, until it next sets the targets.
pub struct Award {
    pub target: u64,
    pub basis: Basis,
    /// By class. Without any, the cleaner holds the tenant to its target.
    pub demands: Vec<Demand>,
}

impl Award {
    pub fn plain(target: u64, basis: Basis) -> Self {
        Self {
            target,
            basis,
            demands: Vec::new(),
        }
    }

    pub fn all_plain(targets: Vec<u64>, basis: Basis) -> Vec<Self> {
        let plain = |target| Self::plain(target, basis);
        targets.into_iter().map(plain).collect()
    }
}

/// What a set of targets assumed. When any of it changes, they are set anew.
#[derive(PartialEq)]
pub struct Premises {
    memory: u64,
    tenants: Vec<TenantPremises>,
}

#[derive(PartialEq)]
struct TenantPremises {
    slot: u16,
    weight: f64,
    floor: u64,
    /// `None` while it holds no data.
    max: Option<u64>,
}

impl Premises {
    pub fn of(claimants: &[Claimant], memory: u64) -> Self {
        let of_tenant = |claimant: &Claimant| TenantPremises {
            slot: claimant.member.tenant.slot,
            weight: claimant.member.spec.weight,
            floor: claimant.floor,
            max: claimant.holds_data.then_some(claimant.max),
        };
        let tenants = claimants.iter().map(of_tenant).collect();
        Self { memory, tenants }
    }
}

/// What is left of a claim to `bytes` under the idle tax, if the share `active` of it is in use.
///
/// This is Memshare's `bytes / τ`, where `τ = (1 − active × rate) / (1 − rate)`.
pub fn after_tax(bytes: u64, active: f64, rate: f64) -> u64 {
    if active >= 1.0 {
        return bytes;
    }
    (bytes as f64 * (1.0 - rate) / (1.0 - active * rate)) as u64
}

impl<'a> Claimant<'a> {
    pub fn new(member: &'a Member, model: &'a mut TenantModel, tax_rate: f64) -> Self {
        let max = member.spec.max.unwrap_or(u64::MAX);
        let reserved = after_tax(member.spec.reserved, model.active_share, tax_rate);
        let floor = reserved.max(member.tenant.transfer_floor()).min(max);
        Self {
            member,
            model,
            first_floor: floor,
            floor,

            max,
            holds_data: member.tenant.items() > 0,
        }
    }

    /// The one that it has now.
    pub fn target(&self) -> u64 {
        self.member.tenant.target()
    }

    /// Sets the tenant's target, and divides the award among its classes.
    pub fn apply(&mut self, award: Award) {
        let tenant = &self.member.tenant;
        tenant.set_target(award.target, self.floor);
        self.model.basis = self.basis_of(&award);
        let for_items = award
            .target
            .saturating_sub(tenant.overhead_bytes())
            .max(award.target / TARGET_PER_LEAST_FOR_ITEMS);
        let in_use: Vec<u8> = tenant
            .classes()
            .filter(|&class| tenant.partition(class).items() > 0)
            .collect();
        let shares = self.divide(&in_use, for_items);
        for class in tenant.classes() {
            let partition = tenant.partition(class);
            let Some(position) = in_use.iter().position(|&used| used == class) else {
                partition.clear_plan();
                continue;
            };
            let target = shares[position];
            let demand = award.demands.get(usize::from(class)).cloned();
            partition.set_plan(
                target,
                demand.unwrap_or_else(|| Demand::in_proportion_to(target)),
            );
        }
    }

    fn basis_of(&self, award: &Award) -> Basis {
        match award.target {
            target if target >= self.max => Basis::Max,
            target if target > self.floor || self.floor == 0 => award.basis,
            _ if self.floor > self.first_floor => Basis::Safekeeping,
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
            let lost = self.model.holdings.cheapest_in_class(given_up, class);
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

pub fn count_holders(claimants: &[Claimant]) -> usize {
    claimants
        .iter()
        .filter(|claimant| claimant.holds_data)
        .count()
}

#[cfg(test)]
mod tests {
    use super::after_tax;

    #[test]
    fn the_tax_runs_from_nothing_to_everything() {
        assert_eq!(after_tax(1000, 0.0, 0.0), 1000);
        assert_eq!(after_tax(1000, 0.0, 0.5), 500);
        assert_eq!(after_tax(1000, 0.5, 0.5), 666);
        assert_eq!(after_tax(1000, 0.9, 1.0), 0);
        assert_eq!(after_tax(1000, 1.0, 1.0), 1000);
    }
}
