//! An engine that is fed requests without values, as simulations and trials have them.

use super::Inline;
use crate::cache::{Delete, Key, Member, Refusal, Session, Write};
use crate::storage::HEADER_BYTES;
use crate::time::Now;

/// How a request's key and size become an item.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    /// The real key, and a value of zeros.
    Real,
    /// Every item has this many bytes after its header, whatever its size.
    Uniform { payload: usize, real_keys: bool },
    /// An item takes its real record's bytes over `scale`.
    Scaled { scale: u64, real_keys: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// A read, followed by a write if it misses.
    Read,
    /// A read and no more.
    Probe,
    Write,
    Delete,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub reads: u64,
    pub misses: u64,
    /// In microseconds.
    pub miss_cost: f64,
    /// Writes of values that the cache cannot hold.
    pub refused: u64,
}

impl Tally {
    pub fn miss_ratio(&self) -> f64 {
        self.misses as f64 / self.reads.max(1) as f64
    }

    pub fn plus(self, other: Self, sign: i64) -> Self {
        let add = |a: u64, b: u64| a.wrapping_add_signed(b as i64 * sign);
        Self {
            reads: add(self.reads, other.reads),
            misses: add(self.misses, other.misses),
            miss_cost: self.miss_cost + other.miss_cost * sign as f64,
            refused: add(self.refused, other.refused),
        }
    }
}

pub struct Miniature {
    pub engine: Inline,
    shape: Shape,
    zeros: Vec<u8>,
    /// By slot.
    pub tallies: Vec<Tally>,
}

impl Miniature {
    pub fn new(engine: Inline, shape: Shape) -> Self {
        let slots = engine.cache.directory().count();
        Self {
            zeros: vec![0; engine.cache.settings.max_value_bytes + 1],
            engine,
            shape,
            tallies: vec![Tally::default(); slots],
        }
    }

    /// Plays a request, and says whether it was a read that missed. `write` has the expiry, flags and cost.
    #[inline]
    pub fn play(
        &mut self,
        now: Now,
        slot: u16,
        op: Op,
        key: &[u8],
        value_bytes: u32,
        write: &Write,
    ) -> bool {
        let hashed;
        let key = match self.shape {
            Shape::Uniform {
                real_keys: false, ..
            }
            | Shape::Scaled {
                real_keys: false, ..
            } => {
                hashed = (xxhash_rust::xxh3::xxh3_64(key).to_le_bytes(), key.len());
                (&hashed.0[..], hashed.1)
            }
            _ => (key, key.len()),
        };
        let ((key, real_key_bytes), optional) = (
            key,
            4 * (usize::from(write.expires != 0) + usize::from(write.client_flags != 0)),
        );
        let value_bytes = match self.shape {
            Shape::Real => value_bytes as usize,
            Shape::Uniform { payload, .. } => payload - key.len() - optional,
            Shape::Scaled { scale, .. } => {
                let fixed = HEADER_BYTES + optional + self.engine.cache.charge(0) as usize;
                ((fixed + real_key_bytes + value_bytes as usize) / scale as usize)
                    .saturating_sub(fixed + key.len())
            }
        };
        let (value, tally) = (
            &self.zeros[..value_bytes.min(self.zeros.len())],
            &mut self.tallies[usize::from(slot)],
        );
        let (mut read, mut missed) = (matches!(op, Op::Read | Op::Probe), false);
        let result = self.engine.request(now, |session| {
            let Some(member) = session.directory.owner(slot) else {
                return Ok(());
            };
            let key = session.key_in(member, key);
            if std::mem::take(&mut read) {
                missed = session.get(&key).is_none();
                tally.reads += 1;
                if missed {
                    tally.misses += 1;
                    tally.miss_cost += f64::from(cost_of(member, &key, write));
                }
            }
            change(session, &key, op, missed, write, value)
        });
        tally.refused += u64::from(result.is_err());
        missed
    }
}

fn cost_of(member: &Member, key: &Key, write: &Write) -> u32 {
    write
        .cost
        .or_else(|| member.spec.cost_rule(key.bytes()))
        .unwrap_or_else(|| member.tenant.costs.mean())
}

#[inline]
fn change<'p>(
    session: &mut Session<'p>,
    key: &Key<'_, 'p>,
    op: Op,
    missed: bool,
    write: &Write,
    value: &[u8],
) -> Result<(), Refusal> {
    match op {
        Op::Delete => session.delete(key, &Delete::default()).map(drop),
        Op::Write => session.write(key, write, value).map(drop),
        Op::Read if missed => session.write(key, write, value).map(drop),
        Op::Read | Op::Probe => Ok(()),
    }
}
