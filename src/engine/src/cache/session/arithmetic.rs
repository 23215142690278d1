//! `incr` and `decr`, on values that are decimal numbers. Each writes a new item.

use tenure_store::Item;

use super::write::{Purpose, fails_nonzero_cas};
use super::{Key, Outcome, Refusal, Session};
use crate::cache::{Counter, Value, Verb};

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
        let mut entry = self.enter(key);
        let mut header = entry.next_header(key, request.new_cas);
        let number = if let Some(old) = entry.live {
            // An empty value is refused even if the CAS value is wrong too.
            if Value::of(old).bytes() == 0 {
                return Err(Refusal::NotANumber);
            }
            if fails_nonzero_cas(request.compare, tenant, old) {
                self.note_refused_use(key, request.verb(), entry.tick, old);
                return Ok(Outcome::Exists);
            }
            let old_number = number_in(old).ok_or(Refusal::NotANumber)?;
            header.client_flags = old.client_flags();
            header.expires = request.touch.unwrap_or(old.expires());
            header.stale = old.is_stale();
            header.won = old.is_won();
            request.apply_to(old_number)
        } else if let Some((initial, expires)) = request.create {
            header.expires = expires;
            initial
        } else {
            self.count(tenant, request.miss_counter(), 1);
            self.note_failed_use(key, request.verb(), entry.tick);
            return Ok(Outcome::NotFound);
        };

        let created = entry.live.is_none();
        let old_expiry = entry.live.map_or(0, Item::expires);
        let mut digits = itoa::Buffer::new();
        let value = digits.format(number).as_bytes();
        let purpose = Purpose {
            verb: Some(request.verb()),
            cost_hint: None,
        };
        let result = self.write_value(key, &mut entry, header, value, purpose);
        let item = self.remove_if_out_of_memory(key, &mut entry, result)?;
        if !created {
            self.count(tenant, request.hit_counter(), 1);
        }
        Ok(Outcome::Done(Counted {
            item,
            number,
            created,
            old_expiry,
        }))
    }
}

/// A value that is long enough to be cut into chunks does not count as a number.
fn number_in(item: Item) -> Option<u64> {
    if item.is_chunked() {
        return None;
    }
    Value::of(item).read_from(0, |pieces| parse_number(pieces.first()?))
}

/// As memcached reads it: white space may come first, and anything may follow white space.
fn parse_number(text: &[u8]) -> Option<u64> {
    let word = text
        .trim_ascii_start()
        .split(|&byte| byte.is_ascii_whitespace() || byte == 0)
        .next()?;
    std::str::from_utf8(word).ok()?.parse().ok()
}
