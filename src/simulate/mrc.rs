//! A whole trace's miss-ratio curve, under LRU.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::{Request, Source};
use crate::arbiter::TRACKED_STAYS;
use crate::cache::{INDEX_BYTES_PER_ITEM, MAX_TENANTS};
use crate::engine::Op;
use crate::locality::{Curve, Event, Stream, Touch, TraceSampler};
use crate::storage::HEADER_BYTES;

/// At a fixed rate, this many keys are followed before the rate has to fall. They take about 260 MiB.
const MOST_KEYS: usize = 7 << 20;

#[derive(Clone, Copy)]
pub enum Sampling {
    Rate(f64),
    /// The rate falls as it does in the server.
    Automatic,
}

pub struct Estimate {
    pub curve: Curve,
    pub requests: u64,
    /// The lowest that any sampler ended with.
    pub sample_rate: f64,
}

/// With `compose`, each tenant is sampled apart and the curves are then composed, as the server does it.
pub fn estimate(
    source: &mut dyn Source,
    sampling: Sampling,
    compose: bool,
    seed: u64,
    progress: &dyn Fn(f64),
) -> Result<Estimate> {
    // Each sampler, with its requests and its reads.
    let (mut samplers, mut request, mut requests) = (
        BTreeMap::<String, (TraceSampler, u64, u64)>::new(),
        Request::default(),
        0u64,
    );
    while source.next(&mut request)? {
        let name = if compose { request.tenant.as_str() } else { "" };
        if !samplers.contains_key(name) {
            ensure!(
                samplers.len() < MAX_TENANTS,
                "the trace has more than {MAX_TENANTS} tenants"
            );
            let sampler = match sampling {
                Sampling::Rate(rate) => TraceSampler::new(MOST_KEYS, rate),
                Sampling::Automatic => TraceSampler::new(*TRACKED_STAYS.end(), 1.0),
            };
            samplers.insert(name.into(), (sampler, 0, 0));
        }
        let Some((sampler, time, reads)) = samplers.get_mut(name) else {
            continue;
        };
        let touch = match request.op {
            Op::Read => Touch::Read,
            Op::Probe => Touch::Miss,
            Op::Write => Touch::Write,
            Op::Delete => Touch::Delete,
        };
        (*time, *reads) = (
            *time + 1,
            *reads + u64::from(matches!(touch, Touch::Read | Touch::Miss)),
        );
        let second = 1 + (request.micros / 1_000_000) as u32;
        let (hash, expires) = (
            hash(&request, seed),
            if request.ttl == 0 {
                0
            } else {
                second.saturating_add(request.ttl)
            },
        );
        let size = if touch == Touch::Miss {
            0
        } else {
            charge(&request)
        };
        sampler.advance(*time, *reads, second);
        sampler.record(Event {
            hash,
            time: *time,
            touch,
            size,
            cost: request.cost.unwrap_or(1),
            expires,
            class: 0,
            reads: 0,
        });
        requests += 1;
        if requests.is_multiple_of(1 << 16) {
            progress(source.progress());
        }
    }
    let reads: u64 = samplers.values().map(|(_, _, reads)| reads).sum();
    ensure!(reads > 0, "there are no reads, so there is no miss ratio");
    let mut curves: Vec<Curve> = samplers
        .values()
        .map(|(sampler, ..)| sampler.curve())
        .collect();
    let stream = |(curve, &(_, time, reads)): (_, &(TraceSampler, u64, u64))| Stream {
        curve,
        time_rate: time as f64,
        read_rate: reads as f64,
    };
    let curve = match curves.len() {
        1 => curves.remove(0),
        _ => Curve::compose(
            &curves
                .iter()
                .zip(samplers.values())
                .map(stream)
                .collect::<Vec<_>>(),
            reads as f64,
        ),
    };
    Ok(Estimate {
        curve,
        requests,
        sample_rate: samplers
            .values()
            .map(|(sampler, ..)| sampler.rate())
            .fold(1.0, f64::min),
    })
}

fn hash(request: &Request, seed: u64) -> u64 {
    use xxhash_rust::xxh3::xxh3_64_with_seed;
    xxh3_64_with_seed(
        &request.key,
        xxh3_64_with_seed(request.tenant.as_bytes(), seed),
    )
}

/// What the server would charge for the item.
fn charge(request: &Request) -> u32 {
    let record = (HEADER_BYTES + request.key.len()) as u64
        + u64::from(request.size)
        + if request.ttl == 0 { 0 } else { 4 };
    (record.next_multiple_of(8) + INDEX_BYTES_PER_ITEM).min(u32::MAX.into()) as u32
}
