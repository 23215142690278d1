//! A connection's ties to the server: who it is, who it may become, and what it may ask.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use super::peers::Peer;
use super::{Live, Shared, logging};
use crate::cache::{DEFAULT_TENANT, Scope};
use crate::config::{Secret, TenantConfig};
use crate::input::units::show_size;
use crate::protocol::{ConnectionInfo, Host, Login, ServerFacts};
use crate::time::Now;

/// After this many failures from one address for one user, each further attempt waits its turn.
const FREE_FAILURES: u32 = 5;
const FAILURE_INTERVAL: Duration = Duration::from_millis(500);
const THROTTLE_BUCKETS: usize = 1024;

/// Limits the rate of failed attempts. Each bucket holds the time at which its failures will have been paid off.
pub struct Throttle {
    buckets: Mutex<[Now; THROTTLE_BUCKETS]>,
    hasher: RandomState,
}

impl Default for Throttle {
    fn default() -> Self {
        Self { buckets: Mutex::new([Now::default(); THROTTLE_BUCKETS]), hasher: RandomState::new() }
    }
}

impl Throttle {
    /// Runs the attempt, or says how long to wait first. A right guess waits too, or the wait would give it away.
    pub fn attempt<T>(
        &self,
        who: impl std::hash::Hash,
        now: Now,
        attempt: impl FnOnce() -> Option<T>,
    ) -> Result<Option<T>, Duration> {
        let paid_off = &mut self.buckets.lock()[self.hasher.hash_one(who) as usize % THROTTLE_BUCKETS];
        let wait = paid_off.since(now).saturating_sub(FAILURE_INTERVAL * FREE_FAILURES);
        if !wait.is_zero() {
            return Err(wait);
        }
        let result = attempt();
        if result.is_none() {
            *paid_off = now.max(*paid_off).after(FAILURE_INTERVAL);
        }
        Ok(result)
    }
}

/// Dropping it takes the connection off the server's books.
pub struct Link {
    pub shared: Arc<Shared>,
    pub peer: Arc<Peer>,
    /// Whose listener it came in by, unless by the shared one.
    pub tenant: Option<String>,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.shared.peers.leave(&self.peer);
        self.shared.buffers.release(&self.peer);
    }
}

/// What a new connection starts as.
pub enum Welcome {
    As(Scope),
    MustLogIn,
    TenantFull,
}

impl Link {
    pub fn welcome(&self, live: &Live) -> Welcome {
        let name = self.tenant.as_deref().unwrap_or(DEFAULT_TENANT);
        let open = live.config.tenants.get(name).filter(|tenant| tenant.password.is_none());
        match open.filter(|_| self.tenant.is_some() || !live.config.require_login) {
            None => Welcome::MustLogIn,
            Some(tenant) => self.enter(live, name, tenant).map_or(Welcome::TenantFull, Welcome::As),
        }
    }

    fn enter(&self, live: &Live, name: &str, tenant: &TenantConfig) -> Option<Scope> {
        let scope = *live.scopes.get(name)?;
        self.shared.peers.enter(&self.peer, scope, tenant.max_connections).then_some(scope)
    }

    /// The tenants that can log in on this connection's listener.
    fn admits(&self, name: &str, tenant: &TenantConfig) -> bool {
        tenant.password.is_some() && self.tenant.as_ref().map_or(tenant.listen.is_empty(), |own| own == name)
    }

    fn user<'l>(&self, live: &'l Live, user: &[u8]) -> Option<(&'l String, &'l TenantConfig)> {
        live.config.tenants.get_key_value(str::from_utf8(user).ok()?).filter(|(name, tenant)| self.admits(name, tenant))
    }
}

impl Host for Link {
    fn has_logins(&self) -> bool {
        self.shared.live().config.tenants.iter().any(|(name, tenant)| self.admits(name, tenant))
    }

    fn has_user(&self, user: &[u8]) -> bool {
        self.user(&self.shared.live(), user).is_some()
    }

    fn login(&mut self, user: &[u8], password: &[u8]) -> Login {
        let (live, given) = (self.shared.live(), Secret::new(password));
        let known = self.user(&live, user);
        let check =
            || known.filter(|(_, tenant)| tenant.password.as_ref().is_some_and(|password| password.matches(&given)));
        let granted = match self.shared.throttle.attempt((self.peer.ip, user), self.shared.now(), check) {
            Ok(granted) => granted,
            Err(wait) => return Login::Wait(wait),
        };
        self.shared.peers.count_login(known.and_then(|(name, _)| live.scopes.get(name).copied()), granted.is_some());
        let Some((name, tenant)) = granted else {
            // An unknown name is not logged: it may be a password typed in the wrong place.
            known.inspect(|(name, _)| tracing::warn!(tenant = name, peer = self.peer.address, "login failed"));
            return Login::Refused;
        };
        self.enter(&live, name, tenant).map_or(Login::Full, Login::Granted)
    }

    fn allows_flush(&self) -> bool {
        self.shared.live().config.allow_flush
    }

    fn facts(&self, scope: Scope) -> ServerFacts {
        let (live, counts) = (self.shared.live(), self.shared.peers.counts(Some(scope)));
        ServerFacts {
            uptime_seconds: self.shared.now().since(self.shared.clock.started).as_secs(),
            threads: live.config.fixed.threads,
            max_connections: live.config.max_connections,
            connections: counts.open,
            total_connections: counts.total,
            rejected_connections: counts.rejected,
            logins: counts.logins,
            failed_logins: counts.failed_logins,
            tcp_port: self.peer.listener.rsplit(':').next().and_then(|port| port.parse().ok()).unwrap_or(0),
            verbosity: logging::verbosity(),
            tls: live.tls.is_some(),
            arbiter: live.config.arbiter.kind.name(),
        }
    }

    fn connections(&self, scope: Scope) -> Vec<ConnectionInfo> {
        let second = self.shared.now().second();
        let describe = |peer: Arc<Peer>| ConnectionInfo {
            id: peer.id,
            peer: peer.address.clone(),
            listener: peer.listener.replace(char::is_whitespace, "_"),
            idle_seconds: second.saturating_sub(peer.active_second.load(Relaxed).max(peer.opened.second())).into(),
        };
        self.shared.peers.select(|_, own| own == Some(scope)).into_iter().map(describe).collect()
    }

    fn set_verbosity(&self, level: u32) {
        logging::set_verbosity(level);
    }

    fn set_memory(&self, bytes: u64) -> Result<(), String> {
        let (cache, live) = (&self.shared.cache, self.shared.live());
        if cache.directory().members().any(|member| !member.spec.is_shared()) {
            return Err("the memory is also other tenants'; change the configuration and reload".into());
        }
        let reserved: u64 = live.config.tenants.values().map(|tenant| tenant.reserved).sum();
        let (least, most) = (reserved.max(*cache.memory_range().start()), *cache.memory_range().end());
        if !(least..=most).contains(&bytes) {
            return Err(format!("without a restart, memory can be from {} to {}", show_size(least), show_size(most)));
        }
        tracing::info!(bytes, peer = self.peer.address, "memory changed by cache_memlimit");
        cache.set_memory(bytes);
        self.shared.wake_cleaners.wake();
        Ok(())
    }
}
