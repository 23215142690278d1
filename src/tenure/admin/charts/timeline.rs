//! The charts that have time on their x axis.

use crate::chart::{COLOURS, Chart, Label, Series, Stroke, percent, size_axis};
use crate::control::{Figures, Sample};
use crate::server::latency::Percentiles;

pub const HEIGHT_PIXELS: u32 = 220;
/// The last colour is for what is no one tenant's line. Those before it are for tenants.
pub const NEUTRAL_COLOUR: usize = COLOURS.len() - 1;
/// Hit ratios are taken over at least this many seconds, to steady them.
const LEAST_WINDOW_SECONDS: f64 = 3.0;
/// The time axis covers at least this part of its span, however young the server is.
const LEAST_SHARE_OF_SPAN: f64 = 0.2;
/// An axis goes this much higher than the highest line, to keep it off the edge.
const HEADROOM: f64 = 1.08;
/// The time axis is in the first of these of which its span holds at most `MOST_TIME_UNITS`.
const TIME_UNITS: [(&str, f64); 3] = [("s", 1.0), ("min", 60.0), ("h", 3600.0)];
const MOST_TIME_UNITS: f64 = 300.0;
/// From this many microseconds on, the latency axis is in milliseconds.
const MILLISECONDS_FROM: f64 = 2000.0;
const LEAST_LATENCY_AXIS_MICROS: f64 = 10.0;

type Bytes = fn(&Figures) -> u64;

const MEMORY_LINES: [(Stroke, Bytes); 3] = [
    (Stroke::Dotted, |figures| figures.reserved_bytes),
    (Stroke::Dashed, |figures| figures.target_bytes),
    (Stroke::Solid, |figures| figures.bytes),
];

type Micros = fn(&Percentiles) -> f64;

const LATENCY_LINES: [(Stroke, Micros); 2] = [
    (Stroke::Dashed, |times| times.p99_micros),
    (Stroke::Solid, |times| times.p50_micros),
];

/// One line's figures at one time.
pub struct Point<'h> {
    /// From now, so not above 0.
    seconds: f64,
    figures: &'h Figures,
}

/// Oldest first.
pub type Track<'h> = Vec<Point<'h>>;

/// A copy of one span of the history, so that its lock is not held while drawing.
pub struct Timeline {
    /// Oldest first. In each, the largest tenant is first.
    pub samples: Vec<Sample>,
    pub span_seconds: f64,
    /// In Unix seconds.
    pub now: f64,
    pub width: u32,
}

impl Timeline {
    /// As many as there are colours for.
    pub fn largest_tenants(&self) -> Vec<String> {
        let Some(latest) = self.samples.last() else {
            return Vec::new();
        };
        let mut names: Vec<String> = latest
            .tenants
            .iter()
            .filter(|figures| figures.items > 0)
            .take(NEUTRAL_COLOUR)
            .map(|figures| figures.name.clone())
            .collect();
        // By name, so that a tenant keeps its colour when it overtakes another.
        names.sort();
        names
    }

    fn seconds_from_now(&self, sample: &Sample) -> f64 {
        f64::from(sample.time) - self.now
    }

