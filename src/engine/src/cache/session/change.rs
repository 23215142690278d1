//! The one way in which a request changes a key: lock it, decide, and store.
//!
//! [`Session::change`] may answer "not now", with a refusal that [is for now](Refusal::is_for_now). The
//! request is then repeated, so until it has answered otherwise, neither it nor its caller may count or announce anything.

use std::borrow::Cow;

use tenure_store::{Header, Item};

use super::entry::Entry;
use super::record::Event;
use super::{Key, Outcome, Refusal, Session};
use crate::cache::value::stored_copy;
use crate::cache::{Cause, Counter, Tenant, Verb};

/// What is to become of a key.
pub(super) enum Change<'v> {
    /// It gets a value that a client has sent, or has had made of the old one.
    Write {
        header: Header,
        value: Cow<'v, [u8]>,
        purpose: Purpose,
    },
    /// It gets an item that says nothing of its use or cost, such as an empty or a stale one.
    Mark {
        header: Header,
        value: Vec<u8>,
    },
    /// Its item keeps all else, the CAS value included.
    SetExpiry(u32),
    Remove(Cause),
}

/// What a request says of the value that it writes, besides its header.
#[derive(Clone, Copy)]
pub(super) struct Purpose {
    /// `None` for a plain `set`, which is no use.
    pub verb: Option<Verb>,
    pub cost_hint: Option<u32>,
}

/// Whether a request depends on the item that is there, and so has to wait for one that is on flash.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Old {
    Matters,
    IsIgnored,
}

/// A change, or why there is none.
pub(super) type Decision<'v> = Result<Outcome<Change<'v>>, Refusal>;

/// A request that has been dealt with, and will not be repeated.
pub(super) struct Changed<'p> {
    /// Still locked. It has the key's item as it is now.
    pub entry: Entry<'p>,
    pub old: Option<Item<'p>>,

    /// Never a refusal for now.
    pub result: Result<Outcome<()>, Refusal>,
}

impl<'p> Changed<'p> {
    /// The result, with the new item.
    #[inline]
    pub fn stored(&self) -> Result<Outcome<Item<'p>>, Refusal> {
        let new_item = |()| self.entry.live.expect("the change has stored an item");
        self.result.map(|outcome| outcome.map(new_item))
    }
}

impl<'p> Session<'p> {
    /// `decide` sees the key under its lock. The only errors are those for now.
    #[inline]
    pub(super) fn change<'v>(
        &mut self,
        key: &Key<'_, 'p>,
        old: Old,
        decide: impl FnOnce(&Entry<'p>) -> Decision<'v>,
    ) -> Result<Changed<'p>, Refusal> {
        let mut entry = self.enter(key);
        let has_flash = self.cache.flash.is_some();

