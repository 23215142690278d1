//! `set`, `add`, `replace`, `append`, `prepend` and `cas`.

use std::borrow::Cow;

use tenure_store::Item;

use super::change::{Change, Decision, Old, Purpose};
use super::entry::Entry;
use super::record::Event;
use super::{Key, Outcome, Refusal, Session};
use crate::cache::audience::{Happening, StoreStatus};
use crate::cache::{Cause, Counter, Tenant, Value, Verb, value_bytes};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Set,
    /// Only if the key has no item.
    Add,
    /// Only if it has one.
    Replace,
    Append,
    Prepend,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Write {
    pub mode: Mode,
    /// Stored for the client, and never looked at.
    pub client_flags: u32,
    pub expires: u32,
    /// Write only if the item has this CAS value.
    pub compare: Option<u64>,
    /// Accept a CAS value that is too old, and mark the item stale.
    pub invalidate: bool,
    /// The CAS value for the new item, in place of one made from its tick.
    pub new_cas: Option<u64>,
    /// What the client says that a miss costs, in microseconds.
    pub cost: Option<u32>,
    /// Let an append or prepend create the item, with this expiry.
    pub vivify: Option<u32>,
}

/// What a `set` or `replace` may do, given the CAS value of the item that is there.
enum CasCheck {
    Store,
    StoreAsStale,
    Mismatch,
}

impl Write {
    #[inline]
    fn is_cas(&self) -> bool {
        self.compare.is_some() && matches!(self.mode, Mode::Set | Mode::Replace)
    }

    /// `None` for a plain `set`, whose outcome does not depend on what is there.
    #[inline]
    fn verb(&self) -> Option<Verb> {
        match self.mode {
            _ if self.is_cas() => Some(Verb::Cas),
            Mode::Set => None,
            Mode::Add => Some(Verb::Add),
            Mode::Replace => Some(Verb::Replace),
            Mode::Append => Some(Verb::Append),
            Mode::Prepend => Some(Verb::Prepend),
        }
    }

    #[inline]
    fn check_cas(&self, tenant: &Tenant, old: Item) -> CasCheck {
        let Some(compare) = self.compare else {
            return CasCheck::Store;
        };
        let present = tenant.cas_of(old);
        if compare == present {
            CasCheck::Store
        } else if self.invalidate && compare != 0 && compare < present {
            CasCheck::StoreAsStale
        } else {
            CasCheck::Mismatch
        }
    }

    /// Checks the mode's conditions, and works out the header and value to write.
    #[inline]
    fn decide<'v>(
        &self,
        key: &Key,
        entry: &Entry,
        value: &'v [u8],
        max_value_bytes: usize,
    ) -> Decision<'v> {
        let mut header = entry.next_header(key, self.new_cas);
        header.client_flags = self.client_flags;
        header.expires = self.expires;

        let mut value = Cow::Borrowed(value);
        match (self.mode, entry.live) {
            (Mode::Set | Mode::Replace, None) if self.compare.is_some() => {
                return Ok(Outcome::NotFound);
            }
            (Mode::Set | Mode::Add, None) => {}
            (Mode::Add, Some(_)) | (Mode::Replace, None) => return Ok(Outcome::NotStored),
            (Mode::Set | Mode::Replace, Some(old)) => match self.check_cas(key.tenant(), old) {
                CasCheck::Store => {}
                CasCheck::StoreAsStale => {
                    header.expires = old.expires();
                    header.stale = true;
                    header.won = old.is_won();
                }
                CasCheck::Mismatch => return Ok(Outcome::Exists),
            },
            (Mode::Append | Mode::Prepend, None) => match self.vivify {
                Some(expires) => header.expires = expires,
                None => return Ok(Outcome::NotStored),
            },
            (Mode::Append | Mode::Prepend, Some(old)) => {
                if fails_nonzero_cas(self.compare, key.tenant(), old) {
                    return Ok(Outcome::Exists);
                }
                if value_bytes(old) + value.len() > max_value_bytes {
                    return Ok(Outcome::NotStored);
                }
                header.client_flags = old.client_flags();
                header.expires = old.expires();

                value = join(Value::of(old, key.tenant()), &value, self.mode).into();
            }
        }
        let purpose = Purpose {
            verb: self.verb(),
            cost_hint: self.cost,
        };
        Ok(Outcome::Done(Change::Write {
            header,
            value,
            purpose,
        }))
    }
}

