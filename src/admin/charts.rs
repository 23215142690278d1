//! The dashboard's charts, of the whole server or of one tenant.

use anyhow::Result;
use parking_lot::Mutex;
use serde::Serialize;

use super::model::TenantStatus;
use crate::chart::{COLOURS, Chart, Label, Series, Stroke, percent, size_axis};
use crate::control::{Figures, History, Sample};
use crate::server::Shared;

const HEIGHT_PIXELS: u32 = 220;
/// Hit ratios are taken over this many samples, a second apart, to steady them.
const WINDOW: usize = 3;
/// The time axis reaches at least this far back, however young the server is.
const LEAST_SECONDS: f64 = 60.0;
/// The memory axis goes this much higher than the highest line, to keep it off the edge.
const HEADROOM: f64 = 1.08;
/// The last colour is for what is no one tenant's line. Those before it are for tenants.
const NEUTRAL_COLOUR: usize = COLOURS.len() - 1;

type Bytes = fn(&Figures) -> u64;

const MEMORY_LINES: [(Stroke, Bytes); 3] = [
    (Stroke::Dotted, |figures| figures.reserved_bytes),
    (Stroke::Dashed, |figures| figures.target_bytes),
    (Stroke::Solid, |figures| figures.bytes),
];

#[derive(Serialize)]
pub struct Charts {
    /// The tenants drawn, in the order of the colours.
    legend: Vec<String>,
    /// Each is an SVG document.
    memory: String,
    hit_ratio: String,
    curve: Option<String>,
}

/// One line's figures at one time.
struct Point<'h> {
    /// From now, so not above 0.
    seconds: f64,
    figures: &'h Figures,
}

/// Oldest first.
type Track<'h> = Vec<Point<'h>>;

/// Draws `tenant`, or with `None`, the largest tenants and the total. `width` is in pixels.
pub fn draw(
    shared: &Shared,
    history: &Mutex<History>,
    tenant: Option<&TenantStatus>,
    width: u32,
) -> Result<Charts> {
    if let Some(tenant) = tenant {
        // A small tenant has a history only once somebody has looked at it.
        history.lock().watch(&tenant.name);
    }
    let samples = history.lock().samples.iter().cloned().collect();
    let timeline = Timeline {
        samples,
        now: f64::from(shared.now().second()),
        width,
    };
    let legend = match tenant {
        Some(tenant) => vec![tenant.name.clone()],
        None => timeline.largest_tenants(),
    };
    let tracks: Vec<Track> = legend
        .iter()
        .map(|name| timeline.track(|sample| sample.of(name)))
        .collect();

    let mut ratios = Vec::new();
    for (colour, track) in tracks.iter().enumerate() {
        ratios.push(hit_ratios(track, colour, Stroke::Solid));
    }
    if tenant.is_none() {
        let total = timeline.track(|sample| Some(&sample.total));
        ratios.push(hit_ratios(&total, NEUTRAL_COLOUR, Stroke::Dashed));
    }
    let curve = tenant.and_then(|tenant| miss_ratio_curve(tenant, width));
    Ok(Charts {
        memory: memory_chart(&timeline, &tracks, shared.cache.memory()).svg()?,
        hit_ratio: timeline.chart(1.0, Box::new(percent), ratios).svg()?,
        curve: curve.map(|chart| chart.svg()).transpose()?,
        legend,
    })
}

/// A copy of the history, so that its lock is not held while drawing.
struct Timeline {
    /// Oldest first. In each, the largest tenant is first.
    samples: Vec<Sample>,
    /// In Unix seconds.
    now: f64,
    width: u32,
}

impl Timeline {
    /// As many as there are colours for.
    fn largest_tenants(&self) -> Vec<String> {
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

    fn track(&self, pick: impl Fn(&Sample) -> Option<&Figures>) -> Track<'_> {
        let mut track = Vec::new();
        for sample in &self.samples {
            if let Some(figures) = pick(sample) {
                let seconds = self.seconds_from_now(sample);
                track.push(Point { seconds, figures });
            }
        }
        track
    }

    fn chart(&self, y_top: f64, y_label: Label, series: Vec<Series>) -> Chart {
        let oldest = self.samples.first();
        let start = oldest.map_or(0.0, |sample| self.seconds_from_now(sample));
        Chart {
            size: (self.width, HEIGHT_PIXELS),
            x: start.min(-LEAST_SECONDS)..0.0,
            y_top,
            x_label: Box::new(time_label),
            y_label,
            titles: None,
            series,
            dot: None,
        }
    }
}

fn time_label(&seconds: &f64) -> String {
    if seconds == 0.0 {
        "now".into()
    } else {
        format!("{:.0} s ago", -seconds)
    }
}

/// With nothing to draw, the axis goes up to `server_bytes`.
fn memory_chart(timeline: &Timeline, tracks: &[Track], server_bytes: u64) -> Chart {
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
    timeline.chart(top * HEADROOM / unit, label, series)
}

fn hit_ratios(track: &[Point], colour: usize, stroke: Stroke) -> Series {
    let mut points = Vec::new();
    for window in track.windows(WINDOW + 1) {
        let last = &window[WINDOW];
        if let Some(ratio) = hit_ratio_between(window[0].figures, last.figures) {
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

/// The tenant's miss ratio against its memory, with a dot at what it holds and a line at its
/// target.
fn miss_ratio_curve(tenant: &TenantStatus, width: u32) -> Option<Chart> {
    let curve = &tenant.locality.as_ref()?.curve;
    let most_bytes = curve.last()?.bytes as f64;
    let (unit, x_label) = size_axis(most_bytes);
    let points: Vec<_> = curve
        .iter()
        .map(|point| (point.bytes as f64 / unit, point.miss_ratio))
        .collect();

    let held = (tenant.bytes as f64).min(most_bytes) / unit;
    let after = curve
        .partition_point(|point| point.bytes < tenant.bytes)
        .clamp(1, curve.len() - 1);
    let miss_ratio = interpolate(points[after - 1], points[after], held);

    let target = tenant.target_bytes as f64 / unit;
    let target_line = Series {
        points: vec![(target, 0.0), (target, 1.0)],
        colour: NEUTRAL_COLOUR,
        stroke: Stroke::Dashed,
    };
    let curve_line = Series {
        points,
        colour: 0,
        stroke: Stroke::Solid,
    };
    Some(Chart {
        size: (width, HEIGHT_PIXELS),
        x: 0.0..most_bytes / unit,
        y_top: 1.0,
        x_label,
        y_label: Box::new(percent),
        titles: None,
        series: vec![target_line, curve_line],
        dot: Some((held, miss_ratio)),
    })
}

/// The height at `x` of the line through two points.
fn interpolate((x0, y0): (f64, f64), (x1, y1): (f64, f64), x: f64) -> f64 {
    // The points may have the same `x`.
    y0 + (y1 - y0) * (x - x0) / (x1 - x0).max(1e-9)
}
