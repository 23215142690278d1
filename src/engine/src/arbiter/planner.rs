//! Turns losses over bytes into the programme's units, and its answer back into bytes.

use super::programme::{self, Options};

/// The programme's time grows with its units. It gets this many for each claimant that wants
/// memory, within the bounds.
const UNITS_PER_RIVAL: usize = 8;
const LEAST_UNITS: usize = 128;
const MOST_UNITS: usize = 8192;
/// With more claimants than this, each gets a few dozen options instead of one for every unit.
const THIN_ABOVE_CLAIMANTS: usize = 24;
/// A step between two such options has a cliff if it has this share of all that can be saved.
const CLIFF_SHARE: f64 = 1.0 / 8.0;
/// The foot of a cliff is where no more than this share of the step's saving is still to come.
const SHARE_LEFT_AT_FOOT: f64 = 1.0 / 32.0;

/// What one claimant would lose with each number of bytes.
pub struct Bid<'a> {
    pub least: u64,
    pub most: u64,
    /// More than this saves nothing.
    pub useful: u64,
    pub loss: Box<dyn Fn(u64) -> f64 + 'a>,
}

impl Bid<'_> {
    /// Beyond its least.
    fn wanted_bytes(&self) -> u64 {
        self.useful.min(self.most).saturating_sub(self.least)
    }
}

pub struct Plan {
    pub bytes: Vec<u64>,
    /// The work that it took.
    pub steps: usize,
}

/// The split of `capacity` with the least loss. Memory that saves nobody anything is spread
/// evenly, so that none lies idle.
pub fn plan(bids: &[Bid], capacity: u64) -> Plan {
    let has_rivals = bids.iter().filter(|bid| bid.most > bid.least).count() > 1;
    let mut plan = if has_rivals {
        divide_in_units(bids, capacity)
    } else {
        Plan {
            bytes: bids.iter().map(|bid| bid.least).collect(),
            steps: 0,
        }
    };
    let most: Vec<u64> = bids.iter().map(|bid| bid.most).collect();
    spread(&mut plan.bytes, &most, capacity);
    plan
}

/// Gives each its least, and has the programme divide the rest.
fn divide_in_units(bids: &[Bid], capacity: u64) -> Plan {
    let pool = capacity.saturating_sub(bids.iter().map(|bid| bid.least).sum());
    let rivals = bids.iter().filter(|bid| bid.wanted_bytes() > 0).count();
    let wanted_units = (rivals * UNITS_PER_RIVAL).clamp(LEAST_UNITS, MOST_UNITS);
    let unit_bytes = (pool / wanted_units as u64).max(1);
    let units = (pool / unit_bytes) as usize;
    let bytes_with =
        |bid: &Bid, taken: usize| (bid.least + taken as u64 * unit_bytes).min(bid.most);

    let mut options: Vec<Options> = Vec::new();
    for bid in bids {
        let reach = (bid.wanted_bytes().div_ceil(unit_bytes) as usize).min(units);
        let loss = |taken: usize| (bid.loss)(bytes_with(bid, taken));
        let mut own = if rivals > THIN_ABOVE_CLAIMANTS {
            few_options(reach, loss)
        } else {
            (0..=reach).map(|taken| (taken, loss(taken))).collect()
        };
        // An option that loses as much as a smaller one would never be chosen.
        own.dedup_by(|(_, loss), (_, smaller_ones_loss)| loss >= smaller_ones_loss);
        options.push(own);
    }
    let steps = options.iter().map(Vec::len).sum::<usize>() * units;
    let split = programme::solve(&options, units);
    let bytes = bids
        .iter()
        .zip(split)
        .map(|(bid, taken)| bytes_with(bid, taken))
        .collect();
    Plan { bytes, steps }
}

/// Sizes that grow by a quarter each, and the foot of every cliff between two of them.
fn few_options(reach: usize, loss: impl Fn(usize) -> f64) -> Options {
    let whole_saving = loss(0) - loss(reach);
    let mut options = vec![(0, loss(0))];
    while let Some(&(from, loss_before)) = options.last()
        && from < reach
    {
        let to = (from + 1 + from / 4).min(reach);
        let loss_after = loss(to);
        let saving = loss_before - loss_after;
        if saving > whole_saving * CLIFF_SHARE {
            let is_foot = |&taken: &usize| loss(taken) - loss_after < saving * SHARE_LEFT_AT_FOOT;
            if let Some(foot) = (from + 1..to).find(is_foot) {
                options.push((foot, loss(foot)));
            }
        }
        options.push((to, loss_after));
    }
    options
}

/// Adds what is left of `capacity` in equal parts, to those below their `most`.
pub fn spread(bytes: &mut [u64], most: &[u64], capacity: u64) {
    debug_assert_eq!(bytes.len(), most.len());
    let mut left = capacity.saturating_sub(bytes.iter().sum());
    let mut takers: Vec<usize> = (0..bytes.len())
        .filter(|&taker| most[taker] > bytes[taker])
        .collect();
    // Those with the least room first, so that what they cannot take goes to the rest.
    takers.sort_by_key(|&taker| most[taker] - bytes[taker]);
    for (served, &taker) in takers.iter().enumerate() {
        let part = (left / (takers.len() - served) as u64).min(most[taker] - bytes[taker]);
        bytes[taker] += part;
        left -= part;
    }
}
