//! What a run counts as it goes, and the figures that come of that.

use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use serde::Serialize;

/// The histogram's upper bound: about 18 minutes, far beyond the time that a server is given.
const LONGEST_LATENCY_NANOS: u64 = 1 << 40;
/// Latencies are kept to this many significant digits.
const LATENCY_DIGITS: u8 = 3;
const NANOS_PER_MICRO: f64 = 1e3;

#[derive(Serialize)]
pub struct Report {
    /// Each key of a multi-key read is one. A request that gets an error or a wrong value is none.
    pub operations: u64,
    pub errors: u64,
    pub first_error: Option<String>,
    pub seconds: f64,
    pub operations_per_second: f64,
    /// From the server's own `stats`, so all its threads count.
    pub server_cpu_seconds: Option<f64>,
    pub operations_per_cpu_second: Option<f64>,
    pub hits: u64,
    pub misses: u64,
    pub hit_ratio: f64,
    pub latency_micros: Latency,
}

#[derive(Serialize)]
pub struct Latency {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

/// The running counts, over all connections.
pub struct Tally {
    pub operations: u64,
    pub hits: u64,
    pub misses: u64,
    pub errors: u64,
    pub first_error: Option<String>,
    latency_nanos: Histogram<u64>,
}

impl Tally {
    pub fn new() -> Result<Self> {
        Ok(Self {
            operations: 0,
            hits: 0,
            misses: 0,
            errors: 0,
            first_error: None,
            latency_nanos: Histogram::new_with_bounds(1, LONGEST_LATENCY_NANOS, LATENCY_DIGITS)?,
        })
    }

    #[inline]
    pub fn record_latency(&mut self, latency: Duration) {
        let nanos = latency.as_nanos() as u64;
        self.latency_nanos.saturating_record(nanos);
    }

    pub fn report(&self, seconds: f64, server_cpu_seconds: Option<f64>) -> Report {
        let operations = self.operations as f64;
        let reads = self.hits + self.misses;
        Report {
            operations: self.operations,
            errors: self.errors,
            first_error: self.first_error.clone(),
            seconds,
            operations_per_second: operations / seconds,
            server_cpu_seconds,
            operations_per_cpu_second: server_cpu_seconds.map(|cpu| operations / cpu),
            hits: self.hits,
            misses: self.misses,
            hit_ratio: self.hits as f64 / reads.max(1) as f64,
            latency_micros: Latency {
                p50: self.micros_at(0.5),
                p90: self.micros_at(0.9),
                p99: self.micros_at(0.99),
                p999: self.micros_at(0.999),
                max: self.micros_at(1.0),
            },
        }
    }

    fn micros_at(&self, quantile: f64) -> f64 {
        self.latency_nanos.value_at_quantile(quantile) as f64 / NANOS_PER_MICRO
    }
}
