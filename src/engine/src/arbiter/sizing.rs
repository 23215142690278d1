//! Answers those who plan: what would more or less memory do, and how much does a hit ratio take?
//!
//! It goes by each tenant's [`LongRun`]. More memory goes where it saves most, up to each `max`, and less comes from
//! where it costs least, down to each reservation.

use serde::{Deserialize, Serialize};

use super::long_run::{DOUBLE, LongRun, MULTIPLES, PRESENT};

/// The whole is known if the tenants with this share of the misses know theirs.
pub(super) const KNOWN_SHARE: f64 = 0.9;
/// Memory is not missed if its loss adds less than this share of the misses, or of the reads.
const UNNOTICED_SHARE_OF_MISSES: f64 = 0.01;
const UNNOTICED_SHARE_OF_READS: f64 = 0.001;
/// A tenant is at its `max` from this share of it on.
const NEAR_MAX: f64 = 0.9;
const BISECTION_STEPS: usize = 20;

/// One tenant, as far as it matters here.
pub struct Part<'t> {
    pub name: &'t str,
    pub long_run: Option<&'t LongRun>,
    pub bytes: u64,
    pub reserved: u64,
    pub max: Option<u64>,
    /// Lately.
    pub misses_per_second: f64,
}

/// The share of the misses that twice the memory would save. The names of the fields are part of the admin API.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Saving {
    pub estimate: f64,
    pub low: f64,
    pub high: f64,
    /// The time that it is based on.
    pub window_seconds: u64,
}

#[derive(Clone, Copy)]
pub struct MissRatio {
    pub estimate: f64,
    pub margin: f64,
}

/// Memory that one tenant could be given or lose, once it has had its earlier ones.
struct Step {
    reader: usize,
    bytes: f64,
    /// The misses a second that each of them saves. Below zero for a loss.
    saving: f64,
}

pub struct Sizing<'t> {
    readers: Vec<(&'t Part<'t>, &'t LongRun)>,
    memory: f64,
    /// What nobody would miss.
    unused_bytes: f64,
    /// Each the best first.
    growth: Vec<Step>,
    shrinkage: Vec<Step>,
}

impl<'t> Sizing<'t> {
    /// Of the `memory` that the parts share, they can hold `usable_bytes`. `None` if too little is known yet.
    pub fn new(parts: &'t [Part], memory: u64, usable_bytes: u64) -> Option<Self> {
        let readers: Vec<_> = parts
            .iter()
            .filter_map(|part| Some((part, part.long_run?)))
            .collect();
        let all_misses: f64 = parts.iter().map(|part| part.misses_per_second).sum();
        let known_misses: f64 = readers.iter().map(|(part, _)| part.misses_per_second).sum();
        if readers.is_empty() || known_misses < all_misses * KNOWN_SHARE {
            return None;
        }
        let used = |part: &Part| {
            part.long_run
                .map_or(part.bytes as f64, |long_run| long_run.bytes)
        };
        let mut sizing = Self {
            readers,
            memory: memory as f64,
            unused_bytes: (usable_bytes as f64 - parts.iter().map(used).sum::<f64>()).max(0.0),
            growth: Vec::new(),
            shrinkage: Vec::new(),
        };
        for (reader, &(part, long_run)) in sizing.readers.iter().enumerate() {
            let size = |multiple: &f64| multiple * long_run.bytes;
            let most = part.max.map_or(f64::INFINITY, |max| max as f64);
            let larger = MULTIPLES[PRESENT + 1..long_run.miss_ratios.len()]
                .iter()
                .map(size);
            sizing.growth.extend(steps(
                reader,
                long_run,
                larger.map(|bytes| bytes.min(most).max(long_run.bytes)),
            ));
            let smaller = MULTIPLES[..PRESENT].iter().rev().map(size);
            sizing.shrinkage.extend(steps(
                reader,
                long_run,
                smaller.map(|bytes| bytes.max(part.reserved as f64).min(long_run.bytes)),
            ));
        }
        for steps in [&mut sizing.growth, &mut sizing.shrinkage] {
            steps.sort_by(|a, b| b.saving.total_cmp(&a.saving));
        }
        Some(sizing)
    }

