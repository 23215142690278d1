//! The open connections: counting them, listing them, and closing them from outside.
//!
//! A *stranger* is a connection that has yet to finish its TLS handshake, or a login that it
//! needs. Anyone can open those, so they have only a short time, and when the server is full they
//! give way to new connections.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tenure_engine::cache::audience::Departure;
use tenure_engine::cache::{Admission, Cache, Scope};
use tenure_engine::time::Now;

use super::listener_policy::new_socket_id;
use super::peer::{Activity, Peer};

/// How long a connection may stay a stranger.
const GREETING_TIME: Duration = Duration::from_secs(30);

/// Of connections, for `stats` and the metrics.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub open: u64,
    pub total: u64,
    pub rejected: u64,
    pub logins: u64,
    pub failed_logins: u64,
    /// Those that were closed for being idle.
    pub idle_kicks: u64,
}

struct Entry {
    peer: Arc<Peer>,
    admission: Option<Admission>,
    in_handshake: bool,
    /// It has been told to close, and its place is another's already.
    displaced: bool,
}

impl Entry {
    fn scope(&self) -> Option<Scope> {
        self.admission.map(|admission| admission.scope)
    }

    fn is_stranger(&self) -> bool {
        self.admission.is_none() || self.in_handshake
    }
}

#[derive(Default)]
struct Table {
    /// By id.
    entries: HashMap<u64, Entry>,
    /// The strangers' ids, which rise with time, by listener. No set is empty.
    strangers: HashMap<Arc<str>, BTreeSet<u64>>,
    /// How many of the entries are displaced.
    displaced: usize,
    by_scope: HashMap<Scope, Counts>,
    all: Counts,
}

impl Table {
    fn places_taken(&self) -> usize {
        self.entries.len() - self.displaced
    }

    fn add_stranger(&mut self, peer: &Arc<Peer>) {
        let entry = Entry {
            peer: peer.clone(),
            admission: None,
            in_handshake: peer.listener_policy.trust.is_some(),
            displaced: false,
        };
        self.entries.insert(peer.id, entry);
        let ids = self
            .strangers
            .entry(peer.listener_policy.label.clone())
            .or_default();
        ids.insert(peer.id);
    }

    fn unlist_stranger(&mut self, peer: &Peer) {
        let Some(ids) = self.strangers.get_mut(&peer.listener_policy.label) else {
            return;
        };
        ids.remove(&peer.id);
        if ids.is_empty() {
            self.strangers.remove(&peer.listener_policy.label);
        }
    }

    fn unlist_if_no_stranger(&mut self, peer: &Peer) {
        if let Some(entry) = self.entries.get(&peer.id)
            && !entry.is_stranger()
        {
            self.unlist_stranger(peer);
        }
    }

    /// Frees the place of the oldest stranger at the listener that has most, so that a flood at one
    /// listener spares the others. The caller closes it.
    fn displace_stranger(&mut self) -> Option<Arc<Peer>> {
        let most_crowded = self.strangers.values().max_by_key(|ids| ids.len())?;
        let oldest = most_crowded.first()?;
        let entry = self.entries.get_mut(oldest)?;
        entry.displaced = true;
        let peer = entry.peer.clone();
        self.displaced += 1;
        self.unlist_stranger(&peer);
        Some(peer)
    }

    /// Counts something for the whole server, and for a scope if there is one.
    fn count(&mut self, scope: Option<Scope>, add: impl Fn(&mut Counts)) {
        if let Some(scope) = scope {
            add(self.by_scope.entry(scope).or_default());
        }
        add(&mut self.all);
    }
}

#[derive(Default)]
pub struct Peers(Mutex<Table>);

impl Peers {
    /// Adds a new connection, which `make` builds from its id.
    ///
    /// `None` if the server has `limit` connections already, and no stranger among them. `scope` is
    /// whose statistics then count the refusal.
    pub fn admit(
        &self,
        limit: usize,
        scope: Scope,
        make: impl FnOnce(u64) -> Peer,
    ) -> Option<Arc<Peer>> {
        let mut table = self.0.lock();
        let mut displaced = None;
        if table.places_taken() >= limit {
            // One of the two is turned away: a stranger, or the new one.
            table.all.rejected += 1;
            displaced = table.displace_stranger();
            if displaced.is_none() {
                table.by_scope.entry(scope).or_default().rejected += 1;
                return None;
            }
        }
        table.all.total += 1;
        table.all.open += 1;
        let peer = Arc::new(make(new_socket_id()));
        table.add_stranger(&peer);
        drop(table);
        if let Some(stranger) = displaced {
            stranger.close();
        }
        Some(peer)
    }

