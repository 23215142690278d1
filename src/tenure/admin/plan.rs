//! The answer of `/v1/plan`: what other sizes of memory would do, and what a hit ratio takes.
//!
//! The names of the fields are a released interface.

use serde::{Deserialize, Serialize};
use tenure_engine::arbiter::{Insight, Part, Sizing, part_of};
use tenure_engine::cache::Member;

use super::model::with_insights;
use crate::server::Shared;

const MULTIPLES_SHOWN: [f64; 6] = [0.25, 0.5, 1.0, 2.0, 4.0, 8.0];

#[derive(Serialize, Deserialize)]
pub struct Plan {
    /// `None` until the estimates have settled.
    pub outlook: Option<PlanOutlook>,
    /// The tenants that would gain from memory that their `max` keeps from them.
    pub limited_by_max: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct PlanOutlook {
    pub window_seconds: u64,
    /// The server's, or the tenant's on average.
    pub memory_bytes: u64,
    /// What could go, for under 1% more misses.
    pub spare_bytes: u64,
    /// Smallest first.
    pub sizes: Vec<Size>,
    /// `None` unless a hit ratio was asked for, and some size in sight has it.
    pub needs: Option<Needs>,
}

#[derive(Serialize, Deserialize)]
pub struct Size {
    pub memory_bytes: u64,
    pub hit_ratio: f64,
    pub low: f64,
    pub high: f64,
}

/// Three ways to a hit ratio.
#[derive(Serialize, Deserialize)]
pub struct Needs {
    pub memory_bytes: u64,
    /// Its range. The second is `None` if it is out of sight.
    pub least_memory_bytes: u64,
    pub most_memory_bytes: Option<u64>,
    /// `None` if compression is on, or would not help.
    pub memory_bytes_if_compressed: Option<u64>,
    /// Behind the present memory. `None` if that is enough.
    pub flash_bytes: Option<u64>,
}

impl Plan {
    /// For the whole server, or for `only` one tenant's own memory.
    pub fn gather(shared: &Shared, only: Option<&Member>, hit_ratio: Option<f64>) -> Self {
        let directory = shared.cache.directory();
        let members = match only {
            Some(member) => with_insights(shared, [member].into_iter()),
            None => with_insights(shared, directory.members()),
        };
        let mut parts: Vec<Part> = members
            .iter()
            .map(|(member, insight)| part_of(member, insight))
            .collect();
        let limited = parts.iter().filter(|part| part.is_limited_by_max());
        let limited_by_max = limited.map(|part| part.name.into()).collect();

        let mut memory = shared.cache.memory();
        let mut usable_bytes = shared.cache.usable_bytes();
        if only.is_some() {
            let (alone, bytes) = parts.remove(0).alone();
            (parts, memory, usable_bytes) = (alone.into(), bytes, bytes);
        }
        let outlook = Sizing::new(&parts, memory, usable_bytes).map(|sizing| PlanOutlook {
            window_seconds: sizing.window_seconds(),
            memory_bytes: memory,
            spare_bytes: sizing.spare_bytes(),
            sizes: sizes(&sizing, memory),
            needs: hit_ratio.and_then(|hit_ratio| {
                needs(&sizing, memory, 1.0 - hit_ratio, compression_gain(&members))
            }),
        });
        Self {
            outlook,
            limited_by_max,
        }
    }
}

fn sizes(sizing: &Sizing, memory: u64) -> Vec<Size> {
    let size = |memory_bytes: u64| {
        let misses = sizing.miss_ratio_with(memory_bytes);
        let hit_ratio = 1.0 - misses.estimate;
        Size {
            memory_bytes,
            hit_ratio,
            low: (hit_ratio - misses.margin).max(0.0),
            high: (hit_ratio + misses.margin).min(1.0),
        }
    };
    let all = MULTIPLES_SHOWN.map(|multiple| (multiple * memory as f64) as u64);
    all.into_iter()
        .filter(|&bytes| bytes <= sizing.furthest_bytes())
        .map(size)
        .collect()
}

fn needs(sizing: &Sizing, memory: u64, miss_ratio: f64, compression_gain: f64) -> Option<Needs> {
    /// A smaller gain is within the estimate's error.
    const LEAST_GAIN: f64 = 1.1;
    let needed = sizing.memory_for(miss_ratio, |misses| misses.estimate)?;
    Some(Needs {
        memory_bytes: needed,
        least_memory_bytes: sizing
            .memory_for(miss_ratio, |misses| misses.estimate - misses.margin)
            .unwrap_or(needed),
        most_memory_bytes: sizing.memory_for(miss_ratio, |misses| misses.estimate + misses.margin),
        memory_bytes_if_compressed: (compression_gain >= LEAST_GAIN)
            .then(|| (needed as f64 / compression_gain) as u64),
        // What is read from flash keeps its place there, so the two tiers do not add up.
        flash_bytes: (needed > memory).then_some(needed),
    })
}

/// How many times less room all their items would take.
fn compression_gain(members: &[(&Member, Insight)]) -> f64 {
    let mut bytes = 1.0;
    let mut compressed_bytes = 1.0;
    for (member, _) in members {
        bytes += member.tenant.bytes() as f64;
        compressed_bytes +=
            member.tenant.bytes() as f64 / member.unused_compression_gain().unwrap_or(1.0);
    }
    bytes / compressed_bytes
}
