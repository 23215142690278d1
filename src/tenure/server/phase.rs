//! Where a server is in its life.

use serde::{Deserialize, Serialize};
use tokio::sync::watch;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Its snapshot may be loading. Clients wait in the system's backlog.
    Starting,
    Serving,
    /// Its snapshot may be being saved.
    Stopping,
}

/// The upgrades that this process has been through.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Upgrades {
    /// With those after which the old binary had to go on.
    pub count: u64,
    /// Why that was so, if it was for the last.
    pub failure: Option<String>,
}

/// The phase, for those who want to wait for the next.
pub struct Life(watch::Sender<Phase>);

impl Default for Life {
    fn default() -> Self {
        Self(watch::Sender::new(Phase::Starting))
    }
}

impl Life {
    pub fn phase(&self) -> Phase {
        *self.0.borrow()
    }

    pub fn enter(&self, phase: Phase) {
        self.0.send_replace(phase);
    }

    /// Waits while the server is starting.
    pub async fn phase_after_start(&self) -> Phase {
        let mut phases = self.0.subscribe();
        let started = phases.wait_for(|&phase| phase != Phase::Starting).await;
        started.map_or(Phase::Stopping, |phase| *phase)
    }
}
