//! Says whether the system would kill the server for its memory.

use anyhow::{Result, ensure};

use super::shared::Shared;
use crate::input::units::show_size;
use crate::system::cgroup;

/// The program's code, heap and stacks, and a few hundred connections.
const PROGRAM_BYTES: u64 = 24 << 20;

/// Call at the start, and when the cache's memory has been raised.
pub fn warn_if_over_limit(shared: &Shared) {
    let Some(limit) = cgroup::memory_limit() else {
        return;
    };
    let memory = shared.cache.memory();
    let buffer_memory = shared.live().config.fixed.buffer_memory;
    let needed = memory + buffer_memory + PROGRAM_BYTES;
    if needed > limit {
        tracing::warn!(
            memory = show_size(memory),
            buffer_memory = show_size(buffer_memory),
            program = show_size(PROGRAM_BYTES),
            needed = show_size(needed),
            limit = show_size(limit),
            "the server may outgrow its cgroup's limit and be killed; lower memory, or raise the limit"
        );
    }
}

/// For a snapshot that has no folder to go to.
pub fn check_room_for_copy(shared: &Shared) -> Result<()> {
    let held = shared.cache.store.resident_bytes() + shared.cache.overhead_bytes();
    let within_limit =
        cgroup::memory_limit().map(|limit| limit.saturating_sub(held + PROGRAM_BYTES));
    let room = within_limit
        .into_iter()
        .chain(available_bytes())
        .min()
        .unwrap_or(u64::MAX);
    ensure!(
        held <= room,
        "without state_dir the items are copied in memory, which takes {} where {} is free; restart with state_dir",
        show_size(held),
        show_size(room)
    );
    Ok(())
}

/// On the whole machine.
fn available_bytes() -> Option<u64> {
    let report = std::fs::read_to_string("/proc/meminfo").ok()?;
    let figure = report
        .lines()
        .find_map(|line| line.strip_prefix("MemAvailable:")?.strip_suffix("kB"))?;
    Some(figure.trim().parse::<u64>().ok()? << 10)
}
