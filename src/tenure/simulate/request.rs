//! A request as a trace or a scenario gives it: with the size of its value, but no value.

use anyhow::Result;
use tenure_engine::driver::Op;
use tenure_engine::families::Family;

#[derive(Clone, Debug)]
pub struct Request {
    /// Since the first request.
    pub micros: u64,
    pub key: Vec<u8>,
    pub op: Op,
    /// Of the value, in bytes.
    pub size: u32,
    /// What it takes in memory, if the trace is of a tenant that compresses.
    pub compressed_size: Option<u32>,
    /// How long the item lives, in seconds; 0 for no limit.
    pub ttl: u32,
    /// What a miss costs, in microseconds.
    pub cost: Option<u32>,
    pub client_flags: u32,
    /// Given by a recording whose keys are hashed, and so cannot show it.
    pub family: Option<Family>,
    /// Empty if the key's prefix is to decide.
    pub tenant: String,
}

impl Default for Request {
    fn default() -> Self {
        Self {
            micros: 0,
            key: Vec::new(),
            op: Op::Read,
            size: 0,
            compressed_size: None,
            ttl: 0,
            cost: None,
            client_flags: 0,
            family: None,
            tenant: String::new(),
        }
    }
}

impl Request {
    /// What its value takes in memory.
    #[inline]
    pub(super) fn stored_size(&self) -> u32 {
        self.compressed_size
            .map_or(self.size, |size| size.min(self.size))
    }

    /// The second at which an item that is written at `second` expires; 0 for never.
    #[inline]
    pub(super) fn expires(&self, second: u32) -> u32 {
        if self.ttl == 0 {
            0
        } else {
            second.saturating_add(self.ttl)
        }
    }
}

/// A stream of requests, in order of time.
pub trait Source {
    /// Overwrites `request`, so that its buffers are reused. Returns false at the end.
    fn next(&mut self, request: &mut Request) -> Result<bool>;

    /// From 0 to 1.
    fn progress(&self) -> f64;
}

impl Source for &mut dyn Source {
    fn next(&mut self, request: &mut Request) -> Result<bool> {
        (**self).next(request)
    }

    fn progress(&self) -> f64 {
        (**self).progress()
    }
}
