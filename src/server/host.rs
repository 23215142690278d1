//! What the protocols ask of the server, for one connection: logins, statistics, and the two
//! settings that a client can change.

use std::sync::Arc;
use std::time::Duration;

use super::link::Link;
use super::logging;
use super::peer::Peer;
use super::shared::Live;
use super::throttle::Prospect;
use crate::cache::Scope;
use crate::config::{Secret, TenantConfig};
use crate::input::units::show_size;
use crate::protocol::{ConnectionInfo, Host, Login, ServerFacts};

/// A login that meets a change of its tenant halfway is tried again after this.
const CHANGE_RETRY: Duration = Duration::from_millis(1);

/// A tenant that can log in on a connection's listener.
#[derive(Clone, Copy)]
struct User<'l> {
    name: &'l str,
    tenant: &'l TenantConfig,
}

impl User<'_> {
    fn has_password(&self, given: &Secret) -> bool {
        let password = self.tenant.password.as_ref();
        password.is_some_and(|password| password.matches(given))
    }
}

impl Link {
    /// A tenant with listeners of its own logs in only there, and no other tenant does.
    fn can_log_in_here(&self, name: &str, tenant: &TenantConfig) -> bool {
        let is_its_listener = match &self.peer.door.tenant {
            Some(owner) => owner == name,
            None => tenant.listen.is_empty(),
        };
        tenant.password.is_some() && is_its_listener
    }

    fn find_user<'l>(&self, live: &'l Live, name: &[u8]) -> Option<User<'l>> {
        let name = str::from_utf8(name).ok()?;
        let (name, tenant) = live.config.tenants.get_key_value(name)?;
        self.can_log_in_here(name, tenant)
            .then_some(User { name, tenant })
    }
}

impl Host for Link {
    fn has_logins(&self) -> bool {
        let live = self.shared.live();
        let mut tenants = live.config.tenants.iter();
        tenants.any(|(name, tenant)| self.can_log_in_here(name, tenant))
    }

    fn has_user(&self, user: &[u8]) -> bool {
        self.find_user(&self.shared.live(), user).is_some()
    }

    fn login(&mut self, user: &[u8], password: &[u8]) -> Login {
        let shared = &self.shared;
        let live = shared.live();
        let given = Secret::new(password);
        let known = self.find_user(&live, user);

        // A change reaches the cache a moment before `live`, which may then have an old password.
        let admission = known.and_then(|known| live.admissions.get(known.name));
        if admission.is_some_and(|&admission| !shared.cache.directory().honours(admission)) {
            return Login::Wait(CHANGE_RETRY);
        }

        let guesser = (self.peer.ip, user);
        let prospect = match known {
            Some(_) => Prospect::Possible,
            None => Prospect::Hopeless,
        };
        let check = || known.filter(|known| known.has_password(&given));
        let scope = admission.map(|admission| admission.scope);
        match shared
            .logins
            .attempt(guesser, prospect, shared.now(), check)
        {
            Err(wait) => Login::Wait(wait),
            Ok(None) => {
                shared.peers.count_failed_login(scope);
                // An unknown name is not logged: it may be a password typed in the wrong place.
                if let Some(User { name, .. }) = known {
                    tracing::warn!(tenant = name, peer = self.peer.address, "login failed");
                }
                Login::Refused
            }
            Ok(Some(User { name, tenant })) => {
                shared.peers.count_login(scope);
                match self.enter(&live, name, tenant) {
                    Some(scope) => Login::Granted(scope),
                    None => Login::Full,
                }
            }
        }
    }

    fn allows_flush(&self) -> bool {
        self.shared.live().config.clients.allow_flush
    }

    fn clock_correction_seconds(&self) -> i64 {
        self.shared.clock.correction_seconds()
    }

    fn facts(&self, scope: Scope) -> ServerFacts {
        let live = self.shared.live();
        let counts = self.shared.peers.counts(Some(scope));
        ServerFacts {
            uptime_seconds: self.shared.now().since(self.shared.clock.started).as_secs(),
            threads: live.config.fixed.threads,
            max_connections: live.config.max_connections,
            connections: counts.open,
            total_connections: counts.total,
            rejected_connections: counts.rejected,
            logins: counts.logins,
            failed_logins: counts.failed_logins,
            tcp_port: self.peer.door.port().unwrap_or(0),
            verbosity: logging::verbosity(),
            tls: live.config.tls.is_some(),
            arbiter: live.config.arbiter.kind.name(),
        }
    }

    fn connections(&self, scope: Scope) -> Vec<ConnectionInfo> {
        let now = self.shared.now();
        let describe = |peer: Arc<Peer>| ConnectionInfo {
            id: peer.id,
            peer: peer.address.clone(),
            listener: peer.door.label.replace(char::is_whitespace, "_"),
            idle_seconds: peer.idle_seconds(now).into(),
        };
        let peers = self.shared.peers.in_scope(scope);
        peers.into_iter().map(describe).collect()
    }

    /// For `verbosity`. The protocol has checked that the connection is in the shared scope.
    fn set_verbosity(&self, level: u32) {
        logging::set_verbosity(level);
    }

    /// For `cache_memlimit`. The protocol has checked that the connection is in the shared scope.
    fn set_memory(&self, bytes: u64) -> Result<(), String> {
        let cache = &self.shared.cache;
        let live = self.shared.live();
        let directory = cache.directory();
        if directory.members().any(|member| !member.spec.is_shared()) {
            return Err(
                "the memory is also other tenants'; change the configuration and reload".into(),
            );
        }
        let tenants = live.config.tenants.values();
        let reserved: u64 = tenants.map(|tenant| tenant.reserved).sum();
        let least = reserved.max(*cache.memory_range().start());
        let most = *cache.memory_range().end();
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
