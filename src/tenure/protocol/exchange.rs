//! What a command has to work with, and the steps that are the same in both protocols.

use std::time::Duration;

use tenure_engine::cache::{Counter, Key, Member, Scope, Session};

use super::host::{Host, Login};
use super::output::Output;
use super::pause::{Flow, Pause};
use super::state::ConnectionState;

/// The longest value that a client may send before it has logged in, or in order to.
pub const MAX_LOGIN_BYTES: usize = 2048;
/// A short request can copy a long value or visit every tenant, so a batch stops after this much
/// effort even if its replies are short. Effort is counted as bytes written to the log.
const MOST_EFFORT_BYTES: usize = 1 << 20;
/// What a visit to one tenant counts as.
const EFFORT_BYTES_PER_TENANT: usize = 256;
/// A login that is newer than the session needs only a new batch, so its pause is short.
const NEW_SESSION_PAUSE: Duration = Duration::from_millis(1);

/// One connection, for the length of one batch. `'b` borrows the output's buffer, and `'p` is the
/// session's pin, which keeps the items that it has read in place.
pub struct Exchange<'a, 'b, 'p> {
    pub state: &'a mut ConnectionState,
    pub host: &'a mut dyn Host,
    pub session: &'a mut Session<'p>,
    pub out: &'a mut Output<'b, 'p>,
    pub meter: Meter<'p>,
}

/// What a batch has yet to charge for. See `meter`.
#[derive(Default)]
pub struct Meter<'p> {
    /// Whose that is. `None` until the first key.
    pub member: Option<&'p Member>,
    /// Counted only for a tenant with rate limits.
    pub requests: u64,
    /// The bytes of input that are done with.
    pub read: usize,
    /// How far the input and the output have been charged for.
    pub read_charged: usize,
    pub written_charged: usize,
}

#[derive(PartialEq, Eq)]
pub enum LoginOutcome {
    Granted,
    Refused,
    /// The tenant has all the connections that it may.
    Full,
}

impl<'p> Exchange<'_, '_, 'p> {
    /// Whether this batch has had its share of the worker thread.
    #[inline]
    pub fn must_yield(&self) -> bool {
        self.out.is_full() || self.session.effort_bytes >= MOST_EFFORT_BYTES
    }

    /// Call for a request that is about the server and not about a key.
    pub fn count_visit_to_all_tenants(&mut self) {
        self.session.effort_bytes += self.session.directory.count() * EFFORT_BYTES_PER_TENANT;
    }

    /// Finds the tenant that a key belongs to. `None` before a required login.
    #[inline]
    pub fn key<'k>(&self, bytes: &'k [u8]) -> Option<Key<'k, 'p>> {
        self.session.key(self.state.scope?, bytes)
    }

    /// For commands that are reached only after any required login.
    pub fn scope(&self) -> Result<Scope, Pause> {
        self.state.scope.ok_or(Pause::Close)
    }

    /// Flushes every tenant that the connection can reach: at the exptime `delay` if that is
    /// positive, or else now.
    pub fn flush(&mut self, delay: i64) -> Flow {
        let scope = self.scope()?;
        let session = &*self.session;
        let second = if delay > 0 { self.expiry(delay) } else { 0 };
        let principal = session.directory.principal(scope).ok_or(Pause::Close)?;
        session.flush_at(&principal.tenant, second);
        self.host
            .note_flush(&principal.tenant, second.saturating_sub(session.second));
        Ok(())
    }

    /// Counts something that is about the connection, and not about a key.
    pub fn count(&self, counter: Counter, amount: u64) {
        if let Some(scope) = self.state.scope
            && let Some(member) = self.session.directory.principal(scope)
        {
            self.session.count(&member.tenant, counter, amount);
        }
    }

    /// Call after a change to who hears of the connection's requests.
    pub fn find_audience(&mut self) {
        self.session
            .speak_for(self.state.terms.connection, self.state.scope);
    }

    pub fn quit(&mut self) -> Flow {
        self.state.has_quit = true;
        Err(Pause::Close)
    }

    /// Gives the connection the user's scope if the login is granted.
    pub fn login(&mut self, user: &[u8], password: &[u8]) -> Result<LoginOutcome, Pause> {
        match self.host.login(user, password) {
            // The session's directory of tenants is older than the login. Try with a fresh one.
            Login::Granted(scope) if self.session.directory.principal(scope).is_none() => {
                Err(Pause::Sleep(NEW_SESSION_PAUSE))
            }
            Login::Granted(scope) => {
                self.state.scope = Some(scope);
                self.find_audience();
                Ok(LoginOutcome::Granted)
            }
            Login::Refused => Ok(LoginOutcome::Refused),
            Login::Wait(span) => Err(Pause::Sleep(span)),
            Login::Full => Ok(LoginOutcome::Full),
        }
    }
}
