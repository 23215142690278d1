//! The chart of a tenant's miss-ratio curve.

use super::timeline::{HEIGHT_PIXELS, NEUTRAL_COLOUR};
use crate::admin::model::TenantStatus;
use crate::chart::{Chart, Series, Stroke, percent, size_axis};

/// The tenant's miss ratio against its memory, beside LRU's, with a dot at what it holds and a
/// line at its target.
pub fn miss_ratio_curve(tenant: &TenantStatus, width: u32) -> Option<Chart> {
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
    let lru_line = Series {
        points: curve
            .iter()
            .map(|point| (point.bytes as f64 / unit, point.lru_miss_ratio))
            .collect(),
        colour: NEUTRAL_COLOUR,
        stroke: Stroke::Dotted,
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
        series: vec![target_line, lru_line, curve_line],
        dot: Some((held, miss_ratio)),
    })
}

/// The height at `x` of the line through two points.
fn interpolate((x0, y0): (f64, f64), (x1, y1): (f64, f64), x: f64) -> f64 {
    // The points may have the same `x`.
    y0 + (y1 - y0) * (x - x0) / (x1 - x0).max(1e-9)
}
