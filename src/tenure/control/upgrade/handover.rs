//! What one binary leaves to the next, and the change from one to the other.

use std::convert::Infallible;
use std::ffi::{CString, OsString};
use std::fs::File;
use std::io::{self, BufReader, Seek, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal};
use serde::{Deserialize, Serialize};

use crate::server::{HandedConnection, HandedListener, Upgrades};
use crate::system::exec::{Descriptor, file_in_memory};

/// Of the JSON of a [`Handover`]. A binary takes over from any whose version is no higher than its own.
pub(super) const VERSION: u32 = 1;
/// Has the number of the descriptor of that JSON.
const VARIABLE: &str = "TENURE_HANDOVER";
/// Those that the server handles, and that would end a process which has not got that far.
const SIGNALS: [Signal; 5] = [
    Signal::SIGTERM,
    Signal::SIGINT,
    Signal::SIGHUP,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
];

/// What a server leaves once it has stopped.
#[derive(Serialize, Deserialize)]
pub struct Estate {
    pub listeners: Vec<HandedListener>,
    pub connections: Vec<HandedConnection>,
    /// As in a state folder.
    pub changes: Descriptor,
    /// `None` if it is in the state folder.
    pub snapshot: Option<Descriptor>,
}

#[derive(Serialize, Deserialize)]
pub struct Handover {
    /// Where the next upgrade is to find its binary.
    pub path: PathBuf,
    /// The process's, which the system would take from the descriptor.
    pub name: String,
    pub upgrades: Upgrades,
    /// `None` once that has been gone back to.
    pub old_binary: Option<Descriptor>,
    pub admin: Option<Descriptor>,
    /// The connection to a command that waits for the outcome.
    pub asker: Option<Descriptor>,
    pub estate: Estate,
}

/// Copies of what a start needs of a [`Handover`]. That stays whole, in case the start fails.
#[derive(Default)]
pub struct Inheritance {
    pub listeners: Vec<HandedListener>,
    pub changes: Option<File>,
    pub snapshot: Option<File>,
    pub upgrades: Upgrades,
}

pub(super) fn from_its_start(descriptor: &Descriptor) -> io::Result<File> {
    let mut file: File = descriptor.copy()?;
    file.rewind()?;
    Ok(file)
}

impl Handover {
    /// `None` unless this binary has been executed by an upgrade. Call while the process has one thread.
    pub fn receive() -> Result<Option<Self>> {
        let Ok(text) = std::env::var(VARIABLE) else {
            return Ok(None);
        };
        let read = || {
            let file = from_its_start(&Descriptor::inherit(text.parse()?)?)?;
            anyhow::Ok(serde_json::from_reader(BufReader::new(file))?)
        };
        read()
            .map(Some)
            .with_context(|| format!("{VARIABLE} is set, and has no handover"))
    }

    pub fn inheritance(&self) -> io::Result<Inheritance> {
        let copy = |handed: &HandedListener| {
            Ok(HandedListener {
                socket: Descriptor::of(handed.socket.copy::<File>()?),
                address: handed.address.clone(),
                tenant: handed.tenant.clone(),
            })
        };
        Ok(Inheritance {
            listeners: self
                .estate
                .listeners
                .iter()
                .map(copy)
                .collect::<io::Result<_>>()?,
            changes: Some(from_its_start(&self.estate.changes)?),
            snapshot: self
                .estate
                .snapshot
                .as_ref()
                .map(from_its_start)
                .transpose()?,
            upgrades: self.upgrades.clone(),
        })
    }

    /// Executes `binary` with this process's arguments. Returns only if that fails.
    pub fn pass_to(&self, binary: &File) -> Result<Infallible> {
        let mut file = file_in_memory()?;
        file.write_all(&serde_json::to_vec(self)?)?;
        let json = Descriptor::of(file);
        let mut variables = vec![OsString::from(format!("{VARIABLE}={}", json.bequeath()?))];
        for (name, value) in std::env::vars_os().filter(|(name, _)| name != VARIABLE) {
            variables.push([name, "=".into(), value].into_iter().collect());
        }
        hold_signals()?;
        Ok(nix::unistd::fexecve(
            binary,
            &c_strings(std::env::args_os())?,
            &c_strings(variables)?,
        )?)
    }

    /// Executes the old binary, since the new one has failed with `error`. Returns only if that cannot be done.
    pub fn go_back(mut self, error: anyhow::Error) -> anyhow::Error {
        let Some(old_binary) = self.old_binary.take() else {
            return error;
        };
        self.upgrades.failure = Some(format!("{error:#}"));
        let Err(second) = self.pass_to(&old_binary.open());
        error.context(format!("nor can the old binary go on: {second:#}"))
    }
}

fn c_strings(texts: impl IntoIterator<Item = OsString>) -> Result<Vec<CString>> {
    texts
        .into_iter()
        .map(|text| Ok(CString::new(text.into_vec())?))
        .collect()
}

/// For the calling thread, and so for the next binary, until that has its handlers and releases them.
pub fn hold_signals() -> nix::Result<()> {
    SigSet::from_iter(SIGNALS).thread_block()
}

pub fn release_signals() -> nix::Result<()> {
    SigSet::from_iter(SIGNALS).thread_unblock()
}
