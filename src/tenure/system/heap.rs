//! Keeps glibc's allocator from holding on to freed memory. With any other, this does nothing.

/// Requests seldom allocate, so this many workers can share a lock on the heap.
const WORKERS_PER_ARENA: usize = 8;

/// Call before any thread is started.
///
/// glibc would give each thread an *arena* of its own, and `malloc_trim` leaves the free end of
/// every arena but the first. Each would then keep as much as its largest request ever took.
pub fn share_heap_among(workers: usize) {
    let arenas = workers.div_ceil(WORKERS_PER_ARENA);
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `mallopt` takes the allocator's lock, and only sets a limit.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, arenas as libc::c_int);
    }
}

/// Returns freed heap to the system, after a burst of large requests.
pub fn trim_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `malloc_trim` is thread-safe and releases only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
