//! A signal that gets an answer, for `tenure reload --pid` and `tenure upgrade --pid`. It needs no admin listener and
//! no token, so a service manager can use it.
//!
//! Whoever wants the answer listens on a socket that is named after the server's process, and then
//! sends the signal. The server looks whether anybody listens there.

use std::io::{self, ErrorKind};

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::Pid;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

use crate::system::exec::Descriptor;
use crate::system::socket_owner::is_root_or_self;

/// How often the asker looks whether the server is still there.
const LOOK_PERIOD: Duration = Duration::from_millis(500);
/// For the asker to take its answer.
const ASKERS_PATIENCE: Duration = Duration::from_secs(1);
const BACKLOG: i32 = 16;

/// What a signal asks for.
pub struct Errand {
    name: &'static str,
    signal: Signal,
    /// The answer if all went well. Any other is the reason why not.
    done: &'static str,
    /// For the answer. The server takes up a signal only once it has started.
    patience: Duration,
}

pub const RELOAD: Errand = Errand {
    name: "reload",
    signal: Signal::SIGHUP,
    done: "reloaded",
    patience: Duration::from_secs(120),
};

pub const UPGRADE: Errand = Errand {
    name: "upgrade",
    signal: Signal::SIGUSR2,
    done: "upgraded",
    patience: UPGRADE_PATIENCE,
};
/// Saving and loading the items takes time in proportion to the memory.
pub const UPGRADE_PATIENCE: Duration = Duration::from_secs(3600);

/// A name that starts with a zero has no file.
fn address(errand: &Errand, server: u32) -> io::Result<SockAddr> {
    SockAddr::unix(format!("\0tenure-{}-{server}", errand.name))
}

fn new_socket() -> io::Result<Socket> {
    Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)
}

/// Returns once that process has done it, or has said why not.
pub fn ask(errand: &Errand, server: u32) -> Result<()> {
    let socket = new_socket()?;
    match socket.bind(&address(errand, server)?) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            bail!(
                "another command is waiting for process {server} to {}",
                errand.name
            )
        }
        bound => bound?,
    }
    socket.listen(BACKLOG)?;
    kill(Pid::from_raw(server as i32), errand.signal)
        .with_context(|| format!("cannot signal process {server}"))?;

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let answer = runtime.block_on(await_answer(socket, server, errand.patience))?;
    ensure!(
        !answer.is_empty(),
        "the server stopped before it had {}",
        errand.done
    );
    ensure!(answer == errand.done, "{answer}");
    Ok(())
}

async fn await_answer(socket: Socket, server: u32, patience: Duration) -> Result<String> {
    let listener = UnixListener::from_std(socket.into())?;
    let began = Instant::now();
    let mut stream = loop {
        ensure!(
            began.elapsed() < patience,
            "process {server} does not answer"
        );
        match timeout(LOOK_PERIOD, listener.accept()).await {
            // Anybody can connect.
            Ok(Ok((stream, _))) if stream.peer_cred()?.pid() == Some(server as i32) => {
                break stream;
            }
            Ok(other) => drop(other?),
            Err(_) => kill(Pid::from_raw(server as i32), None)
                .with_context(|| format!("process {server} has ended"))?,
        }
    };
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await?;
    Ok(answer)
}

/// Somebody who waits to hear how an errand has ended.
pub struct Asker {
    pub socket: Descriptor,
    pub errand: &'static Errand,
}

impl Asker {
    pub fn find(errand: &'static Errand) -> Option<Self> {
        let socket = new_socket().ok()?;
        socket
            .connect(&address(errand, std::process::id()).ok()?)
            .ok()?;
        // Anybody can listen, and a refusal may quote the file.
        let listener = getsockopt(&socket, PeerCredentials).ok()?;
        is_root_or_self(listener.uid()).then(|| Self {
            socket: Descriptor::of(socket),
            errand,
        })
    }

    /// `failure` is the reason, if it was not done.
    pub async fn tell(self, failure: Option<String>) {
        let answer = failure.unwrap_or(self.errand.done.into());
        if let Ok(mut stream) = UnixStream::from_std(self.socket.open()) {
            let _ = timeout(ASKERS_PATIENCE, stream.write_all(answer.as_bytes())).await;
        }
    }
}
