//! A miss-ratio curve says what share of reads would miss at each size of cache. Where it drops
//! steeply, as when a whole loop of keys begins to fit, it is said to have a *cliff*.

/// Misses that differ by less than this are the same but for rounding.
const SAME_MISSES: f64 = 1e-9;
/// Of a shared cache's points, one is kept if its time is this many times that of the one before.
const POINT_SPACING: f64 = 1.002;
/// Each point asks every stream, so with more streams than this the points are further apart.
const MANY_STREAMS: usize = 16;
const POINT_SPACING_FOR_MANY: f64 = 1.1;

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

/// One of several sources of requests that share a cache.
pub struct Stream<'c> {
    pub curve: &'c Curve,
    /// The curve's units of time, and its reads, in a unit of time that all the streams share.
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

    /// The least size that has no more than these misses, or else the largest that is known.
    pub fn bytes_for(&self, misses: f64) -> f64 {
        self.at(-misses, |point| -point.misses).bytes
    }

    /// The point at which one of the figures, `axis`, is `wanted`.
    fn at(&self, wanted: f64, axis: impl Fn(&Point) -> f64) -> Point {
        let after = self.0.partition_point(|point| axis(point) <= wanted).max(1);
        let from = self.0[after - 1];
        let Some(to) = self.0.get(after) else {
            return from;
        };
        let length = (axis(to) - axis(&from)).max(f64::MIN_POSITIVE);
        let part = ((wanted - axis(&from)) / length).clamp(0.0, 1.0);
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
            .find(|point| point.misses <= least + SAME_MISSES)
            .unwrap_or_default()
    }

    /// The curve of one LRU cache that all the streams share. It has one eviction time for all of
    /// them, so at each such time their sizes and misses add up.
    ///
    /// Misses are per unit of `read_rate`, of which there is `total_read_rate`.
    pub fn compose(streams: &[Stream], total_read_rate: f64) -> Self {
        let active: Vec<&Stream> = streams
            .iter()
            .filter(|stream| stream.time_rate > 0.0)
            .collect();
        let point_at = |time: f64| {
            let mut sum = Point {
                time,
                ..Point::default()
            };
            for stream in &active {
                let own = stream.curve.at_time(time * stream.time_rate);
                let share = stream.read_rate / total_read_rate.max(f64::MIN_POSITIVE);
                sum.items += own.items;
                sum.bytes += own.bytes;
                sum.misses = (sum.misses + own.misses * share).min(1.0);
                sum.cost += own.cost * share;
            }
            sum
        };
        Self::new(shared_times(&active).into_iter().map(point_at).collect())
    }
}

/// The times of all the streams' points, in their shared unit, rising and thinned.
fn shared_times(streams: &[&Stream]) -> Vec<f64> {
    let mut times = Vec::new();
    for stream in streams {
        times.extend(
            stream
                .curve
                .0
                .iter()
                .map(|point| point.time / stream.time_rate),
        );
    }
    times.sort_by(f64::total_cmp);
    let spacing = if streams.len() > MANY_STREAMS {
        POINT_SPACING_FOR_MANY
    } else {
        POINT_SPACING
    };
    times.dedup_by(|later, kept| *later <= *kept * spacing);
    times
}
