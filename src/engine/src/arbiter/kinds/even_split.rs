//! The arbiter `static`, which takes no notice of the traffic.

use crate::arbiter::basis::Basis;
use crate::arbiter::claimant::{Award, Claimant};
use crate::arbiter::interface::Arbiter;
use crate::arbiter::planner;
use crate::cache::Cache;

pub const EVEN_SHARE: Basis = Basis::Rule("an even share");

pub struct EvenSplit;

impl Arbiter for EvenSplit {
    fn awards(&mut self, claimants: &[Claimant], cache: &Cache, _: bool) -> Option<Vec<Award>> {
        let targets = even_split(claimants, cache.usable_bytes());
        Some(Award::all_plain(targets, EVEN_SHARE))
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
