//! `tenure serve`: the server's life from flags to signals.

use std::net::SocketAddr;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::resource::Resource;
use tokio::runtime::Handle;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::oneshot;

use super::daemon::{self, PidFile};
use super::environment::Environment;
use super::flags::{Flags, Translation};
use super::output::say;
use super::signalling::{Asker, RELOAD};
use super::succession::Succession;
use crate::admin;
use crate::control::upgrade::{self, Handover};
use crate::control::{Blueprint, Server, on_own_thread};
use crate::input::units::show_size;
use crate::server::logging;
use crate::system::memory_lock;

/// Once the server has stopped, work that still blocks may delay the exit by this long.
const RUNTIME_SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);
/// After `refresh_certs`, the next one waits this long, since each holds up other changes.
const REFRESH_PAUSE: Duration = Duration::from_millis(100);
/// For the runtime to pass on a signal that has been caught.
const SIGNAL_DELIVERY_TIME: Duration = Duration::from_millis(2);
const LICENSES: &str = concat!(
    "Tenure is under the MIT licence or the Apache licence 2.0, as you choose.\n\n",
    include_str!("../../../LICENSE-MIT")
);

pub fn run(flags: Flags) -> Result<ExitCode> {
    if flags.version {
        say(version_text(&flags));
        return Ok(ExitCode::SUCCESS);
    }
    if flags.license {
        say(LICENSES);
        return Ok(ExitCode::SUCCESS);
    }
    let mut succession = Succession::find()?;
    let ended = start(&flags, &mut succession);
    match succession.handover {
        Some(unused) => ended.map_err(|error| unused.go_back(error)),
        None => ended,
    }
}

fn start(flags: &Flags, succession: &mut Succession) -> Result<ExitCode> {
    let is_upgrade = succession.handover.is_some();
    let Translation {
        document,
        ignored,
        lowered,
    } = flags.translate(Environment::read()?)?;
    let user = daemon::future_user(flags.user.as_deref())?;
    let blueprint = Blueprint::read(document)?;
    let config = &blueprint.config;
    ensure!(
        !flags.wants_tls() || config.tls.is_some(),
        "-Z needs -o ssl_chain_cert=FILE,ssl_key=FILE"
    );
    if flags.daemon && !daemon::is_detached() {
        return daemon::detach();
    }
    if !is_upgrade {
        daemon::take_parents_name();
    }

    logging::start(config.fixed.json_logs);
    // The first `-v` only keeps the log of a server in the background.
    if flags.verbose > 1 {
        logging::set_verbosity(flags.verbose.into());
    }
    if !ignored.is_empty() {
        tracing::warn!(
            flags = ignored.join(" "),
            "ignoring flags that have no effect here, such as those that tune memcached's slabs"
        );
    }

    for flag in lowered {
        tracing::warn!(
            flag,
            "using the most that there can be, in place of what was asked for"
        );
    }

    // These come before the change of user, since they may need root's rights.
    allow_connections(config.max_connections)?;
    if config.fixed.lock_memory {
        memory_lock::raise_limit();
    }
    if flags.enable_coredumps {
        daemon::raise_limit(Resource::RLIMIT_CORE)?;
    }
    let mut pid_file = flags.pidfile.as_deref().and_then(if is_upgrade {
        PidFile::inherit
    } else {
        PidFile::open
    });
    if let Some(user) = &user {
        daemon::become_user(user)?;
    }
    // As in memcached, the server goes on without.
    if config.fixed.lock_memory
        && let Err(error) = memory_lock::lock_all()
    {
        tracing::warn!(%error, "cannot lock the memory; that takes `ulimit -l unlimited`");
    }

    serve(blueprint, pid_file.as_mut(), succession, |server, _| {
        if is_upgrade {
            return Ok(());
        }
        if let Some(path) = std::env::var_os("MEMCACHED_PORT_FILENAME") {
            write_port_file(server, path.as_ref())?;
        }
        if flags.daemon {
            let keep_log = flags.verbose > 0;
            daemon::report_ready(keep_log)?;
        }
        Ok(())
    })?;
    Ok(ExitCode::SUCCESS)
}

