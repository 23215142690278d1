//! mPart's dynamic programme: the split of whole units of memory that has the least total loss.
//!
//! It takes the claimants one by one. Knowing the least loss of those so far for every budget, it
//! tries each option of the next with what that would leave for them. Unlike handing each unit to
//! whoever gains most from it, this also finds a cliff that lies many units away.

/// What a claimant could get, as (units, loss), with units rising from 0.
pub type Options = Vec<(usize, f64)>;

pub struct Solution {
    options: Vec<Options>,
    /// For each claimant and budget, the option that it takes when the earlier claimants share
    /// the rest.
    choices: Vec<Vec<u16>>,
}

/// Solves for every budget up to `units`. Of equal splits, it takes the one that uses least.
pub fn solve(options: Vec<Options>, units: usize) -> Solution {
    // By budget, the least loss of the claimants before this one, and with it.
    let mut loss_before = vec![0.0; units + 1];
    let mut loss_with = vec![0.0; units + 1];
    let mut choices = Vec::with_capacity(options.len());
    for claimant in &options {
        let mut chosen = vec![0; units + 1];
        loss_with.fill(f64::INFINITY);
        for (option, &(taken, loss)) in claimant.iter().enumerate() {
            if taken > units {
                break;
            }
            let budgets = loss_with[taken..].iter_mut().zip(&mut chosen[taken..]);
            // Without a branch, so that the compiler can do several budgets at once.
            for ((best, choice), others) in budgets.zip(&loss_before) {
                let is_better = others + loss < *best;
                *best = if is_better { others + loss } else { *best };
                *choice = if is_better { option as u16 } else { *choice };
            }
        }
        std::mem::swap(&mut loss_before, &mut loss_with);
        choices.push(chosen);
    }
    Solution { options, choices }
}

impl Solution {
    /// The units that each claimant gets out of `budget`.
    pub fn split(&self, mut budget: usize) -> Vec<usize> {
        let mut split = vec![0; self.options.len()];
        for claimant in (0..split.len()).rev() {
            let option = usize::from(self.choices[claimant][budget]);
            let (units, _loss) = self.options[claimant][option];
            split[claimant] = units;
            budget -= split[claimant];
        }
        split
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    fn brute_force(losses: &[Vec<f64>], units: usize) -> f64 {
        let Some((first, rest)) = losses.split_first() else {
            return 0.0;
        };
        (0..=units)
            .map(|taken| first[taken] + brute_force(rest, units - taken))
            .fold(f64::INFINITY, f64::min)
    }

    fn solved(losses: &[Vec<f64>], units: usize) -> Vec<usize> {
        let as_options = |losses: &Vec<f64>| losses.iter().copied().enumerate().collect();
        solve(losses.iter().map(as_options).collect(), units).split(units)
    }

    fn random_losses(rng: &mut SmallRng, units: usize) -> Vec<f64> {
        const DROPS: [f64; 5] = [0.0, 0.0, 1.0, 3.0, 70.0];
        let mut losses = vec![1000.0];
        for unit in 0..units {
            losses.push(losses[unit] - DROPS[rng.random_range(0..DROPS.len())]);
        }
        losses
    }

    #[test]
    fn equals_brute_force_on_random_curves_with_cliffs() {
        let mut rng = SmallRng::seed_from_u64(3);
        for _ in 0..500 {
            let claimants = rng.random_range(1..=4);
            let units = rng.random_range(0..=12);
            let losses: Vec<_> = (0..claimants)
                .map(|_| random_losses(&mut rng, units))
                .collect();
            let split = solved(&losses, units);
            assert!(split.iter().sum::<usize>() <= units);
            let loss: f64 = split
                .iter()
                .zip(&losses)
                .map(|(&taken, own)| own[taken])
                .sum();
            assert_eq!(loss, brute_force(&losses, units));
        }
    }
}