    /// The shortest that any of the busier tenants' figures are based on.
    pub fn window_seconds(&self) -> u64 {
        let least_reads = self.reads_per_second() / self.readers.len() as f64 / 2.0;
        let busier = self
            .readers
            .iter()
            .filter(|(_, long_run)| long_run.reads_per_second >= least_reads);
        busier
            .map(|(_, long_run)| long_run.seconds as u64)
            .min()
            .unwrap_or(0)
    }

    fn reads_per_second(&self) -> f64 {
        self.readers
            .iter()
            .map(|(_, long_run)| long_run.reads_per_second)
            .sum()
    }

    /// The most memory of which anything can be said.
    pub fn furthest_bytes(&self) -> u64 {
        let misses = |long_run: &LongRun| long_run.reads_per_second * long_run.miss_ratios[PRESENT];
        let long_runs = self.readers.iter().map(|&(_, long_run)| long_run);
        let most_missing = long_runs.max_by(|a, b| misses(a).total_cmp(&misses(b)));
        (self.memory
            * MULTIPLES[most_missing.map_or(DOUBLE, |long_run| long_run.miss_ratios.len() - 1)])
            as u64
    }

    pub fn miss_ratio_with(&self, memory: u64) -> MissRatio {
        let change = memory as f64 - self.memory;
        let (steps, mut left, sign) = if change >= 0.0 {
            (&self.growth, change, 1.0)
        } else {
            (
                &self.shrinkage,
                (-change - self.unused_bytes).max(0.0),
                -1.0,
            )
        };
        let mut sizes: Vec<f64> = self
            .readers
            .iter()
            .map(|(_, long_run)| long_run.bytes)
            .collect();
        for step in steps {
            let bytes = step.bytes.min(left);
            sizes[step.reader] += sign * bytes;
            left -= bytes;
        }
        let reads = self.reads_per_second();
        let mean = |figure: fn(&LongRun, f64) -> f64| {
            let each = self.readers.iter().zip(&sizes);
            each.map(|((_, long_run), &bytes)| {
                figure(long_run, bytes) * long_run.reads_per_second / reads
            })
            .sum()
        };
        MissRatio {
            estimate: mean(LongRun::miss_ratio_at),
            margin: mean(LongRun::margin_at),
        }
    }

    pub fn saving_with_double(&self) -> Saving {
        let present = self.miss_ratio_with(self.memory as u64).estimate;
        let double = self.miss_ratio_with(2 * self.memory as u64);
        let saving = |miss_ratio: f64| {
            ((present - miss_ratio) / present.max(f64::MIN_POSITIVE)).clamp(0.0, 1.0)
        };
        Saving {
            estimate: saving(double.estimate),
            low: saving(double.estimate + double.margin),
            high: saving(double.estimate - double.margin),
            window_seconds: self.window_seconds(),
        }
    }

    /// The least memory with which `figure` is at most `miss_ratio`. `None` if none in sight will do.
    pub fn memory_for(&self, miss_ratio: f64, figure: impl Fn(MissRatio) -> f64) -> Option<u64> {
        let is_enough = |memory: u64| figure(self.miss_ratio_with(memory)) <= miss_ratio;
        let mut too_little = self
            .readers
            .iter()
            .map(|(part, _)| part.reserved)
            .sum::<u64>();
        let mut enough = Some(self.furthest_bytes()).filter(|&memory| is_enough(memory))?;
        for _ in 0..BISECTION_STEPS {
            let middle = too_little.midpoint(enough);
            if is_enough(middle) {
                enough = middle;
            } else {
                too_little = middle;
            }
        }
        Some(enough)
    }