    /// Call once TLS, if there is any, has been set up.
    pub fn note_handshake(&self, peer: &Peer) {
        let table = &mut *self.0.lock();
        if let Some(entry) = table.entries.get_mut(&peer.id) {
            entry.in_handshake = false;
        }
        table.unlist_if_no_stranger(peer);
    }

    /// Counts a connection toward its admission's scope, and no longer toward an earlier one.
    /// Returns false if the scope has `limit` connections already.
    pub fn enter(&self, peer: &Peer, admission: Admission, limit: Option<usize>) -> bool {
        let table = &mut *self.0.lock();
        let Some(entry) = table.entries.get_mut(&peer.id) else {
            return true;
        };
        if entry.scope() != Some(admission.scope) {
            let counts = table.by_scope.entry(admission.scope).or_default();
            if limit.is_some_and(|limit| counts.open >= limit as u64) {
                counts.rejected += 1;
                table.all.rejected += 1;
                return false;
            }
            counts.open += 1;
            counts.total += 1;
            if let Some(earlier) = entry.scope()
                && let Some(counts) = table.by_scope.get_mut(&earlier)
            {
                counts.open -= 1;
            }
        }
        entry.admission = Some(admission);
        table.unlist_if_no_stranger(peer);
        true
    }

    pub fn leave(&self, peer: &Peer) {
        let table = &mut *self.0.lock();
        let Some(entry) = table.entries.remove(&peer.id) else {
            return;
        };
        table.all.open -= 1;
        if entry.displaced {
            table.displaced -= 1;
        }
        table.unlist_stranger(peer);
        if let Some(scope) = entry.scope()
            && let Some(counts) = table.by_scope.get_mut(&scope)
        {
            counts.open -= 1;
        }
    }

    pub fn count_login(&self, scope: Option<Scope>) {
        self.0.lock().count(scope, |counts| counts.logins += 1);
    }

    /// `scope` is `None` for an unknown user.
    pub fn count_failed_login(&self, scope: Option<Scope>) {
        let mut table = self.0.lock();
        table.count(scope, |counts| counts.failed_logins += 1);
    }

    /// Of one scope, or of the whole server.
    pub fn counts(&self, scope: Option<Scope>) -> Counts {
        let table = self.0.lock();
        match scope {
            Some(scope) => table.by_scope.get(&scope).copied().unwrap_or_default(),
            None => table.all,
        }
    }

    /// None of them can leave while `visit` runs.
    pub fn with_all(&self, visit: impl FnOnce(&mut dyn Iterator<Item = &Peer>)) {
        let table = self.0.lock();
        visit(&mut table.entries.values().map(|entry| &*entry.peer));
    }

    pub fn in_scope(&self, scope: Scope) -> Vec<Arc<Peer>> {
        let table = self.0.lock();
        table
            .entries
            .values()
            .filter(|entry| entry.scope() == Some(scope))
            .map(|entry| entry.peer.clone())
            .collect()
    }

    /// Closes those whose tenant, login or listener has gone, and strangers whose time is up.
    pub fn close_unwelcome(&self, cache: &Cache, now: Now) {
        for peer in self.unwelcome(cache, now) {
            peer.close();
        }
        self.forget_lapsed_scopes(cache);
    }

    /// Closes those that have waited this long for a request.
    pub fn close_idle(&self, timeout: Duration, now: Now) {
        let mut table = self.0.lock();
        let is_idle = |entry: &&Entry| {
            let idle = Duration::from_secs(entry.peer.idle_seconds(now).into());
            idle > timeout && entry.peer.activity() == Activity::Idle
        };
        let entries = table.entries.values().filter(is_idle);
        let idle: Vec<_> = entries
            .map(|entry| (entry.peer.clone(), entry.scope()))
            .collect();
        for (_, scope) in &idle {
            table.count(*scope, |counts| counts.idle_kicks += 1);
        }
        drop(table);
        for (peer, _) in idle {
            *peer.departure.lock() = Departure::IdleTimeout;
            peer.close();
        }
    }

    fn unwelcome(&self, cache: &Cache, now: Now) -> Vec<Arc<Peer>> {
        let table = self.0.lock();
        // Taken under the table's lock, so that no admission in the table is newer than it.
        let directory = cache.directory();
        let mut unwelcome = Vec::new();
        for entry in table.entries.values() {
            let is_late = entry.is_stranger() && now.since(entry.peer.opened) > GREETING_TIME;
            if is_late || entry.peer.is_revoked(entry.admission, &directory) {
                unwelcome.push(entry.peer.clone());
            }
        }
        unwelcome
    }

    fn forget_lapsed_scopes(&self, cache: &Cache) {
        let directory = cache.directory();
        let mut table = self.0.lock();
        table
            .by_scope
            .retain(|&scope, counts| counts.open > 0 || directory.principal(scope).is_some());
    }
}
