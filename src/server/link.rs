//! A connection's ties to the server: who it is, who it may become, and what it may ask.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::peers::Peer;
use super::{Live, Prospect, Shared, logging};
use crate::cache::{Admission, DEFAULT_TENANT, Directory, Scope};
use crate::config::{Secret, TenantConfig};
use crate::input::units::show_size;
use crate::protocol::{ConnectionInfo, Host, Login, ServerFacts};

/// A login that meets a change of its tenant halfway is tried again after this.
const CHANGE_RETRY: Duration = Duration::from_millis(1);

/// Dropping it takes the connection off the server's books.
pub struct Link {
    pub shared: Arc<Shared>,
    pub peer: Arc<Peer>,
    /// `None` until it has logged in, if it must.
    pub admission: Option<Admission>,
}

impl Drop for Link {
    fn drop(&mut self) {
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
    pub fn welcome(&mut self, live: &Live) -> Welcome {
        let door = self.peer.door.clone();
        let name = door.tenant.as_deref().unwrap_or(DEFAULT_TENANT);
        match live
            .config
            .tenants
            .get(name)
            .filter(|tenant| !tenant.needs_login)
        {
            None => Welcome::MustLogIn,
            Some(tenant) => self
                .enter(live, name, tenant)
                .map_or(Welcome::TenantFull, Welcome::As),
        }
    }

    /// Ask in each batch. A change waits for the batches that are under way, so none outlasts it.
    #[inline]
    pub fn is_revoked(&self, directory: &Directory) -> bool {
        self.peer.is_revoked(self.admission, directory)
    }

    fn enter(&mut self, live: &Live, name: &str, tenant: &TenantConfig) -> Option<Scope> {
        let admission = *live.admissions.get(name)?;
        self.shared
            .peers
            .enter(&self.peer, admission, tenant.max_connections)
            .then_some(())?;
        self.admission = Some(admission);
        Some(admission.scope)
    }

    /// The tenants that can log in on this connection's listener.
    fn admits(&self, name: &str, tenant: &TenantConfig) -> bool {
        tenant.password.is_some()
            && self
                .peer
                .door
                .tenant
                .as_ref()
                .map_or(tenant.listen.is_empty(), |own| own == name)
    }

    fn user<'l>(&self, live: &'l Live, user: &[u8]) -> Option<(&'l String, &'l TenantConfig)> {
        live.config
            .tenants
            .get_key_value(str::from_utf8(user).ok()?)
            .filter(|(name, tenant)| self.admits(name, tenant))
    }
}

impl Host for Link {
    fn has_logins(&self) -> bool {
        self.shared
            .live()
            .config
            .tenants
            .iter()
            .any(|(name, tenant)| self.admits(name, tenant))
    }

    fn has_user(&self, user: &[u8]) -> bool {
        self.user(&self.shared.live(), user).is_some()
    }

    fn login(&mut self, user: &[u8], password: &[u8]) -> Login {
        let (live, given) = (self.shared.live(), Secret::new(password));
        let known = self.user(&live, user);
        let check = || {
            known.filter(|(_, tenant)| {
                tenant
                    .password
                    .as_ref()
                    .is_some_and(|password| password.matches(&given))
            })
        };
        let admission = known.and_then(|(name, _)| live.admissions.get(name));
        if admission.is_some_and(|&admission| !self.shared.cache.directory().honours(admission)) {
            return Login::Wait(CHANGE_RETRY);
        }
        let prospect = if known.is_some() {
            Prospect::Possible
        } else {
            Prospect::Hopeless
        };
        let granted = match self.shared.logins.attempt(
            (self.peer.ip, user),
            prospect,
            self.shared.now(),
            check,
        ) {
            Ok(granted) => granted,
            Err(wait) => return Login::Wait(wait),
        };
        self.shared.peers.count_login(
            admission.map(|admission| admission.scope),
            granted.is_some(),
        );
        let Some((name, tenant)) = granted else {
            // An unknown name is not logged: it may be a password typed in the wrong place.
            known.inspect(|(name, _)| {
                tracing::warn!(tenant = name, peer = self.peer.address, "login failed")
            });
            return Login::Refused;
        };
        self.enter(&live, name, tenant)
            .map_or(Login::Full, Login::Granted)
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
            tcp_port: self
                .peer
                .door
                .label
                .rsplit(':')
                .next()
                .and_then(|port| port.parse().ok())
                .unwrap_or(0),
            verbosity: logging::verbosity(),
            tls: live.config.tls.is_some(),
            arbiter: live.config.arbiter.kind.name(),
        }
    }

    fn connections(&self, scope: Scope) -> Vec<ConnectionInfo> {
        let second = self.shared.now().second();
        let describe = |peer: Arc<Peer>| ConnectionInfo {
            id: peer.id,
            peer: peer.address.clone(),
            listener: peer.door.label.replace(char::is_whitespace, "_"),
            idle_seconds: second
                .saturating_sub(peer.active_second.load(Relaxed).max(peer.opened.second()))
                .into(),
        };
        self.shared
            .peers
            .select(|_, own| own == Some(scope))
            .into_iter()
            .map(describe)
            .collect()
    }

    fn set_verbosity(&self, level: u32) {
        logging::set_verbosity(level);
    }

    fn set_memory(&self, bytes: u64) -> Result<(), String> {
        let (cache, live) = (&self.shared.cache, self.shared.live());
        if cache
            .directory()
            .members()
            .any(|member| !member.spec.is_shared())
        {
            return Err(
                "the memory is also other tenants'; change the configuration and reload".into(),
            );
        }
        let reserved: u64 = live
            .config
            .tenants
            .values()
            .map(|tenant| tenant.reserved)
            .sum();
        let (least, most) = (
            reserved.max(*cache.memory_range().start()),
            *cache.memory_range().end(),
        );
        if !(least..=most).contains(&bytes) {
            return Err(format!(
                "without a restart, memory can be from {} to {}",
                show_size(least),
                show_size(most)
            ));
        }
        tracing::info!(
            bytes,
            peer = self.peer.address,
            "memory changed by cache_memlimit"
        );
        cache.set_memory(bytes);
        self.shared.wake_cleaners.wake();
        Ok(())
    }
}
