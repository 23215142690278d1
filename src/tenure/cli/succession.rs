//! The side of an upgrade that is about the process: its signal, its path and its name. `control/upgrade` has the steps.

use std::ffi::CString;
use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::prctl;
use tokio::signal::unix::Signal;

use super::signalling::{Asker, UPGRADE};
use crate::control::upgrade::{Candidate, Estate, Handover};
use crate::control::{Server, on_own_thread};
use crate::server::Upgrades;
use crate::system::exec::{Descriptor, launch_path};

/// For the admin listener to send its answer before the process changes binaries.
const ANSWER_TIME: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Succession {
    /// Of the binary. `None` for a server that cannot be upgraded.
    path: Option<PathBuf>,
    /// What the last binary has left, until this one serves.
    pub handover: Option<Handover>,
}

impl Succession {
    /// Call while the process has one thread.
    pub fn find() -> Result<Self> {
        let handover = Handover::receive()?;
        if let Some(handover) = &handover {
            let _ = prctl::set_name(&CString::new(&*handover.name)?);
        }
        let path = handover.as_ref().map(|handover| handover.path.clone());
        Ok(Self {
            path: path.or(launch_path().ok()),
            handover,
        })
    }

    /// Call once the server serves.
    pub async fn finish_takeover(&mut self, server: &Server) {
        let Some(Handover {
            estate,
            upgrades,
            asker,
            ..
        }) = self.handover.take()
        else {
            return;
        };
        let connections = server.resume_connections(estate.connections);
        let failure = upgrades.failure.map(|reason| {
            format!("the new binary could not start, so the old one goes on: {reason}")
        });
        match &failure {
            Some(reason) => tracing::error!(reason, connections, "upgrade failed"),
            None => tracing::info!(connections, "upgraded"),
        }
        if let Some(socket) = asker {
            let errand = &UPGRADE;
            Asker { socket, errand }.tell(failure).await;
        }
    }

    /// Returns once an upgrade has been asked for, and the new binary has passed its check.
    pub async fn await_candidate(&self, signal: &mut Signal, server: &Server) -> Candidate {
        loop {
            let api_askers = tokio::select! {
                _ = signal.recv() => Vec::new(),
                askers = server.shared.errands.upgrade_asked() => askers,
            };
            let control = server.control.clone();
            let path = self.path.clone();
            let prepare = move || {
                control
                    .lock()
                    .prepare_upgrade(&path.context("this server cannot be upgraded")?)
            };
            let prepared = on_own_thread("upgrade", prepare)
                .await
                .map_err(|error| format!("{error:#}"));
            for asker in api_askers {
                let _ = asker.send(prepared.as_ref().map(drop).map_err(String::clone));
            }
            match prepared {
                Ok(candidate) => {
                    tokio::time::sleep(ANSWER_TIME).await;
                    return candidate;
                }
                Err(reason) => {
                    tracing::error!(reason, "upgrade refused");
                    if let Some(asker) = Asker::find(&UPGRADE) {
                        asker.tell(Some(reason)).await;
                    }
                }
            }
        }
    }

    /// Returns only if neither binary can be executed.
    pub fn pass_on(
        &self,
        candidate: &Candidate,
        estate: Estate,
        admin: Option<Descriptor>,
        upgrades_before: u64,
    ) -> anyhow::Error {
        let handover = Handover {
            path: self.path.clone().unwrap_or_default(),
            name: prctl::get_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into(),
            upgrades: Upgrades {
                count: upgrades_before + 1,
                failure: None,
            },
            old_binary: File::open("/proc/self/exe").ok().map(Descriptor::of),
            admin,
            // Now, since one who comes when the new binary runs is asking for another upgrade.
            asker: Asker::find(&UPGRADE).map(|asker| asker.socket),
            estate,
        };
        let Err(error) = handover.pass_to(&candidate.0);
        handover.go_back(error)
    }
}
