//! `set`, `add`, `replace`, `append`, `prepend` and `cas`.

use tenure_store::{Header, Item};

use super::entry::Entry;
use super::{Key, Outcome, Refusal, Session};
use crate::cache::audience::{Happening, StoreStatus};
use crate::cache::{AccessKind, Cause, Counter, Tenant, Value, Verb};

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

/// What a request says of the value that it writes, besides its header.
#[derive(Clone, Copy)]
pub(super) struct Purpose {
    /// `None` for a plain `set`, which is no use.
    pub verb: Option<Verb>,
    pub cost_hint: Option<u32>,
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
        let mut entry = self.enter(key);
        let result = self.write_entry(key, &mut entry, write, value);
        match result {
            // It will be counted when it is repeated.
            Err(Refusal::Wait) => return result,
            Err(refusal) => {
                let counter = match refusal {
                    Refusal::TooLarge => Counter::TooLarge,
                    _ => Counter::NoMemory,
                };
                self.count(tenant, counter, 1);
                // The client meant to change the value, and may not be reading replies. The old one
                // must not stay.
                if refusal == Refusal::OutOfMemory || write.mode == Mode::Set {
                    self.remove(key, &mut entry, Cause::Replaced);
                }
            }
            Ok(Outcome::Done(_)) if write.is_cas() => self.count(tenant, Counter::CasHits, 1),
            Ok(Outcome::Exists) if write.is_cas() => self.count(tenant, Counter::CasMismatches, 1),
            Ok(Outcome::NotFound) => self.count(tenant, Counter::CasMisses, 1),
            Ok(_) => {}
        }
        if let Some(verb) = write.verb()
            && matches!(
                result,
                Ok(Outcome::NotStored | Outcome::Exists | Outcome::NotFound)
            )
        {
            match entry.live {
                Some(item) => self.note_refused_use(key, verb, entry.tick, item),
                None => self.note_failed_use(key, verb, entry.tick),
            }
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

    /// Checks the mode's conditions, and works out the header and value to write.
    #[inline]
    fn write_entry(
        &mut self,
        key: &Key<'_, 'p>,
        entry: &mut Entry<'p>,
        write: &Write,
        value: &[u8],
    ) -> Result<Outcome<Item<'p>>, Refusal> {
        let mut header = entry.next_header(key, write.new_cas);
        header.client_flags = write.client_flags;
        header.expires = write.expires;
        let joined;
        let mut new_value = value;
        match (write.mode, entry.live) {
            (Mode::Set | Mode::Replace, None) if write.compare.is_some() => {
                return Ok(Outcome::NotFound);
            }
            (Mode::Set | Mode::Add, None) => {}
            (Mode::Add, Some(_)) | (Mode::Replace, None) => return Ok(Outcome::NotStored),
            (Mode::Set | Mode::Replace, Some(old)) => match write.check_cas(key.tenant(), old) {
                CasCheck::Store => {}
                CasCheck::StoreAsStale => {
                    header.expires = old.expires();
                    header.stale = true;
                    header.won = old.is_won();
                }
                CasCheck::Mismatch => return Ok(Outcome::Exists),
            },
            (Mode::Append | Mode::Prepend, None) => match write.vivify {
                Some(expires) => header.expires = expires,
                None => return Ok(Outcome::NotStored),
            },
            (Mode::Append | Mode::Prepend, Some(old)) => {
                if fails_nonzero_cas(write.compare, key.tenant(), old) {
                    return Ok(Outcome::Exists);
                }
                if Value::of(old).bytes() + value.len() > self.cache.settings.max_value_bytes {
                    return Ok(Outcome::NotStored);
                }
                header.client_flags = old.client_flags();
                header.expires = old.expires();
                joined = join(old, value, write.mode);
                new_value = &joined;
            }
        }
        let purpose = Purpose {
            verb: write.verb(),
            cost_hint: write.cost,
        };
        self.write_value(key, entry, header, new_value, purpose)
            .map(Outcome::Done)
    }

    /// Gives a new value its cost and class, and stores it.
    #[inline]
    pub(super) fn write_value(
        &mut self,
        key: &Key<'_, 'p>,
        entry: &mut Entry<'p>,
        mut header: Header,
        value: &[u8],
        purpose: Purpose,
    ) -> Result<Item<'p>, Refusal> {
        let tenant = key.tenant();
        let old = entry.live;
        if let (Some(_), Some(old)) = (purpose.verb, old) {
            header.history = old.history_after_change(entry.tick);
        }
        let since_miss = self.cache.misses.since_miss(key.hash(), self.now);
        header.refill |= since_miss.is_some();
        if let Some(cost) = self.learn_cost(key, purpose.cost_hint, since_miss) {
            header.cost = cost;
        }
        let cost = || tenant.costs.or_mean(header.cost);
        header.class = key.member.spec.class_of(key.bytes(), cost);

        let item = self.put(key, entry, &header, value)?;
        // Only now, since a write that has to wait needs the miss again.
        if since_miss.is_some() {
            self.cache.misses.forget(key.hash());
        }
        self.count(tenant, Counter::Stored, 1);
        match (purpose.verb, old) {
            (Some(verb), Some(old)) => {
                self.note_change(key, verb, entry.tick, old, item);
                return Ok(item);
            }
            // An `add` that fills a miss is no second miss.
            (Some(verb), None) if since_miss.is_none() => {
                self.note_missed_use(key, verb, entry.tick)
            }
            _ => {}
        }
        self.sample(key, AccessKind::Write, entry.tick, Some(item));
        self.glimpse_write(key, entry.tick, item);
        Ok(item)
    }

    /// What a miss of this key costs, by the first that applies: the client's hint, a rule, or the
    /// microseconds since it missed. That also counts toward the tenant's mean.
    #[inline]
    fn learn_cost(&self, key: &Key, hint: Option<u32>, since_miss: Option<u32>) -> Option<u32> {
        let tenant = key.tenant();
        if let Some(stated) = hint.or_else(|| key.member.spec.cost_rule(key.bytes())) {
            // 0 would mean that it is unknown.
            let cost = stated.max(1);
            tenant.costs.count(cost);
            return Some(cost);
        }
        let micros = since_miss?;
        if micros == 0 || !self.cache.settings.tuning.measures_costs {
            return None;
        }
        tenant.costs.measured(key.hash(), micros, tenant.items())
    }

    /// Counts a value that was refused unread. memcached then drops the old one after a `set`, but
    /// not after a `replace`.
    pub fn refuse_large_value(&mut self, key: &Key<'_, 'p>, drop_old: bool) {
        self.count(key.tenant(), Counter::TooLarge, 1);
        self.tell_of_write(key, &Write::default(), 0, StoreStatus::TooLarge);
        if drop_old {
            let mut entry = self.enter(key);
            self.remove(key, &mut entry, Cause::Replaced);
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
fn join(old: Item, addition: &[u8], mode: Mode) -> Vec<u8> {
    let mut whole = Vec::with_capacity(Value::of(old).bytes() + addition.len());
    if mode == Mode::Prepend {
        whole.extend_from_slice(addition);
        Value::of(old).append_to(&mut whole);
    } else {
        Value::of(old).append_to(&mut whole);
        whole.extend_from_slice(addition);
    }
    whole
}
