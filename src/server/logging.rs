//! Structured logs on standard error, at a level that can change while serving.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tracing::Level;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::prelude::*;

const LEVELS: [Level; 4] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG];

static LEVEL: AtomicU32 = AtomicU32::new(2);
/// memcached's scale: 1 or more adds debug lines.
static VERBOSITY: AtomicU32 = AtomicU32::new(0);

/// Later calls change nothing.
pub fn start(json: bool) {
    let filter = dynamic_filter_fn(|event, _| {
        let level = if verbosity() > 0 { Level::DEBUG } else { LEVELS[LEVEL.load(Relaxed) as usize] };
        *event.level() <= level && event.target().starts_with("tenure")
    });
    let lines =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let lines = if json { lines.json().flatten_event(true).boxed() } else { lines.boxed() };
    let _ = tracing_subscriber::registry().with(lines.with_filter(filter)).try_init();
}

pub fn set_level(level: Level) {
    LEVEL.store(LEVELS.iter().position(|&known| known == level).unwrap_or(2) as u32, Relaxed);
}

pub fn verbosity() -> u32 {
    VERBOSITY.load(Relaxed)
}

pub fn set_verbosity(verbosity: u32) {
    VERBOSITY.store(verbosity.min(2), Relaxed);
}
