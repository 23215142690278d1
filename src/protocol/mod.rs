//! memcached's text, meta and binary protocols: bytes in, cache operations, bytes out. No I/O happens here.

mod binary;
mod host;
mod listing;
mod meta;
mod output;
mod stats;
mod text;
mod text_admin;
mod words;

use std::time::Duration;

pub use host::{ConnectionInfo, Host, Login, NoServer, ServerFacts};
pub use output::Output;

use crate::cache::{Counter, Key, Scope, Session};
use listing::Listing;

/// Clients parse this, and some refuse a server below 1.6.27.
pub const VERSION: &str = "1.6.45";
/// Only a multi-key read may be longer than `MAX_LINE_BYTES`.
pub const MAX_LINE_BYTES: usize = 8 << 10;
pub const MAX_GET_LINE_BYTES: usize = 1 << 20;
const MAX_LOGIN_BYTES: usize = 2048;
/// Requests are framed this many at a time, so that their keys can be prefetched together.
const WINDOW: usize = 32;
/// A short request can copy a long value or visit every tenant, so a batch also stops after this much effort.
const MOST_EFFORT_BYTES: usize = 1 << 20;
const EFFORT_BYTES_PER_TENANT: usize = 256;
const MAX_RELATIVE_EXPIRY: i64 = 30 * 86_400;

/// Why [`Conversation::process`] stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// For more input. The unread bytes are the start of a request of this length, or of unknown length if 0.
    Input(usize),
    /// For the output to be sent and other connections to have a turn.
    Output,
    /// For the cleaner to make room.
    Cleaner,
    Sleep(Duration),
    Close,
}

/// `Err` leaves the request unread, to be repeated.
type Flow = Result<(), Pause>;

/// One connection's state between requests.
pub struct Conversation {
    /// `None` until a required login.
    scope: Option<Scope>,
    binary: Option<bool>,
    /// On an open listener, a text login can be told from a write only as the first command.
    first_command: bool,
    /// Bytes of a refused value that are still to be skipped.
    swallow: usize,
    /// Bytes of an unfinished line that are known to hold no newline.
    scanned: usize,
    /// How far into its line an interrupted multi-key read has got.
    resume_at: usize,
    listing: Option<Listing>,
}

/// What handling a request needs.
struct Exchange<'a, 'b, 'p> {
    state: &'a mut Conversation,
    host: &'a mut dyn Host,
    session: &'a mut Session<'p>,
    out: &'a mut Output<'b, 'p>,
}

/// A whole request, and its first key if that is known without executing it.
struct Frame<'i, 'p, R> {
    request: R,
    key: Option<Key<'i, 'p>>,
    bytes: usize,
    /// Whether what follows depends on how this request goes.
    barrier: bool,
}

trait Codec {
    type Request<'i>;

    /// Finds the request at the start of `input`. This changes nothing, so it can run ahead of `execute`.
    fn frame<'i, 'p>(
        exchange: &Exchange<'_, '_, 'p>,
        input: &'i [u8],
    ) -> Result<Frame<'i, 'p, Self::Request<'i>>, Pause>;

    fn execute<'i, 'p>(
        exchange: &mut Exchange<'_, '_, 'p>,
        frame: &Frame<'i, 'p, Self::Request<'i>>,
    ) -> Flow;
}

impl Conversation {
    pub fn new(scope: Option<Scope>) -> Self {
        Self {
            scope,
            binary: None,
            first_command: true,
            swallow: 0,
            scanned: 0,
            resume_at: 0,
            listing: None,
        }
    }

    pub fn scope(&self) -> Option<Scope> {
        self.scope
    }

    /// Answers the requests at the start of `input`, and returns how many of its bytes are done with.
    pub fn process<'p>(
        &mut self,
        host: &mut dyn Host,
        session: &mut Session<'p>,
        input: &[u8],
        out: &mut Output<'_, 'p>,
    ) -> (usize, Pause) {
        // The tenant has been removed, or its listener or password changed.
        if self
            .scope
            .is_some_and(|scope| session.directory.principal(scope).is_none())
        {
            return (0, Pause::Close);
        }
        let Some(&first) = input.first() else {
            return (0, Pause::Input(0));
        };
        let binary = *self.binary.get_or_insert(first == binary::REQUEST);
        let mut exchange = Exchange {
            state: self,
            host,
            session,
            out,
        };
        let (read, pause) = if binary {
            exchange.run::<binary::Binary>(input)
        } else {
            exchange.run::<text::Text>(input)
        };
        if let Some(member) = self
            .scope
            .and_then(|scope| session.directory.principal(scope))
        {
            session.count(&member.tenant, Counter::BytesRead, read as u64);
            session.count(&member.tenant, Counter::BytesWritten, out.bytes() as u64);
        }
        (read, pause)
    }
}

