//! Structured logs on standard error, at a level that can change while serving.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use nix::poll::{PollFd, PollFlags, poll};
use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

const LEVELS: [Level; 4] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG];

/// The place of `INFO` in `LEVELS`.
const DEFAULT_LEVEL: usize = 2;
/// The top of memcached's scale, at which every request is logged.
const MOST_VERBOSITY: u32 = 2;

/// The configured level, as a place in `LEVELS`. The control plane sets it at each change.
static LEVEL: AtomicU32 = AtomicU32::new(DEFAULT_LEVEL as u32);
/// Set by the flags and by a client's `verbosity`. 1 or more adds debug lines, whatever `LEVEL` is.
static VERBOSITY: AtomicU32 = AtomicU32::new(0);

/// How long a line waits for a reader of the log that has so far kept up.
const PATIENCE_MILLIS: u16 = 100;
/// A pipe that has any room takes this much without blocking.
const PIECE_BYTES: usize = 4096;

/// Workers and cleaners log too, and must not block. So when nobody reads standard error, lines
/// are dropped.
struct ImpatientStderr;

impl Write for ImpatientStderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        /// Whether the last piece was dropped. The lock on standard error guards it.
        static STALLED: AtomicBool = AtomicBool::new(false);
        let mut stderr = io::stderr().lock();
        for piece in line.chunks(PIECE_BYTES) {
            let patience = if STALLED.load(Relaxed) {
                0
            } else {
                PATIENCE_MILLIS
            };
            let mut writable = [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)];
            let is_stalled = poll(&mut writable, patience) == Ok(0);
            STALLED.store(is_stalled, Relaxed);
            if is_stalled {
                break;
            }
            stderr.write_all(piece)?;
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Later calls change nothing.
pub fn start(json: bool) {
    let filter = dynamic_filter_fn(|event, _| {
        *event.level() <= level_in_force() && event.target().starts_with("tenure")
    });
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(|| ImpatientStderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = if json {
        lines.json().flatten_event(true).boxed()
    } else {
        lines.boxed()
    };
    let _ = tracing_subscriber::registry()
        .with(lines.with_filter(filter))
        .try_init();
}

fn level_in_force() -> Level {
    if verbosity() > 0 {
        Level::DEBUG
    } else {
        LEVELS[LEVEL.load(Relaxed) as usize]
    }
}

pub fn set_level(level: Level) {
    let place = LEVELS.iter().position(|&known| known == level);
    LEVEL.store(place.unwrap_or(DEFAULT_LEVEL) as u32, Relaxed);
}

pub fn verbosity() -> u32 {
    VERBOSITY.load(Relaxed)
}

pub fn shows_requests() -> bool {
    verbosity() == MOST_VERBOSITY
}

pub fn set_verbosity(verbosity: u32) {
    VERBOSITY.store(verbosity.min(MOST_VERBOSITY), Relaxed);
}