/// Tells a script that has asked for a free port which one it got, in memcached's words. The file
/// appears whole, since the script waits for it to exist.
fn write_port_file(server: &Server, path: &Path) -> Result<()> {
    let mut text = String::new();
    for listener_policy in &server.shared.live().listener_policies {
        let is_shared_tcp =
            listener_policy.tenant.is_none() && listener_policy.label.starts_with("tcp:");
        if let Some(port) = listener_policy.port().filter(|_| is_shared_tcp) {
            let is_ipv6 = listener_policy.label.contains('[');
            let family = if is_ipv6 { "INET6" } else { "INET" };
            text += &format!("TCP {family}: {port}\n");
        }
    }
    let draft = path.with_added_extension("lck");
    std::fs::write(&draft, text)
        .and_then(|()| std::fs::rename(&draft, path))
        .with_context(|| format!("MEMCACHED_PORT_FILENAME: cannot write {}", path.display()))
}

fn version_text(flags: &Flags) -> String {
    let own = concat!("tenure ", env!("CARGO_PKG_VERSION"));
    if flags.as_memcached {
        format!("memcached {} ({own})", crate::protocol::VERSION)
    } else {
        own.into()
    }
}

/// Each connection takes a file descriptor. Too few of those is only a warning.
fn allow_connections(max_connections: usize) -> Result<()> {
    let files = daemon::raise_limit(Resource::RLIMIT_NOFILE)?;
    if files < max_connections as u64 {
        tracing::warn!(
            files,
            max_connections,
            "the limit on open files is below max_connections"
        );
    }
    Ok(())
}

/// Serves until a signal or a client stops it. `ready` is called once clients can connect, with the
/// admin listener's address.
pub fn serve(
    blueprint: Blueprint,
    pid_file: Option<&mut PidFile>,
    succession: &mut Succession,
    ready: impl FnOnce(&Server, Option<SocketAddr>) -> Result<()>,
) -> Result<()> {
    abort_on_panic();
    logging::start(blueprint.config.fixed.json_logs);
    logging::set_level(blueprint.config.log_level);
    crate::system::heap::share_heap_among(blueprint.config.fixed.threads);
    // This runtime accepts connections, and handles signals and the admin API. The workers that
    // serve clients have threads of their own.
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let served = runtime.block_on(serve_until_signal(blueprint, pid_file, succession, ready));
    runtime.shutdown_timeout(RUNTIME_SHUTDOWN_TIMEOUT);
    served
}

/// A thread that has panicked may have left the cache's memory in any state. Ending the process is
/// safer than serving wrong values.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