impl<'p> Session<'p> {
    /// If this runs out of memory, or a `set` is too large, the key is left with no item at all.
    #[inline]
    pub fn write(
        &mut self,
        key: &Key<'_, 'p>,
        write: &Write,
        value: &[u8],
    ) -> Result<Outcome<Item<'p>>, Refusal> {
        let tenant = key.tenant();
        let max_value_bytes = self.cache.settings.max_value_bytes;
        let old = if write.verb().is_some() {
            Old::Matters
        } else {
            Old::IsIgnored
        };
        let mut changed = self.change(key, old, |entry| {
            write.decide(key, entry, value, max_value_bytes)
        })?;
        self.tell_of_lookup_for_change(key, changed.old);
        let result = changed.stored();
        let entry = &mut changed.entry;
        match result {
            Err(Refusal::TooLarge) => {
                self.count(tenant, Counter::TooLarge, 1);
                if write.mode == Mode::Set {
                    self.remove(key, entry, Cause::Replaced);
                }
            }
            Ok(Outcome::Done(_)) if write.is_cas() => self.count(tenant, Counter::CasHits, 1),
            Ok(Outcome::Exists) if write.is_cas() => self.count(tenant, Counter::CasMismatches, 1),
            Ok(Outcome::NotFound) => self.count(tenant, Counter::CasMisses, 1),
            _ => {}
        }
        if let Some(verb) = write.verb()
            && matches!(
                result,
                Ok(Outcome::NotStored | Outcome::Exists | Outcome::NotFound)
            )
        {
            let event = entry
                .live
                .map_or(Event::Missed(verb), |item| Event::Refused(verb, item));
            self.record(key, entry.tick, event);
        }
        self.count(tenant, Counter::Sets, 1);
        self.tell_of_write(key, write, value.len(), status_of(&result));
        result
    }

    #[inline]
    fn tell_of_write(&self, key: &Key, write: &Write, value_bytes: usize, status: StoreStatus) {
        self.tell(key, || Happening::Stored {
            command: write.verb().map_or("set", Verb::name),
            status,
            ttl_seconds: write.expires.saturating_sub(self.second),
            size: value_bytes as u32,
        });
    }

    /// Counts a value that was refused unread. memcached then drops the old one after a `set`, but
    /// not after a `replace`.
    pub fn refuse_large_value(&mut self, key: &Key<'_, 'p>, drop_old: bool) {
        self.count(key.tenant(), Counter::TooLarge, 1);
        self.tell_of_write(key, &Write::default(), 0, StoreStatus::TooLarge);
        if drop_old
            && let Ok(changed) = self.change(key, Old::IsIgnored, |_| {
                Ok(Outcome::Done(Change::Remove(Cause::Replaced)))
            })
        {
            self.tell_of_lookup_for_change(key, changed.old);
        }
    }
}

#[inline]
fn status_of(result: &Result<Outcome<Item>, Refusal>) -> StoreStatus {
    match result {
        Ok(Outcome::Done(_)) => StoreStatus::Stored,
        Ok(Outcome::NotStored) => StoreStatus::NotStored,
        Ok(Outcome::Exists) => StoreStatus::Exists,
        Ok(Outcome::NotFound) => StoreStatus::NotFound,
        Err(Refusal::TooLarge) => StoreStatus::TooLarge,
        Err(_) => StoreStatus::NoMemory,
    }
}

/// The CAS check of an append, a prepend or arithmetic, for which 0 matches any item.
#[inline]
pub fn fails_nonzero_cas(compare: Option<u64>, tenant: &Tenant, old: Item) -> bool {
    compare.is_some_and(|compare| compare != 0 && compare != tenant.cas_of(old))
}

/// The whole value after an append or a prepend.
fn join(old: Value, addition: &[u8], mode: Mode) -> Vec<u8> {
    let mut whole = Vec::with_capacity(old.bytes() + addition.len());
    if mode == Mode::Prepend {
        whole.extend_from_slice(addition);
        old.append_to(&mut whole);
    } else {
        old.append_to(&mut whole);
        whole.extend_from_slice(addition);
    }
    whole
}
