//! An engine that is fed requests without values, as simulations and trials have them.
//!
//! It is the real engine, storing zeros. Items may be made smaller than the real ones, so that a
//! large cache can be modelled in little memory.

use smallvec::SmallVec;
use tenure_store::HEADER_BYTES;

use super::inline::Inline;
use crate::cache::{Delete, Fetch, Key, Member, Mode, Outcome, Refusal, Session, Verb, Write};
use crate::families::Family;
use crate::time::Now;

/// What an item's header grows by for an expiry, and again for client flags.
const OPTIONAL_FIELD_BYTES: usize = 4;

/// What a shortened key ends in: seven bytes of its hash, and its own last byte, which may be the
/// label of its family.
const ENDING_BYTES: usize = 8;
/// Set in each byte of that hash, so that none of them looks like a letter or a separator.
const NOT_ASCII: u64 = 0x8080_8080_8080_8080;

/// How a request's key and size become an item. A key is shortened to `key_bytes` if it is longer.
#[derive(Clone, Copy, Debug)]
pub enum Sizing {
    /// The real key, and a value of zeros.
    Real,
    /// Every item has this many bytes after its header, whatever its size.
    Uniform { payload: usize, key_bytes: usize },
    /// An item takes its real record's bytes over `scale`.
    Scaled { scale: u64, key_bytes: usize },
}

impl Sizing {
    /// Keys can be shortened no further than this.
    pub const LEAST_KEY_BYTES: usize = ENDING_BYTES;

    /// `None` if the key is stored as it is.
    #[inline]
    fn shorten(self, key: &[u8]) -> Option<SmallVec<[u8; 64]>> {
        let (Self::Uniform { key_bytes, .. } | Self::Scaled { key_bytes, .. }) = self else {
            return None;
        };
        if key.len() <= key_bytes {
            return None;
        }
        let mut short = SmallVec::from_slice(&key[..key_bytes - ENDING_BYTES]);
        let hash = xxhash_rust::xxh3::xxh3_64(key) | NOT_ASCII;
        short.extend_from_slice(&hash.to_le_bytes()[..ENDING_BYTES - 1]);
        short.extend(key.last().copied());
        Some(short)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// A read, followed by a write if it misses.
    Read,
    /// A read and no more.
    Probe,
    /// Like a read, and gives the item a new expiry.
    Touch,
    /// Like a read, and gives the item a new value: `incr`, `append`, `cas` and their kin.
    Update,
    /// A write only if the key has no item. That is a miss, unless it fills one.
    Add,
    Write,
    Delete,
}

impl Op {
    pub fn of(verb: Verb) -> Self {
        match verb {
            Verb::Get => Self::Read,
            Verb::Touch => Self::Touch,
            Verb::Add => Self::Add,
            Verb::Replace | Verb::Cas | Verb::Append | Verb::Prepend | Verb::Incr | Verb::Decr => {
                Self::Update
            }
        }
    }

    /// Whether it hits or misses.
    pub fn is_use(self) -> bool {
        !matches!(self, Self::Write | Self::Delete)
    }

    fn fills_its_miss(self) -> bool {
        matches!(self, Self::Read | Self::Touch | Self::Update)
    }
}

/// How one tenant has fared.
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

    pub fn plus(self, other: Self) -> Self {
        Self {
            reads: self.reads + other.reads,
            misses: self.misses + other.misses,
            miss_cost: self.miss_cost + other.miss_cost,
            refused: self.refused + other.refused,
        }
    }

    /// What has been added since this tally was `earlier`.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            reads: self.reads - earlier.reads,
            misses: self.misses - earlier.misses,
            miss_cost: self.miss_cost - earlier.miss_cost,
            refused: self.refused - earlier.refused,
        }
    }
}

pub struct Miniature {
    pub engine: Inline,
    sizing: Sizing,
    /// One byte longer than the largest value, so that a value can still be too large.
    zeros: Vec<u8>,
    /// By slot.
    pub tallies: Vec<Tally>,
}

impl Miniature {
    pub fn new(engine: Inline, sizing: Sizing) -> Self {
        let slots = engine.cache.directory().count();
        Self {
            zeros: vec![0; engine.cache.settings.max_value_bytes + 1],
            engine,
            sizing,
            tallies: vec![Tally::default(); slots],
        }
    }

