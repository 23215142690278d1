//! A tenant's curves as miss ratios, for people and for the snapshot.

use super::basis::Basis;
use super::long_run::LongRun;
use super::model::TenantModel;
use super::pooling::pool;

use crate::cache::{Measured, Tenant};
use crate::locality::{Curve, CurveStep, Estimate, Forecast, Point, Window};

/// With fewer reads than this in the window, there is no curve to speak of.
const LEAST_READS: f64 = 100.0;
/// Nor is there in a window so short that rates over it would be near infinite.
const LEAST_WINDOW_SECONDS: f64 = 1e-3;
/// A curve's sizes come from a sample, and may be off by this factor either way.
const SIZE_ERROR: f64 = 1.12;
/// A curve has a cliff where its miss ratio falls by more than this within that error.
const CLIFF: f64 = 0.15;
/// The number of keys in a sample is nearly always within this many standard deviations.
const LUCK_IN_DEVIATIONS: f64 = 3.0;
/// A point is kept if it adds this share to the bytes or takes as much from the miss ratio.
const POINT_SPACING: f64 = 0.02;
/// No curve that was really saved has a longer time, in seconds, or a larger figure of any kind.
const LONGEST_SAVED_SECONDS: f64 = 1e10;
const LARGEST_SAVED_FIGURE: f64 = 1e18;

/// Both curves are over the bytes of items, and their times are in seconds.
#[derive(Clone, Debug, Default)]
pub struct Insight {
    /// Under the tenant's policy. `None` until it has read enough.
    pub own: Option<Curve>,
    pub lru: Curve,
    /// How fast the curves grow longer as the sample is watched.
    pub growth_bytes_per_second: f64,
    /// Over the curves' whole window, pauses included. 0 while `own` is not known.
    pub mean_reads_per_second: f64,
    /// Over the last few seconds.
    pub reads_per_second: f64,
    pub measured: Option<Measured>,
    pub sample_rate: f64,
    pub basis: Basis,
    /// Only a server keeps this, and it takes a while to be known.
    pub long_run: Option<LongRun>,
}

/// A tenant's LRU curve as a snapshot has it.
#[derive(Default)]
pub struct SavedCurve {
    pub curve: Curve,
    pub reads_per_second: f64,
    /// The curve's units of time in a second.
    pub time_per_second: f64,
}

impl Insight {
    pub(super) fn of(model: &TenantModel, tenant: &Tenant) -> Self {
        let window = model.window(tenant);
        let traffic = tenant.traffic();
        let measured = traffic.measured();
        let without_curves = Self {
            reads_per_second: traffic.reads.per_second,
            measured,
            sample_rate: model.tracker.rate(),
            basis: model.basis,
            long_run: model.readings.long_run(),
            ..Self::default()
        };
        if window.seconds < LEAST_WINDOW_SECONDS {
            return without_curves;
        }
        let rates = Rates {
            reads: window.reads.max(1.0) / window.seconds,
            sampled_reads: window.sampled_reads / window.seconds,
            keys_per_expected: keys_per_expected(window, model.tracker.intervals()),
        };
        let forecasts = model.tracker.forecasts(Estimate::Observed);
        let own = rates.curve(own_steps(&forecasts));
        let correction = measured.map_or_else(Correction::default, |measured| {
            Correction::of(&own, measured)
        });
        let own = match measured {
            Some(measured) => through(&correction.apply(&own), measured),
            None => correction.apply(&own),
        };
        let lru = rates.curve(lru_steps(&forecasts));
        let excess = model.tracker.excess_lru_miss_ratio();
        let lru_correction =
            measured.and_then(|measured| Correction::of_lru(&lru, measured, excess));
        // Reads since the last study do not count, so that there is a measured ratio to show too.
        let is_known = model.tracker.window(0).reads >= LEAST_READS;
        Self {
            own: is_known.then_some(own),
            lru: lru_correction.unwrap_or(correction).apply(&lru),
            growth_bytes_per_second: forecasts.iter().map(Forecast::outflow).sum(),
            mean_reads_per_second: if is_known { rates.reads } else { 0.0 },
            ..without_curves
        }
    }

    pub fn to_save(&self) -> SavedCurve {
        SavedCurve {
            curve: self.lru.clone(),
            reads_per_second: self.mean_reads_per_second,
            time_per_second: 1.0,
        }
    }
}

/// Reads a second: the true count, and the sample's.
struct Rates {
    reads: f64,
    sampled_reads: f64,
    keys_per_expected: f64,
}

/// How many keys fell into the sample, for each that its rate would give.
///
/// If the sample's reads are off by no more than the luck of that draw, they are taken to show it.
/// If they are off by more, the cause is a few hot keys, and they show nothing.
fn keys_per_expected(window: Window, sampled_keys: usize) -> f64 {
    let reads_per_expected = window.sampled_reads / window.reads.max(1.0);
    let luck = (LUCK_IN_DEVIATIONS / (sampled_keys as f64).sqrt()).min(SIZE_ERROR - 1.0);
    if (reads_per_expected - 1.0).abs() <= luck {
        reads_per_expected
    } else {
        1.0
    }
}

impl Rates {
    /// A hot key in or out of the sample changes its reads and its hits alike, and its misses
    /// hardly at all. So the misses come from the sample, and the reads from the true count.
    fn curve(&self, steps: Vec<CurveStep>) -> Curve {
        let all_cost: f64 = steps.iter().map(|step| step.cost).sum();
        let reads = self.reads * self.keys_per_expected;
        let mut point = Point {
            misses: self.sampled_reads / reads,
            cost: all_cost / reads,
            ..Point::default()
        };
        let mut points = vec![point];
        for step in steps.into_iter().filter(|step| step.bytes > 0.0) {
            point.time = step.seconds;
            point.bytes += step.bytes / self.keys_per_expected;
            point.items += step.items / self.keys_per_expected;
            point.misses -= step.hits / reads;
            point.cost = (point.cost - step.cost / reads).max(0.0);
            if let [.., kept, last] = &points[..]
                && point.bytes < kept.bytes * (1.0 + POINT_SPACING)
                && kept.misses - last.misses < POINT_SPACING
            {
                points.pop();
            }
            points.push(point);
        }
        Curve::new(points)
    }
}

