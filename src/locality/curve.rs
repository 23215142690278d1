//! A miss-ratio curve, and the curve of several streams that share one LRU.

#[derive(Clone, Copy, Debug, Default)]
pub struct Point {
    /// How long an LRU cache of this size keeps an idle item: the average eviction time.
    pub time: f64,
    pub items: f64,
    pub bytes: f64,
    /// Misses, and their cost, per read of the whole tenant.
    pub misses: f64,
    pub cost: f64,
}

/// Points from size 0 upward, joined by straight lines and level after the last.
#[derive(Clone, Debug)]
pub struct Curve(Vec<Point>);

/// A curve with the rates at which its time passes and its reads arrive, in units that all the streams share.
pub struct Stream<'c> {
    pub curve: &'c Curve,
    pub time_rate: f64,
    pub read_rate: f64,
}

impl Default for Curve {
    fn default() -> Self {
        Self(vec![Point::default()])
    }
}

impl Curve {
    pub fn new(points: Vec<Point>) -> Self {
        if points.is_empty() {
            Self::default()
        } else {
            Self(points)
        }
    }

    pub fn points(&self) -> &[Point] {
        &self.0
    }

    pub fn at_bytes(&self, bytes: f64) -> Point {
        self.at(bytes, |point| point.bytes)
    }

    pub fn at_items(&self, items: f64) -> Point {
        self.at(items, |point| point.items)
    }

    pub fn at_time(&self, time: f64) -> Point {
        self.at(time, |point| point.time)
    }

    fn at(&self, x: f64, axis: impl Fn(&Point) -> f64) -> Point {
        let after = self.0.partition_point(|point| axis(point) <= x).max(1);
        let from = self.0[after - 1];
        let Some(to) = self.0.get(after) else {
            return from;
        };
        let part =
            ((x - axis(&from)) / (axis(to) - axis(&from)).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
        let between = |from: f64, to: f64| from + (to - from) * part;
        Point {
            time: between(from.time, to.time),
            items: between(from.items, to.items),
            bytes: between(from.bytes, to.bytes),
            misses: between(from.misses, to.misses),
            cost: between(from.cost, to.cost),
        }
    }

    /// The first point past which more memory saves nothing.
    pub fn knee(&self) -> Point {
        let least = self.0.last().map_or(0.0, |last| last.misses);
        self.0
            .iter()
            .copied()
            .find(|point| point.misses <= least + 1e-9)
            .unwrap_or_default()
    }

    /// AET's composition. In a shared LRU all streams have the same eviction time, so their sizes and misses add up.
    /// Misses are per unit of `read_rate`, of which there is `total_read_rate`.
    pub fn compose(streams: &[Stream], total_read_rate: f64) -> Self {
        let streams = || streams.iter().filter(|stream| stream.time_rate > 0.0);
        let mut times: Vec<f64> = streams()
            .flat_map(|s| s.curve.0.iter().map(|point| point.time / s.time_rate))
            .collect();
        times.sort_by(f64::total_cmp);
        let closest = if streams().count() > 16 { 1.1 } else { 1.002 };
        times.dedup_by(|later, kept| *later <= *kept * closest);
        let point = |time: f64| {
            streams().fold(
                Point {
                    time,
                    ..Point::default()
                },
                |sum, stream| {
                    let own = stream.curve.at_time(time * stream.time_rate);
                    let share = stream.read_rate / total_read_rate.max(f64::MIN_POSITIVE);
                    let (misses, cost) = (
                        (sum.misses + own.misses * share).min(1.0),
                        sum.cost + own.cost * share,
                    );
                    Point {
                        time,
                        items: sum.items + own.items,
                        bytes: sum.bytes + own.bytes,
                        misses,
                        cost,
                    }
                },
            )
        };
        if times.is_empty() {
            Self::default()
        } else {
            Self(times.into_iter().map(point).collect())
        }
    }
}
