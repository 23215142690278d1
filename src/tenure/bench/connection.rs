//! One non-blocking connection to the server, with its buffers and its requests in flight.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use mio::net::TcpStream;

use super::load::Load;
use super::pending::Pending;
use super::plan::{Plan, SERVER_TIMEOUT};
use super::report::Tally;
use super::values::Values;
use super::wire::{self, ValueHeader, quote_reply};
use crate::simulate::Request;

/// Each fill is a new request, so the spare ones would pile up without a limit.
const MOST_SPARE_REQUESTS: usize = 1024;

pub struct Connection {
    pub stream: TcpStream,
    /// Whether a miss is followed by a write.
    fill: bool,
    values: Values,
    /// Encoded requests, of which the socket has taken the first `sent_bytes`.
    output: Vec<u8>,
    sent_bytes: usize,
    /// The start of a reply whose rest has not arrived.
    partial_reply: Vec<u8>,
    /// Oldest first, which is the order in which the server answers.
    pending: VecDeque<Pending>,
    /// Answered requests, kept so that their buffers can be used again.
    spare: Vec<Request>,
}

impl Connection {
    pub fn open(plan: &Plan) -> std::io::Result<Self> {
        let stream = std::net::TcpStream::connect_timeout(&plan.server, SERVER_TIMEOUT)?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        Ok(Self {
            stream: TcpStream::from_std(stream),
            fill: plan.fill,
            values: plan.values.clone(),
            output: Vec::new(),
            sent_bytes: 0,
            partial_reply: Vec::new(),
            pending: VecDeque::new(),
            spare: Vec::new(),
        })
    }

    /// How many requests have been queued and not yet answered.
    #[inline]
    pub fn outstanding(&self) -> usize {
        self.pending.len()
    }

    /// Queues the load's next request, and says whether there was one. Its latency counts from
    /// `since`.
    pub fn queue_next(&mut self, load: &mut dyn Load, since: Instant) -> Result<bool> {
        let mut request = self.spare.pop().unwrap_or_default();
        if !load.next(&mut request)? {
            return Ok(false);
        }
        self.queue(request, since);
        Ok(true)
    }

    fn queue(&mut self, request: Request, since: Instant) {
        wire::encode(&request, &self.values, &mut self.output);
        let pending = Pending::new(request, since, self.fill);
        self.pending.push_back(pending);
    }

    /// Writes as much of what is queued as the socket will take.
    pub fn send(&mut self) -> Result<()> {
        while self.sent_bytes < self.output.len() {
            match self.stream.write(&self.output[self.sent_bytes..]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                written => self.sent_bytes += written.context("the server closed a connection")?,
            }
        }
        self.output.clear();
        self.sent_bytes = 0;
        Ok(())
    }

    /// Reads all that has arrived, by way of `buffer`, and checks and counts the replies.
    pub fn receive(&mut self, buffer: &mut [u8], tally: &mut Tally) -> Result<()> {
        loop {
            let received = match self.stream.read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Ok(0) | Err(_) => match &tally.first_error {
                    Some(error) => bail!("the server closed a connection after {error}"),
                    None => bail!("the server closed a connection"),
                },
                Ok(received) => received,
            };
            self.take_received(&buffer[..received], tally)?;
            // A short read has emptied the socket, so another would only block.
            if received < buffer.len() {
                return Ok(());
            }
        }
    }

    #[inline]
    fn take_received(&mut self, received: &[u8], tally: &mut Tally) -> Result<()> {
        let now = Instant::now();
        let mut partial_reply = std::mem::take(&mut self.partial_reply);
        if partial_reply.is_empty() {
            // Whole replies are checked where they lie, without a copy.
            let used = self.take_replies(received, tally, now)?;
            partial_reply.extend_from_slice(&received[used..]);
        } else {
            partial_reply.extend_from_slice(received);
            let used = self.take_replies(&partial_reply, tally, now)?;
            partial_reply.drain(..used);
        }
        self.partial_reply = partial_reply;
        Ok(())
    }

    /// Takes all that is complete, and returns its length.
    #[inline]
    fn take_replies(&mut self, input: &[u8], tally: &mut Tally, now: Instant) -> Result<usize> {
        let mut used = 0;
        while let Some(bytes) = self.take_line(&input[used..], tally, now)? {
            used += bytes;
        }
        Ok(used)
    }

    /// Takes one line, with its value if it has one, and returns their length. `None` if they have
    /// not all arrived.
    fn take_line(
        &mut self,
        input: &[u8],
        tally: &mut Tally,
        now: Instant,
    ) -> Result<Option<usize>> {
        let Some(newline) = memchr::memchr(b'\n', input) else {
            return Ok(None);
        };
        let line = input[..newline].trim_ascii_end();
        let mut used = newline + 1;
        let Some(oldest) = self.pending.front_mut() else {
            bail!("{} came unasked", quote_reply(line));
        };

        let fills = if oldest.is_read()
            && let Some(fields) = line.strip_prefix(b"VALUE ")
        {
            let header = ValueHeader::parse(fields).with_context(|| quote_reply(line))?;
            let Some(block) = input.get(used..used + header.block_bytes()) else {
                return Ok(None);
            };
            used += block.len();
            oldest.take_value(&header, block, &self.values, tally)
        } else {
            let fills = oldest.take_last_line(line, tally);
            self.finish_oldest(tally, now);
            fills
        };
        for fill in fills {
            self.queue(fill, now);
        }
        Ok(Some(used))
    }

    #[inline]
    fn finish_oldest(&mut self, tally: &mut Tally, now: Instant) {
        let Some(oldest) = self.pending.pop_front() else {
            return;
        };
        let request = oldest.finish(now, tally);
        if self.spare.len() < MOST_SPARE_REQUESTS {
            self.spare.push(request);
        }
    }
}