    /// How much could go without anybody noticing.
    pub fn spare_bytes(&self) -> u64 {
        let present = self.miss_ratio_with(self.memory as u64).estimate;
        let unnoticed =
            present + (present * UNNOTICED_SHARE_OF_MISSES).max(UNNOTICED_SHARE_OF_READS);
        let needed = self.memory_for(unnoticed, |miss_ratio| miss_ratio.estimate);
        (self.memory as u64).saturating_sub(needed.unwrap_or(u64::MAX))
    }
}

impl Part<'_> {
    /// For planning its own memory, whatever its bounds are now. Also gives that memory.
    pub fn alone(self) -> ([Self; 1], u64) {
        let bytes = self
            .long_run
            .map_or(self.bytes, |long_run| long_run.bytes as u64);
        (
            [Self {
                reserved: 0,
                max: None,
                ..self
            }],
            bytes,
        )
    }

    /// Whether it would gain from memory that its `max` keeps from it.
    pub fn is_limited_by_max(&self) -> bool {
        let (Some(long_run), Some(max)) = (self.long_run, self.max) else {
            return false;
        };
        let gain =
            long_run.miss_ratios[PRESENT] - long_run.miss_ratios.last().expect("some are in sight");
        long_run.bytes >= max as f64 * NEAR_MAX && gain > UNNOTICED_SHARE_OF_READS
    }
}

/// The way from a tenant's present memory through some of `sizes`, which lead away from it. Each step goes to the size
/// that saves most for each byte, so that one beyond a cliff is not hidden by those before it.
fn steps(reader: usize, long_run: &LongRun, sizes: impl Iterator<Item = f64>) -> Vec<Step> {
    let mut ahead: Vec<f64> = sizes.collect();
    let mut from = long_run.bytes;
    let mut steps = Vec::new();
    loop {
        let distance = |bytes: f64| (bytes - long_run.bytes).abs();
        ahead.retain(|&bytes| distance(bytes) > distance(from));
        let step_to = |to: f64| Step {
            reader,
            bytes: (to - from).abs(),
            saving: (long_run.miss_ratio_at(from) - long_run.miss_ratio_at(to))
                * long_run.reads_per_second
                / (to - from).abs(),
        };
        let Some(&best) = ahead
            .iter()
            .max_by(|&&a, &&b| step_to(a).saving.total_cmp(&step_to(b).saving))
        else {
            return steps;
        };
        steps.push(step_to(best));
        from = best;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// It has 100 bytes, and misses every read until it has `cliff` times that, and then a tenth.
    fn looping(cliff: f64) -> LongRun {
        LongRun {
            seconds: 60.0,
            reads_per_second: 10.0,
            bytes: 100.0,
            miss_ratios: MULTIPLES
                .map(|multiple| if multiple < cliff { 1.0 } else { 0.1 })
                .into(),
            margins: vec![0.0; MULTIPLES.len()],
        }
    }

    fn part(long_run: &LongRun, max: Option<u64>) -> Part<'_> {
        Part {
            name: "",
            long_run: Some(long_run),
            bytes: 100,
            reserved: 0,
            max,
            misses_per_second: 1.0,
        }
    }

    #[test]
    fn memory_goes_over_a_cliff_unless_a_max_is_in_the_way_and_comes_from_who_has_too_much() {
        let (hungry, sated) = (looping(2.83), looping(0.5));
        let parts = [part(&hungry, None), part(&sated, None)];
        let sizing = Sizing::new(&parts, 200, 200).unwrap();
        assert!((sizing.saving_with_double().estimate - 0.9 / 1.1).abs() < 1e-9);
        assert_eq!(sizing.memory_for(0.1001, |ratio| ratio.estimate), Some(383));
        assert_eq!(
            (
                sizing.spare_bytes(),
                sizing.memory_for(0.05, |ratio| ratio.estimate)
            ),
            (150, None)
        );

        let parts = [part(&hungry, Some(105)), part(&sated, Some(105))];
        assert_eq!(
            Sizing::new(&parts, 200, 200)
                .unwrap()
                .saving_with_double()
                .estimate,
            0.0
        );
        assert_eq!(parts.each_ref().map(Part::is_limited_by_max), [true, false]);
    }
}
