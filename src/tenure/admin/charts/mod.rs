//! The dashboard's charts, of the whole server or of one tenant.

mod curve;
mod timeline;

use anyhow::Result;
use parking_lot::Mutex;
use serde::Serialize;

use super::model::TenantStatus;
use crate::chart::Chart;
use crate::control::{History, SPANS_SECONDS};
use crate::server::Shared;
use curve::miss_ratio_curve;
use timeline::{Timeline, Track};

#[derive(Serialize)]
pub struct Charts {
    /// The tenants drawn, in the order of the colours.
    legend: Vec<String>,
    /// Each is an SVG document.
    memory: String,
    hit_ratio: String,
    curve: Option<String>,
    /// These two are of the whole server, and `None` if nothing was timed.
    latency: Option<String>,
    write_waits: Option<String>,
}

#[derive(Clone, Copy)]
pub struct Frame {
    pub width_pixels: u32,
    /// The charts get the shortest span that covers this, or else the longest.
    pub seconds: u32,
}

/// Draws `tenant`, or with `None`, the largest tenants and the total.
pub fn draw(
    shared: &Shared,
    history: &Mutex<History>,
    tenant: Option<&TenantStatus>,
    frame: Frame,
) -> Result<Charts> {
    if let Some(tenant) = tenant {
        // A small tenant has a history only once somebody has looked at it.
        history.lock().watch(&tenant.name);
    }
    let too_short = SPANS_SECONDS.partition_point(|&seconds| seconds < frame.seconds);
    let span = too_short.min(SPANS_SECONDS.len() - 1);
    let timeline = Timeline {
        samples: history.lock().samples(span),
        span_seconds: SPANS_SECONDS[span].into(),
        now: f64::from(shared.now().second()),
        width: frame.width_pixels,
    };
    let legend = match tenant {
        Some(tenant) => vec![tenant.name.clone()],
        None => timeline.largest_tenants(),
    };
    let tracks: Vec<Track> = legend
        .iter()
        .map(|name| timeline.track(|sample| sample.of(name)))
        .collect();

    let mut total = None;
    let mut latency = None;
    let mut write_waits = None;
    if tenant.is_none() {
        total = Some(timeline.track(|sample| Some(&sample.total)));
        latency = timeline.latency_chart(|sample| sample.latency.requests);
        write_waits = timeline.latency_chart(|sample| sample.latency.write_waits);
    }
    let curve = tenant.and_then(|tenant| miss_ratio_curve(tenant, frame.width_pixels));
    let svg_if_any = |chart: Option<Chart>| chart.map(|chart| chart.svg()).transpose();
    Ok(Charts {
        memory: timeline
            .memory_chart(&tracks, shared.cache.memory())
            .svg()?,
        hit_ratio: timeline.hit_ratio_chart(&tracks, total).svg()?,
        curve: svg_if_any(curve)?,
        latency: svg_if_any(latency)?,
        write_waits: svg_if_any(write_waits)?,
        legend,
    })
}