async fn serve_until_signal(
    blueprint: Blueprint,
    pid_file: Option<&mut PidFile>,
    succession: &mut Succession,
    ready: impl FnOnce(&Server, Option<SocketAddr>) -> Result<()>,
) -> Result<()> {
    // Handlers come first, so that a signal during the start waits instead of killing the process.
    let mut stop_signals = StopSignals::new()?;
    let mut upgrade_signal = signal(SignalKind::user_defined2())?;
    let hang_up = signal(SignalKind::hangup())?;
    // Past a limit on file size, a write should fail as on a full disk, not kill the process.
    let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;

    upgrade::release_signals()?;

    let handover = succession.handover.as_ref();
    let inheritance = handover
        .map(Handover::inheritance)
        .transpose()?
        .unwrap_or_default();
    let inherited_admin = handover.and_then(|handover| handover.admin.as_ref());
    let admin = admin::Listener::bind(blueprint.config.fixed.admin, inherited_admin).await?;
    let admin_socket = admin.as_ref().map(admin::Listener::copy).transpose()?;
    let admin_address = admin.as_ref().map(admin::Listener::address).transpose()?;
    let (give_plane, plane) = oneshot::channel();
    if let Some(admin) = admin {
        tokio::spawn(admin.serve(blueprint.admin_tls(), plane));
    }
    // Compiling policies and loading a snapshot take time, in which this runtime must go on
    // answering probes.
    let runtime = Handle::current();
    let start = move || {
        let mut server = Server::prepare(blueprint, inheritance, runtime)?;
        let _ = give_plane.send(server.control_plane());
        server.serve().map(|()| server)
    };
    let server = on_own_thread("start", start).await?;

    if let Some(pid_file) = pid_file {
        pid_file.write();
    }
    announce_ready(&server, admin_address);
    succession.finish_takeover(&server).await;
    if let Err(error) = ready(&server, admin_address) {
        // The snapshot has been used up, so its items must be saved again.
        server.stop().await?;
        return Err(error);
    }

    let candidate = tokio::select! {
        () = stop_signals.recv() => None,
        () = server.shared.errands.stop_asked() => None,
        () = reload_at_each(hang_up, &server) => None,
        () = refresh_certificates_when_asked(&server) => None,
        candidate = succession.await_candidate(&mut upgrade_signal, &server) => Some(candidate),
    };
    let Some(candidate) = candidate else {
        tracing::info!("stopping");
        daemon::notify_systemd("STOPPING=1");
        return server.stop().await;
    };

    tracing::info!("handing over to the new binary");
    let upgrades_before = server.shared.upgrades.count;
    let estate = server.hand_on().await?;
    stop_signals.leave_to_next_binary().await?;
    Err(succession.pass_on(&candidate, estate, admin_socket, upgrades_before))
}

struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
    /// This is how a memcached with a memory file is told to save it and stop.
    save_and_stop: Signal,
}

impl StopSignals {
    fn new() -> Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            save_and_stop: signal(SignalKind::user_defined1())?,
        })
    }

    async fn recv(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
            _ = self.save_and_stop.recv() => {}
        }
    }

    /// One that has come during the handover is raised again, and stays pending.
    async fn leave_to_next_binary(&mut self) -> Result<()> {
        upgrade::hold_signals()?;
        if tokio::time::timeout(SIGNAL_DELIVERY_TIME, self.recv())
            .await
            .is_ok()
        {
            nix::sys::signal::raise(nix::sys::signal::SIGTERM)?;
        }
        Ok(())
    }
}

/// Tells the log, and systemd if that started the process.
fn announce_ready(server: &Server, admin_address: Option<SocketAddr>) {
    let version = env!("CARGO_PKG_VERSION");
    let memory = show_size(server.shared.cache.memory());
    let admin = admin_address.map(tracing::field::display);
    tracing::info!(version, memory, admin, "ready");
    daemon::notify_systemd("READY=1");
}

async fn reload_at_each(mut hang_up: Signal, server: &Server) {
    while hang_up.recv().await.is_some() {
        // Before the reload, so that the asker hears of none that has read an older file.
        let asker = Asker::find(&RELOAD);
        let control = server.control.clone();
        let forget_changes = false;
        // A reload reads files and compiles policies, which must not hold up this runtime.
        let reload = on_own_thread("reload", move || control.lock().reload(forget_changes));
        let failure = reload.await.err().map(|error| format!("{error:#}"));
        if let Some(reason) = &failure {
            tracing::error!(reason, "reload refused");
        }
        if let Some(asker) = asker {
            asker.tell(failure).await;
        }
    }
}

async fn refresh_certificates_when_asked(server: &Server) {
    loop {
        let control = server.control.clone();
        let refresh = async {
            let done =
                on_own_thread("refresh", move || control.lock().refresh_certificates()).await;
            if let Err(error) = &done {
                tracing::error!(reason = format!("{error:#}"), "refresh_certs refused");
            }
            done.is_ok()
        };
        server.shared.errands.serve_refresh(refresh).await;
        tokio::time::sleep(REFRESH_PAUSE).await;
    }
}
