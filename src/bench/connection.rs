//! One of the load generator's connections. Every value starts with the end of its key, so a wrong one shows.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use mio::net::TcpStream;

use super::{Load, PATIENCE, Tally};
use crate::engine::Op;
use crate::simulate::Request;

const STAMP_BYTES: usize = 16;

struct Pending {
    request: Request,
    since: Instant,
    /// Of a read: how much of the list of keys has been answered, and whether wrongly.
    answered: usize,
    failed: bool,
}

pub struct Connection {
    pub stream: TcpStream,
    output: Vec<u8>,
    sent: usize,
    input: Vec<u8>,
    pending: VecDeque<Pending>,
    /// Kept for their buffers.
    spare: Vec<Request>,
}

fn stamp(key: &[u8], value_bytes: usize) -> &[u8] {
    &key[key.len().saturating_sub(STAMP_BYTES.min(value_bytes))..]
}

impl Connection {
    pub fn open(server: SocketAddr) -> std::io::Result<Self> {
        let stream = std::net::TcpStream::connect_timeout(&server, PATIENCE)?;
        stream.set_nodelay(true)?;
        stream.set_nonblocking(true)?;
        let (output, input, pending, spare) = Default::default();
        Ok(Self {
            stream: TcpStream::from_std(stream),
            output,
            sent: 0,
            input,
            pending,
            spare,
        })
    }

    pub fn outstanding(&self) -> usize {
        self.pending.len()
    }

    /// Queues the load's next request, and says whether there was one.
    pub fn request(&mut self, load: &mut dyn Load, since: Instant) -> Result<bool> {
        let mut request = self.spare.pop().unwrap_or_default();
        Ok(load
            .next(&mut request)?
            .then(|| self.queue(request, since))
            .is_some())
    }

    fn queue(&mut self, request: Request, since: Instant) {
        let (out, mut digits) = (&mut self.output, itoa::Buffer::new());
        out.extend_from_slice(match request.op {
            Op::Read | Op::Probe => b"get ",
            Op::Write => b"set ",
            Op::Delete => b"delete ",
        });
        out.extend_from_slice(&request.key);
        if request.op == Op::Write {
            for number in [0, request.ttl.min(30 * 86_400), request.size] {
                out.push(b' ');
                out.extend_from_slice(digits.format(number).as_bytes());
            }
            out.extend_from_slice(b"\r\n");
            let end = out.len() + request.size as usize;
            out.extend_from_slice(stamp(&request.key, request.size as usize));
            out.resize(end, b'.');
        }
        out.extend_from_slice(b"\r\n");
        self.pending.push_back(Pending {
            request,
            since,
            answered: 0,
            failed: false,
        });
    }

    pub fn send(&mut self) -> Result<()> {
        while self.sent < self.output.len() {
            match self.stream.write(&self.output[self.sent..]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                written => self.sent += written.context("the server closed a connection")?,
            }
        }
        self.output.clear();
        self.sent = 0;
        Ok(())
    }

    pub(super) fn receive(
        &mut self,
        scratch: &mut [u8],
        fill: bool,
        tally: &mut Tally,
    ) -> Result<()> {
        loop {
            let received = match self.stream.read(scratch) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Ok(0) | Err(_) => bail!(
                    "the server closed a connection{}",
                    tally
                        .first_error
                        .as_ref()
                        .map_or(String::new(), |e| format!(" after {e}"))
                ),
                Ok(received) => received,
            };
            let (mut input, now) = (std::mem::take(&mut self.input), Instant::now());
            let mut rest = if input.is_empty() {
                &scratch[..received]
            } else {
                (input.extend_from_slice(&scratch[..received]), &input[..]).1
            };
            while let Some(used) = self.take_reply(rest, fill, tally, now)? {
                rest = &rest[used..];
            }
            let left = rest.len();
            if input.is_empty() {
                input.extend_from_slice(&scratch[received - left..received]);
            }
            input.drain(..input.len() - left);
            self.input = input;
            if received < scratch.len() {
                return Ok(());
            }
        }
    }

    /// Takes one line, with its value if it has one. `None` if that has not all arrived.
    fn take_reply(
        &mut self,
        input: &[u8],
        fill: bool,
        tally: &mut Tally,
        now: Instant,
    ) -> Result<Option<usize>> {
        let Some(end) = memchr::memchr(b'\n', input) else {
            return Ok(None);
        };
        let line = input[..end].trim_ascii_end();
        let unexpected = || {
            format!(
                "the reply \"{}\"",
                line[..line.len().min(200)].escape_ascii()
            )
        };
        let pending = self
            .pending
            .front_mut()
            .with_context(|| format!("{} came unasked", unexpected()))?;
        let (op, keys) = (pending.request.op, &pending.request.key[pending.answered..]);
        let (mut missed, mut used, mut done) = (&keys[..0], end + 1, true);
        match (op, line.strip_prefix(b"VALUE ")) {
            (Op::Read | Op::Probe, Some(header)) => {
                let key = &header[..memchr::memchr(b' ', header).unwrap_or(0)];
                let length = header
                    .rsplit(|&byte| byte == b' ')
                    .next()
                    .and_then(|digits| str::from_utf8(digits).ok()?.parse::<u32>().ok());
                let length = length.with_context(unexpected)? as usize;
                let Some(block) = input.get(used..used + length + 2) else {
                    return Ok(None);
                };
                let mut skipped = 0;
                let asked = keys.starts_with(key)
                    && keys.get(key.len()).is_none_or(|&byte| byte == b' ')
                    || keys
                        .split(|&byte| byte == b' ')
                        .any(|other| other == key || (skipped += other.len() + 1, false).1);
                if asked && block.starts_with(stamp(key, length)) && block.ends_with(b"\r\n") {
                    (missed, tally.hits, tally.operations) =
                        (&keys[..skipped], tally.hits + 1, tally.operations + 1);
                    pending.answered += (skipped + key.len() + 1).min(keys.len());
                } else {
                    pending.failed = true;
                    tally
                        .first_error
                        .get_or_insert_with(|| format!("a wrong value for {}", key.escape_ascii()));
                }
                (used, done) = (used + block.len(), false);
            }
            (Op::Read | Op::Probe, None) if line == b"END" => {
                missed = if pending.failed { missed } else { keys }
            }
            (Op::Write, None) if line == b"STORED" => tally.operations += 1,
            (Op::Delete, None) if line == b"DELETED" || line == b"NOT_FOUND" => {
                tally.operations += 1
            }
            _ => {
                pending.failed = true;
                tally.first_error.get_or_insert_with(unexpected);
            }
        }
        let mut fills = Vec::new();
        for key in missed
            .split(|&byte| byte == b' ')
            .filter(|key| !key.is_empty())
        {
            (tally.misses, tally.operations) = (tally.misses + 1, tally.operations + 1);
            let Request { size, ttl, .. } = pending.request;
            fills.extend((fill && op == Op::Read).then(|| Request {
                key: key.into(),
                op: Op::Write,
                size,
                ttl,
                ..Request::default()
            }));
        }
        if let Some(finished) = done.then(|| self.pending.pop_front()).flatten() {
            tally.errors += u64::from(finished.failed);
            tally
                .latencies
                .saturating_record(now.saturating_duration_since(finished.since).as_nanos() as u64);
            self.spare
                .extend((self.spare.len() < 1024).then_some(finished.request));
        }
        fills.into_iter().for_each(|fill| self.queue(fill, now));
        Ok(Some(used))
    }
}
