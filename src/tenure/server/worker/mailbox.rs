//! How other threads reach a worker, which may be asleep.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::task::{Wake, Waker};

use mio::{Registry, Token};
use parking_lot::Mutex;

use crate::server::connection::Arrival;
use crate::server::handed::HandedConnection;

/// The tokens of the events that say that there is mail, and that a read from flash has ended. Every other
/// is the number of a seat.
pub const MAIL: Token = Token(usize::MAX);
pub const FLASH: Token = Token(usize::MAX - 1);

pub enum Letter {
    Arrival(Box<Arrival>),
    /// What the connection in this seat waits for may have happened, or it has been closed.
    Wake(usize),
    /// The worker is to give up all its connections, for an upgrade.
    Part(Sender<HandedConnection>),
}

#[derive(Default)]
struct Letters {
    unread: Vec<Letter>,
    /// Whether the worker will read them without a further ring of the bell.
    is_expected: bool,
}

pub struct Mailbox {
    letters: Mutex<Letters>,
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

    /// The worker drops `heir` once it has no connection left.
    pub fn ask_for_connections(&self, heir: Sender<HandedConnection>) {
        self.post(Letter::Part(heir));
    }

    fn post(&self, letter: Letter) {
        let mut letters = self.letters.lock();
        letters.unread.push(letter);
        let was_expected = std::mem::replace(&mut letters.is_expected, true);
        drop(letters);
        if !was_expected {
            self.ring();
        }
    }

    /// For the worker itself, which must then [`take`](Self::take) the letters. None rings until then.
    pub(super) fn expect_letters(&self) {
        self.letters.lock().is_expected = true;
    }

    /// Ends the worker's sleep.
    pub fn ring(&self) {
        self.bell.wake().expect("the worker's bell is open");
    }

    pub(super) fn take(&self) -> Vec<Letter> {
        std::mem::take(&mut *self.letters.lock()).unread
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
