//! A made-up load: numbered keys, of which the lowest numbers are the most popular.

use std::ops::RangeInclusive;
use std::sync::Arc;

use anyhow::Result;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;
use tenure_engine::driver::Op;

use super::examples::Examples;
use super::load::Load;
use crate::simulate::Request;

#[derive(Clone)]
pub struct Synthetic {
    pub keys: u64,
    /// The exponent of the keys' Zipf distribution. 0 is uniform.
    pub alpha: f64,
    /// A key is longer only if its prefix and number do not fit.
    pub key_bytes: usize,
    pub value_bytes: RangeInclusive<u32>,
    /// In seconds; 0 for none.
    pub ttl: u32,
    /// Shares of the requests. The rest are writes.
    pub reads: f64,
    pub deletes: f64,
    pub keys_per_read: usize,
    /// Keys are dealt out among this many prefixes: `t0:`, `t1:` and so on.
    pub prefixes: u64,
    /// If there are any, the keys are made of theirs.
    pub examples: Option<Arc<Examples>>,
}

impl Synthetic {
    /// Random requests, without end.
    pub fn stream(&self, seed: u64) -> Result<impl Load + use<>> {
        let order = if self.alpha == 0.0 {
            KeyOrder::Uniform
        } else {
            KeyOrder::Zipf(Zipf::new(self.keys as f64, self.alpha)?)
        };
        Ok(Stream {
            shape: self.clone(),
            rng: SmallRng::seed_from_u64(seed),
            order,
        })
    }

    /// Writes every key once. The most popular go last, so that a cache that cannot hold all is
    /// left with those.
    pub fn preload(&self) -> impl Load + use<> {
        Stream {
            shape: self.clone(),
            rng: SmallRng::seed_from_u64(0),
            order: KeyOrder::Preload {
                unwritten: self.keys,
            },
        }
    }

    /// Appends a key such as `t1:kkkkkk42`.
    fn append_key(&self, number: u64, out: &mut Vec<u8>) {
        if let Some(examples) = &self.examples {
            return examples.append_key(number, out);
        }
        let key_end = out.len() + self.key_bytes;
        let mut digits = itoa::Buffer::new();
        if self.prefixes > 0 {
            out.push(b't');
            out.extend_from_slice(digits.format(number % self.prefixes).as_bytes());
            out.push(b':');
        }
        let number = digits.format(number).as_bytes();
        let padding_end = key_end.saturating_sub(number.len()).max(out.len());
        out.resize(padding_end, b'k');
        out.extend_from_slice(number);
    }
}

enum KeyOrder {
    Uniform,
    Zipf(Zipf<f64>),
    /// Only writes, counting down to key 0.
    Preload {
        unwritten: u64,
    },
}

struct Stream {
    shape: Synthetic,
    rng: SmallRng,
    order: KeyOrder,
}

impl Stream {
    /// `None` at the end of a preload.
    #[inline]
    fn next_op(&mut self) -> Option<Op> {
        let draw = self.rng.random::<f64>();
        match self.order {
            KeyOrder::Preload { unwritten: 0 } => None,
            KeyOrder::Preload { .. } => Some(Op::Write),
            _ if draw < self.shape.reads => Some(Op::Read),
            _ if draw < self.shape.reads + self.shape.deletes => Some(Op::Delete),
            _ => Some(Op::Write),
        }
    }

    #[inline]
    fn next_key_number(&mut self) -> u64 {
        match &mut self.order {
            KeyOrder::Uniform => self.rng.random_range(0..self.shape.keys),
            // Zipf's ranks start at 1.
            KeyOrder::Zipf(zipf) => self.rng.sample(*zipf) as u64 - 1,
            KeyOrder::Preload { unwritten } => {
                // It is not 0, since `next_op` gave a write, and a write has one key.
                *unwritten -= 1;
                *unwritten
            }
        }
    }
}

impl Load for Stream {
    fn next(&mut self, request: &mut Request) -> Result<bool> {
        let Some(op) = self.next_op() else {
            return Ok(false);
        };
        let key_count = match op {
            Op::Read => self.shape.keys_per_read,
            _ => 1,
        };
        request.op = op;
        request.key.clear();
        for _ in 0..key_count {
            if !request.key.is_empty() {
                request.key.push(b' ');
            }
            let number = self.next_key_number();
            self.shape.append_key(number, &mut request.key);
        }
        // A read has these too, for the write that may follow its miss.
        request.size = self.rng.random_range(self.shape.value_bytes.clone());
        request.ttl = self.shape.ttl;
        Ok(true)
    }
}
