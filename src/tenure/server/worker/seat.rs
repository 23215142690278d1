//! A connection's place in its worker, and what it is doing there.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use mio::event::Event;

use crate::server::connection::{Connection, Ready, Start};
use crate::server::peer::Peer;

/// It owns the connection, and gives it back once the next batch can run.
pub type Wait = Pin<Box<dyn Future<Output = io::Result<Ready>>>>;

pub enum State {
    /// Its next batch can run, unless that must read and nothing has arrived.
    Ready(Ready),
    Waiting(Wait),
    /// A round has the connection.
    InRound,
}

pub struct Seat {
    pub state: State,
    pub waker: Waker,
    pub peer: Arc<Peer>,
    /// Set by each event, and cleared once a read has emptied the socket. The system tells only of
    /// new input, and not again of what is left unread.
    may_have_input: bool,
    /// The end of the input comes with no event of its own, if its last bytes were still unread.
    has_hung_up: bool,
    /// A read stops short at TCP's urgent byte, so one that is not full may leave input behind.
    has_sent_urgent_byte: bool,
    /// The slot of the tenant whose turns it shares.
    pub tenant: u16,
    /// Whether it is in the worker's queue.
    pub is_queued: bool,
    /// When the worker learned of the requests that it has yet to finish.
    pub busy_since: Option<Instant>,
}

impl Seat {
    pub fn new(opening: Wait, waker: Waker, peer: Arc<Peer>) -> Self {
        Self {
            state: State::Waiting(opening),
            waker,
            peer,
            may_have_input: true,
            has_hung_up: false,
            has_sent_urgent_byte: false,
            tenant: 0,
            is_queued: false,
            busy_since: None,
        }
    }

    #[inline]
    pub fn note_event(&mut self, event: &Event) {
        self.may_have_input |= event.is_readable();
        self.has_sent_urgent_byte |= event.is_priority();
        self.has_hung_up |= event.is_read_closed() || event.is_error();
    }

    /// TLS may have input of its own, which the socket knows nothing of.
    pub fn note_wake(&mut self) {
        self.may_have_input = true;
    }

    #[inline]
    pub fn note_read(&mut self, connection: &Connection, got_input: bool) {
        self.may_have_input = !connection.is_drained() || (got_input && self.has_sent_urgent_byte);
    }

    /// Whether a round would find anything to do for it.
    #[inline]
    pub fn can_run(&self) -> bool {
        match &self.state {
            State::Ready(ready) => {
                ready.start != Start::Read || self.may_have_input || self.has_hung_up
            }
            State::Waiting(_) | State::InRound => false,
        }
    }

    /// Goes on with the wait, if there is one. An error ends the connection.
    #[inline]
    pub fn poll_wait(&mut self) -> io::Result<()> {
        if let State::Waiting(wait) = &mut self.state
            && let Poll::Ready(ready) = wait.as_mut().poll(&mut Context::from_waker(&self.waker))
        {
            self.state = State::Ready(ready?);
            // The wait may have read more into TLS than it has taken out.
            self.may_have_input = true;
        }
        Ok(())
    }

    /// For a seat that [`can_run`](Self::can_run).
    #[inline]
    pub fn take_for_round(&mut self) -> Ready {
        match std::mem::replace(&mut self.state, State::InRound) {
            State::Ready(ready) => ready,
            State::Waiting(_) | State::InRound => unreachable!("only a ready seat is queued"),
        }
    }
}
