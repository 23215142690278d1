//! What the curves say to an operator. All of it is an estimate for LRU.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Insight;
use super::planner::spread;
use crate::cache::Member;
use crate::locality::{Curve, Stream};

const CURVE_POINTS: usize = 32;

/// Miss ratios of the whole server.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outlook {
    /// At the present targets.
    pub planned: f64,
    /// Under the `static` arbiter.
    pub even_split: f64,
    /// In one LRU without partitions, as memcached has.
    pub shared_lru: f64,
    /// With every target doubled.
    pub double_memory: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TenantOutlook {
    pub reads_per_second: f64,
    /// Measured, over the last few seconds.
    pub recent_miss_ratio: f64,
    pub miss_ratio_at_half: f64,
    pub miss_ratio_at_target: f64,
    pub miss_ratio_at_double: f64,
    pub sample_rate: f64,
    pub curve: Vec<CurvePoint>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CurvePoint {
    pub bytes: u64,
    pub items: u64,
    pub miss_ratio: f64,
}

fn miss_ratio(member: &Member, insight: &Insight, bytes: u64) -> f64 {
    insight.curve.at_bytes(bytes.saturating_sub(member.tenant.overhead_bytes()) as f64).misses
}

impl Outlook {
    /// `None` without traffic.
    pub fn of(tenants: &[(&Member, Arc<Insight>)], usable_bytes: u64) -> Option<Self> {
        let reads: f64 = tenants.iter().map(|(_, insight)| insight.reads_per_second).sum();
        let overall = |sizes: &[u64]| {
            let misses = tenants.iter().zip(sizes).map(|((m, i), &bytes)| miss_ratio(m, i, bytes) * i.reads_per_second);
            misses.sum::<f64>() / reads
        };
        let each = |size: fn(&Member) -> u64| tenants.iter().map(|(member, _)| size(member)).collect::<Vec<u64>>();
        // Under any arbiter, what a tenant has no use for goes to the others.
        let most = |(member, insight): &(&Member, Arc<Insight>)| {
            let footprint =
                insight.curve.points().last().map_or(0, |last| last.bytes as u64) + member.tenant.overhead_bytes();
            footprint.max(member.tenant.bytes()).min(member.spec.max.unwrap_or(u64::MAX))
        };
        let most: Vec<u64> = tenants.iter().map(most).collect();
        let lent = |mut sizes: Vec<u64>, capacity: u64| {
            sizes.iter_mut().zip(&most).for_each(|(size, most)| *size = (*size).min(*most));
            spread(&mut sizes, &most, capacity);
            overall(&sizes)
        };
        let streams: Vec<Stream> = (tenants.iter())
            .map(|(_, i)| Stream { curve: &i.curve, time_rate: i.time_per_second, read_rate: i.reads_per_second })
            .collect();
        (reads >= 0.5).then(|| Self {
            planned: lent(each(|member| member.tenant.target()), usable_bytes),
            even_split: lent(each(|member| member.spec.reserved), usable_bytes),
            shared_lru: Curve::compose(&streams, reads).at_bytes(usable_bytes as f64).misses,
            double_memory: lent(each(|member| 2 * member.tenant.target()), 2 * usable_bytes),
        })
    }
}

impl TenantOutlook {
    /// `None` until the tenant has read something.
    pub fn of(member: &Member, insight: &Insight, memory: u64) -> Option<Self> {
        let (target, held) = (member.tenant.target(), member.tenant.bytes());
        let reach = (insight.curve.knee().bytes * 1.25).min(2.0 * memory as f64).max(1.25 * target.max(held) as f64);
        let point = |step: usize| {
            let bytes = reach * (step as f64 / CURVE_POINTS as f64).powf(1.5);
            let point = insight.curve.at_bytes(bytes);
            // The sample may lack the hottest keys, but with no memory every read misses.
            CurvePoint {
                bytes: bytes as u64,
                items: point.items as u64,
                miss_ratio: if step == 0 { 1.0 } else { point.misses },
            }
        };
        (insight.curve.points().len() > 1 && (member.tenant.reads() > 0 || insight.reads_per_second > 0.0)).then(|| {
            Self {
                reads_per_second: insight.reads_per_second,
                recent_miss_ratio: insight.miss_ratio,
                miss_ratio_at_half: miss_ratio(member, insight, target / 2),
                miss_ratio_at_target: miss_ratio(member, insight, target),
                miss_ratio_at_double: miss_ratio(member, insight, target * 2),
                sample_rate: insight.sample_rate,
                curve: (0..=CURVE_POINTS).map(point).collect(),
            }
        })
    }
}
