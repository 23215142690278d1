//! Turns an entry into the requests that it stands for, by its format's [`Meaning`].

use std::ops::Range;

use anyhow::{Result, ensure};
use tenure_engine::driver::Op;
use tenure_store::MAX_KEY_BYTES;
use xxhash_rust::xxh3::xxh3_64;

use super::entry::{Entry, Meaning};
use super::lifetimes::Lifetimes;
use super::notes::Notes;
use crate::simulate::request::Request;

/// The page size that papers assume for traces of disks.
const BLOCK_BYTES: u32 = 4096;
/// An entry that stands for more has been misread: that is 64 GiB of blocks.
const MOST_REQUESTS_IN_AN_ENTRY: u64 = 1 << 24;
const HASH_DIGITS: usize = 16;
/// The digits of the largest `u64`.
const BLOCK_DIGITS: usize = 20;

/// What the last entry has yet to yield.
enum Rest {
    Nothing,
    /// The same request again, this many times.
    Repeats(Request, u32),
    /// The request with each of these block numbers after its key.
    Blocks(Request, Range<u64>),
}

pub struct Unfolder {
    meaning: Meaning,
    lifetimes: Lifetimes,
    rest: Rest,
}

impl Unfolder {
    pub fn new(meaning: Meaning) -> Self {
        Self {
            meaning,
            lifetimes: Lifetimes::default(),
            rest: Rest::Nothing,
        }
    }

    /// Makes `request`, as it was parsed, the first that the entry stands for. Returns false if it
    /// stands for none.
    #[inline]
    pub fn begin(
        &mut self,
        entry: &Entry,
        request: &mut Request,
        notes: &mut Notes,
    ) -> Result<bool> {
        let count = entry.count.unwrap_or(1);
        check_count(count.into())?;
        match self.meaning {
            Meaning::Request => Ok(true),
            Meaning::WebRequest => {
                shorten(&mut request.key);
                Ok(true)
            }
            Meaning::CacheLog => {
                self.complete_from_log(entry, request, notes);
                if count > 1 {
                    self.rest = Rest::Repeats(request.clone(), count - 1);
                }
                Ok(count > 0)
            }
            Meaning::BlockRun => {
                let end = entry.offset.saturating_add(count.into());
                self.begin_blocks(entry.offset..end, request)
            }
            Meaning::ByteRange => {
                let blocks = blocks_touched(entry.offset, request.size);
                request.size = BLOCK_BYTES;
                request.key.push(b':');
                self.begin_blocks(blocks, request)
            }
        }
    }

    /// Makes `request` the next one of the last entry. Returns false if there are no more.
    #[inline]
    pub fn next(&mut self, request: &mut Request) -> bool {
        match &mut self.rest {
            Rest::Nothing | Rest::Repeats(_, 0) => false,
            Rest::Repeats(repeated, left) => {
                *left -= 1;
                request.clone_from(repeated);
                true
            }
            Rest::Blocks(disk, blocks) => {
                let Some(block) = blocks.next() else {
                    return false;
                };
                request.clone_from(disk);
                let mut digits = itoa::Buffer::new();
                request.key.extend(digits.format(block).bytes());
                true
            }
        }
    }

    fn begin_blocks(&mut self, blocks: Range<u64>, request: &mut Request) -> Result<bool> {
        ensure!(
            request.key.len() + BLOCK_DIGITS <= MAX_KEY_BYTES,
            "the disk's name is too long"
        );
        self.rest = Rest::Blocks(request.clone(), blocks);
        Ok(self.next(request))
    }

    /// Adds what a cache's log leaves out of a request.
    fn complete_from_log(&mut self, entry: &Entry, request: &mut Request, notes: &mut Notes) {
        // The read missed in the real cache. If the application had a value to store, its write
        // comes later in the log.
        if request.op == Op::Read && request.size == 0 {
            request.op = Op::Probe;
        }

        // What the anonymised key is too short by goes into the value, so the item keeps its size.
        let lost_key_bytes = entry
            .real_key_bytes
            .saturating_sub(request.key.len() as u32);
        request.size = request.size.saturating_add(lost_key_bytes);

        if request.ttl > 0 {
            self.lifetimes.remember(&request.key, request.ttl);
        } else if !matches!(request.op, Op::Probe | Op::Delete) && !self.lifetimes.is_empty() {
            match self.lifetimes.recall(&request.key) {
                Some(ttl) => request.ttl = ttl,
                None => notes.add("a key has no TTL until the trace has written it with one"),
            }
        }
    }
}

fn check_count(count: u64) -> Result<()> {
    ensure!(
        count <= MOST_REQUESTS_IN_AN_ENTRY,
        "it stands for {count} requests, and the limit is {MOST_REQUESTS_IN_AN_ENTRY}"
    );
    Ok(())
}

fn blocks_touched(offset: u64, bytes: u32) -> Range<u64> {
    let first = offset / u64::from(BLOCK_BYTES);
    if bytes == 0 {
        return first..first;
    }
    let end = offset.saturating_add(bytes.into());
    first..end.div_ceil(BLOCK_BYTES.into())
}

/// Replaces the end of a key that is too long with a hash of all of it, as applications do.
fn shorten(key: &mut Vec<u8>) {
    if key.len() > MAX_KEY_BYTES {
        let hash = format!("{:0HASH_DIGITS$x}", xxh3_64(key));
        key.truncate(MAX_KEY_BYTES - HASH_DIGITS);
        key.extend(hash.bytes());
    }
}
