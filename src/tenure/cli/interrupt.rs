//! Lets a long command finish its report after Ctrl-C.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

/// Returns a flag that a thread of its own sets, once, at the first SIGINT or SIGTERM. From this
/// call on, neither signal ends the process.
pub fn interruption() -> Result<Arc<AtomicBool>> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()?;
    // The handlers are installed here, not on the thread, so that they are in place on return.
    let mut interrupt = runtime.block_on(async { signal(SignalKind::interrupt()) })?;
    let mut terminate = runtime.block_on(async { signal(SignalKind::terminate()) })?;

    let flag = Arc::new(AtomicBool::new(false));
    let thread_flag = flag.clone();
    std::thread::spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
        });
        // Pairs with the loads by which a command polls the flag. It publishes no other data.
        thread_flag.store(true, SeqCst);
    });
    Ok(flag)
}
