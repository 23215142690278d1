//! memcached's operations, free of any protocol.

use super::session::Entry;
use super::{AccessKind, Counter, Key, Session};
use crate::storage::{Header, History, Item};

/// Why a change was not made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Nothing has changed. Let the cleaner run, then repeat the request.
    Wait,
    TooLarge,
    OutOfMemory,
    NotANumber,
}

#[derive(Clone, Copy)]
pub enum Outcome<T> {
    Done(T),
    NotStored,
    /// The CAS value did not match.
    Exists,
    NotFound,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Mode {
    #[default]
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

/// Here and below, expiries are in Unix seconds, with 0 for never.
#[derive(Clone, Copy, Debug, Default)]
pub struct Write {
    pub mode: Mode,
    pub client_flags: u32,
    pub expires: u32,
    pub compare: Option<u64>,
    /// Accept a CAS value that is too old, and mark the item stale.
    pub invalidate: bool,
    pub new_cas: Option<u64>,
    pub cost: Option<u32>,
    /// Let an append or prepend create the item, with this expiry.
    pub vivify: Option<u32>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Fetch {
    pub touch: Option<u32>,
    /// On a miss, create an empty item with this expiry.
    pub vivify: Option<u32>,
    /// Whether the touch applies to an item so created.
    pub touch_created: bool,
    /// Win the right to refresh an item that expires before this.
    pub recache_before: Option<u32>,
    /// Whether `recache_before` looks at the expiry after the touch.
    pub recache_touched: bool,
    /// Win the right to refresh a stale item.
    pub claim_stale: bool,
    pub leave_no_trace: bool,
    pub new_cas: Option<u64>,
}

pub struct Fetched<'p> {
    pub item: Item<'p>,
    /// These three are from before the request.
    pub history: History,
    pub expired_at: u32,
    pub already_won: bool,
    pub created: bool,
    pub won: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Delete {
    pub compare: Option<u64>,
    /// Keep the item, marked stale.
    pub invalidate: bool,
    /// Keep the item, with an empty value and these client flags.
    pub empty: Option<u32>,
    pub expires: Option<u32>,
    pub new_cas: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Arithmetic {
    pub decrement: bool,
    pub delta: u64,
    pub compare: Option<u64>,
    /// On a miss, create the item with this value and expiry.
    pub create: Option<(u64, u32)>,
    pub touch: Option<u32>,
    pub new_cas: Option<u64>,
}

pub struct Counted<'p> {
    pub item: Item<'p>,
    pub number: u64,
    pub created: bool,
    /// The expiry before the request.
    pub expired_at: u32,
}

impl<'p> Session<'p> {
    /// The header of a new value for a key. It inherits the key's history, state word and cost, and nothing else.
    #[inline]
    fn successor(&self, key: &Key<'_, 'p>, entry: &Entry<'p>, new_cas: Option<u64>) -> Header {
        let (tick, generation) = (entry.tick, key.tenant().policy.generation());
        let past = entry.live.map_or(
            History {
                admitted: tick,
                ..History::default()
            },
            |old| old.history(tick),
        );
        Header {
            history: History {
                written: tick,
                last_access: tick,
                ..past
            },
            state: entry.live.map_or(0, |old| old.state(generation)),
            cost: entry.live.map_or(0, Item::cost),
            refill: entry.live.is_some_and(Item::is_refill),
            generation,
            cas: new_cas,
            ..Header::default()
        }
    }

    /// Writes a new value, at the cost that applies first: the hint, a rule, a measurement, or what was known before.
    #[inline]
    fn write_value(
        &mut self,
        key: &Key<'_, 'p>,
        entry: &mut Entry<'p>,
        mut header: Header,
        value: &[u8],
        hint: Option<u32>,
    ) -> Result<Item<'p>, Refusal> {
        let (spec, costs, hash) = (&key.member.spec, &key.tenant().costs, key.stored.hash());
        let since_miss = self.cache.misses.since_miss(hash, self.now);
        header.refill |= since_miss.is_some();
        let measured = since_miss.filter(|&micros| micros > 0 && self.cache.settings.real_time);
        if let Some(cost) = hint.or_else(|| spec.cost_rule(key.bytes())) {
            header.cost = cost.max(1);
            costs.count(header.cost);
        } else if let Some(cost) =
            measured.and_then(|micros| costs.measured(hash, micros, key.tenant().items()))
        {
            header.cost = cost;
        }
        header.class = spec.class_of(key.bytes(), || costs.or_mean(header.cost));
        let item = self.put(key, entry, &header, value)?;
        if since_miss.is_some() {
            self.cache.misses.forget(hash);
        }
        self.count(key.tenant(), Counter::Stored, 1);
        self.sample(key, AccessKind::Write, entry.tick, Some(item));
        Ok(item)
    }

    #[inline]
    pub fn write(
        &mut self,
        key: &Key<'_, 'p>,
        write: &Write,
        value: &[u8],
    ) -> Result<Outcome<Item<'p>>, Refusal> {
        let mut entry = self.enter(key);
        let result = self.write_entry(key, &mut entry, write, value);
        let (tenant, checked) = (
            key.tenant(),
            write.compare.is_some() && matches!(write.mode, Mode::Set | Mode::Replace),
        );
        match result {
            Err(Refusal::Wait) => return result,
            Ok(Outcome::Done(_)) if checked => self.count(tenant, Counter::CasHits, 1),
            Ok(Outcome::Exists) if checked => self.count(tenant, Counter::CasMismatches, 1),
            Ok(Outcome::NotFound) => self.count(tenant, Counter::CasMisses, 1),
            Ok(_) => {}
            Err(refusal) => {
                self.count(
                    tenant,
                    if refusal == Refusal::TooLarge {
                        Counter::TooLarge
                    } else {
                        Counter::NoMemory
                    },
                    1,
                );
                // The client meant to change the value, and may not be reading replies. The old one must not stay.
                if refusal == Refusal::OutOfMemory || write.mode == Mode::Set {
                    self.remove(key, &mut entry);
                }
            }
        }
        self.count(tenant, Counter::Sets, 1);
        result
    }

    #[inline]
    fn write_entry(
        &mut self,
        key: &Key<'_, 'p>,
        entry: &mut Entry<'p>,
        write: &Write,
        value: &[u8],
    ) -> Result<Outcome<Item<'p>>, Refusal> {
        let mut header = self.successor(key, entry, write.new_cas);
        (header.client_flags, header.expires) = (write.client_flags, write.expires);
        let joined;
        let value = match (write.mode, entry.live, write.compare) {
            (Mode::Add, Some(_), _) | (Mode::Replace, None, None) => return Ok(Outcome::NotStored),
            (Mode::Set | Mode::Replace, None, Some(_)) => return Ok(Outcome::NotFound),
            (Mode::Set | Mode::Replace, Some(old), Some(compare))
                if compare != key.tenant().cas_of(old) =>
            {
                if !write.invalidate || compare == 0 || compare > key.tenant().cas_of(old) {
                    return Ok(Outcome::Exists);
                }
                (header.expires, header.stale, header.won) = (old.expires(), true, old.is_won());
                value
            }
            (Mode::Set | Mode::Replace | Mode::Add, ..) => value,
            (Mode::Append | Mode::Prepend, None, _) => {
                let Some(expires) = write.vivify else {
                    return Ok(Outcome::NotStored);
                };
                header.expires = expires;
                value
            }
            (Mode::Append | Mode::Prepend, Some(old), compare) => {
                if compare
                    .is_some_and(|compare| compare != 0 && compare != key.tenant().cas_of(old))
                {
                    return Ok(Outcome::Exists);
                }
                if old.value_bytes() + value.len() > self.cache.settings.max_value_bytes {
                    return Ok(Outcome::NotStored);
                }
                (header.client_flags, header.expires) = (old.client_flags(), old.expires());
                let (before, after) = if write.mode == Mode::Prepend {
                    (value, &[][..])
                } else {
                    (&[][..], value)
                };
                let mut whole = Vec::with_capacity(old.value_bytes() + value.len());
                whole.extend_from_slice(before);
                old.append_value_to(&mut whole);
                whole.extend_from_slice(after);
                joined = whole;
                &joined
            }
        };
        self.write_value(key, entry, header, value, write.cost)
            .map(Outcome::Done)
    }

