//! What the protocols ask of the server, for one connection: logins, statistics, and the little
//! that a client can change.

use std::sync::LazyLock;
use std::task::Poll;
use std::time::Duration;

use tenure_engine::cache::{Scope, Tenant};

use super::link::Link;
use super::shared::Live;
use super::throttle::Prospect;
use super::{logging, reports};
use crate::config::{Secret, TenantConfig};
use crate::input::units::show_size;
use crate::protocol::{Host, Login, Power, Report, Rows};

/// A login that meets a change of its tenant halfway is tried again after this.
const CHANGE_RETRY: Duration = Duration::from_millis(1);

static HOST_NAME: LazyLock<String> = LazyLock::new(|| {
    let name = nix::unistd::gethostname().unwrap_or_default();
    name.to_string_lossy().into()
});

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
        let is_its_listener = match &self.peer.listener_policy.tenant {
            Some(owner) => owner == name,
            None => !tenant.has_own_listener(),
        };
        tenant.password.is_some() && is_its_listener
    }

    fn find_user<'l>(&self, live: &'l Live, name: &[u8]) -> Option<User<'l>> {
        let name = str::from_utf8(name).ok()?;
        let tenants = &live.config.tenants;
        // Cyrus SASL adds the host to a bare name, so password files for memcached have it too.
        let with_host = || tenants.get_key_value(&format!("{name}@{}", *HOST_NAME));
        let (name, tenant) = tenants.get_key_value(name).or_else(with_host)?;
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

        let full_name = known.map_or(user, |known| known.name.as_bytes());
        let guesser = (self.peer.from.map(|from| from.ip()), full_name);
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

    fn allows(&self, power: Power) -> bool {
        let clients = &self.shared.live().config.clients;
        match power {
            Power::Flush => clients.allow_flush,
            Power::Listing => clients.allow_listing,
            Power::Watch => clients.allow_watch,
            Power::Shutdown => clients.allow_shutdown,
        }
    }

    fn clock_correction_seconds(&self) -> i64 {
        self.shared.clock.correction_seconds()
    }

    fn detail_delimiter(&self) -> u8 {
        self.shared.live().config.clients.detail_delimiter
    }

    fn report(&self, report: Report, scope: Scope) -> Rows {
        match report {
            Report::General => reports::general(&self.shared, scope),
            Report::Settings => reports::settings(&self.shared, &self.peer, scope),
            Report::Cleaner => reports::cleaner(&self.shared),
            Report::Connections => reports::connections(&self.shared, &self.peer, scope),
        }
    }

    fn note_flush(&self, principal: &Tenant, delay_seconds: u32) {
        let shared = &self.shared;
        shared
            .audit
            .note_client_flush(&self.peer, principal, delay_seconds, shared.now());
    }

    fn shut_down(&self) {
        tracing::info!(peer = self.peer.address, "a client has sent shutdown");
        self.shared.errands.ask_to_stop();
    }

    fn refresh_certificates(&mut self) -> Poll<Result<(), String>> {
        if self.shared.live().config.tls.is_none() {
            return Poll::Ready(Err("TLS is not on".into()));
        }
        let errands = &self.shared.errands;
        let awaited = self.refresh.get_or_insert_with(|| errands.ask_to_refresh());
        let Some(succeeded) = errands.outcome_of(*awaited) else {
            return Poll::Pending;
        };
        self.refresh = None;
        // The cause names the server's files, so it is only in the log.
        let failure = "the certificates were not refreshed; the log says why";
        Poll::Ready(if succeeded {
            Ok(())
        } else {
            Err(failure.into())
        })
    }

    /// For `verbosity`. The protocol has checked that the connection is in the shared scope.
    fn set_verbosity(&self, level: u32) {
        logging::set_verbosity(level);
    }

    fn logs_requests(&self) -> bool {
        logging::shows_requests()
    }

    fn log_request(&self, request: &str) {
        tracing::debug!(connection = self.peer.id, request, "request");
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