impl<'p> Exchange<'_, '_, 'p> {
    #[inline]
    fn run<C: Codec>(&mut self, input: &[u8]) -> (usize, Pause) {
        let (mut read, mut frames) = (0, smallvec::SmallVec::<[_; WINDOW]>::new());
        loop {
            let skipped = self.state.swallow.min(input.len() - read);
            self.state.swallow -= skipped;
            read += skipped;

            let (mut framed, mut stop) = (read, None);
            while frames.len() < WINDOW && stop.is_none() {
                match if framed == input.len() {
                    Err(Pause::Input(0))
                } else {
                    C::frame(self, &input[framed..])
                } {
                    Ok(frame) => {
                        self.state.scanned = 0;
                        framed += frame.bytes;
                        let barrier = frame.barrier;
                        frames.push(frame);
                        if barrier {
                            break;
                        }
                    }
                    Err(pause) => stop = Some(pause),
                }
            }
            if frames.len() > 1 {
                self.session
                    .prefetch(frames.iter().filter_map(|frame| frame.key.as_ref()));
            }
            for frame in &frames {
                if let Err(pause) = if self.must_yield() {
                    Err(Pause::Output)
                } else {
                    C::execute(self, frame)
                } {
                    return (read, pause);
                }
                self.state.first_command = false;
                read += frame.bytes;
            }
            frames.clear();
            if let Some(pause) = stop {
                self.state.scanned = if pause == Pause::Input(0) {
                    input.len() - read
                } else {
                    0
                };
                return (read, pause);
            }
        }
    }

    #[inline]
    fn must_yield(&self) -> bool {
        self.out.is_full() || self.session.effort_bytes >= MOST_EFFORT_BYTES
    }

    /// Call for a request that is about the server and not about a key.
    fn count_visit_to_all_tenants(&mut self) {
        self.session.effort_bytes += self.session.directory.count() * EFFORT_BYTES_PER_TENANT;
    }

    /// `None` before a required login.
    #[inline]
    fn key<'k>(&self, bytes: &'k [u8]) -> Option<Key<'k, 'p>> {
        self.session.key(self.state.scope?, bytes)
    }

    fn scope(&self) -> Result<Scope, Pause> {
        self.state.scope.ok_or(Pause::Close)
    }

    /// Turns a client's expiry into Unix seconds. Up to 30 days it is relative, and a negative one is in the past.
    #[inline]
    fn expiry(&self, exptime: i64) -> u32 {
        match exptime {
            0 => 0,
            ..0 => 1,
            1..=MAX_RELATIVE_EXPIRY => self.session.second + exptime as u32,
            _ => exptime.min(u32::MAX.into()) as u32,
        }
    }

    /// Flushes every tenant that the connection can reach.
    fn flush(&mut self, delay: i64) -> Flow {
        let (scope, session) = (self.scope()?, &*self.session);
        let second = if delay > 0 { self.expiry(delay) } else { 0 };
        session
            .directory
            .reachable(scope)
            .for_each(|member| session.cache.flush_at(&member.tenant, second, session.now));
        session
            .directory
            .principal(scope)
            .inspect(|member| session.count(&member.tenant, Counter::Flushes, 1));
        Ok(())
    }

    /// Says whether the login succeeded, or `None` if the tenant can take no more connections.
    fn login(&mut self, user: &[u8], password: &[u8]) -> Result<Option<bool>, Pause> {
        match self.host.login(user, password) {
            // The session's directory may be older than the login, so the next request gets a session of its own.
            Login::Granted(scope) if self.session.directory.principal(scope).is_none() => {
                Err(Pause::Sleep(Duration::from_millis(1)))
            }
            Login::Granted(scope) => {
                self.state.scope = Some(scope);
                Ok(Some(true))
            }
            Login::Refused => Ok(Some(false)),
            Login::Wait(span) => Err(Pause::Sleep(span)),
            Login::Full => Ok(None),
        }
    }
}
