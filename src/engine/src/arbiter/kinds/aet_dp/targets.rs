//! The targets that people and policies are shown. The demands settle what each tenant holds, so a
//! target only follows that.

use crate::arbiter::claimant::Claimant;
use crate::arbiter::planner::spread;

/// What each tenant holds, and an even part of the memory that is free.
pub fn of(claimants: &[Claimant], capacity: u64) -> Vec<u64> {
    let mut targets = Vec::new();
    let mut most = Vec::new();
    for claimant in claimants {
        let (held, may_grow_to) = if claimant.holds_data {
            (claimant.member.tenant.bytes(), claimant.max)
        } else {
            (0, 0)
        };
        targets.push(held.clamp(claimant.floor, claimant.max));
        most.push(may_grow_to);
    }
    spread(&mut targets, &most, capacity);
    fit(&mut targets, claimants, capacity);
    targets
}

/// Scales down what lies above the floors, until the targets add up to `capacity`. They exceed it
/// when a reservation lies unused: that is in its owner's target, and in what others hold.
fn fit(targets: &mut [u64], claimants: &[Claimant], capacity: u64) {
    let floors: u64 = claimants.iter().map(|claimant| claimant.floor).sum();
    let above_floors = targets.iter().sum::<u64>() - floors;
    let room = capacity.saturating_sub(floors);
    if above_floors > room {
        let scale = room as f64 / above_floors as f64;
        for (target, claimant) in targets.iter_mut().zip(claimants) {
            *target = claimant.floor + ((*target - claimant.floor) as f64 * scale) as u64;
        }
    }
}
