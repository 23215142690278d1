//! The event loop: gives each idle connection a batch of requests, and collects the replies.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mio::event::Event;
use mio::{Events, Interest, Poll, Token};

use super::connection::Connection;
use super::load::Load;
use super::plan::{Plan, SERVER_TIMEOUT};
use super::report::{Report, Tally};
use super::server_cpu;

/// A server that was started a moment ago may not be listening yet. It gets this long to begin.
const SERVER_START_TIME: Duration = Duration::from_secs(5);
const CONNECT_RETRY_INTERVAL: Duration = Duration::from_millis(50);
/// With no request due, the loop still wakes this often, to see if the run is over.
const IDLE_POLL_TIMEOUT: Duration = Duration::from_millis(100);
/// The poll's timer counts in milliseconds.
const POLL_RESOLUTION: Duration = Duration::from_millis(1);
const EVENTS_PER_POLL: usize = 1024;
/// The most that one read takes from a socket.
const READ_BUFFER_BYTES: usize = 256 << 10;

/// Runs until the time is up or the load runs out.
pub fn run(plan: &Plan, load: &mut dyn Load) -> Result<Report> {
    let poll = Poll::new()?;
    let connections = connect_all(plan, &poll)?;
    let tally = Tally::new()?;
    let cpu_before = server_cpu::total_seconds(plan.server);
    let mut driver = Driver {
        plan,
        start: Instant::now(),
        poll,
        connections,
        idle: (0..plan.connections).collect(),
        is_issuing: true,
        issued: 0,
        read_buffer: vec![0; READ_BUFFER_BYTES],
        tally,
    };
    driver.run(load)?;
    let seconds = driver.start.elapsed().as_secs_f64();
    let cpu_seconds = server_cpu::seconds_since(plan.server, cpu_before);
    Ok(driver.tally.report(seconds, cpu_seconds))
}

/// Each connection's token is its index in the result.
fn connect_all(plan: &Plan, poll: &Poll) -> Result<Vec<Connection>> {
    let mut connections = Vec::new();
    for number in 0..plan.connections {
        let mut connection =
            connect(plan).with_context(|| format!("cannot connect to {}", plan.server))?;
        poll.registry().register(
            &mut connection.stream,
            Token(number),
            Interest::READABLE | Interest::WRITABLE,
        )?;
        connections.push(connection);
    }
    Ok(connections)
}

fn connect(plan: &Plan) -> std::io::Result<Connection> {
    let start = Instant::now();
    loop {
        let opened = Connection::open(plan);
        let is_refused =
            matches!(&opened, Err(error) if error.kind() == ErrorKind::ConnectionRefused);
        if !is_refused || start.elapsed() >= SERVER_START_TIME {
            return opened;
        }
        std::thread::sleep(CONNECT_RETRY_INTERVAL);
    }
}

struct Driver<'a> {
    plan: &'a Plan<'a>,
    start: Instant,
    poll: Poll,
    connections: Vec<Connection>,
    /// The indices of the connections with no request in flight, longest idle first.
    idle: VecDeque<usize>,
    /// False once the time is up or the load has run out. Replies are still awaited after that.
    is_issuing: bool,
    /// The requests taken from the load so far.
    issued: u64,
    /// One for all connections. Each keeps only the part of a reply that is still incomplete.
    read_buffer: Vec<u8>,
    tally: Tally,
}

impl Driver<'_> {
    fn run(&mut self, load: &mut dyn Load) -> Result<()> {
        let mut events = Events::with_capacity(EVENTS_PER_POLL);
        let mut last_progress = self.start;
        loop {
            if self.is_time_to_stop() {
                self.is_issuing = false;
            }
            let next_due = self.send_batches(load)?;
            if !self.is_issuing && self.all_are_idle() {
                return Ok(());
            }
            match self.poll.poll(&mut events, Some(poll_timeout(next_due))) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                polled => polled?,
            }
            for event in &events {
                self.handle(event)?;
            }
            // The server is late only while it owes a reply.
            if !events.is_empty() || self.all_are_idle() {
                last_progress = Instant::now();
            }
            ensure!(
                last_progress.elapsed() < SERVER_TIMEOUT,
                "{} has not answered for {} s",
                self.plan.server,
                SERVER_TIMEOUT.as_secs()
            );
        }
    }

    #[inline]
    fn is_time_to_stop(&self) -> bool {
        // Relaxed, since the flag publishes no other data.
        self.start.elapsed() >= self.plan.duration || self.plan.stop.load(Relaxed)
    }

    #[inline]
    fn all_are_idle(&self) -> bool {
        self.idle.len() == self.plan.connections
    }

    /// When the next request is to be sent, if the plan has a rate.
    #[inline]
    fn next_due(&self) -> Option<Instant> {
        let rate = self.plan.rate?;
        Some(self.start + Duration::from_secs_f64(self.issued as f64 / rate))
    }

    /// Sends a batch on each idle connection. If one has to wait for the next request to fall due,
    /// returns that time.
    fn send_batches(&mut self, load: &mut dyn Load) -> Result<Option<Instant>> {
        while self.is_issuing
            && let Some(&number) = self.idle.front()
        {
            self.queue_batch(number, load)?;
            let connection = &mut self.connections[number];
            if connection.outstanding() == 0 {
                return Ok(self.next_due());
            }
            connection.send()?;
            self.idle.pop_front();
        }
        Ok(None)
    }

    #[inline]
    fn queue_batch(&mut self, number: usize, load: &mut dyn Load) -> Result<()> {
        let now = Instant::now();
        while self.is_issuing && self.connections[number].outstanding() < self.plan.depth {
            // At a fixed rate, latency counts from when a request was due, however late it is
            // sent. Otherwise a server that stalls would hold back the requests that show it.
            let due = self.next_due().unwrap_or(now);
            if due > now {
                break;
            }
            self.is_issuing = self.connections[number].queue_next(load, due)?;
            self.issued += 1;
        }
        Ok(())
    }

    #[inline]
    fn handle(&mut self, event: &Event) -> Result<()> {
        let Token(number) = event.token();
        let connection = &mut self.connections[number];
        let was_busy = connection.outstanding() > 0;
        if event.is_readable() {
            connection.receive(&mut self.read_buffer, &mut self.tally)?;
        }
        // The socket may have room again, and a miss may have queued a write.
        connection.send()?;
        if was_busy && connection.outstanding() == 0 {
            self.idle.push_back(number);
        }
        Ok(())
    }
}

/// The poll returns a little before a request is due, and the rest of the wait is spent spinning.
fn poll_timeout(next_due: Option<Instant>) -> Duration {
    let Some(due) = next_due else {
        return IDLE_POLL_TIMEOUT;
    };
    let wait = due.saturating_duration_since(Instant::now() + POLL_RESOLUTION);
    if wait < POLL_RESOLUTION {
        Duration::ZERO
    } else {
        wait
    }
}
