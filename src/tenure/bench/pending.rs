//! A request that awaits its reply, and the checking of that reply.
//!
//! A server answers the keys of a read in the order asked, and says nothing of those that it does
//! not have. So a key has missed once a later key's value arrives, or the final `END`.

use std::time::Instant;

use tenure_engine::driver::Op;

use super::report::Tally;
use super::values::Values;
use super::wire::{Command, ValueHeader, quote_reply};
use crate::simulate::Request;

/// The writes that are to follow some misses.
pub type Fills = Vec<Request>;

pub struct Pending {
    request: Request,
    /// Its latency counts from here.
    since: Instant,
    /// Whether each key that misses is then written.
    fills_misses: bool,
    /// Of a read: how much of its list of keys has been counted as hits or misses.
    answered_bytes: usize,
    /// Whether any part of the reply was an error or a wrong value.
    failed: bool,
}

impl Pending {
    /// `fill` is that of the plan.
    #[inline]
    pub fn new(request: Request, since: Instant, fill: bool) -> Self {
        Self {
            fills_misses: fill && matches!(request.op, Op::Read | Op::Touch),
            request,
            since,
            answered_bytes: 0,
            failed: false,
        }
    }

    #[inline]
    pub fn is_read(&self) -> bool {
        Command::of(self.request.op) == Command::Get
    }

    /// Counts a hit, and a miss for each key that the server has passed over to reach it.
    #[inline]
    pub fn take_value(
        &mut self,
        header: &ValueHeader,
        block: &[u8],
        values: &Values,
        tally: &mut Tally,
    ) -> Fills {
        let keys = self.unanswered_keys();
        match offset_of(header.key, keys) {
            Some(offset) if header.matches(block, values) => {
                tally.hits += 1;
                tally.operations += 1;
                let fills = self.count_misses(&keys[..offset], tally);
                // A space follows every key but the last.
                self.answered_bytes += (offset + header.key.len() + 1).min(keys.len());
                fills
            }
            _ => {
                self.fail(tally, || {
                    format!("a wrong value for {}", header.key.escape_ascii())
                });
                Fills::new()
            }
        }
    }

    /// Checks the line that ends the reply.
    #[inline]
    pub fn take_last_line(&mut self, line: &[u8], tally: &mut Tally) -> Fills {
        match (Command::of(self.request.op), line) {
            (Command::Get, b"END") => {
                // After a wrong value, there is no telling which keys missed.
                if !self.failed {
                    return self.count_misses(self.unanswered_keys(), tally);
                }
            }
            (Command::Set, b"STORED") | (Command::Delete, b"DELETED" | b"NOT_FOUND") => {
                tally.operations += 1;
            }
            _ => self.fail(tally, || quote_reply(line)),
        }
        Fills::new()
    }

    /// Counts the request as answered, and gives it back for its buffers.
    #[inline]
    pub fn finish(self, now: Instant, tally: &mut Tally) -> Request {
        if self.failed {
            tally.errors += 1;
        }
        tally.record_latency(now.saturating_duration_since(self.since));
        self.request
    }

    #[inline]
    fn unanswered_keys(&self) -> &[u8] {
        &self.request.key[self.answered_bytes..]
    }

    #[inline]
    fn count_misses(&self, keys: &[u8], tally: &mut Tally) -> Fills {
        let mut fills = Fills::new();
        for key in split_keys(keys).filter(|key| !key.is_empty()) {
            tally.misses += 1;
            tally.operations += 1;
            if self.fills_misses {
                fills.push(Request {
                    key: key.into(),
                    op: Op::Write,
                    size: self.request.size,
                    ttl: self.request.ttl,
                    ..Request::default()
                });
            }
        }
        fills
    }

    fn fail(&mut self, tally: &mut Tally, describe: impl FnOnce() -> String) {
        self.failed = true;
        tally.first_error.get_or_insert_with(describe);
    }
}

#[inline]
fn split_keys(keys: &[u8]) -> impl Iterator<Item = &[u8]> {
    keys.split(|&byte| byte == b' ')
}

/// Where `key` first stands in a list of keys with spaces between.
#[inline]
fn offset_of(key: &[u8], keys: &[u8]) -> Option<usize> {
    // The usual case, which needs no search for spaces.
    let is_first = keys.starts_with(key) && keys.get(key.len()).is_none_or(|&byte| byte == b' ');
    if is_first {
        return Some(0);
    }
    let mut offset = 0;
    for other in split_keys(keys) {
        if other == key {
            return Some(offset);
        }
        offset += other.len() + 1;
    }
    None
}
