//! Counts requests by the start of their keys, up to a delimiter, for `stats detail`.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use hashbrown::HashMap;
use parking_lot::Mutex;

use super::event::{Happening, Lookup};
use crate::cache::directory::Scope;

/// Further prefixes are not counted. There is one shared scope, but there may be thousands of the
/// others.
const MOST_SHARED_PREFIXES: usize = 4096;
const MOST_PRIVATE_PREFIXES: usize = 128;
/// In place of a delimiter.
const OFF: u8 = 0;

#[derive(Clone, Copy, Default)]
pub struct PrefixCounts {
    pub reads: u64,
    pub hits: u64,
    pub writes: u64,
    pub deletes: u64,
}

pub struct Detail {
    /// Any client of the scope may set it.
    delimiter: AtomicU8,
    most_prefixes: usize,
    counts: Mutex<HashMap<Box<[u8]>, PrefixCounts>>,
}

impl Detail {
    pub(super) fn new(scope: Scope) -> Self {
        Self {
            delimiter: AtomicU8::new(OFF),
            most_prefixes: match scope {
                Scope::Shared => MOST_SHARED_PREFIXES,
                Scope::Tenant { .. } => MOST_PRIVATE_PREFIXES,
            },
            counts: Mutex::default(),
        }
    }

    pub fn is_on(&self) -> bool {
        self.delimiter.load(Relaxed) != OFF
    }

    /// `None` turns the counting off, and keeps the counts.
    pub fn set_delimiter(&self, delimiter: Option<u8>) {
        self.delimiter.store(delimiter.unwrap_or(OFF), Relaxed);
    }

    pub(super) fn count(&self, happening: Happening, key: &[u8]) {
        let delimiter = self.delimiter.load(Relaxed);
        if delimiter == OFF {
            return;
        }
        let add: fn(&mut PrefixCounts) = match happening {
            Happening::LookedUp { is_read: false, .. } => return,
            Happening::LookedUp {
                found: Lookup::Found,
                ..
            } => |counts| {
                counts.reads += 1;
                counts.hits += 1;
            },
            Happening::LookedUp { .. } => |counts| counts.reads += 1,
            Happening::Stored { .. } => |counts| counts.writes += 1,
            Happening::Deleted { .. } => |counts| counts.deletes += 1,
            _ => return,
        };
        let Some(length) = memchr::memchr(delimiter, key) else {
            return;
        };
        let prefix = &key[..length];
        let mut counts = self.counts.lock();
        if let Some(known) = counts.get_mut(prefix) {
            add(known);
        } else if counts.len() < self.most_prefixes {
            add(counts.entry(prefix.into()).or_default());
        }
    }

    /// In the order of the prefixes.
    pub fn counts(&self) -> Vec<(Box<[u8]>, PrefixCounts)> {
        let mut counts: Vec<_> = self.counts.lock().clone().into_iter().collect();
        counts.sort_by(|(a, _), (b, _)| a.cmp(b));
        counts
    }

    pub fn clear(&self) {
        *self.counts.lock() = HashMap::new();
    }
}
