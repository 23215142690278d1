//! `tenure serve`: the server's life from flags to signals.

use std::net::SocketAddr;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use sd_notify::NotifyState;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::daemon::{self, PidFile};
use super::flags::Flags;
use super::output::say;
use crate::admin;
use crate::control::{Blueprint, Server, on_own_thread};
use crate::server::logging;

pub fn run(flags: Flags) -> Result<ExitCode> {
    if flags.version {
        let own = concat!("tenure ", env!("CARGO_PKG_VERSION"));
        say(if flags.as_memcached {
            format!("memcached {} ({own})", crate::protocol::VERSION)
        } else {
            own.into()
        });
        return Ok(ExitCode::SUCCESS);
    }
    let (document, ignored) = flags.document()?;
    let blueprint = Blueprint::read(document)?;
    let config = &blueprint.config;
    ensure!(
        !flags.wants_tls() || config.tls.is_some(),
        "-Z needs -o ssl_chain_cert=FILE,ssl_key=FILE"
    );
    if flags.daemon && !daemon::is_detached() {
        return daemon::detach();
    }
    logging::start(config.fixed.json_logs);
    logging::set_verbosity(flags.verbose.saturating_sub(1).into());
    if !ignored.is_empty() {
        tracing::warn!(
            flags = ignored.join(" "),
            "ignoring flags that tune memcached's slabs and other internals"
        );
    }
    let files = daemon::raise_file_limit()?;
    if files < config.max_connections as u64 {
        tracing::warn!(
            files,
            max_connections = config.max_connections,
            "the limit on open files is below max_connections"
        );
    }
    let mut pid_file = flags.pidfile.as_deref().and_then(PidFile::open);
    flags.user.as_deref().map(daemon::become_user).transpose()?;
    let ready = |_: &Server, _| {
        if flags.daemon {
            daemon::report_ready(flags.verbose > 0)
        } else {
            Ok(())
        }
    };
    serve(blueprint, pid_file.as_mut(), ready).map(|()| ExitCode::SUCCESS)
}

/// Serves until SIGTERM or SIGINT. `ready` is given the admin listener's address.
pub fn serve(
    blueprint: Blueprint,
    pid_file: Option<&mut PidFile>,
    ready: impl FnOnce(&Server, Option<SocketAddr>) -> Result<()>,
) -> Result<()> {
    // A thread that has panicked may have left the log in any state, and a cache must not guess.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    crate::system::heap::share_heap_among(blueprint.config.fixed.threads);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let served = runtime.block_on(async {
        let (mut terminate, mut interrupt) = (
            signal(SignalKind::terminate())?,
            signal(SignalKind::interrupt())?,
        );
        let hang_up = signal(SignalKind::hangup())?;
        // Past a limit on file size, a write should fail as on a full disk, not kill the process.
        let _too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
        let mut server = Server::prepare(blueprint)?;
        let admin = admin::Listener::bind(server.shared.live().config.fixed.admin).await?;
        server.serve()?;
        let admin_address = admin.as_ref().map(admin::Listener::address).transpose()?;
        let admin = admin.map(|admin| tokio::spawn(admin.serve(server.control_plane())));
        let (version, memory) = (
            env!("CARGO_PKG_VERSION"),
            crate::input::units::show_size(server.shared.cache.memory()),
        );
        pid_file.into_iter().for_each(PidFile::write);
        tracing::info!(
            version,
            memory,
            admin = admin_address.map(tracing::field::display),
            "ready"
        );
        let _ = sd_notify::notify(&[NotifyState::Ready]);
        ready(&server, admin_address)?;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            () = reload_at_each(hang_up, &server) => {}
        }
        tracing::info!("stopping");
        let _ = sd_notify::notify(&[NotifyState::Stopping]);
        admin.inspect(tokio::task::JoinHandle::abort);
        server.stop()
    });
    runtime.shutdown_timeout(std::time::Duration::from_secs(1));
    served
}

async fn reload_at_each(mut hang_up: Signal, server: &Server) {
    while hang_up.recv().await.is_some() {
        let control = server.control.clone();
        if let Err(error) = on_own_thread("reload", move || control.lock().reload(false)).await {
            tracing::error!(reason = format!("{error:#}"), "reload refused");
        }
    }
}
