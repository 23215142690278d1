//! A connection's ties to the server: which tenants it may reach, and its share of the buffers.

use std::sync::Arc;

use tenure_engine::cache::audience::Happening;
use tenure_engine::cache::{Admission, Bookmark, DEFAULT_TENANT, Directory, Scope, Value};
use tenure_engine::time::Now;

use super::buffers::{RETRY, Standing, ValueCopy};
use super::peer::{Activity, Peer};
use super::shared::{Live, Shared};
use crate::config::TenantConfig;
use crate::protocol::Terms;

/// A line's buffer doubles as it grows, and must leave room for other connections.
const BUFFER_BYTES_PER_LINE_BYTE: usize = 32;
/// However small `buffer_memory` is, a read of many keys may be this long.
const LEAST_READ_LINE_BYTES: usize = 1 << 20;

/// Dropping it takes the connection out of the table of peers and the budget of buffers.
pub struct Link {
    pub shared: Arc<Shared>,
    pub peer: Arc<Peer>,
    /// `None` until it has logged in, if it must. The table of peers has a copy, for other threads.
    admission: Option<Admission>,
    /// The number of the refresh of the certificates that it waits for.
    pub(super) refresh: Option<u64>,
}

impl Drop for Link {
    fn drop(&mut self) {
        let departure = *self.peer.departure.lock();
        self.tell_watchers(Happening::Disconnected(self.peer.from, departure));
        self.shared.peers.leave(&self.peer);
        self.shared.buffers.release(&self.peer);
    }
}

/// What a new connection starts as.
#[derive(Clone, Copy)]
pub enum Welcome {
    As(Scope),
    MustLogIn,
    TenantFull,
}

impl Link {
    /// `peer` must be in the table of peers.
    pub fn new(shared: Arc<Shared>, peer: Arc<Peer>) -> Self {
        Self {
            shared,
            peer,
            admission: None,
            refresh: None,
        }
    }

    /// Lets a new connection in to its listener's tenant, if that needs no login.
    pub fn welcome(&mut self, live: &Live) -> Welcome {
        let listener_policy = self.peer.listener_policy.clone();
        let name = listener_policy.tenant.as_deref().unwrap_or(DEFAULT_TENANT);
        let Some(tenant) = live.config.tenants.get(name) else {
            return Welcome::MustLogIn;
        };
        if tenant.needs_login {
            return Welcome::MustLogIn;
        }
        match self.enter(live, name, tenant) {
            Some(scope) => Welcome::As(scope),
            None => Welcome::TenantFull,
        }
    }

    pub fn terms(&self) -> Terms {
        let config = &self.shared.live().config;
        let share_of_buffers = config.fixed.buffer_memory as usize / BUFFER_BYTES_PER_LINE_BYTE;
        Terms {
            connection: self.peer.id,
            protocol: self.peer.listener_policy.protocol,
            requests_per_turn: config.clients.requests_per_turn.unwrap_or(usize::MAX),
            max_read_line_bytes: share_of_buffers.max(LEAST_READ_LINE_BYTES),
        }
    }

    /// Makes the connection this tenant's. `None` if the tenant has all that it may.
    pub fn enter(&mut self, live: &Live, name: &str, tenant: &TenantConfig) -> Option<Scope> {
        let admission = *live.admissions.get(name)?;
        let peers = &self.shared.peers;
        if !peers.enter(&self.peer, admission, tenant.max_connections) {
            return None;
        }
        self.admission = Some(admission);
        let clients = &live.config.clients;
        let audiences = &self.shared.cache.audiences;
        if clients.counts_detail && audiences.find(admission.scope).is_none() {
            let detail = &audiences.find_or_add(admission.scope).detail;
            detail.set_delimiter(Some(clients.detail_delimiter));
        }
        self.tell_watchers(Happening::Connected(self.peer.from));
        Some(admission.scope)
    }

    fn tell_watchers(&self, happening: Happening) {
        if let Some(admission) = self.admission
            && let Some(audience) = self.shared.cache.audiences.listening_to(admission.scope)
        {
            audience.tell(happening, b"", self.peer.id, self.shared.now());
        }
    }

    /// Ask in each batch. A change waits for the batches that are under way, so none outlasts it.
    #[inline]
    pub fn is_revoked(&self, directory: &Directory) -> bool {
        self.peer.is_revoked(self.admission, directory)
    }

    /// Records what the connection's buffers take. If that is too much, some are closed.
    #[inline]
    pub fn hold_buffers(&self, bytes: usize, now: Now) {
        let Shared { buffers, peers, .. } = &*self.shared;
        buffers.hold(&self.peer, bytes, peers, now);
    }

    /// Waits until the connection's buffers may grow to `bytes`. It holds them from then on.
    /// A line grows step by step, since its length is not known.
    pub async fn reserve_buffers(&self, bytes: usize, standing: Standing, is_line: bool) {
        let Shared { buffers, peers, .. } = &*self.shared;
        let more_bytes = bytes.saturating_sub(self.peer.held_bytes());
        let ticket = buffers.queue.join(more_bytes, standing);
        while !buffers.admit(&ticket, peers, self.shared.now()) {
            // The wait is not the client's fault. But lines hold room while they wait for more, and
            // would keep each other waiting for good.
            if !is_line {
                self.peer.note_activity(Activity::Working);
            }
            // The log may have to shrink for a loan.
            self.shared.wake_cleaners.wake();
            tokio::time::sleep(RETRY).await;
        }
        self.peer.note_progress(self.shared.now());
        buffers.set(&self.peer, bytes, self.shared.now());
        self.peer.note_activity(Activity::Receiving);
    }

    /// `None` if there is no room for a copy of the value yet, or if it has gone.
    pub fn copy_of(
        &self,
        bookmark: &Bookmark,
        value: Option<Value>,
        now: Now,
    ) -> Option<Arc<ValueCopy>> {
        let copy = self
            .shared
            .buffers
            .copy_of(bookmark, value, &self.shared.peers, now);
        if copy.is_none() {
            self.shared.wake_cleaners.wake();
        }
        copy
    }
}