    /// Plays a request, and says whether it was a use that missed. `write` has the expiry, flags
    /// and cost.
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
        let real_key_bytes = key.len();
        let unlabelled = self.cached_without_family(now, slot, key);
        let key = unlabelled.as_deref().unwrap_or(key);
        let short = self.sizing.shorten(key);
        let key = short.as_deref().unwrap_or(key);
        let stored_bytes = self.stored_value_bytes(real_key_bytes, value_bytes, key, write);
        let value = &self.zeros[..stored_bytes.min(self.zeros.len())];
        let tally = &mut self.tallies[usize::from(slot)];

        // The closure runs again if the fill has to wait, and the request itself must not.
        let mut has_played = false;
        let mut missed = false;
        let result = self.engine.request(now, |session| {
            let Some(member) = session.directory.owner(slot) else {
                return Ok(());
            };
            let key = session.key_in(member, key);
            if !has_played {
                let found = attempt(session, op, &key, write, value)?;
                has_played = true;
                missed = found == Some(false);
                tally.reads += u64::from(found.is_some());
                if missed {
                    tally.misses += 1;
                    tally.miss_cost += f64::from(cost_of(member, &key, write));
                }
            }
            if missed && op.fills_its_miss() {
                session.write(&key, write, value)?;
            }
            Ok(())
        });
        tally.refused += u64::from(result.is_err());
        missed
    }

    /// Where keys are labelled, a key that was stored before its family was found has another
    /// label. This gives it with that label, if it is still cached, so that it stays the same key.
    #[inline]
    fn cached_without_family(&mut self, now: Now, slot: u16, key: &[u8]) -> Option<Vec<u8>> {
        let (&label, rest) = key.split_last()?;
        if !self.engine.cache.settings.has_labelled_keys || Family(label) == Family::OTHER {
            return None;
        }
        let earlier = [rest, &[Family::OTHER.0]].concat();
        let short = self.sizing.shorten(&earlier);
        let is_cached =
            self.engine.request(now, |session| {
                let stored = short.as_deref().unwrap_or(&earlier);
                let member = session.directory.owner(slot);
                Ok(member
                    .is_some_and(|member| session.peek(&session.key_in(member, stored)).is_some()))
            });
        (is_cached == Ok(true)).then_some(earlier)
    }

    /// The length of value that gives an item under `stored_key` the size that the sizing asks for.
    #[inline]
    fn stored_value_bytes(
        &self,
        real_key_bytes: usize,
        real_value_bytes: u32,
        stored_key: &[u8],
        write: &Write,
    ) -> usize {
        let optional_fields =
            usize::from(write.expires != 0) + usize::from(write.client_flags != 0);
        let optional_bytes = OPTIONAL_FIELD_BYTES * optional_fields;
        match self.sizing {
            Sizing::Real => real_value_bytes as usize,
            Sizing::Uniform { payload, .. } => payload - stored_key.len() - optional_bytes,
            Sizing::Scaled { scale, .. } => {
                let index_bytes = self.engine.cache.charge(0) as usize;
                let fixed_bytes = HEADER_BYTES + optional_bytes + index_bytes;
                let real_bytes = fixed_bytes + real_key_bytes + real_value_bytes as usize;
                (real_bytes / scale as usize).saturating_sub(fixed_bytes + stored_key.len())
            }
        }
    }
}

/// Makes the request, without any fill. If it is a use, says whether it found its item.
#[inline]
fn attempt<'p>(
    session: &mut Session<'p>,
    op: Op,
    key: &Key<'_, 'p>,
    write: &Write,
    value: &[u8],
) -> Result<Option<bool>, Refusal> {
    let mut write_as = |mode| session.write(key, &Write { mode, ..*write }, value);
    Ok(match op {
        Op::Read | Op::Probe => Some(session.get(key)?.is_some()),
        Op::Touch => {
            let touch = Fetch {
                touch: Some(write.expires),
                ..Fetch::default()
            };
            Some(session.fetch(key, &touch)?.is_some())
        }
        Op::Update => Some(matches!(write_as(Mode::Replace)?, Outcome::Done(_))),
        Op::Add => match write_as(Mode::Add)? {
            Outcome::Done(item) if item.is_refill() => None,
            outcome => Some(matches!(outcome, Outcome::NotStored)),
        },
        Op::Write => write_as(Mode::Set).map(|_| None)?,
        Op::Delete => session.delete(key, &Delete::default()).map(|_| None)?,
    })
}

/// What a miss costs, in microseconds: as the request says, or a rule, or else the tenant's mean.
fn cost_of(member: &Member, key: &Key, write: &Write) -> u32 {
    write
        .cost
        .or_else(|| member.spec.cost_rule(key.bytes()))
        .unwrap_or_else(|| member.tenant.costs.mean())
}
