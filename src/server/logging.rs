//! Structured logs on standard error, at a level that can change while serving.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use nix::poll::{PollFd, PollFlags, poll};
use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

const LEVELS: [Level; 4] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG];

static LEVEL: AtomicU32 = AtomicU32::new(2);
/// memcached's scale: 1 or more adds debug lines.
static VERBOSITY: AtomicU32 = AtomicU32::new(0);

/// How long a line waits for a reader of the log that has so far kept up.
const PATIENCE_MILLIS: u16 = 100;
/// A pipe that has any room takes this much without blocking.
const PIECE_BYTES: usize = 4096;

/// Workers and cleaners log too. So when nobody reads standard error, lines are dropped instead of waited for.
struct ImpatientStderr;

impl Write for ImpatientStderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        static STALLED: AtomicBool = AtomicBool::new(false);
        let mut stderr = io::stderr().lock();
        for piece in line.chunks(PIECE_BYTES) {
            let patience = if STALLED.load(Relaxed) {
                0
            } else {
                PATIENCE_MILLIS
            };
            let is_stalled = poll(
                &mut [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)],
                patience,
            ) == Ok(0);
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
        let level = if verbosity() > 0 {
            Level::DEBUG
        } else {
            LEVELS[LEVEL.load(Relaxed) as usize]
        };
        *event.level() <= level && event.target().starts_with("tenure")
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

pub fn set_level(level: Level) {
    LEVEL.store(
        LEVELS.iter().position(|&known| known == level).unwrap_or(2) as u32,
        Relaxed,
    );
}

pub fn verbosity() -> u32 {
    VERBOSITY.load(Relaxed)
}

pub fn set_verbosity(verbosity: u32) {
    VERBOSITY.store(verbosity.min(2), Relaxed);
}
