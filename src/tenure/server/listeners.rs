//! The set of sockets that accept clients. It can change while serving, in two steps.
//!
//! [`Listeners::bind`] does all that can fail, and disturbs no socket that is in use.
//! [`Listeners::adopt`] then puts the result in force.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{Context, Error, Result};
use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::accept::{self, accept_forever};
use super::handed::{HandedConnection, HandedListener};
use super::listener_policy::ListenerPolicy;
use super::shared::Shared;
use super::socket::{Bound, Role};
use super::tls::{Credentials, handshake_for};
use super::worker::Mailbox;
use crate::config::{Address, Config, Endpoint};
use crate::system::exec::Descriptor;

/// By this a socket is known again in the next configuration.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    /// As it is configured.
    address: Address,
    /// Only for port 0, since several tenants may each ask for that.
    tenant: Option<String>,
}

impl Key {
    fn new(address: &Address, tenant: Option<&str>) -> Self {
        let is_any_port = address.port() == Some(0);
        let tenant = if is_any_port { tenant } else { None };
        Self {
            address: address.clone(),
            tenant: tenant.map(String::from),
        }
    }
}

/// The sockets that a configuration needs, bound but not yet in their new roles.
pub struct Wanted(Vec<WantedSocket>);

struct WantedSocket {
    key: Key,
    bound: Arc<Bound>,
    role: Role,
}

impl Wanted {
    /// Each address with its tenant, or `None` for the shared listener.
    pub fn describe(&self) -> Vec<(String, Option<String>)> {
        let describe = |WantedSocket { bound, role, .. }: &WantedSocket| {
            (
                bound.address.to_string(),
                role.listener_policy.tenant.clone(),
            )
        };
        self.0.iter().map(describe).collect()
    }

    pub fn listener_policies(&self) -> Vec<Arc<ListenerPolicy>> {
        let listener_policy = |socket: &WantedSocket| socket.role.listener_policy.clone();
        self.0.iter().map(listener_policy).collect()
    }
}

struct Listener {
    bound: Arc<Bound>,
    /// `None` until it accepts.
    task: Option<AbortHandle>,
}

impl Listener {
    fn stop(self) {
        self.bound.close();
        if let Some(task) = self.task {
            task.abort();
        }
    }
}

pub struct Listeners {
    /// Runs the tasks that accept.
    runtime: Handle,
    /// `None` until the first sockets are adopted. They are bound before there is a cache.
    shared: Option<Arc<Shared>>,
    /// Empty until the server is ready. Until then clients wait in the kernel's backlog.
    workers: Arc<[Arc<Mailbox>]>,
    sockets: HashMap<Key, Listener>,
    /// What the last binary has left. It is used in place of binding, until the server is ready.
    inherited: Vec<HandedListener>,
}

impl Listeners {
    pub fn new(runtime: Handle, inherited: Vec<HandedListener>) -> Self {
        Self {
            runtime,
            shared: None,
            workers: Arc::new([]),
            sockets: HashMap::new(),
            inherited,
        }
    }

    /// Also returns the tenants that have an address which cannot be bound, each with the reason.
    pub fn bind(
        &self,
        config: &Config,
        tls: Option<&Credentials>,
    ) -> Result<(Wanted, Vec<(String, Error)>)> {
        let mut wanted = Vec::new();
        let mut unbound = Vec::new();
        for endpoint in &config.listen {
            wanted.push(self.want(config, endpoint, None, tls)?);
        }
        for (name, tenant) in &config.tenants {
            for endpoint in &tenant.listen {
                match self.want(config, endpoint, Some(name), tls) {
                    Ok(socket) => wanted.push(socket),
                    Err(error) => unbound.push((name.clone(), error)),
                }
            }
        }
        Ok((Wanted(wanted), unbound))
    }

    /// Those that clash with a new address. They are on their way out, since no configuration has
    /// two that clash. One that got its port by chance may be meant to stay.
    fn in_the_way_of(&self, address: &Address) -> Vec<&Bound> {
        let sockets = self.sockets.iter();
        let clashing = sockets.filter(|(key, _)| key.address.clashes_with(address));
        clashing.map(|(_, listener)| &*listener.bound).collect()
    }

