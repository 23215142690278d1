//! Warns if the system would kill the server once it is full.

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
