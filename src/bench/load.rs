//! Where the load generator's requests come from.

use anyhow::{Result, ensure};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use crate::engine::Op;
use crate::simulate::{Request, Source};

pub trait Load {
    /// Overwrites `request`, or returns false at the end. A read's key may be several, with spaces between.
    fn next(&mut self, request: &mut Request) -> Result<bool>;
}

impl<S: Source> Load for S {
    fn next(&mut self, request: &mut Request) -> Result<bool> {
        let more = Source::next(self, request)?;
        ensure!(
            !more || request.key.iter().all(|&byte| byte > b' '),
            "the text protocol cannot send the key \"{}\"",
            request.key.escape_ascii()
        );
        Ok(more)
    }
}

#[derive(Clone)]
pub struct Synthetic {
    pub keys: u64,
    /// 0 is uniform.
    pub alpha: f64,
    pub key_bytes: usize,
    pub value_bytes: std::ops::RangeInclusive<u32>,
    pub ttl: u32,
    /// Shares of the requests. The rest are writes.
    pub reads: f64,
    pub deletes: f64,
    pub keys_per_read: usize,
    /// Keys are dealt out among this many prefixes: `t0:`, `t1:` and so on.
    pub prefixes: u64,
}

struct Stream {
    shape: Synthetic,
    rng: SmallRng,
    zipf: Zipf<f64>,
    /// The keys still to be written, if it is only to write each once.
    unwritten: Option<u64>,
}

impl Synthetic {
    pub fn stream(&self, seed: u64) -> Result<impl Load + use<>> {
        Ok(Stream {
            shape: self.clone(),
            rng: SmallRng::seed_from_u64(seed),
            zipf: Zipf::new(self.keys as f64, self.alpha)?,
            unwritten: None,
        })
    }

    /// Writes every key once, the most popular last.
    pub fn preload(&self) -> Result<impl Load + use<>> {
        Ok(Stream {
            shape: self.clone(),
            rng: SmallRng::seed_from_u64(0),
            zipf: Zipf::new(1.0, 0.0)?,
            unwritten: Some(self.keys),
        })
    }

    fn put_key(&self, number: u64, key: &mut Vec<u8>) {
        let (start, mut digits) = (key.len(), itoa::Buffer::new());
        if self.prefixes > 0 {
            key.push(b't');
            key.extend_from_slice(digits.format(number % self.prefixes).as_bytes());
            key.push(b':');
        }
        let digits = digits.format(number).as_bytes();
        key.resize(
            (start + self.key_bytes)
                .saturating_sub(digits.len())
                .max(key.len()),
            b'k',
        );
        key.extend_from_slice(digits);
    }
}

impl Load for Stream {
    fn next(&mut self, request: &mut Request) -> Result<bool> {
        let (shape, choice) = (&self.shape, self.rng.random::<f64>());
        request.op = match self.unwritten {
            Some(0) => return Ok(false),
            None if choice < shape.reads => Op::Read,
            None if choice < shape.reads + shape.deletes => Op::Delete,
            _ => Op::Write,
        };
        request.key.clear();
        for _ in 0..if request.op == Op::Read {
            shape.keys_per_read
        } else {
            1
        } {
            self.unwritten = self.unwritten.map(|left| left - 1);
            let number = self.unwritten.unwrap_or_else(|| {
                if shape.alpha == 0.0 {
                    self.rng.random_range(0..shape.keys)
                } else {
                    self.rng.sample(self.zipf) as u64 - 1
                }
            });
            request
                .key
                .extend((!request.key.is_empty()).then_some(b' '));
            shape.put_key(number, &mut request.key);
        }
        (request.size, request.ttl) = (self.rng.random_range(shape.value_bytes.clone()), shape.ttl);
        Ok(true)
    }
}
