//! Generates a scenario's requests, from a seed.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use anyhow::{Result, ensure};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use super::scenario::{Pattern, Workload};
use super::{Request, Scenario, Source, Trace, TraceOptions};
use crate::engine::Op;
use crate::storage::MAX_KEY_BYTES;

/// Keys that come only once are numbered from here.
const FIRST_SCAN_KEY: u64 = 1 << 42;
/// Each set of new keys is numbered this far above the last.
const KEYS_PER_GENERATION: u64 = 2 * FIRST_SCAN_KEY;
/// What a trace gives as the size when it has none.
const NO_SIZE: u32 = u32::MAX;

struct Stream {
    workload: Workload,
    rng: Xoshiro256PlusPlus,
    trace: Option<Trace>,
    phase: usize,
    zipf: Zipf<f64>,
    /// In seconds.
    time: f64,
    phase_ends: f64,
    looped: u64,
    scanned: u64,
    /// How often all the keys have changed.
    generation: u64,
}

pub struct Generator {
    streams: Vec<Stream>,
    /// Each stream's next time, in nanoseconds.
    due: BinaryHeap<Reverse<(u64, usize)>>,
    duration: f64,
    time: f64,
}

impl Generator {
    pub fn new(scenario: &Scenario, seed: u64) -> Result<Self> {
        let (mut streams, mut due, duration) = (
            Vec::new(),
            BinaryHeap::new(),
            scenario.duration.as_secs_f64(),
        );
        for workload in &scenario.workloads {
            // Seeded by name, so that one tenant's requests do not depend on which others there are.
            let rng = Xoshiro256PlusPlus::seed_from_u64(xxhash_rust::xxh3::xxh3_64_with_seed(
                workload.tenant.as_bytes(),
                seed,
            ));
            let (first, workload) = (&workload.phases[0], workload.clone());
            let (zipf, phase_ends) = (
                Zipf::new(first.keys as f64, first.alpha)?,
                first.duration.as_secs_f64(),
            );
            let mut stream = Stream {
                workload,
                rng,
                trace: None,
                phase: 0,
                zipf,
                time: 0.0,
                phase_ends,
                looped: 0,
                scanned: 0,
                generation: 0,
            };
            due.extend(
                stream
                    .settle(duration)?
                    .map(|time| Reverse((time, streams.len()))),
            );
            streams.push(stream);
        }
        Ok(Self {
            streams,
            due,
            duration,
            time: 0.0,
        })
    }
}

impl Stream {
    /// Moves on to a phase that has traffic, and returns the time of the next request unless that is past `end`.
    fn settle(&mut self, end: f64) -> Result<Option<u64>> {
        while self.phase_ends < end
            && (self.time >= self.phase_ends || self.workload.phases[self.phase].rate == 0.0)
        {
            self.phase = (self.phase + 1) % self.workload.phases.len();
            let phase = &self.workload.phases[self.phase];
            (self.time, self.zipf) = (self.phase_ends, Zipf::new(phase.keys as f64, phase.alpha)?);
            self.phase_ends += phase.duration.as_secs_f64();
            if phase.new_keys {
                self.generation += 1;
                self.looped = 0;
            }
        }
        Ok(
            (self.time < end && self.workload.phases[self.phase].rate > 0.0)
                .then_some((self.time * 1e9) as u64),
        )
    }

    fn replay(&mut self, path: &std::path::Path, request: &mut Request) -> Result<()> {
        if !self
            .trace
            .as_mut()
            .map_or(Ok(false), |trace| trace.next(request))?
        {
            let trace = self.trace.insert(Trace::open(
                path,
                &TraceOptions {
                    value_bytes: NO_SIZE,
                    ..TraceOptions::default()
                },
            )?);
            ensure!(trace.next(request)?, "{} has no requests", path.display());
        }
        if self.generation > 0 {
            request
                .key
                .splice(0..0, format!("{}:", self.generation).into_bytes());
        }
        request.key.splice(0..0, self.workload.prefix.bytes());
        ensure!(
            request.key.len() <= MAX_KEY_BYTES,
            "{}: a key is too long with the tenant's prefix",
            path.display()
        );
        Ok(())
    }

    fn invent(&mut self, request: &mut Request) {
        let (phase, choice) = (&self.workload.phases[self.phase], self.rng.random::<f64>());
        let op = [
            (phase.writes, Op::Write),
            (phase.writes + phase.deletes, Op::Delete),
        ]
        .into_iter()
        .find(|(share, _)| choice < *share);
        let next = |counter: &mut u64| std::mem::replace(counter, *counter + 1);
        let number = match phase.pattern {
            _ if 1.0 - choice <= phase.scans => FIRST_SCAN_KEY + next(&mut self.scanned),
            Pattern::Scan => FIRST_SCAN_KEY + next(&mut self.scanned),
            Pattern::Zipf => phase.first_key + self.rng.sample(self.zipf) as u64 - 1,
            Pattern::Uniform => phase.first_key + self.rng.random_range(0..phase.keys),
            Pattern::Loop => phase.first_key + next(&mut self.looped) % phase.keys,
        };
        let number = number + self.generation.wrapping_mul(KEYS_PER_GENERATION);
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(number).as_bytes();
        request.key.clear();
        request.key.extend(
            self.workload
                .prefix
                .bytes()
                .take(MAX_KEY_BYTES - digits.len()),
        );
        request.key.resize(
            phase
                .key_size
                .saturating_sub(digits.len())
                .max(request.key.len()),
            b'0',
        );
        request.key.extend_from_slice(digits);
        (request.op, request.size, request.ttl, request.cost) =
            (op.map_or(Op::Read, |(_, op)| op), NO_SIZE, 0, None);
    }
}

impl Source for Generator {
    fn next(&mut self, request: &mut Request) -> Result<bool> {
        let Some(Reverse((nanos, number))) = self.due.pop() else {
            return Ok(false);
        };
        let stream = &mut self.streams[number];
        match stream.workload.trace.take() {
            Some(path) => {
                stream.replay(&path, request)?;
                stream.workload.trace = Some(path);
            }
            None => stream.invent(request),
        }
        let (phase, hash) = (
            &stream.workload.phases[stream.phase],
            xxhash_rust::xxh3::xxh3_64(&request.key),
        );
        let point = |shift: u32| (hash >> shift & 0xf_ffff) as f64 / f64::from(1 << 20);
        request.size = if request.size == NO_SIZE {
            phase.size.at(point(0))
        } else {
            request.size
        };
        request.ttl = if request.ttl == 0 {
            phase.ttl.at(point(20))
        } else {
            request.ttl
        };
        request.cost = request
            .cost
            .or(Some(phase.cost.at(point(40))).filter(|&cost| cost > 0));
        request.tenant.clone_from(&stream.workload.tenant);
        (request.micros, self.time) = (nanos / 1000, stream.time);
        stream.time += 1.0 / phase.rate;
        self.due.extend(
            stream
                .settle(self.duration)?
                .map(|time| Reverse((time, number))),
        );
        Ok(true)
    }

    fn progress(&self) -> f64 {
        self.time / self.duration
    }
}
