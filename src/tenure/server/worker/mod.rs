//! A worker thread's loop: sleep until a connection has something to do, and serve those that have.
//!
//! Each connection has a `seat` among the worker's `seats`. Those that can run wait in a `queue`, and are served together,
//! in a `round`, which a `stopwatch` times. One that has to wait for anything but its next request
//! does so in a future, which the worker polls at each event of its socket, and whenever the
//! `mailbox` says so.
//!
//! A general runtime would give each connection a task, and could not serve them together.

mod mailbox;
mod queue;
mod round;
mod seat;
mod seats;
mod stopwatch;

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

pub use mailbox::Mailbox;

use super::connection::{Arrival, Ready, become_worker, with_worker};
use super::flash::{FlashReader, with_reader};
use super::handed::HandedConnection;
use super::peer::Activity;
use super::shared::Shared;
use mailbox::{FLASH, Letter, MAIL};
use round::{ROUND_BYTES, Round, SHORT_ROUND_BYTES};
use seat::Seat;
use seats::Seats;

/// More events than this wait for the next poll.
const EVENTS_PER_POLL: usize = 256;
/// However many connections are waiting, the worker looks this often whether another tenant has a request.
const POLL_PERIOD: Duration = Duration::from_micros(40);

/// In an upgrade, a connection has this long to finish a large request or reply. All others wait meanwhile.
const PARTING_TIME: Duration = Duration::from_secs(1);

/// All that a worker needs from the system, so that its thread cannot fail to start.
pub struct EventLoop {
    poll: Poll,
    mailbox: Arc<Mailbox>,
    /// Keeps the time for waits that have a limit.
    timers: tokio::runtime::Handle,
    /// Until the thread has it.
    flash_reader: Option<FlashReader>,
    has_flash: bool,
    /// Set once it has been asked for its connections.
    heir: Option<Sender<HandedConnection>>,
}

impl EventLoop {
    pub fn new(shared: &Shared, timers: tokio::runtime::Handle) -> io::Result<Self> {
        let poll = Poll::new()?;
        let mailbox = Arc::new(Mailbox::new(poll.registry())?);
        let flash_reader = shared.disk.clone().map(FlashReader::new).transpose()?;
        if let Some(descriptor) = flash_reader.as_ref().and_then(FlashReader::descriptor) {
            poll.registry()
                .register(&mut SourceFd(&descriptor), FLASH, Interest::READABLE)?;
        }
        Ok(Self {
            poll,
            mailbox,
            timers,
            has_flash: flash_reader.is_some(),
            flash_reader,
            heir: None,
        })
    }

    pub fn mailbox(&self) -> Arc<Mailbox> {
        self.mailbox.clone()
    }

    /// Serves until the server is stopping and the mailbox is rung, and then closes its
    /// connections. No two threads may have the same `number`.
    pub fn run(mut self, shared: &Shared, number: usize) {
        become_worker(shared, number);
        if let Some(reader) = self.flash_reader.take() {
            reader.install();
        }
        let timers = self.timers.clone();
        let _timers = timers.enter();
        let mut events = Events::with_capacity(EVENTS_PER_POLL);
        let mut seats = Seats::new();
        let mut round = Round::new(shared, number);
        while !shared.is_stopping() {
            self.await_events(&mut events, &mut seats, None);
            if let Some(heir) = self.heir.take() {
                self.part_with_connections(&heir, &mut events, &mut seats);
            }
            // Those that are queued again meanwhile come after the next events.
            let mut due = seats.queued();
            let has_tenants = due > 1 && with_worker(|worker| worker.tenants()) > 1;
            let enough_bytes = if has_tenants {
                SHORT_ROUND_BYTES
            } else {
                ROUND_BYTES
            };
            // Connections that have been shed must first get their turn to end.
            while due > 0 && !shared.buffers.is_overdrawn() {
                due -= round.run(&mut seats, due, enough_bytes);
                if due > 0 && has_tenants && seats.polled_at.elapsed() > POLL_PERIOD {
                    break;
                }
            }
        }
        drop(self.mailbox.take());
    }

    /// It runs no further batch, and lets each connection finish what it is waiting for.
    fn part_with_connections(
        &mut self,
        heir: &Sender<HandedConnection>,
        events: &mut Events,
        seats: &mut Seats,
    ) {
        let deadline = Instant::now() + PARTING_TIME;
        loop {
            for handed in seats.take_ready().into_iter().filter_map(Ready::hand_on) {
                let _ = heir.send(handed);
            }
            // A watcher is not handed on, and may sleep for long.
            seats
                .table
                .retain(|_, seat| seat.peer.activity() != Activity::Watching);
            let time_left = deadline.saturating_duration_since(Instant::now());
            if seats.table.is_empty() || time_left.is_zero() {
                return seats.table.clear();
            }
            self.await_events(events, seats, Some(time_left));
        }
    }

    /// Sleeps only if no connection can run.
    fn await_events(&mut self, events: &mut Events, seats: &mut Seats, at_most: Option<Duration>) {
        let for_flash = self
            .has_flash
            .then(|| with_reader(FlashReader::submit))
            .flatten();
        let for_seats = (seats.queued() > 0).then_some(Duration::ZERO);
        let timeout = [for_seats, for_flash, at_most].into_iter().flatten().min();
        match self.poll.poll(events, timeout) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return,
            polled => polled.expect("the worker's poll is open"),
        }
        seats.polled_at = Instant::now();
        for event in &*events {
            let Token(number) = event.token();
            if event.token() == MAIL {
                self.read_mail(seats);
            } else if let Some(seat) = seats.table.get_mut(number) {
                seat.note_event(event);
                seats.advance(number);
            }
        }
        if self.has_flash {
            self.mailbox.expect_letters();
            with_reader(FlashReader::collect);
            self.read_mail(seats);
        }
    }

    fn read_mail(&mut self, seats: &mut Seats) {
        for letter in self.mailbox.take() {
            match letter {
                Letter::Arrival(arrival) => self.seat(*arrival, seats),
                Letter::Part(heir) => self.heir = Some(heir),
                Letter::Wake(number) => match seats.table.get_mut(number) {
                    Some(seat) if seat.peer.is_closed() => seats.close(number),
                    Some(seat) => {
                        seat.note_wake();
                        seats.advance(number);
                    }
                    None => {}
                },
            }
        }
    }

    /// Closes the connection if the system has no room to watch it.
    fn seat(&self, arrival: Arrival, seats: &mut Seats) {
        let number = seats.table.vacant_key();
        let socket = &mut SourceFd(&arrival.socket.as_raw_fd());
        let interest = Interest::READABLE | Interest::WRITABLE | Interest::PRIORITY;
        let registry = self.poll.registry();
        if let Err(error) = registry.register(socket, Token(number), interest) {
            tracing::warn!(%error, "cannot serve a connection");
            return;
        }
        let waker = self.mailbox.waker_for(number);
        let peer = arrival.link.peer.clone();
        peer.wake_when_closed(waker.clone());
        let opening = Box::pin(arrival.open());
        seats.table.insert(Seat::new(opening, waker, peer));
        seats.advance(number);
    }
}