    /// Binds one address, unless it is bound already.
    fn want(
        &self,
        config: &Config,
        endpoint: &Endpoint,
        tenant: Option<&str>,
        tls: Option<&Credentials>,
    ) -> Result<WantedSocket> {
        let address = &endpoint.address;
        let key = Key::new(address, tenant);
        let is_same = |handed: &&HandedListener| {
            handed.address == address.to_string() && handed.tenant == key.tenant
        };
        let bound = match (self.sockets.get(&key), self.inherited.iter().find(is_same)) {
            (Some(listener), _) => listener.bound.clone(),
            (None, Some(handed)) => Bound::inherit(handed.socket.copy()?, address)?.into(),
            (None, None) => Bound::bind(address, &config.fixed, &self.in_the_way_of(address))
                .with_context(|| format!("{}: cannot listen on {address}", setting_of(tenant)))?
                .into(),
        };
        let tls = handshake_for(endpoint.security, tls);
        let listener_policy = ListenerPolicy {
            id: bound.id,
            label: bound.label.clone(),
            tenant: tenant.map(String::from),
            trust: tls.map(|tls| tls.trust),
            protocol: endpoint.protocol.unwrap_or(config.clients.protocol),
            is_closed: AtomicBool::new(false),
        };
        let role = Role {
            listener_policy: Arc::new(listener_policy),
            tls: tls.map(|tls| tls.config.clone()),
        };
        Ok(WantedSocket { key, bound, role })
    }

    /// Closes every other socket, and each listener policy whose terms have changed.
    pub fn adopt(&mut self, wanted: Wanted, shared: &Arc<Shared>) {
        let mut unwanted = std::mem::take(&mut self.sockets);
        for WantedSocket { key, bound, role } in wanted.0 {
            bound.take_role(role);
            let task = unwanted.remove(&key).and_then(|listener| listener.task);
            self.sockets.insert(key, Listener { bound, task });
        }
        for listener in unwanted.into_values() {
            listener.stop();
        }
        self.shared = Some(shared.clone());
        self.start_accepting();
    }

    /// Starts to accept connections, for these workers.
    pub fn open(&mut self, workers: Vec<Arc<Mailbox>>) {
        self.workers = workers.into();
        self.inherited.clear();
        self.sockets
            .values()
            .for_each(|listener| listener.bound.claim_file());
        self.start_accepting();
    }

    /// Call once it is open. Returns how many go on.
    pub fn resume(&self, shared: &Arc<Shared>, connections: Vec<HandedConnection>) -> usize {
        let by_label: HashMap<&str, &Bound> = self
            .sockets
            .values()
            .map(|Listener { bound, .. }| (&*bound.label, &**bound))
            .collect();
        let resume = |handed: HandedConnection| {
            accept::resume(
                shared,
                by_label.get(handed.listener.as_str())?,
                &self.workers,
                handed,
            )
        };
        connections.into_iter().filter_map(resume).count()
    }

    /// The sockets, for the next binary.
    pub fn copies(&self) -> Result<Vec<HandedListener>> {
        let copy = |(key, listener): (&Key, &Listener)| {
            Ok(HandedListener {
                socket: Descriptor::of(listener.bound.socket.try_clone()?),
                address: key.address.to_string(),
                tenant: key.tenant.clone(),
            })
        };
        self.sockets.iter().map(copy).collect()
    }

    /// Stops accepting, and closes nothing. New clients wait in the system's backlog for the next binary.
    pub fn let_go(&mut self) {
        self.workers = Arc::new([]);
        for listener in self.sockets.values_mut() {
            listener.bound.disown_file();
            if let Some(task) = listener.task.take() {
                task.abort();
            }
        }
    }

    pub fn close(&mut self) {
        self.workers = Arc::new([]);
        for (_, listener) in self.sockets.drain() {
            listener.stop();
        }
    }

    fn start_accepting(&mut self) {
        let Some(shared) = &self.shared else { return };
        if self.workers.is_empty() {
            return;
        }
        for Listener { bound, task } in self.sockets.values_mut() {
            if task.is_some() {
                continue;
            }
            let tenant = bound
                .role()
                .and_then(|role| role.listener_policy.tenant.clone());
            tracing::info!(address = %bound.address, tenant, "listening");
            let accepting = accept_forever(shared.clone(), bound.clone(), self.workers.clone());
            *task = Some(self.runtime.spawn(accepting).abort_handle());
        }
    }
}

/// The key of the configuration that has a listener's address.
fn setting_of(tenant: Option<&str>) -> String {
    match tenant {
        Some(tenant) => format!("tenants.{tenant}.listen"),
        None => "listen".into(),
    }
}