        let may_recall = has_flash && entry.live.is_none() && old == Old::Matters;
        if may_recall {
            entry = self.recall_for_change(key, entry)?;
        }
        let old = entry.live;
        let result = match decide(&entry) {
            Ok(Outcome::Done(change)) => self.apply(key, &mut entry, change).map(Outcome::Done),
            no_change => no_change.map(|outcome| outcome.map(drop)),
        };
        match result {
            Err(Refusal::Wait) => {
                if may_recall {
                    self.await_room_for_both(key, &mut entry);
                }
                return Err(Refusal::Wait);
            }
            // The client meant to change the value, and may not be reading replies. The old one must
            // not stay.
            Err(Refusal::OutOfMemory) => {
                self.count(key.tenant(), Counter::NoMemory, 1);
                self.remove(key, &mut entry, Cause::Replaced);
            }
            _ => {}
        }
        // Only now, so that a read without a lock always finds the key in one tier.
        let is_unchanged = matches!(
            result,
            Ok(Outcome::NotStored | Outcome::Exists | Outcome::NotFound)
        );
        if has_flash {
            self.reads.recalls_in_vain = 0;
            if !is_unchanged {
                self.forget_on_flash(key);
            }
        }
        Ok(Changed { entry, old, result })
    }

    #[inline]
    fn apply(
        &mut self,
        key: &Key<'_, 'p>,
        entry: &mut Entry<'p>,
        change: Change,
    ) -> Result<(), Refusal> {
        match change {
            Change::Write {
                header,
                value,
                purpose,
            } => self.write_value(key, entry, header, &value, purpose)?,
            Change::Mark { header, value } => {
                self.put(key, entry, &header, &value)?;
            }
            Change::SetExpiry(expires) => self.set_expiry(key, entry, expires)?,
            Change::Remove(cause) => self.remove(key, entry, cause),
        }
        Ok(())
    }

    fn set_expiry(
        &mut self,
        key: &Key<'_, 'p>,
        entry: &mut Entry<'p>,
        expires: u32,
    ) -> Result<(), Refusal> {
        if let Some(item) = entry.live
            && !entry.locked.set_expires(key.hash(), item, expires)
        {
            // The item has no field for an expiry, so it is written anew.
            let header = Header {
                expires,
                ..item.header(entry.tick)
            };
            self.put(key, entry, &header, &stored_copy(item))?;
        }
        Ok(())
    }

    /// Gives a new value its cost and class, and stores it.
    #[inline]
    fn write_value(
        &mut self,
        key: &Key<'_, 'p>,
        entry: &mut Entry<'p>,
        mut header: Header,
        value: &[u8],
        purpose: Purpose,
    ) -> Result<(), Refusal> {
        let tenant = key.tenant();
        let old = entry.live;
        if let (Some(_), Some(old)) = (purpose.verb, old) {
            header.history = old.history_after_change(entry.tick);
        }
        let since_miss = self.cache.misses.since_miss(key.hash(), self.now);
        header.refill |= since_miss.is_some();
        let evidence = self.cost_evidence(key, purpose.cost_hint, since_miss);
        if let Some(cost) = evidence.and_then(|evidence| evidence.cost(tenant)) {
            header.cost = cost;
        }
        let cost = || tenant.costs.or_mean(header.cost);
        header.class = key.member.spec.class_of(key.bytes(), cost);

        let item = self.put(key, entry, &header, value)?;
        // Only now, since a write that has to wait needs the miss again.
        if since_miss.is_some() {
            self.cache.misses.forget(key.hash());
        }
        match evidence {
            Some(CostEvidence::Stated(cost)) => tenant.costs.count(cost),
            Some(CostEvidence::Measured(micros)) => {
                tenant
                    .costs
                    .count_measured(key.hash(), micros, tenant.items())
            }
            None => {}
        }
        self.count(tenant, Counter::Stored, 1);
        match (purpose.verb, old) {
            (Some(verb), Some(old)) => {
                self.record(
                    key,
                    entry.tick,
                    Event::Changed {
                        verb,
                        old,
                        new: item,
                    },
                );
                return Ok(());
            }
            // An `add` that fills a miss is no second miss.
            (Some(verb), None) if since_miss.is_none() => {
                self.record(key, entry.tick, Event::MissedAndFilled(verb))
            }
            _ => {}
        }
        self.record(key, entry.tick, Event::Written(item));
        Ok(())
    }

    /// The first that applies: the client's hint, a rule, or the microseconds since the key missed.
    #[inline]
    fn cost_evidence(
        &self,
        key: &Key,
        hint: Option<u32>,
        since_miss: Option<u32>,
    ) -> Option<CostEvidence> {
        if let Some(stated) = hint.or_else(|| key.member.spec.cost_rule(key.bytes())) {
            // 0 would mean that it is unknown.
            return Some(CostEvidence::Stated(stated.max(1)));
        }
        let micros = since_miss?;
        (micros > 0 && self.cache.settings.tuning.measures_costs)
            .then_some(CostEvidence::Measured(micros))
    }
}

/// What a miss of a key costs, in microseconds.
#[derive(Clone, Copy)]
enum CostEvidence {
    Stated(u32),
    Measured(u32),
}

impl CostEvidence {
    /// What to store with the key.
    #[inline]
    fn cost(self, tenant: &Tenant) -> Option<u32> {
        match self {
            Self::Stated(cost) => Some(cost),
            Self::Measured(micros) => tenant.costs.cost_for(micros),
        }
    }
}
