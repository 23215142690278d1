//! What the process's heap needs and no safe crate offers.

/// Returns freed heap to the system, after a burst of large requests.
pub fn trim_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `malloc_trim` is thread-safe and releases only memory that is free.
    unsafe {
        libc::malloc_trim(0);
    }
}
