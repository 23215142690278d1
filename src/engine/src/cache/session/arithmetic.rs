//! `incr` and `decr`, on values that are decimal numbers. Each writes a new item.

use tenure_store::{Geometry, Item};

use super::change::{Change, Decision, Old, Purpose};
use super::entry::Entry;
use super::record::Event;
use super::write::fails_nonzero_cas;
use super::{Key, Outcome, Refusal, Session};
use crate::cache::{Counter, Value, Verb, value_bytes};

#[derive(Clone, Copy, Debug, Default)]
pub struct Arithmetic {
    pub decrement: bool,
    pub delta: u64,
    /// Change the item only if it has this CAS value.
    pub compare: Option<u64>,
    /// On a miss, create the item with this value and expiry.
    pub create: Option<(u64, u32)>,
    /// A new expiry for an item that is found.
    pub touch: Option<u32>,
    pub new_cas: Option<u64>,
}

impl Arithmetic {
    /// It wraps upward at 2^64, and stops at zero.
    fn apply_to(&self, number: u64) -> u64 {
        if self.decrement {
            number.saturating_sub(self.delta)
        } else {
            number.wrapping_add(self.delta)
        }
    }

    /// Leaves the new number in `number`, and its text in `digits`.
    fn decide<'v>(
        &self,
        key: &Key,
        entry: &Entry,
        geometry: &Geometry,
        number: &mut u64,
        digits: &'v mut itoa::Buffer,
    ) -> Decision<'v> {
        let mut header = entry.next_header(key, self.new_cas);
        if let Some(old) = entry.live {
            // An empty value is refused even if the CAS value is wrong too.
            if value_bytes(old) == 0 {
                return Err(Refusal::NotANumber);
            }
            if fails_nonzero_cas(self.compare, key.tenant(), old) {
                return Ok(Outcome::Exists);
            }
            let old_number = number_in(Value::of(old, key.tenant()), geometry);
            *number = self.apply_to(old_number.ok_or(Refusal::NotANumber)?);
            header.client_flags = old.client_flags();
            header.expires = self.touch.unwrap_or(old.expires());
            header.stale = old.is_stale();
            header.won = old.is_won();
        } else if let Some((initial, expires)) = self.create {
            *number = initial;
            header.expires = expires;
        } else {
            return Ok(Outcome::NotFound);
        }
        Ok(Outcome::Done(Change::Write {
            header,
            value: digits.format(*number).as_bytes().into(),
            purpose: Purpose {
                verb: Some(self.verb()),
                cost_hint: None,
            },
        }))
    }

    fn verb(&self) -> Verb {
        if self.decrement {
            Verb::Decr
        } else {
            Verb::Incr
        }
    }

    fn hit_counter(&self) -> Counter {
        if self.decrement {
            Counter::DecrHits
        } else {
            Counter::IncrHits
        }
    }

    fn miss_counter(&self) -> Counter {
        if self.decrement {
            Counter::DecrMisses
        } else {
            Counter::IncrMisses
        }
    }
}

/// The new item, and the number in it.
pub struct Counted<'p> {
    pub item: Item<'p>,
    pub number: u64,
    pub created: bool,
    /// The expiry before the request.
    pub old_expiry: u32,
}

impl<'p> Session<'p> {
    pub fn arithmetic(
        &mut self,
        key: &Key<'_, 'p>,
        request: &Arithmetic,
    ) -> Result<Outcome<Counted<'p>>, Refusal> {
        let tenant = key.tenant();
        let geometry = self.cache.store.geometry();
        let mut number = 0;
        let mut digits = itoa::Buffer::new();
        let changed = self.change(key, Old::Matters, |entry| {
            request.decide(key, entry, geometry, &mut number, &mut digits)
        })?;
        let old = changed.old;
        self.tell_of_lookup_for_change(key, old);
        let outcome = changed.stored()?;
        match (outcome, old) {
            (Outcome::Done(_), Some(_)) => self.count(tenant, request.hit_counter(), 1),
            (Outcome::Done(_), None) => {}
            (_, Some(old)) => {
                self.record(key, changed.entry.tick, Event::Refused(request.verb(), old))
            }
            (_, None) => {
                self.count(tenant, request.miss_counter(), 1);
                self.record(key, changed.entry.tick, Event::Missed(request.verb()));
            }
        }
        Ok(outcome.map(|item| Counted {
            item,
            number,
            created: old.is_none(),
            old_expiry: old.map_or(0, Item::expires),
        }))
    }
}

/// A value that is long enough to be cut into chunks does not count as a number.
fn number_in(value: Value, geometry: &Geometry) -> Option<u64> {
    if value.bytes() >= geometry.chunk_payload() {
        return None;
    }
    value.read_from(0, |pieces| parse_number(pieces.first()?))
}

/// As memcached reads it: white space may come first, and anything may follow white space.
fn parse_number(text: &[u8]) -> Option<u64> {
    let word = text
        .trim_ascii_start()
        .split(|&byte| byte.is_ascii_whitespace() || byte == 0)
        .next()?;
    std::str::from_utf8(word).ok()?.parse().ok()
}
