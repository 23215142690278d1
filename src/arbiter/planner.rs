//! Turns losses over bytes into the programme's units, and its answer back into bytes.

use super::programme::{self, Options, Solution};

const LEAST_UNITS: usize = 128;
const MOST_UNITS: usize = 8192;
/// With more claimants than this, each gets a few dozen options instead of one for every unit.
const THIN_ABOVE_CLAIMANTS: usize = 24;

pub struct Bid<'a> {
    pub least: u64,
    pub most: u64,
    /// More than this saves nothing.
    pub useful: u64,
    pub loss: Box<dyn Fn(u64) -> f64 + 'a>,
}

pub struct Plan {
    pub bytes: Vec<u64>,
    /// The work that it took.
    pub steps: usize,
}

/// The best splits of any capacity up to the one that it was made for.
pub struct Planner {
    least: Vec<u64>,
    most: Vec<u64>,
    unit_bytes: u64,
    units: usize,
    steps: usize,
    solution: Solution,
}

impl Planner {
    pub fn new(bids: &[Bid], capacity: u64) -> Self {
        let least: Vec<u64> = bids.iter().map(|bid| bid.least).collect();
        let pool = capacity.saturating_sub(least.iter().sum());
        let wanted = |bid: &Bid| bid.useful.min(bid.most).saturating_sub(bid.least);
        let rivals = bids.iter().filter(|bid| wanted(bid) > 0).count();
        let unit_bytes = (pool / (rivals * 8).clamp(LEAST_UNITS, MOST_UNITS) as u64).max(1);
        let units = (pool / unit_bytes) as usize;
        let options = |bid: &Bid| {
            let reach = (wanted(bid).div_ceil(unit_bytes) as usize).min(units);
            let loss =
                |taken: usize| (bid.loss)((bid.least + taken as u64 * unit_bytes).min(bid.most));
            if rivals > THIN_ABOVE_CLAIMANTS {
                few_options(reach, loss)
            } else {
                all_options(reach, loss)
            }
        };
        let options: Vec<Options> = bids.iter().map(options).collect();
        let steps = options.iter().map(Vec::len).sum::<usize>() * units;
        let most = bids.iter().map(|bid| bid.most).collect();
        Self {
            least,
            most,
            unit_bytes,
            units,
            steps,
            solution: programme::solve(options, units),
        }
    }

    /// Memory that saves nobody anything is spread evenly, so none lies idle.
    pub fn split(&self, capacity: u64) -> Vec<u64> {
        let budget = (capacity.saturating_sub(self.least.iter().sum()) / self.unit_bytes) as usize;
        let units = self.solution.split(budget.min(self.units));
        let bytes =
            |claimant: usize| self.least[claimant] + units[claimant] as u64 * self.unit_bytes;
        let mut split: Vec<u64> = (0..units.len())
            .map(|claimant| bytes(claimant).min(self.most[claimant]))
            .collect();
        spread(&mut split, &self.most, capacity);
        split
    }
}

pub fn plan(bids: &[Bid], capacity: u64) -> Plan {
    if bids.iter().filter(|bid| bid.most > bid.least).count() <= 1 {
        let mut bytes: Vec<u64> = bids.iter().map(|bid| bid.least).collect();
        spread(
            &mut bytes,
            &bids.iter().map(|bid| bid.most).collect::<Vec<_>>(),
            capacity,
        );
        return Plan { bytes, steps: 0 };
    }
    let planner = Planner::new(bids, capacity);
    Plan {
        bytes: planner.split(capacity),
        steps: planner.steps,
    }
}

fn all_options(reach: usize, loss: impl Fn(usize) -> f64) -> Options {
    let mut options: Options = (0..=reach).map(|taken| (taken, loss(taken))).collect();
    options.dedup_by(|larger, kept| larger.1 >= kept.1);
    options
}

/// Sizes that grow by a quarter each, and the foot of every cliff between two of them.
fn few_options(reach: usize, loss: impl Fn(usize) -> f64) -> Options {
    let (mut options, range) = (vec![(0, loss(0))], loss(0) - loss(reach));
    while let Some(&(from, before)) = options.last().filter(|(from, _)| *from < reach) {
        let to = (from + 1 + from / 4).min(reach);
        let after = loss(to);
        if before - after > range / 8.0 {
            let foot = (from + 1..to).find(|&taken| loss(taken) - after < (before - after) / 32.0);
            options.extend(foot.map(|foot| (foot, loss(foot))));
        }
        options.push((to, after));
    }
    options.dedup_by(|larger, kept| larger.1 >= kept.1);
    options
}

/// Adds what is left of `capacity` in equal parts, to those below their `most`.
pub fn spread(bytes: &mut [u64], most: &[u64], capacity: u64) {
    let mut left = capacity.saturating_sub(bytes.iter().sum());
    let mut takers: Vec<usize> = (0..bytes.len())
        .filter(|&taker| most[taker] > bytes[taker])
        .collect();
    takers.sort_by_key(|&taker| most[taker] - bytes[taker]);
    for (served, &taker) in takers.iter().enumerate() {
        let part = (left / (takers.len() - served) as u64).min(most[taker] - bytes[taker]);
        bytes[taker] += part;
        left -= part;
    }
}
