//! The control plane: starts and stops a server, and changes it while it runs.

mod apply;
mod draft;
mod history;
mod lifecycle;
mod lineup;
mod permit;
mod recording;
mod refusal;
mod threads;
mod trials;

pub use apply::Control;
pub use draft::{Blueprint, Draft};
pub use history::{Figures, History, Sample};
pub use lifecycle::{ControlPlane, Server};
pub use permit::Permit;
pub use recording::{Recording, record};
pub use refusal::Refused;
pub use threads::on_own_thread;
pub use trials::{Switch, TrialRequest, TrialStatus, Trials};
