//! What others ask of the control plane: to stop the server, to read its certificates anew, or to upgrade.

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

#[derive(Default)]
pub struct Errands {
    stop: Notify,
    refresh: Notify,
    refreshes: Mutex<Refreshes>,
    upgrade: Notify,
    upgrade_askers: Mutex<Vec<UpgradeAsker>>,
}

/// To be told that an upgrade begins, or why not.
pub type UpgradeAsker = oneshot::Sender<Result<(), String>>;

/// Refreshes are numbered as they begin. One serves all who asked before that, so however many
/// ask, only one is ever waiting.
#[derive(Default)]
struct Refreshes {
    begun: u64,
    finished: u64,
    last_succeeded: bool,
}

impl Errands {
    pub(super) fn ask_to_stop(&self) {
        self.stop.notify_one();
    }

    pub async fn stop_asked(&self) {
        self.stop.notified().await;
    }

    pub fn ask_to_upgrade(&self, asker: UpgradeAsker) {
        self.upgrade_askers.lock().push(asker);
        self.upgrade.notify_one();
    }

    pub async fn upgrade_asked(&self) -> Vec<UpgradeAsker> {
        loop {
            self.upgrade.notified().await;
            let askers = std::mem::take(&mut *self.upgrade_askers.lock());
            if !askers.is_empty() {
                return askers;
            }
        }
    }

    /// Returns the number of the refresh to wait for.
    pub(super) fn ask_to_refresh(&self) -> u64 {
        let number = self.refreshes.lock().begun + 1;
        self.refresh.notify_one();
        number
    }

    /// Whether it has succeeded, once it has finished.
    pub(super) fn outcome_of(&self, number: u64) -> Option<bool> {
        let refreshes = self.refreshes.lock();
        (refreshes.finished >= number).then_some(refreshes.last_succeeded)
    }

    /// Waits until a refresh is asked for, and runs it. `refresh` says whether it has succeeded.
    pub async fn serve_refresh(&self, refresh: impl Future<Output = bool>) {
        self.refresh.notified().await;
        self.refreshes.lock().begun += 1;
        let succeeded = refresh.await;
        let mut refreshes = self.refreshes.lock();
        refreshes.finished = refreshes.begun;
        refreshes.last_succeeded = succeeded;
    }
}
