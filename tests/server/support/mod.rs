//! Servers, clients and background traffic for the other modules.

mod client;
mod server;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

pub use client::{Client, keys, value, version_of};
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::Value;
pub use server::{BINARY, Home, Server, fixture, outcome, tenure};

pub const MIB: u64 = 1 << 20;
/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// A write drops another key's entry on flash if their fingerprints are equal, which is one chance in 2^30 for each
/// of the 7 shards of 64 MiB. No test has over 10^9 such pairs, so each loses more than this once in a million runs.
pub const LOST_BY_CHANCE: u64 = 4;

#[track_caller]
pub fn assert_nearly_all(found: impl TryInto<u64>, all: u64) {
    let found = found.try_into().unwrap_or(0);
    assert!(
        (all - LOST_BY_CHANCE..=all).contains(&found),
        "{found} of {all}"
    );
}

pub fn seeded(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

#[track_caller]
pub fn number(json: &Value, field: &str) -> u64 {
    json[field]
        .as_u64()
        .unwrap_or_else(|| panic!("no number {field} in {json}"))
}

#[track_caller]
pub fn wait_until(what: &str, mut probe: impl FnMut() -> bool) {
    let started = Instant::now();
    while !probe() {
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn assert_mentions(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "{word:?} is missing from: {text}");
    }
}

/// A connection that repeats one step on a thread of its own.
pub struct Traffic {
    stop: Arc<AtomicBool>,
    steps: Arc<AtomicU64>,
    thread: Option<JoinHandle<()>>,
}

impl Traffic {
    /// `step` is given the number of steps before it.
    pub fn start(server: &Server, mut step: impl FnMut(&mut Client, u64) + Send + 'static) -> Self {
        let (stop, steps, mut client) = (
            Arc::<AtomicBool>::default(),
            Arc::<AtomicU64>::default(),
            server.client(),
        );
        let (stopped, done) = (stop.clone(), steps.clone());
        let thread = thread::spawn(move || {
            while !stopped.load(SeqCst) {
                step(&mut client, done.load(SeqCst));
                done.fetch_add(1, SeqCst);
            }
        });
        Self {
            stop,
            steps,
            thread: Some(thread),
        }
    }

    #[track_caller]
    pub fn steps(&self) -> u64 {
        assert!(
            self.thread
                .as_ref()
                .is_some_and(|thread| !thread.is_finished()),
            "the traffic failed"
        );
        self.steps.load(SeqCst)
    }

    /// Fails the test if any step failed.
    #[track_caller]
    pub fn finish(mut self) -> u64 {
        self.stop.store(true, SeqCst);
        assert!(
            self.thread.take().unwrap().join().is_ok(),
            "the traffic failed"
        );
        self.steps.load(SeqCst)
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
    }
}
