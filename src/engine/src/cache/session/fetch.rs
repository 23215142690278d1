//! Reads that may also change the item: `touch`, `gat` and the meta protocol's `mg`.
//!
//! When a value is missing, stale or about to expire, many clients could set out to refresh it at
//! once. So only the first is told that it has *won* that right, and the item is marked as won.

use tenure_store::{Header, History, Item};

use super::change::{Change, Old};
use super::entry::Entry;
use super::recall::Found;
use super::{Key, Outcome, Refusal, Session};
use crate::cache::{Counter, Verb};

#[derive(Clone, Copy, Debug, Default)]
pub struct Fetch {
    /// Give the item this expiry.
    pub touch: Option<u32>,
    /// On a miss, create an empty item with this expiry, and win the right to fill it.
    pub vivify: Option<u32>,
    /// Whether the touch applies to an item so created.
    pub touch_created: bool,
    /// Win the right to refresh an item that expires before this.
    pub recache_before: Option<u32>,
    /// Whether `recache_before` looks at the expiry after the touch.
    pub recache_touched: bool,
    /// Win the right to refresh a stale item.
    pub claim_stale: bool,
    /// Keep this read out of the item's history and the samples.
    pub leave_no_trace: bool,
    /// The CAS value for an item that is created.
    pub new_cas: Option<u64>,
}

impl Fetch {
    /// Whether the request asks to refresh `item`, taking `expires` as its expiry.
    #[inline]
    fn wants_to_refresh(&self, item: Item, expires: u32) -> bool {
        let expires_soon = self
            .recache_before
            .is_some_and(|before| expires != 0 && expires < before);
        expires_soon || (self.claim_stale && item.is_stale())
    }

    fn decide(&self, key: &Key, entry: &Entry) -> Outcome<Change<'static>> {
        match (entry.live, self.touch, self.vivify) {
            (Some(_), Some(expires), _) => Outcome::Done(Change::SetExpiry(expires)),
            (Some(_), None, _) => Outcome::NotStored,
            (None, _, None) => Outcome::NotFound,
            (None, touch, Some(vivify)) => {
                let header = Header {
                    expires: touch.filter(|_| self.touch_created).unwrap_or(vivify),
                    won: true,
                    ..entry.next_header(key, self.new_cas)
                };
                Outcome::Done(Change::Mark {
                    header,
                    value: Vec::new(),
                })
            }
        }
    }

    /// Whether the request would change anything, going by what was seen without the lock.
    #[inline]
    fn needs_lock(&self, seen: Option<Item>) -> bool {
        if self.touch.is_some() {
            return true;
        }
        match seen {
            Some(item) => !item.is_won() && self.wants_to_refresh(item, item.expires()),
            None => self.vivify.is_some(),
        }
    }
}

pub struct Fetched<'p> {
    pub item: Item<'p>,
    /// These three are from before the request.
    pub history: History,
    pub old_expiry: u32,
    pub already_won: bool,
    pub created: bool,
    /// Whether this request has won the right to refresh the item.
    pub won: bool,
}

impl<'p> Fetched<'p> {
    #[inline]
    fn unchanged(item: Item<'p>, tick: u64) -> Self {
        Self {
            item,
            history: item.history(tick),
            already_won: item.is_won(),
            old_expiry: item.expires(),
            created: false,
            won: false,
        }
    }

    fn created(item: Item<'p>, tick: u64) -> Self {
        Self {
            item,
            history: item.history(tick),
            already_won: false,
            old_expiry: 0,
            created: true,
            won: true,
        }
    }
}

impl<'p> Session<'p> {
    #[inline]
    pub fn fetch(
        &mut self,
        key: &Key<'_, 'p>,
        fetch: &Fetch,
    ) -> Result<Option<Fetched<'p>>, Refusal> {
        let tenant = key.tenant();
        let Found {
            lookup,
            item: seen,
            recalled,
        } = self.find_in_either_tier(key, !fetch.leave_no_trace)?;
        let mut fetched = if fetch.needs_lock(seen) {
            let fetched = self.fetch_locked(key, fetch);
            if recalled.is_some() && matches!(fetched, Err(Refusal::Wait)) {
                let mut entry = self.enter(key);
                self.await_room_for_both(key, &mut entry);
            }
            fetched?
        } else {
            seen.map(|item| Fetched::unchanged(item, tenant.ticks()))
        };
        if let (Some(fetched), Some(history)) = (&mut fetched, recalled) {
            fetched.history = history;
        }

        self.note_lookup(key, lookup, seen);

        // A request that had to create its item has missed.
        let found = match &fetched {
            Some(fetched) if !fetched.created => Some(fetched.item),
            _ => None,
        };
        let counter = match (fetch.touch, found) {
            (None, Some(_)) => Counter::GetHits,
            (None, None) => Counter::GetMisses,
            (Some(_), Some(_)) => Counter::TouchHits,
            (Some(_), None) => Counter::TouchMisses,
        };
        self.count(tenant, counter, 1);
        if !fetch.leave_no_trace {
            let verb = if fetch.touch.is_some() {
                Verb::Touch
            } else {
                Verb::Get
            };
            self.note_read(key, verb, found, recalled.is_some());
            if let Some(fetched) = &fetched
                && fetched.created
            {
                fetched.item.count_read(tenant.ticks(), 0);
            }
        }
        Ok(fetched)
    }

    /// Looks again, since the key may have changed before the lock was taken.
    fn fetch_locked(
        &mut self,
        key: &Key<'_, 'p>,
        fetch: &Fetch,
    ) -> Result<Option<Fetched<'p>>, Refusal> {
        let mut before = None;
        let mut changed = self.change(key, Old::Matters, |entry| {
            before = entry.live.map(|item| Fetched::unchanged(item, entry.tick));
            Ok(fetch.decide(key, entry))
        })?;
        changed.result?;
        let Some(item) = changed.entry.live else {
            return Ok(None);
        };
        let Some(mut fetched) = before else {
            self.count(key.tenant(), Counter::Stored, 1);
            return Ok(Some(Fetched::created(item, changed.entry.tick)));
        };
        fetched.item = item;
        let expires = if fetch.recache_touched {
            item.expires()
        } else {
            fetched.old_expiry
        };
        fetched.won = !fetched.already_won && fetch.wants_to_refresh(item, expires);
        if fetched.won {
            changed.entry.locked.set_won(item);
            self.forget_on_flash(key);
        }
        Ok(Some(fetched))
    }
}
