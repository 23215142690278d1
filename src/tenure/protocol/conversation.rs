//! The server's way into the protocols.

use serde::{Deserialize, Serialize};
use tenure_engine::cache::audience::Watcher;
use tenure_engine::cache::{Key, Scope, Session};

use super::batch::Codec;
use super::binary::{Binary, REQUEST_MAGIC};
use super::exchange::{Exchange, Meter};
use super::host::{Host, Power};
use super::output::Output;
use super::pause::{ANY_INPUT, Pause};
use super::state::ConnectionState;
use super::terms::Terms;
use super::text::Text;
use crate::config::Protocol;

/// The server's side of one connection.
pub struct Conversation {
    state: ConnectionState,
    /// The slot of the tenant of its latest key.
    pub last_tenant: u16,
}

/// What another binary needs to go on with a conversation. The fields are those of `ConnectionState`.
#[derive(Serialize, Deserialize)]
pub struct SavedConversation {
    protocol: Option<Protocol>,
    first_command: bool,
    bytes_to_skip: usize,
    resume_at: usize,
}

impl Conversation {
    /// With no `scope`, the client has to log in first.
    pub fn new(scope: Option<Scope>, terms: Terms) -> Self {
        Self {
            state: ConnectionState::new(scope, terms),
            last_tenant: 0,
        }
    }

    /// `None` for a watcher, and in the middle of a listing.
    pub fn to_save(&self) -> Option<SavedConversation> {
        let state = &self.state;
        (state.watch.is_none() && state.listing.is_none()).then_some(SavedConversation {
            protocol: state.terms.protocol,
            first_command: state.first_command,
            bytes_to_skip: state.bytes_to_skip,
            resume_at: state.resume_at,
        })
    }

    pub fn resume(&mut self, saved: &SavedConversation) {
        let state = &mut self.state;
        state.terms.protocol = saved.protocol;
        state.first_command = saved.first_command;
        state.bytes_to_skip = saved.bytes_to_skip;
        state.resume_at = saved.resume_at;
    }

    pub fn scope(&self) -> Option<Scope> {
        self.state.scope
    }

    /// Whether its tenant is over its rate limits.
    #[inline]
    pub fn is_slowed(&self) -> bool {
        self.state.turn.is_some()
    }

    pub fn watcher(&self) -> Option<&Watcher> {
        Some(&self.state.watch.as_ref()?.subscription.watcher)
    }

    pub fn has_quit(&self) -> bool {
        self.state.has_quit
    }

    /// A guess at the first key in `input`, for prefetching. A wrong one does no harm.
    #[inline]
    pub fn likely_key<'i, 'p>(
        &self,
        session: &Session<'p>,
        input: &'i [u8],
    ) -> Option<Key<'i, 'p>> {
        let bytes = match self.state.terms.protocol? {
            Protocol::Binary => Binary::likely_key(input),
            Protocol::Text => Text::likely_key(input),
        };
        session.key(self.state.scope?, bytes?)
    }

    /// Answers the requests at the start of `input`, and returns how many of its bytes are done
    /// with. The next call's input must start with the bytes that are left.
    pub fn process<'p>(
        &mut self,
        host: &mut dyn Host,
        session: &mut Session<'p>,
        input: &[u8],
        out: &mut Output<'_, 'p>,
    ) -> (usize, Pause) {
        if let Some(scope) = self.state.scope
            && session.directory.principal(scope).is_none()
        {
            // The tenant has been removed, or its listener or password changed.
            return (0, Pause::Close);
        }
        if self.state.watch.is_some() && !host.allows(Power::Watch) {
            return (0, Pause::Close);
        }
        session.speak_for(self.state.terms.connection, self.state.scope);
        let mut exchange = Exchange {
            state: &mut self.state,
            host,
            session,
            out,
            meter: Meter::default(),
        };
        let (read, pause) = if exchange.state.watch.is_some() {
            exchange.put_events();
            (input.len(), Pause::Events)
        } else {
            answer(&mut exchange, input)
        };

        if !matches!(pause, Pause::Output | Pause::Sleep(_)) {
            // A listing that was refused half way must not be taken up by the next.
            exchange.state.listing = None;
        }

        if matches!(pause, Pause::Cleaner | Pause::Flash) {
            // The request is counted when it is repeated.
            exchange.meter.requests = 0;
        }
        exchange.meter.read = read;
        exchange.charge();
        if let Some(member) = exchange.meter.member {
            self.last_tenant = member.tenant.slot;
        }
        (read, pause)
    }
}

#[inline]
fn answer(exchange: &mut Exchange, input: &[u8]) -> (usize, Pause) {
    let by_first_byte = match input.first() {
        None => return (0, ANY_INPUT),
        Some(&REQUEST_MAGIC) => Protocol::Binary,
        Some(_) => Protocol::Text,
    };
    match *exchange.state.terms.protocol.get_or_insert(by_first_byte) {
        Protocol::Binary => exchange.run_batch::<Binary>(input),
        Protocol::Text => exchange.run_batch::<Text>(input),
    }
}
