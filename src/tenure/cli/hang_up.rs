//! A reload by SIGHUP that gets an answer, for `tenure reload --pid`. It needs no admin listener and
//! no token, so a service manager can use it.
//!
//! Whoever wants the answer listens on a socket that is named after the server's process, and then
//! sends the signal. Before each such reload, the server looks whether anybody listens there.

use std::io::{self, ErrorKind};
use std::os::unix::net;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::timeout;

use crate::system::socket_owner::is_root_or_self;

/// The answer if all went well. Any other is the reason why not.
const RELOADED: &str = "reloaded";
/// For the server to take up the signal, which it does once it has started.
const SERVERS_PATIENCE: Duration = Duration::from_secs(120);
/// For the asker to take its answer.
const ASKERS_PATIENCE: Duration = Duration::from_secs(1);
const BACKLOG: i32 = 16;

/// A name that starts with a zero has no file.
fn address(server: u32) -> io::Result<SockAddr> {
    SockAddr::unix(format!("\0tenure-reload-{server}"))
}

fn new_socket() -> io::Result<Socket> {
    Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)
}

/// Returns once that process has reloaded, or has said why not.
pub fn reload(server: u32) -> Result<()> {
    let socket = new_socket()?;
    match socket.bind(&address(server)?) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            bail!("another command is waiting for process {server} to reload")
        }
        bound => bound?,
    }
    socket.listen(BACKLOG)?;
    kill(Pid::from_raw(server as i32), Signal::SIGHUP)
        .with_context(|| format!("cannot signal process {server}"))?;

    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let answer = runtime.block_on(await_answer(socket, server))?;
    ensure!(
        !answer.is_empty(),
        "the server stopped before it had reloaded"
    );
    ensure!(answer == RELOADED, "{answer}");
    Ok(())
}

async fn await_answer(socket: Socket, server: u32) -> Result<String> {
    let listener = UnixListener::from_std(socket.into())?;
    let accept = async {
        loop {
            let (stream, _) = listener.accept().await?;
            // Anybody can connect.
            if stream.peer_cred()?.pid() == Some(server as i32) {
                return io::Result::Ok(stream);
            }
        }
    };
    let accepted = timeout(SERVERS_PATIENCE, accept).await;
    let mut stream = accepted.with_context(|| format!("process {server} does not answer"))??;
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await?;
    Ok(answer)
}

/// Somebody who waits to hear how a reload has ended.
pub struct Asker(UnixStream);

impl Asker {
    /// Call before the reload, so that the asker hears of none that has read an older file.
    pub fn find() -> Option<Self> {
        let socket = new_socket().ok()?;
        socket.connect(&address(std::process::id()).ok()?).ok()?;
        let stream = UnixStream::from_std(net::UnixStream::from(socket)).ok()?;
        // Anybody can listen, and a refusal may quote the file.
        is_root_or_self(stream.peer_cred().ok()?.uid()).then_some(Self(stream))
    }

    pub async fn tell(mut self, outcome: &Result<()>) {
        let answer = match outcome {
            Ok(()) => RELOADED.into(),
            Err(error) => format!("{error:#}"),
        };
        let _ = timeout(ASKERS_PATIENCE, self.0.write_all(answer.as_bytes())).await;
    }
}
