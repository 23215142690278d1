//! The targets that people and policies are shown. The demands settle what each tenant holds, so a
//! target only follows that.

use crate::arbiter::claimant::Claimant;
use crate::arbiter::planner::spread;

/// In a full cache, a tenant that is within this fraction of its floor or its `max` is held there.
const NEARNESS_DIVISOR: u64 = 16;

/// What each tenant holds, and an even part of the memory that is free.
pub fn of(claimants: &[Claimant], capacity: u64, is_full: bool) -> Vec<u64> {
    let mut targets = Vec::new();
    let mut most = Vec::new();
    for claimant in claimants {
        let Claimant { floor, max, .. } = *claimant;
        let held = claimant.member.tenant.bytes();
        let is_near = |limit: u64| is_full && held.abs_diff(limit) < limit / NEARNESS_DIVISOR;
        let (target, may_grow_to) = if !claimant.holds_data {
            (floor, 0)
        } else if is_near(max) {
            (max, max)
        } else if is_near(floor) {
            (floor, floor)
        } else {
            (held.clamp(floor, max), max)
        };
        targets.push(target);
        most.push(may_grow_to);
    }
    spread(&mut targets, &most, capacity);
    fit(&mut targets, claimants, capacity);
    targets
}

/// Scales down what lies above the floors, but no target that is a `max`, until the targets add up
/// to `capacity`. They exceed it when a reservation lies unused: that is in its owner's target, and
/// in what others hold.
fn fit(targets: &mut [u64], claimants: &[Claimant], capacity: u64) {
    let fixed = |target: u64, claimant: &Claimant| {
        if target == claimant.max {
            target
        } else {
            claimant.floor
        }
    };
    let floors: u64 = targets
        .iter()
        .zip(claimants)
        .map(|(&target, claimant)| fixed(target, claimant))
        .sum();
    let above_floors = targets.iter().sum::<u64>() - floors;
    let room = capacity.saturating_sub(floors);
    if above_floors > room {
        let scale = room as f64 / above_floors as f64;
        for (target, claimant) in targets.iter_mut().zip(claimants) {
            let floor = fixed(*target, claimant);
            *target = floor + ((*target - floor) as f64 * scale) as u64;
        }
    }
}