/// All classes' steps, in the order in which the least cost would have the tenant climb them.
fn own_steps(forecasts: &[Forecast]) -> Vec<CurveStep> {
    let mut by_cost = Vec::new();
    for forecast in forecasts {
        let steps = forecast.steps();
        let costs = pool(
            steps
                .iter()
                .map(|step| (step.bytes, step.cost / step.bytes.max(f64::MIN_POSITIVE))),
        );
        by_cost.extend(costs.into_iter().zip(steps));
    }
    by_cost.sort_by(|a, b| b.0.total_cmp(&a.0));
    by_cost.into_iter().map(|(_, step)| step).collect()
}

fn lru_steps(forecasts: &[Forecast]) -> Vec<CurveStep> {
    let mut steps: Vec<CurveStep> = forecasts.iter().flat_map(Forecast::lru_steps).collect();
    steps.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    steps
}

/// The cache itself measures one point of the curve exactly. This is the sample's error there.
#[derive(Default)]
struct Correction {
    /// The hit ratio that the curve has at that point, and how much too high that is.
    hits: f64,
    error: f64,
}

impl Correction {
    fn of(curve: &Curve, measured: Measured) -> Self {
        // At a cliff, a small error in the sizes explains any miss ratio.
        let (lowest, highest) = miss_ratios_near(curve, measured.item_bytes);
        let nearest = measured.miss_ratio.max(lowest).min(highest);
        Self::between(curve, nearest, measured.miss_ratio)
    }

    /// For LRU, which was found to miss `excess` more than was measured. `None` at a cliff, where
    /// that finding hangs on the sample's size.
    fn of_lru(curve: &Curve, measured: Measured, excess: f64) -> Option<Self> {
        let (lowest, highest) = miss_ratios_near(curve, measured.item_bytes);
        let estimated = curve.at_bytes(measured.item_bytes).misses;
        (highest - lowest <= CLIFF)
            .then(|| Self::between(curve, estimated, measured.miss_ratio + excess))
    }

    fn between(curve: &Curve, estimated: f64, known: f64) -> Self {
        Self {
            hits: curve.points()[0].misses - estimated,
            error: known - estimated,
        }
    }

    /// A size with only a part of those hits has that part of the error.
    fn apply(&self, curve: &Curve) -> Curve {
        let with_no_memory = curve.points()[0].misses;
        let correct = |point: &Point| {
            let hits = with_no_memory - point.misses;
            let part = if hits < self.hits {
                hits / self.hits
            } else {
                1.0
            };
            Point {
                misses: (point.misses + self.error * part).clamp(0.0, 1.0),
                ..*point
            }
        };
        Curve::new(curve.points().iter().map(correct).collect())
    }
}

/// The lowest and the highest that the curve has within the error of its sizes.
fn miss_ratios_near(curve: &Curve, bytes: f64) -> (f64, f64) {
    let lowest = curve.at_bytes(bytes * SIZE_ERROR).misses;
    let highest = curve.at_bytes(bytes / SIZE_ERROR).misses;
    (lowest, highest)
}

/// The curve, made to pass through the measured point.
fn through(curve: &Curve, measured: Measured) -> Curve {
    let known = Point {
        misses: measured.miss_ratio,
        ..curve.at_bytes(measured.item_bytes)
    };
    let known = Point {
        bytes: measured.item_bytes,
        ..known
    };
    let smaller = curve
        .points()
        .iter()
        .filter(|point| point.bytes < known.bytes);
    let larger = curve
        .points()
        .iter()
        .filter(|point| point.bytes > known.bytes);
    let mut points: Vec<Point> = smaller
        .map(|point| Point {
            misses: point.misses.max(known.misses),
            ..*point
        })
        .collect();
    points.push(known);
    points.extend(larger.map(|point| Point {
        misses: point.misses.min(known.misses),
        ..*point
    }));
    Curve::new(points)
}

impl SavedCurve {
    /// The curve in seconds and in misses a second, with its reads a second.
    /// `None` if it is unsound.
    pub(super) fn per_second(&self) -> Option<(Curve, f64)> {
        // Release 0.1 saved the rates of its last seconds, which may have been idle. Its curve
        // still has the right shape, so it is taken as that of a slow tenant.
        let reads_per_second = self.reads_per_second.max(1.0);
        let time_per_second = self.time_per_second / self.reads_per_second * reads_per_second;
        let convert = |point: &Point| Point {
            time: point.time / time_per_second,
            misses: point.misses * reads_per_second,
            cost: point.cost * reads_per_second,
            ..*point
        };
        let points: Vec<Point> = self.curve.points().iter().map(convert).collect();
        let is_sound = |point: &Point| {
            let figures = [
                point.items,
                point.bytes,
                point.misses,
                point.cost,
                reads_per_second,
            ];
            (0.0..LONGEST_SAVED_SECONDS).contains(&point.time)
                && figures
                    .iter()
                    .all(|figure| (0.0..LARGEST_SAVED_FIGURE).contains(figure))
        };
        (points.iter().all(is_sound) && points.is_sorted_by_key(|point| point.time))
            .then(|| (Curve::new(points), reads_per_second))
    }
}
