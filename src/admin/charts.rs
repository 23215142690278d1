//! The dashboard's charts, of the whole server or of one tenant.

use anyhow::Result;
use serde::Serialize;

use super::model::TenantStatus;
use crate::chart::{COLOURS, Chart, Series, Stroke, percent, size_axis};
use crate::control::{Figures, History, Sample};
use crate::server::Shared;

const HEIGHT: u32 = 220;
/// Hit ratios are taken over this many seconds, to steady them.
const WINDOW: usize = 3;

type Size = fn(&Figures) -> u64;

#[derive(Serialize)]
pub struct Charts {
    /// The tenants drawn, in the order of the colours.
    legend: Vec<String>,
    /// Each is an SVG document.
    memory: String,
    hit_ratio: String,
    curve: Option<String>,
}

pub fn draw(
    shared: &Shared,
    history: &parking_lot::Mutex<History>,
    tenant: Option<&TenantStatus>,
    width: u32,
) -> Result<Charts> {
    tenant.inspect(|tenant| history.lock().watch(&tenant.name));
    let history: Vec<Sample> = history.lock().samples.iter().cloned().collect();
    let largest = history
        .last()
        .into_iter()
        .flat_map(|sample| &sample.tenants)
        .filter(|figures| figures.items > 0);
    let mut legend: Vec<String> = match tenant {
        Some(tenant) => vec![tenant.name.clone()],
        None => largest
            .take(COLOURS.len() - 1)
            .map(|figures| figures.name.clone())
            .collect(),
    };
    // By name, so that a tenant keeps its colour when it overtakes another.
    legend.sort();
    let now = f64::from(shared.now().second());
    let track = |name: Option<&str>| -> Vec<(f64, &Figures)> {
        let of = |sample| match name {
            Some(name) => Sample::of(sample, name),
            None => Some(&sample.total),
        };
        history
            .iter()
            .filter_map(|sample| Some((f64::from(sample.time) - now, of(sample)?)))
            .collect()
    };
    let tracks: Vec<_> = legend.iter().map(|name| track(Some(name))).collect();
    let over_time = |y_top, y_label, series| Chart {
        size: (width, HEIGHT),
        x: history
            .first()
            .map_or(0.0, |first| f64::from(first.time) - now)
            .min(-60.0)..0.0,
        y_top,
        x_label: Box::new(|&seconds| {
            if seconds == 0.0 {
                "now".into()
            } else {
                format!("{:.0} s ago", -seconds)
            }
        }),
        y_label,
        titles: None,
        series,
        dot: None,
    };

    let top = tracks
        .iter()
        .flatten()
        .map(|(_, figures)| {
            figures
                .bytes
                .max(figures.target_bytes)
                .max(figures.reserved_bytes)
        })
        .max()
        .unwrap_or(shared.cache.memory());
    let ((unit, size_label), mut sizes) = (size_axis(top as f64), Vec::new());
    for (colour, track) in tracks.iter().enumerate() {
        let lines: [(Stroke, Size); 3] = [
            (Stroke::Dotted, |f| f.reserved_bytes),
            (Stroke::Dashed, |f| f.target_bytes),
            (Stroke::Solid, |f| f.bytes),
        ];
        for (stroke, size) in lines
            .into_iter()
            .filter(|(_, size)| track.iter().any(|(_, figures)| size(figures) > 0))
        {
            sizes.push(Series {
                points: track
                    .iter()
                    .map(|&(time, f)| (time, size(f) as f64 / unit))
                    .collect(),
                colour,
                stroke,
            });
        }
    }
    let mut ratios: Vec<_> = tracks
        .iter()
        .enumerate()
        .map(|(colour, track)| hit_ratios(track, colour, Stroke::Solid))
        .collect();
    ratios.extend(
        (tenant.is_none()).then(|| hit_ratios(&track(None), COLOURS.len() - 1, Stroke::Dashed)),
    );
    Ok(Charts {
        memory: over_time(top as f64 * 1.08 / unit, size_label, sizes).svg()?,
        hit_ratio: over_time(1.0, Box::new(percent), ratios).svg()?,
        curve: tenant
            .and_then(|tenant| curve(tenant, width))
            .map(|chart| chart.svg())
            .transpose()?,
        legend,
    })
}

fn hit_ratios(track: &[(f64, &Figures)], colour: usize, stroke: Stroke) -> Series {
    let ratio = |window: &[(f64, &Figures)]| {
        let ((_, first), (time, last)) = (window[0], window[WINDOW]);
        let (hits, misses) = (
            last.hits.checked_sub(first.hits)?,
            last.misses.checked_sub(first.misses)?,
        );
        (hits + misses > 0).then(|| (time, hits as f64 / (hits + misses) as f64))
    };
    Series {
        points: track.windows(WINDOW + 1).filter_map(ratio).collect(),
        colour,
        stroke,
    }
}

fn curve(tenant: &TenantStatus, width: u32) -> Option<Chart> {
    let curve = &tenant.locality.as_ref()?.curve;
    let (reach, held) = (curve.last()?.bytes as f64, tenant.bytes);
    let (unit, x_label) = size_axis(reach);
    let points: Vec<_> = curve
        .iter()
        .map(|point| (point.bytes as f64 / unit, point.miss_ratio))
        .collect();
    let after = curve
        .partition_point(|point| point.bytes < held)
        .clamp(1, curve.len() - 1);
    let ((x0, y0), (x1, y1), x) = (
        points[after - 1],
        points[after],
        (held as f64).min(reach) / unit,
    );
    let target = tenant.target_bytes as f64 / unit;
    let series = vec![
        Series {
            points: vec![(target, 0.0), (target, 1.0)],
            colour: COLOURS.len() - 1,
            stroke: Stroke::Dashed,
        },
        Series {
            points,
            colour: 0,
            stroke: Stroke::Solid,
        },
    ];
    let dot = Some((x, y0 + (y1 - y0) * (x - x0) / (x1 - x0).max(1e-9)));
    Some(Chart {
        size: (width, HEIGHT),
        x: 0.0..reach / unit,
        y_top: 1.0,
        x_label,
        y_label: Box::new(percent),
        titles: None,
        series,
        dot,
    })
}
