//! The open connections: counting them, listing them, and closing them from outside.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::door::Door;
use crate::cache::{Admission, Cache, Directory, Scope};
use crate::time::Now;

/// For a TLS handshake and a login.
const GREETING_TIME: Duration = Duration::from_secs(30);

pub struct Peer {
    pub id: u64,
    pub address: String,
    pub ip: Option<IpAddr>,
    pub door: Arc<Door>,
    pub opened: Now,
    pub active_second: AtomicU32,
    /// What its buffers take of the budget, and when they last moved, in Unix microseconds.
    pub held_bytes: AtomicUsize,
    pub progressed: AtomicU64,
    pub dying_bytes: AtomicUsize,
    /// 1 with unsent replies, and 2 with more requests behind them.
    pub backlog: AtomicU8,
    pub task: OnceLock<AbortHandle>,
}

impl Peer {
    #[inline]
    pub fn is_revoked(&self, admission: Option<Admission>, directory: &Directory) -> bool {
        !self.door.is_open() || admission.is_some_and(|admission| !directory.honours(admission))
    }

    pub fn close(&self) {
        self.task.get().inspect(|task| task.abort());
    }
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub open: u64,
    pub total: u64,
    pub rejected: u64,
    pub logins: u64,
    pub failed_logins: u64,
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

    /// One that has not yet shown that it belongs here.
    fn is_stranger(&self) -> bool {
        self.admission.is_none() || self.in_handshake
    }
}

#[derive(Default)]
struct Table {
    peers: HashMap<u64, Entry>,
    /// The strangers' ids, which rise with time, by listener.
    strangers: HashMap<Arc<str>, BTreeSet<u64>>,
    displaced: usize,
    by_scope: HashMap<Scope, Counts>,
    all: Counts,
}

impl Table {
    fn forget_stranger(&mut self, peer: &Peer) {
        let Some(ids) = self.strangers.get_mut(&peer.door.label) else {
            return;
        };
        ids.remove(&peer.id);
        if ids.is_empty() {
            self.strangers.remove(&peer.door.label);
        }
    }

    fn forget_if_known(&mut self, peer: &Peer) {
        if self
            .peers
            .get(&peer.id)
            .is_some_and(|entry| !entry.is_stranger())
        {
            self.forget_stranger(peer);
        }
    }

    /// Takes the place of the oldest stranger at the listener that has most. The caller closes it.
    fn displace_stranger(&mut self) -> Option<Arc<Peer>> {
        let id = self
            .strangers
            .values()
            .max_by_key(|ids| ids.len())?
            .first()?;
        let entry = self.peers.get_mut(id)?;
        entry.displaced = true;
        let peer = entry.peer.clone();
        self.displaced += 1;
        self.forget_stranger(&peer);
        Some(peer)
    }
}

#[derive(Default)]
pub struct Peers(Mutex<Table>);

impl Peers {
    /// `None` if the server has `limit` connections already, and no stranger among them.
    /// `scope` is whose statistics then count the refusal.
    pub fn admit(
        &self,
        limit: usize,
        scope: Scope,
        make: impl FnOnce(u64) -> Peer,
    ) -> Option<Arc<Peer>> {
        let mut table = self.0.lock();
        let mut displaced = None;
        if table.peers.len() - table.displaced >= limit {
            table.all.rejected += 1;
            displaced = table.displace_stranger();
            if displaced.is_none() {
                table.by_scope.entry(scope).or_default().rejected += 1;
                return None;
            }
        }
        table.all.total += 1;
        table.all.open += 1;
        let peer = Arc::new(make(table.all.total));
        let in_handshake = peer.door.trust.is_some();
        table.peers.insert(
            peer.id,
            Entry {
                peer: peer.clone(),
                admission: None,
                in_handshake,
                displaced: false,
            },
        );
        table
            .strangers
            .entry(peer.door.label.clone())
            .or_default()
            .insert(peer.id);
        drop(table);
        displaced.inspect(|stranger| stranger.close());
        Some(peer)
    }

    /// Call once TLS, if there is any, has been set up.
    pub fn note_handshake(&self, peer: &Peer) {
        let table = &mut *self.0.lock();
        if let Some(entry) = table.peers.get_mut(&peer.id) {
            entry.in_handshake = false;
        }
        table.forget_if_known(peer);
    }

    /// Counts a connection toward a scope, unless that has `limit` already.
    pub fn enter(&self, peer: &Peer, admission: Admission, limit: Option<usize>) -> bool {
        let table = &mut *self.0.lock();
        let Some(entry) = table.peers.get_mut(&peer.id) else {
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
            if let Some(left) = entry.scope().and_then(|left| table.by_scope.get_mut(&left)) {
                left.open -= 1;
            }
        }
        entry.admission = Some(admission);
        table.forget_if_known(peer);
        true
    }

    pub fn leave(&self, peer: &Peer) {
        let table = &mut *self.0.lock();
        let Some(entry) = table.peers.remove(&peer.id) else {
            return;
        };
        table.all.open -= 1;
        table.displaced -= usize::from(entry.displaced);
        table.forget_stranger(peer);
        if let Some(counts) = entry
            .scope()
            .and_then(|scope| table.by_scope.get_mut(&scope))
        {
            counts.open -= 1;
        }
    }

    pub fn count_login(&self, scope: Option<Scope>, granted: bool) {
        let table = &mut *self.0.lock();
        for counts in scope
            .map(|scope| table.by_scope.entry(scope).or_default())
            .into_iter()
            .chain([&mut table.all])
        {
            *(if granted {
                &mut counts.logins
            } else {
                &mut counts.failed_logins
            }) += 1;
        }
    }

    /// Of one scope, or of the whole server.
    pub fn counts(&self, scope: Option<Scope>) -> Counts {
        let table = self.0.lock();
        scope.map_or(table.all, |scope| {
            table.by_scope.get(&scope).copied().unwrap_or_default()
        })
    }

    /// None of them can leave while `visit` runs.
    pub fn with_all(&self, visit: impl FnOnce(&mut dyn Iterator<Item = &Peer>)) {
        visit(&mut self.0.lock().peers.values().map(|entry| &*entry.peer));
    }

    pub fn select(&self, wanted: impl Fn(&Peer, Option<Scope>) -> bool) -> Vec<Arc<Peer>> {
        self.select_entries(|entry| wanted(&entry.peer, entry.scope()))
    }

    fn select_entries(&self, mut wanted: impl FnMut(&Entry) -> bool) -> Vec<Arc<Peer>> {
        let table = self.0.lock();
        table
            .peers
            .values()
            .filter(|entry| wanted(entry))
            .map(|entry| entry.peer.clone())
            .collect()
    }

    /// Closes those whose tenant, login or listener has gone, and those that take too long to say who they are.
    pub fn close_unwelcome(&self, cache: &Cache, now: Now) {
        let mut directory = None;
        let unwelcome = self.select_entries(|entry| {
            // Taken under the table's lock, so that no admission in the table is newer than it.
            let directory = directory.get_or_insert_with(|| cache.directory());
            let is_late = entry.is_stranger() && now.since(entry.peer.opened) > GREETING_TIME;
            is_late || entry.peer.is_revoked(entry.admission, directory)
        });
        unwelcome.iter().for_each(|peer| peer.close());
        let directory = cache.directory();
        self.0
            .lock()
            .by_scope
            .retain(|&scope, counts| counts.open > 0 || directory.principal(scope).is_some());
    }
}
