//! Estimates a whole trace's miss-ratio curve: the share of its reads that an LRU cache would miss,
//! for each size of that cache.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use tenure_engine::arbiter::TRACKED_INTERVALS;
use tenure_engine::cache::{INDEX_BYTES_PER_ITEM, MAX_TENANTS};
use tenure_engine::driver::Op;
use tenure_engine::locality::{Curve, Event, Stream, Touch, TraceSampler};
use tenure_store::HEADER_BYTES;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::request::{Request, Source};

/// At a fixed rate, this many keys are followed before the rate has to fall. They take about
/// 260 MiB.
const MOST_KEYS: usize = 7 << 20;
const REQUESTS_PER_PROGRESS_REPORT: u64 = 1 << 16;
/// As in the log: an item that expires has this many more bytes, and each is padded to a multiple
/// of the alignment.
const EXPIRY_BYTES: u64 = 4;
const RECORD_ALIGNMENT: u64 = 8;

/// What share of the keys is followed.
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

/// With `compose`, each tenant is sampled apart and the curves are then composed, as the server
/// does it. Without, one sampler sees all requests.
pub fn estimate(
    source: &mut dyn Source,
    sampling: Sampling,
    compose: bool,
    seed: u64,
    progress: &dyn Fn(f64),
) -> Result<Estimate> {
    let mut samples = BTreeMap::<String, Sample>::new();
    let mut request = Request::default();
    let mut requests = 0u64;
    while source.next(&mut request)? {
        let name = if compose { request.tenant.as_str() } else { "" };
        if let Some(sample) = samples.get_mut(name) {
            sample.record(&request, seed);
        } else {
            ensure!(
                samples.len() < MAX_TENANTS,
                "the trace has more than {MAX_TENANTS} tenants"
            );
            let mut sample = Sample::new(sampling);
            sample.record(&request, seed);
            samples.insert(name.into(), sample);
        }
        requests += 1;
        if requests.is_multiple_of(REQUESTS_PER_PROGRESS_REPORT) {
            progress(source.progress());
        }
    }
    let samples: Vec<Sample> = samples.into_values().collect();
    let curve = curve_of_all(&samples)?;
    let rates = samples.iter().map(|sample| sample.sampler.rate());
    Ok(Estimate {
        curve,
        requests,
        sample_rate: rates.fold(1.0, f64::min),
    })
}

/// A sampler, and how much it has been offered.
struct Sample {
    sampler: TraceSampler,
    /// This is also the sampler's clock.
    requests: u64,
    reads: u64,
}

impl Sample {
    fn new(sampling: Sampling) -> Self {
        let sampler = match sampling {
            Sampling::Rate(rate) => TraceSampler::new(MOST_KEYS, rate),
            Sampling::Automatic => TraceSampler::new(*TRACKED_INTERVALS.end(), 1.0),
        };
        Self {
            sampler,
            requests: 0,
            reads: 0,
        }
    }

    #[inline]
    fn record(&mut self, request: &Request, seed: u64) {
        let touch = match request.op {
            Op::Read | Op::Touch | Op::Update | Op::Add => Touch::Read,
            Op::Probe => Touch::Miss,
            Op::Write => Touch::Write,
            Op::Delete => Touch::Delete,
        };
        self.requests += 1;
        if matches!(touch, Touch::Read | Touch::Miss) {
            self.reads += 1;
        }
        // Seconds count from 1, since an expiry of 0 means never.
        let second = 1 + (request.micros / 1_000_000) as u32;
        self.sampler.advance(self.requests, self.reads, second);
        self.sampler.record(Event {
            hash: hash(request, seed),
            time: self.requests,
            touch,
            size: if touch == Touch::Miss {
                0
            } else {
                charge(request)
            },
            cost: request.cost.unwrap_or(1),
            expires: request.expires(second),
            class: 0,
            reads: 0,
        });
    }
}

/// The curve of one cache that all the samples' requests share.
fn curve_of_all(samples: &[Sample]) -> Result<Curve> {
    let reads: u64 = samples.iter().map(|sample| sample.reads).sum();
    ensure!(reads > 0, "there are no reads, so there is no miss ratio");
    if let [only] = samples {
        return Ok(only.sampler.curve());
    }
    let curves: Vec<Curve> = samples
        .iter()
        .map(|sample| sample.sampler.curve())
        .collect();
    let mut streams = Vec::new();
    for (curve, sample) in curves.iter().zip(samples) {
        streams.push(Stream {
            curve,
            time_rate: sample.requests as f64,
            read_rate: sample.reads as f64,
        });
    }
    Ok(Curve::compose(&streams, reads as f64))
}

/// The same key of two tenants is two items.
fn hash(request: &Request, seed: u64) -> u64 {
    let tenant_seed = xxh3_64_with_seed(request.tenant.as_bytes(), seed);
    xxh3_64_with_seed(&request.key, tenant_seed)
}

/// What the server would charge for the item.
fn charge(request: &Request) -> u32 {
    let expiry_bytes = if request.ttl == 0 { 0 } else { EXPIRY_BYTES };
    let record_bytes =
        (HEADER_BYTES + request.key.len()) as u64 + u64::from(request.stored_size()) + expiry_bytes;
    let charge = record_bytes.next_multiple_of(RECORD_ALIGNMENT) + INDEX_BYTES_PER_ITEM;
    charge.min(u32::MAX.into()) as u32
}
