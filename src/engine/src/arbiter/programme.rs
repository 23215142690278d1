//! mPart's dynamic programme: the split of whole units of memory that has the least total loss.
//!
//! It takes the claimants one by one. Knowing the least loss of those so far for every budget, it
//! tries each option of the next with what that would leave for them. Unlike handing each unit to
//! whoever gains most from it, this also finds a cliff that lies many units away.

/// What a claimant could get, as (units, loss), with units rising from 0.
pub type Options = Vec<(usize, f64)>;

/// The choices of this many claimants are kept at a time. Those of thousands would take more memory
/// than a small cache has, so the earlier ones are worked out a second time when they are needed.
const CLAIMANTS_PER_BLOCK: usize = 128;

/// The units that each claimant gets out of `budget`. Of equal splits, it takes the one that uses
/// least.
pub fn solve(options: &[Options], mut budget: usize) -> Vec<usize> {
    debug_assert!(
        options
            .iter()
            .all(|own| own[0].0 == 0 && own.is_sorted_by_key(|&(units, _)| units))
    );
    let blocks: Vec<&[Options]> = options.chunks(CLAIMANTS_PER_BLOCK).collect();
    // For each block, the least loss of all claimants before it, by budget.
    let mut losses_before = vec![vec![0.0; budget + 1]];
    for (number, block) in blocks
        .iter()
        .enumerate()
        .take(blocks.len().saturating_sub(1))
    {
        let mut losses = losses_before[number].clone();
        block
            .iter()
            .for_each(|claimant| drop(add(claimant, &mut losses)));
        losses_before.push(losses);
    }

    // The last claimant's choice says what is left for those before it.
    let mut split = Vec::with_capacity(options.len());
    for (block, mut losses) in blocks.iter().zip(losses_before).rev() {
        losses.truncate(budget + 1);
        let choices: Vec<_> = block
            .iter()
            .map(|claimant| add(claimant, &mut losses))
            .collect();
        for (claimant, chosen) in block.iter().zip(choices).rev() {
            let (units, _loss) = claimant[usize::from(chosen[budget])];
            split.push(units);
            budget -= units;
        }
    }
    split.reverse();
    split
}

/// `losses` has the least loss of the claimants so far, by budget, and then includes this one.
/// Returns the option that it takes, by budget.
fn add(claimant: &Options, losses: &mut Vec<f64>) -> Vec<u16> {
    let mut chosen = vec![0; losses.len()];
    let mut with_it = vec![f64::INFINITY; losses.len()];
    for (option, &(taken, loss)) in claimant.iter().enumerate() {
        if taken >= losses.len() {
            break;
        }
        let budgets = with_it[taken..].iter_mut().zip(&mut chosen[taken..]);
        // Without a branch, so that the compiler can do several budgets at once.
        for ((best, choice), others) in budgets.zip(&*losses) {
            let is_better = others + loss < *best;
            *best = if is_better { others + loss } else { *best };
            *choice = if is_better { option as u16 } else { *choice };
        }
    }
    *losses = with_it;
    chosen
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
        solve(&losses.iter().map(as_options).collect::<Vec<_>>(), units)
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
    fn hundreds_of_claimants_are_served_in_the_order_of_their_gains() {
        // The gains are the numbers below 701, shuffled, each for one unit.
        let gain = |claimant: usize| claimant * 37 % 701;
        let losses: Vec<_> = (0..701)
            .map(|claimant| vec![gain(claimant) as f64, 0.0])
            .collect();
        for (claimant, units) in solved(&losses, 200).into_iter().enumerate() {
            assert_eq!(units, usize::from(gain(claimant) > 500));
        }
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
