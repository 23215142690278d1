//! How other threads reach a worker, which may be asleep.

use std::io;
use std::sync::Arc;
use std::task::{Wake, Waker};

use mio::{Registry, Token};
use parking_lot::Mutex;

use crate::server::connection::Arrival;

/// The token of the event that says that there is mail. Every other is the number of a seat.
pub const MAIL: Token = Token(usize::MAX);

pub enum Letter {
    Arrival(Box<Arrival>),
    /// What the connection in this seat waits for may have happened, or it has been closed.
    Wake(usize),
}

pub struct Mailbox {
    letters: Mutex<Vec<Letter>>,
    bell: mio::Waker,
}

impl Mailbox {
    pub(super) fn new(registry: &Registry) -> io::Result<Self> {
        Ok(Self {
            letters: Mutex::default(),
            bell: mio::Waker::new(registry, MAIL)?,
        })
    }

    pub(in crate::server) fn hand_over(&self, arrival: Arrival) {
        self.post(Letter::Arrival(Box::new(arrival)));
    }

    fn post(&self, letter: Letter) {
        let mut letters = self.letters.lock();
        letters.push(letter);
        // The bell has been rung for any earlier letter.
        let is_first = letters.len() == 1;
        drop(letters);
        if is_first {
            self.ring();
        }
    }

    /// Ends the worker's sleep.
    pub fn ring(&self) {
        self.bell.wake().expect("the worker's bell is open");
    }

    pub(super) fn take(&self) -> Vec<Letter> {
        std::mem::take(&mut self.letters.lock())
    }

    pub(super) fn waker_for(self: &Arc<Self>, seat: usize) -> Waker {
        let mailbox = self.clone();
        Arc::new(SeatWaker { mailbox, seat }).into()
    }
}

struct SeatWaker {
    mailbox: Arc<Mailbox>,
    seat: usize,
}

impl Wake for SeatWaker {
    fn wake(self: Arc<Self>) {
        self.mailbox.post(Letter::Wake(self.seat));
    }
}