    pub fn track(&self, pick: impl Fn(&Sample) -> Option<&Figures>) -> Track<'_> {
        let mut track = Vec::new();
        for sample in &self.samples {
            if let Some(figures) = pick(sample) {
                let seconds = self.seconds_from_now(sample);
                track.push(Point { seconds, figures });
            }
        }
        track
    }

    /// The x of each point of `series` is in seconds from now.
    fn chart(&self, y_top: f64, y_label: Label, mut series: Vec<Series>) -> Chart {
        let fits = |(_, seconds): &(&str, f64)| self.span_seconds / seconds <= MOST_TIME_UNITS;
        let (name, unit) = TIME_UNITS.into_iter().find(fits).unwrap_or(TIME_UNITS[2]);
        for (x, _) in series.iter_mut().flat_map(|series| &mut series.points) {
            *x /= unit;
        }
        let oldest = self.samples.first();
        let start = oldest.map_or(0.0, |sample| self.seconds_from_now(sample));
        let x_label = move |&x: &f64| {
            if x == 0.0 {
                "now".into()
            } else {
                format!("{} {name} ago", (-x * 10.0).round() / 10.0)
            }
        };
        Chart {
            size: (self.width, HEIGHT_PIXELS),
            x: start.min(-self.span_seconds * LEAST_SHARE_OF_SPAN) / unit..0.0,
            y_top,
            x_label: Box::new(x_label),
            y_label,
            titles: None,
            series,
            dot: None,
        }
    }

    /// With nothing to draw, the axis goes up to `server_bytes`.
    pub fn memory_chart(&self, tracks: &[Track], server_bytes: u64) -> Chart {
        let points = tracks.iter().flatten();
        let heights = points.flat_map(|point| MEMORY_LINES.map(|(_, bytes)| bytes(point.figures)));
        let top = heights.max().unwrap_or(server_bytes) as f64;
        let (unit, label) = size_axis(top);

        let mut series = Vec::new();
        for (colour, track) in tracks.iter().enumerate() {
            for (stroke, bytes) in MEMORY_LINES {
                if track.iter().all(|point| bytes(point.figures) == 0) {
                    continue;
                }
                let points = track
                    .iter()
                    .map(|point| (point.seconds, bytes(point.figures) as f64 / unit))
                    .collect();
                series.push(Series {
                    points,
                    colour,
                    stroke,
                });
            }
        }
        self.chart(top * HEADROOM / unit, label, series)
    }

    /// `total` is the track of all tenants together, if that is wanted.
    pub fn hit_ratio_chart(&self, tracks: &[Track], total: Option<Track>) -> Chart {
        let mut series = Vec::new();
        for (colour, track) in tracks.iter().enumerate() {
            series.push(hit_ratios(track, colour, Stroke::Solid));
        }
        series.extend(total.map(|total| hit_ratios(&total, NEUTRAL_COLOUR, Stroke::Dashed)));
        self.chart(1.0, Box::new(percent), series)
    }

    /// `None` if `pick` finds nothing that was timed.
    pub fn latency_chart(&self, pick: impl Fn(&Sample) -> Option<Percentiles>) -> Option<Chart> {
        let timed: Vec<_> = self
            .samples
            .iter()
            .filter_map(|sample| Some((self.seconds_from_now(sample), pick(sample)?)))
            .collect();
        let highest = timed.iter().map(|(_, times)| times.p99_micros);
        let top = highest.reduce(f64::max)?.max(LEAST_LATENCY_AXIS_MICROS);
        let (name, unit) = if top < MILLISECONDS_FROM {
            ("µs", 1.0)
        } else {
            ("ms", 1000.0)
        };
        let series = LATENCY_LINES.map(|(stroke, micros)| Series {
            points: timed
                .iter()
                .map(|(seconds, times)| (*seconds, micros(times) / unit))
                .collect(),
            colour: NEUTRAL_COLOUR,
            stroke,
        });
        let label = move |value: &f64| format!("{} {name}", (value * 10.0).round() / 10.0);
        Some(self.chart(top * HEADROOM / unit, Box::new(label), series.into()))
    }
}

fn hit_ratios(track: &[Point], colour: usize, stroke: Stroke) -> Series {
    let mut points = Vec::new();
    for (number, last) in track.iter().enumerate() {
        let is_early_enough = |first: &&Point| last.seconds - first.seconds >= LEAST_WINDOW_SECONDS;
        if let Some(first) = track[..number].iter().rfind(is_early_enough)
            && let Some(ratio) = hit_ratio_between(first.figures, last.figures)
        {
            points.push((last.seconds, ratio));
        }
    }
    Series {
        points,
        colour,
        stroke,
    }
}

/// `None` if there were no reads, or if the counters fell, as when a tenant is removed.
fn hit_ratio_between(first: &Figures, last: &Figures) -> Option<f64> {
    let hits = last.hits.checked_sub(first.hits)?;
    let misses = last.misses.checked_sub(first.misses)?;
    let reads = hits + misses;
    (reads > 0).then(|| hits as f64 / reads as f64)
}
