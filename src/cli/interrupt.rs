//! Lets a long command finish its report after Ctrl-C.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

/// Becomes true at SIGINT or SIGTERM.
pub fn interruption() -> Result<Arc<AtomicBool>> {
    let (runtime, flag) = (
        tokio::runtime::Builder::new_current_thread()
            .enable_io()
            .build()?,
        Arc::new(AtomicBool::new(false)),
    );
    let (mut interrupt, mut terminate) = runtime.block_on(async {
        anyhow::Ok((
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        ))
    })?;
    let raised = flag.clone();
    std::thread::spawn(move || {
        runtime.block_on(async {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        });
        raised.store(true, SeqCst);
    });
    Ok(flag)
}
