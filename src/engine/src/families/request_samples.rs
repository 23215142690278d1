//! A bounded sample of a tenant's requests, with their keys.
//!
//! Requests are picked at random, and not by key as for the curves. A few hot keys can make most of
//! a family's hits, and a sample of keys would have them or lack them by chance.

/// What one sampled request did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestSample {
    /// With half of the key's hash, and the low half of the tick.
    Miss {
        hash: u32,
        tick: u32,
    },
    /// The first read of a value since it was written.
    FirstHit,
    LaterHit,
    /// `ttl_seconds` is 0 for a value that never expires.
    Write {
        value_bytes: u32,
        ttl_seconds: u32,
    },
}

#[derive(Clone, Copy)]
struct Entry {
    request_sample: RequestSample,
    key_bytes: u8,
    /// It stands for two to the power of this many requests.
    halvings: u8,
}

#[derive(Default)]
pub struct RequestSamples {
    entries: Vec<Entry>,
    /// The entries' keys, end to end.
    keys: Vec<u8>,
}

impl RequestSamples {
    /// Adds a request that was picked with a chance of 1, halved so many times.
    pub fn push(&mut self, key: &[u8], request_sample: RequestSample, halvings: u8) {
        self.keys.extend_from_slice(key);
        self.entries.push(Entry {
            request_sample,
            key_bytes: key.len() as u8,
            halvings,
        });
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> usize {
        self.keys.len() + size_of_val(&self.entries[..])
    }

    /// Each one's key, what it did, and the number of requests that it stands for.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], RequestSample, f64)> {
        let mut keys = &self.keys[..];
        self.entries.iter().map(move |entry| {
            let (key, later_keys) = keys.split_at(entry.key_bytes.into());
            keys = later_keys;
            (key, entry.request_sample, f64::from(entry.halvings).exp2())
        })
    }

    /// Keeps one of each two neighbours, to stand for both. The bits of `luck` choose which, since
    /// requests often alternate, as a miss and its write do.
    pub fn thin(&mut self, luck: u64) {
        let mut kept = Self::default();
        for (index, (entry, (key, ..))) in self.entries.iter().zip(self.iter()).enumerate() {
            let chosen = luck.rotate_right(index as u32 / 2) as usize % 2;
            if index % 2 == chosen {
                kept.push(key, entry.request_sample, entry.halvings.saturating_add(1));
            }
        }
        *self = kept;
    }
}
