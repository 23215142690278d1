//! The short view: which tenants make room for the next writes.
//!
//! The items that are worth least in the whole cache are *due*, and go first. Everyone else grows
//! by what it writes. So a tenant holds what it has a use for now, and two tenants that are busy at
//! different times take turns in the same memory.
//!
//! If more is written before the next study than was due, the cleaner goes by the targets. They
//! say where the dues were leading, and leave room for the bursts that are worth keeping.
//!
//! For example, a site holds 60 MiB of a full 64 and a scan holds 4. The cheapest 2 MiB are all the
//! scan's, so 2 are due from it. Its target heads for 4 − 2, and the site's for 60 + 2.
//!
//! A *step* is what is written between two studies, a 64th of the memory.

use crate::arbiter::basis::Basis;
use crate::arbiter::claimant::{Award, Claimant, SLIVERS_PER_SHARE, count_holders};
use crate::arbiter::holdings::Lot;
use crate::arbiter::planner::spread;
use crate::arbiter::schedule::step_bytes;
use crate::cache::Cache;

/// What is due covers the writes until the next study twice over, since they are only a guess.
const DUE_PER_WRITTEN: u64 = 2;
/// However fast the writes are, no more than this many steps are due: worth is known only near
/// the present sizes.
const MOST_STEPS_DUE: u64 = 4;
/// A target goes only this fraction of the way through a change that dues alone could explain.
/// They fall on one tenant and then on another, and targets should not flicker with them.
const STEADYING: u64 = 8;

pub fn awards(claimants: &[Claimant], cache: &Cache) -> Vec<Award> {
    let holders = count_holders(claimants);
    let capacity = cache.attainable_bytes();
    if holders <= 1 {
        let targets = targets(claimants, &Moves::none(claimants), capacity);
        return Award::all_plain(targets, Basis::Alone);
    }
    let step = step_bytes(cache);
    let written: u64 = claimants
        .iter()
        .map(|claimant| claimant.model.bursts.last_bytes)
        .sum();
    let wanted = (written * DUE_PER_WRITTEN).clamp(step * DUE_PER_WRITTEN, step * MOST_STEPS_DUE);
    let sliver = cache.usable_bytes() / holders as u64 / SLIVERS_PER_SHARE;
    let mut lots = Lots::of(claimants, sliver);

    let mut moves = Moves::none(claimants);
    lots.take(wanted, f64::INFINITY, &mut moves.due);
    // Room that is free, or is about to be, is there for a burst already.
    let free = cache.free_bytes();
    make_way_for_bursts(claimants, &mut lots, free + step, &mut moves);

    let basis = if free > wanted {
        Basis::Spare
    } else {
        Basis::Curve
    };
    let targets = targets(claimants, &moves, capacity);
    targets
        .into_iter()
        .zip(moves.due)
        .map(|(target, due)| Award { target, basis, due })
        .collect()
}

/// In bytes, by claimant.
struct Moves {
    due: Vec<u64>,
    /// What it gives up after that, should a burst come.
    yields: Vec<u64>,
    /// What it may take for a burst of its own.
    takes: Vec<u64>,
}

impl Moves {
    fn none(claimants: &[Claimant]) -> Self {
        let zeros = vec![0; claimants.len()];
        Self {
            due: zeros.clone(),
            yields: zeros.clone(),
            takes: zeros,
        }
    }
}

/// All that could be evicted, each lot with the number of its claimant. The cheapest is last.
struct Lots(Vec<(usize, Lot)>);

impl Lots {
    fn of(claimants: &[Claimant], sliver: u64) -> Self {
        let mut lots = Vec::new();
        for (number, claimant) in claimants.iter().enumerate() {
            let tenant = &claimant.member.tenant;
            let always_kept = claimant.floor.max(tenant.overhead_bytes() + sliver);
            let losable = tenant.bytes().saturating_sub(always_kept);
            lots.extend(
                claimant
                    .model
                    .holdings
                    .cheapest(losable)
                    .map(|lot| (number, lot)),
            );
        }
        lots.sort_by(|a, b| b.1.worth.total_cmp(&a.1.worth));
        Self(lots)
    }

    /// Takes up to `wanted` bytes that are worth less than `worth`, and adds them to their owners'
    /// `losses`. Returns how many it found.
    fn take(&mut self, wanted: u64, worth: f64, losses: &mut [u64]) -> u64 {
        let mut found = 0;
        while found < wanted
            && let Some((owner, lot)) = self.0.last_mut().filter(|(_, lot)| lot.worth < worth)
        {
            let bytes = lot.bytes.min(wanted - found);
            losses[*owner] += bytes;
            lot.bytes -= bytes;
            found += bytes;
            self.0.pop_if(|(_, lot)| lot.bytes == 0);
        }
        found
    }
}

/// The burst that is worth most has the first pick of what is worth less than it.
fn make_way_for_bursts(
    claimants: &[Claimant],
    lots: &mut Lots,
    room_at_hand: u64,
    moves: &mut Moves,
) {
    let appetite = |number: usize| claimants[number].model.appetite;
    let mut hungry: Vec<usize> = (0..claimants.len())
        .filter(|&number| appetite(number).bytes > room_at_hand)
        .collect();
    hungry.sort_by(|&a, &b| appetite(b).worth.total_cmp(&appetite(a).worth));
    for number in hungry {
        let claimant = &claimants[number];
        let below_max = claimant.max.saturating_sub(claimant.member.tenant.bytes());
        moves.takes[number] = lots.take(
            appetite(number).bytes.min(below_max),
            appetite(number).worth,
            &mut moves.yields,
        );
    }
}

/// What each tenant holds after the moves, and an even part of the room that the dues make.
fn targets(claimants: &[Claimant], moves: &Moves, capacity: u64) -> Vec<u64> {
    let mut targets = Vec::new();
    let mut most = Vec::new();
    let mut most_if_owing_nothing = Vec::new();
    for (number, claimant) in claimants.iter().enumerate() {
        let held = if claimant.holds_data {
            claimant.member.tenant.bytes()
        } else {
            0
        };
        let moved =
            (held + moves.takes[number]).saturating_sub(moves.due[number] + moves.yields[number]);
        targets.push(moved.clamp(claimant.floor, claimant.max));
        let may_grow_to = if claimant.holds_data { claimant.max } else { 0 };
        most.push(may_grow_to);
        most_if_owing_nothing.push(if moves.due[number] == 0 {
            may_grow_to
        } else {
            0
        });
    }
    let all_due: u64 = moves.due.iter().sum();
    // Memory that is free already is for everyone.
    spread(&mut targets, &most, capacity.saturating_sub(all_due));
    // The room that the dues make is for those that owe nothing.
    spread(&mut targets, &most_if_owing_nothing, capacity);
    // If all of those are at their max, it is for the others after all.
    spread(&mut targets, &most, capacity);
    steady(&mut targets, claimants, 2 * all_due);
    fit(&mut targets, claimants, capacity);
    targets
}

/// Moves a target only a part of the way, if its change is less than `flicker_bytes`.
fn steady(targets: &mut [u64], claimants: &[Claimant], flicker_bytes: u64) {
    for (target, claimant) in targets.iter_mut().zip(claimants) {
        let before = claimant
            .member
            .tenant
            .target()
            .clamp(claimant.floor, claimant.max);
        let is_at_a_limit = *target == claimant.floor || *target == claimant.max;
        if !is_at_a_limit && target.abs_diff(before) < flicker_bytes.min(before / 2) {
            *target = (before * (STEADYING - 1) + *target) / STEADYING;
        }
    }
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
