//! Starts threads, and reports it if the machine has no more to give.

use std::thread::JoinHandle;

use anyhow::Result;
use tokio::sync::oneshot;

use super::refusal::Refused;

pub fn spawn(name: String, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let spawned = std::thread::Builder::new().name(name).spawn(work);
    spawned.map_err(|error| Refused::Unavailable(format!("cannot start a thread: {error}")).into())
}

/// For work that takes locks or time. tokio's own pool would end the process at the limit on
/// threads.
pub async fn on_own_thread<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, outcome) = oneshot::channel();
    spawn(name.into(), move || {
        // The caller may have stopped waiting.
        let _ = sender.send(work());
    })?;
    outcome.await?
}
