//! Generates a scenario's requests, from a seed.
//!
//! Each tenant has a stream of evenly spaced requests, and the generator merges the streams by
//! time. A key is the tenant's prefix and a number, unless it comes from a trace.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;
use tenure_engine::driver::Op;
use tenure_store::MAX_KEY_BYTES;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::request::{Request, Source};
use super::scenario::{Pattern, Scenario, Traffic, Workload};
use super::trace::{Trace, TraceOptions};

/// Keys that come only once are numbered from here, above all that a pattern can give.
const FIRST_SCAN_KEY: u64 = 1 << 42;
/// Each set of new keys is numbered this far above the last.
const KEYS_PER_GENERATION: u64 = 2 * FIRST_SCAN_KEY;
/// Marks a request whose size is still to be drawn.
const NO_SIZE: u32 = u32::MAX;
/// A key's size, TTL and cost are each drawn from this many bits of its hash.
const BITS_PER_DRAW: u32 = 20;

pub struct Generator {
    streams: Vec<Stream>,
    /// Each stream that has not ended, with the earliest on top.
    due: BinaryHeap<Reverse<Due>>,
    /// Of the scenario, in seconds.
    duration: f64,
    /// Of the last request, in seconds.
    time: f64,
}

/// A stream's next request. These are ordered by time, and then by stream.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Due {
    nanos: u64,
    stream: usize,
}

impl Generator {
    pub fn new(scenario: &Scenario, seed: u64) -> Result<Self> {
        let mut generator = Self {
            streams: Vec::new(),
            due: BinaryHeap::new(),
            duration: scenario.duration.as_secs_f64(),
            time: 0.0,
        };
        for (number, workload) in scenario.workloads.iter().enumerate() {
            generator.streams.push(Stream::new(workload, seed)?);
            generator.schedule(number)?;
        }
        Ok(generator)
    }

    /// Queues a stream's next request, unless it has none before the end.
    #[inline]
    fn schedule(&mut self, number: usize) -> Result<()> {
        let stream = &mut self.streams[number];
        stream.skip_to_traffic(self.duration)?;
        if stream.time < self.duration && stream.phase().rate > 0.0 {
            self.due.push(Reverse(Due {
                nanos: (stream.time * 1e9) as u64,
                stream: number,
            }));
        }
        Ok(())
    }
}

impl Source for Generator {
    fn next(&mut self, request: &mut Request) -> Result<bool> {
        let Some(Reverse(due)) = self.due.pop() else {
            return Ok(false);
        };
        let stream = &mut self.streams[due.stream];
        stream.fill_in(request)?;
        request.micros = due.nanos / 1000;
        self.time = stream.time;
        stream.time += 1.0 / stream.phase().rate;
        self.schedule(due.stream)?;
        Ok(true)
    }

    fn progress(&self) -> f64 {
        self.time / self.duration
    }
}

/// One tenant's requests.
struct Stream {
    workload: Workload,
    rng: Xoshiro256PlusPlus,
    trace: Option<EndlessTrace>,
    /// An index into the workload's phases.
    phase: usize,
    /// For the keys of that phase.
    zipf: Zipf<f64>,
    /// When the next request comes, and when the phase ends, in seconds.
    time: f64,
    phase_ends: f64,
    /// How many keys the loop has given, and how many the scans have.
    looped: u64,
    scanned: u64,
    /// How often all the keys have changed.
    generation: u64,
}

impl Stream {
    fn new(workload: &Workload, seed: u64) -> Result<Self> {
        // Seeded by name, so that one tenant's requests do not depend on which others there are.
        let seed = xxh3_64_with_seed(workload.tenant.as_bytes(), seed);
        let first = &workload.phases[0];
        Ok(Self {
            workload: workload.clone(),
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            trace: workload.trace.as_deref().map(EndlessTrace::new),
            phase: 0,
            zipf: Zipf::new(first.keys as f64, first.alpha)?,
            time: 0.0,
            phase_ends: first.duration.as_secs_f64(),
            looped: 0,
            scanned: 0,
            generation: 0,
        })
    }

    #[inline]
    fn phase(&self) -> &Traffic {
        &self.workload.phases[self.phase]
    }

    /// Leaves each phase that is over or has no traffic, but starts none at `end` or later.
    #[inline]
    fn skip_to_traffic(&mut self, end: f64) -> Result<()> {
        while self.phase_ends < end && (self.time >= self.phase_ends || self.phase().rate == 0.0) {
            self.start_next_phase()?;
        }
        Ok(())
    }

    fn start_next_phase(&mut self) -> Result<()> {
        self.phase = (self.phase + 1) % self.workload.phases.len();
        let phase = &self.workload.phases[self.phase];
        self.zipf = Zipf::new(phase.keys as f64, phase.alpha)?;
        self.time = self.phase_ends;
        self.phase_ends += phase.duration.as_secs_f64();
        if phase.new_keys {
            self.generation += 1;
            self.looped = 0;
        }
        Ok(())
    }