    /// Counts a value that was refused unread. memcached then drops the old one after a `set`, but not a `replace`.
    pub fn refuse_large_value(&mut self, key: &Key<'_, 'p>, drop_old: bool) {
        self.count(key.tenant(), Counter::TooLarge, 1);
        if drop_old {
            let mut entry = self.enter(key);
            self.remove(key, &mut entry);
        }
    }

    /// Changes the expiry and keeps all else, the CAS value included.
    fn touch(
        &mut self,
        key: &Key<'_, 'p>,
        entry: &mut Entry<'p>,
        item: Item<'p>,
        expires: u32,
    ) -> Result<Item<'p>, Refusal> {
        if entry.locked.set_expires(key.stored.hash(), item, expires) {
            return Ok(item);
        }
        let result = self.put(
            key,
            entry,
            &Header {
                expires,
                ..item.header(entry.tick)
            },
            &value_of(item),
        );
        self.drop_if_out_of_memory(key, entry, result)
    }

    /// An item that could not be changed as asked is forgotten, since it is no longer what the client wants.
    fn drop_if_out_of_memory<T>(
        &mut self,
        key: &Key<'_, 'p>,
        entry: &mut Entry<'p>,
        result: Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        if matches!(result, Err(Refusal::OutOfMemory)) {
            self.count(key.tenant(), Counter::NoMemory, 1);
            self.remove(key, entry);
        }
        result
    }

    /// A read that may also change the item.
    #[inline]
    pub fn fetch(
        &mut self,
        key: &Key<'_, 'p>,
        fetch: &Fetch,
    ) -> Result<Option<Fetched<'p>>, Refusal> {
        let seen = self.peek(key);
        let changes = |item: Item| {
            let due = fetch
                .recache_before
                .is_some_and(|before| item.expires() != 0 && item.expires() < before);
            !item.is_won() && (due || fetch.claim_stale && item.is_stale())
        };
        let fetched = if fetch.touch.is_some() || seen.map_or(fetch.vivify.is_some(), changes) {
            self.fetch_locked(key, fetch)?
        } else {
            seen.map(|item| Fetched::of(item, key.tenant().ticks()))
        };
        let found = fetched
            .as_ref()
            .filter(|fetched| !fetched.created)
            .map(|fetched| fetched.item);
        let counter = match (fetch.touch.is_some(), found.is_some()) {
            (false, true) => Counter::GetHits,
            (false, false) => Counter::GetMisses,
            (true, true) => Counter::TouchHits,
            (true, false) => Counter::TouchMisses,
        };
        self.count(key.tenant(), counter, 1);
        if !fetch.leave_no_trace {
            self.note_read(key, found);
            if let Some(Fetched {
                item,
                created: true,
                ..
            }) = fetched
            {
                item.count_read(key.tenant().ticks(), 0);
            }
        }
        Ok(fetched)
    }

    fn fetch_locked(
        &mut self,
        key: &Key<'_, 'p>,
        fetch: &Fetch,
    ) -> Result<Option<Fetched<'p>>, Refusal> {
        let mut entry = self.enter(key);
        let Some(item) = entry.live else {
            let Some(vivify) = fetch.vivify else {
                return Ok(None);
            };
            let expires = fetch
                .touch
                .filter(|_| fetch.touch_created)
                .unwrap_or(vivify);
            let header = Header {
                expires,
                won: true,
                ..self.successor(key, &entry, fetch.new_cas)
            };
            let item = self.put(key, &mut entry, &header, &[])?;
            self.count(key.tenant(), Counter::Stored, 1);
            let fetched = Fetched::of(item, entry.tick);
            return Ok(Some(Fetched {
                expired_at: 0,
                already_won: false,
                created: true,
                won: true,
                ..fetched
            }));
        };
        let mut fetched = Fetched::of(item, entry.tick);
        if let Some(expires) = fetch.touch {
            fetched.item = self.touch(key, &mut entry, item, expires)?;
        }
        let expires = if fetch.recache_touched {
            fetched.item.expires()
        } else {
            fetched.expired_at
        };
        let due = fetch
            .recache_before
            .is_some_and(|before| expires != 0 && expires < before);
        fetched.won = !fetched.already_won && (due || fetch.claim_stale && item.is_stale());
        if fetched.won {
            entry.locked.set_won(fetched.item);
        }
        Ok(Some(fetched))
    }

    pub fn delete(&mut self, key: &Key<'_, 'p>, delete: &Delete) -> Result<Outcome<()>, Refusal> {
        let (mut entry, tenant) = (self.enter(key), key.tenant());
        let Some(old) = entry.live else {
            self.count(tenant, Counter::DeleteMisses, 1);
            self.sample(key, AccessKind::Delete, entry.tick, None);
            return Ok(Outcome::NotFound);
        };
        if delete
            .compare
            .is_some_and(|compare| compare != tenant.cas_of(old))
        {
            self.count(tenant, Counter::DeleteMisses, 1);
            return Ok(Outcome::Exists);
        }
        if delete.invalidate || delete.empty.is_some() {
            let header = Header {
                class: old.class(),
                client_flags: delete.empty.unwrap_or(old.client_flags()),
                expires: delete.expires.unwrap_or(if delete.empty.is_some() {
                    0
                } else {
                    old.expires()
                }),
                stale: delete.invalidate,
                ..self.successor(key, &entry, delete.new_cas)
            };
            let value = if delete.empty.is_some() {
                Vec::new()
            } else {
                value_of(old)
            };
            let result = self.put(key, &mut entry, &header, &value);
            self.drop_if_out_of_memory(key, &mut entry, result)?;
        } else {
            self.remove(key, &mut entry);
            self.sample(key, AccessKind::Delete, entry.tick, None);
        }
        self.count(tenant, Counter::DeleteHits, 1);
        Ok(Outcome::Done(()))
    }

    /// Adds to or subtracts from a decimal value. It wraps upward at 2^64 and stops at zero.
    pub fn arithmetic(
        &mut self,
        key: &Key<'_, 'p>,
        sum: &Arithmetic,
    ) -> Result<Outcome<Counted<'p>>, Refusal> {
        let (mut entry, tenant) = (self.enter(key), key.tenant());
        let mut header = self.successor(key, &entry, sum.new_cas);
        let number = match (entry.live, sum.create) {
            (None, None) => {
                self.count(
                    tenant,
                    if sum.decrement {
                        Counter::DecrMisses
                    } else {
                        Counter::IncrMisses
                    },
                    1,
                );
                return Ok(Outcome::NotFound);
            }
            (None, Some((initial, expires))) => {
                header.expires = expires;
                initial
            }
            (Some(old), _) => {
                if old.value_bytes() == 0 {
                    return Err(Refusal::NotANumber);
                }
                if sum
                    .compare
                    .is_some_and(|compare| compare != 0 && compare != tenant.cas_of(old))
                {
                    return Ok(Outcome::Exists);
                }
                let mut number = None;
                old.value(|text| number = stored_number(text));
                let number = number
                    .filter(|_| !old.is_chunked())
                    .ok_or(Refusal::NotANumber)?;
                (header.client_flags, header.expires) =
                    (old.client_flags(), sum.touch.unwrap_or(old.expires()));
                (header.stale, header.won) = (old.is_stale(), old.is_won());
                if sum.decrement {
                    number.saturating_sub(sum.delta)
                } else {
                    number.wrapping_add(sum.delta)
                }
            }
        };
        let (found, expired_at) = (entry.live.is_some(), entry.live.map_or(0, Item::expires));
        let result = self.write_value(
            key,
            &mut entry,
            header,
            itoa::Buffer::new().format(number).as_bytes(),
            None,
        );
        let item = self.drop_if_out_of_memory(key, &mut entry, result)?;
        if found {
            self.count(
                tenant,
                if sum.decrement {
                    Counter::DecrHits
                } else {
                    Counter::IncrHits
                },
                1,
            );
        }
        Ok(Outcome::Done(Counted {
            item,
            number,
            created: !found,
            expired_at,
        }))
    }
}

impl<'p> Fetched<'p> {
    #[inline]
    fn of(item: Item<'p>, tick: u64) -> Self {
        let (history, already_won) = (item.history(tick), item.is_won());
        Self {
            item,
            history,
            expired_at: item.expires(),
            already_won,
            created: false,
            won: false,
        }
    }
}

fn value_of(item: Item) -> Vec<u8> {
    let mut value = Vec::with_capacity(item.value_bytes());
    item.append_value_to(&mut value);
    value
}

/// As memcached reads it: white space may come first, and anything may follow white space.
fn stored_number(text: &[u8]) -> Option<u64> {
    let word = text
        .trim_ascii_start()
        .split(|&byte| byte.is_ascii_whitespace() || byte == 0)
        .next()?;
    std::str::from_utf8(word).ok()?.parse().ok()
}
