//! mPart's dynamic programme: the split of whole units that has the least total loss.

/// What a claimant could get, as (units, loss), with units rising from 0.
pub type Options = Vec<(usize, f64)>;

pub struct Solution {
    options: Vec<Options>,
    /// For each claimant and budget, the option that it takes when the earlier claimants share the rest.
    choices: Vec<Vec<u16>>,
}

/// Solves for every budget up to `units`. Of equal splits, it takes the one that uses least.
pub fn solve(options: Vec<Options>, units: usize) -> Solution {
    let (mut least, mut next) = (vec![0.0; units + 1], vec![0.0; units + 1]);
    let mut choices = Vec::with_capacity(options.len());
    for claimant in &options {
        let mut chosen = vec![0; units + 1];
        next.fill(f64::INFINITY);
        for (option, &(taken, loss)) in claimant
            .iter()
            .enumerate()
            .take_while(|(_, (taken, _))| *taken <= units)
        {
            for ((best, choice), others) in next[taken..]
                .iter_mut()
                .zip(&mut chosen[taken..])
                .zip(&least)
            {
                let better = others + loss < *best;
                *best = if better { others + loss } else { *best };
                *choice = if better { option as u16 } else { *choice };
            }
        }
        std::mem::swap(&mut least, &mut next);
        choices.push(chosen);
    }
    Solution { options, choices }
}

impl Solution {
    /// The units that each claimant gets out of `budget`.
    pub fn split(&self, mut budget: usize) -> Vec<usize> {
        let mut split = vec![0; self.options.len()];
        for claimant in (0..split.len()).rev() {
            split[claimant] = self.options[claimant][usize::from(self.choices[claimant][budget])].0;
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
        solve(
            losses
                .iter()
                .map(|losses| losses.iter().copied().enumerate().collect())
                .collect(),
            units,
        )
        .split(units)
    }

    #[test]
    fn equals_brute_force_on_random_curves_with_cliffs() {
        let mut rng = SmallRng::seed_from_u64(3);
        for _ in 0..500 {
            let (claimants, units) = (rng.random_range(1..=4), rng.random_range(0..=12));
            let losses: Vec<Vec<f64>> = (0..claimants)
                .map(|_| {
                    let drops =
                        (0..=units).map(|_| [0.0, 0.0, 1.0, 3.0, 70.0][rng.random_range(0..5)]);
                    drops
                        .scan(1000.0, |loss, drop| {
                            Some(std::mem::replace(loss, *loss - drop))
                        })
                        .collect()
                })
                .collect();
            let split = solved(&losses, units);
            assert!(split.iter().sum::<usize>() <= units);
            assert_eq!(
                split
                    .iter()
                    .zip(&losses)
                    .map(|(&taken, losses)| losses[taken])
                    .sum::<f64>(),
                brute_force(&losses, units)
            );
        }
    }
}