    /// Makes the next request, but for its time.
    #[inline]
    fn fill_in(&mut self, request: &mut Request) -> Result<()> {
        match &mut self.trace {
            Some(trace) => {
                trace.next(request)?;
                trace.prefix_key(&mut request.key, &self.workload.prefix, self.generation)?;
            }
            None => self.invent(request),
        }
        draw_what_is_missing(request, self.phase());
        request.tenant.clone_from(&self.workload.tenant);
        Ok(())
    }

    fn invent(&mut self, request: &mut Request) {
        // One draw from 0 to 1 decides the kind of request. The other operations take their shares
        // from the bottom of that range, and scans take theirs from the top.
        let draw = self.rng.random::<f64>();
        let phase = self.phase();
        let shares = [
            (Op::Write, phase.writes),
            (Op::Delete, phase.deletes),
            (Op::Update, phase.updates),
            (Op::Add, phase.adds),
            (Op::Touch, phase.touches),
        ];
        let mut below = 0.0;
        let drawn = shares.into_iter().find(|(_, share)| {
            below += share;
            draw < below
        });
        request.op = drawn.map_or(Op::Read, |(op, _)| op);
        let is_scan = 1.0 - draw <= phase.scans;
        let pattern = if is_scan {
            Pattern::Scan
        } else {
            phase.pattern
        };
        let number = self.next_key_number(pattern);
        self.write_key(number, &mut request.key);
        request.size = NO_SIZE;
        request.ttl = 0;
        request.cost = None;
    }

    #[inline]
    fn next_key_number(&mut self, pattern: Pattern) -> u64 {
        let phase = &self.workload.phases[self.phase];
        let number = match pattern {
            // Zipf's ranks count from 1.
            Pattern::Zipf => phase.first_key + self.rng.sample(self.zipf) as u64 - 1,
            Pattern::Uniform => phase.first_key + self.rng.random_range(0..phase.keys),
            Pattern::Loop => phase.first_key + count_up(&mut self.looped) % phase.keys,
            Pattern::Scan => FIRST_SCAN_KEY + count_up(&mut self.scanned),
        };
        number + self.generation.wrapping_mul(KEYS_PER_GENERATION)
    }

    /// The tenant's prefix and the number, with zeros between them to make up the `key_size`.
    #[inline]
    fn write_key(&self, number: u64, key: &mut Vec<u8>) {
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(number).as_bytes();
        key.clear();
        key.extend(
            self.workload
                .prefix
                .bytes()
                .take(MAX_KEY_BYTES - digits.len()),
        );
        let before_digits = self.phase().key_size.saturating_sub(digits.len());
        key.resize(before_digits.max(key.len()), b'0');
        key.extend_from_slice(digits);
    }
}

/// Returns the count from before.
#[inline]
fn count_up(counter: &mut u64) -> u64 {
    *counter += 1;
    *counter - 1
}

/// Gives a request the size, TTL and cost that it lacks. They are drawn by the key's hash and not
/// at random, so a key gets the same ones each time.
#[inline]
fn draw_what_is_missing(request: &mut Request, phase: &Traffic) {
    let hash = xxh3_64(&request.key);
    if request.size == NO_SIZE {
        request.size = phase.size.at(draw_from_hash(hash, 0));
    }
    if request.ttl == 0 {
        request.ttl = phase.ttl.at(draw_from_hash(hash, 1));
    }
    if request.cost.is_none() {
        let cost = phase.cost.at(draw_from_hash(hash, 2));
        request.cost = (cost > 0).then_some(cost);
    }
}

/// From 0 to 1. Each of the three draws has bits of its own, so they are independent.
#[inline]
fn draw_from_hash(hash: u64, draw: u32) -> f64 {
    let values = 1u64 << BITS_PER_DRAW;
    let bits = (hash >> (draw * BITS_PER_DRAW)) & (values - 1);
    bits as f64 / values as f64
}

/// A trace that starts again when it ends.
struct EndlessTrace {
    path: PathBuf,
    /// `None` before the first request.
    open: Option<Trace>,
}

impl EndlessTrace {
    fn new(path: &Path) -> Self {
        Self {
            path: path.into(),
            open: None,
        }
    }

    fn next(&mut self, request: &mut Request) -> Result<()> {
        if let Some(trace) = &mut self.open
            && trace.next(request)?
        {
            return Ok(());
        }
        let options = TraceOptions {
            value_bytes: NO_SIZE,
            ..TraceOptions::default()
        };
        let trace = self.open.insert(Trace::open(&self.path, &options)?);
        ensure!(
            trace.next(request)?,
            "{} has no requests",
            self.path.display()
        );
        Ok(())
    }

    /// Puts the tenant's prefix before one of the trace's keys, and the generation between them
    /// once the keys have changed.
    fn prefix_key(&self, key: &mut Vec<u8>, prefix: &str, generation: u64) -> Result<()> {
        if generation > 0 {
            key.splice(0..0, format!("{generation}:").into_bytes());
        }
        key.splice(0..0, prefix.bytes());
        ensure!(
            key.len() <= MAX_KEY_BYTES,
            "{}: a key is too long with the tenant's prefix",
            self.path.display()
        );
        Ok(())
    }
}
