//! `delete`, and the meta protocol's variants of it that leave an item behind.

use tenure_store::{Header, Item};

use super::change::{Change, Old};
use super::entry::Entry;
use super::record::Event;
use super::{Key, Outcome, Refusal, Session};
use crate::cache::audience::Happening;
use crate::cache::value::stored_copy;
use crate::cache::{Cause, Counter, value_bytes};

#[derive(Clone, Copy, Debug, Default)]
pub struct Delete {
    /// Delete only if the item has this CAS value.
    pub compare: Option<u64>,
    /// Keep the item, marked stale.
    pub invalidate: bool,
    /// Keep the item, with an empty value and these client flags.
    pub empty: Option<u32>,
    /// These two are for an item that is kept.
    pub expires: Option<u32>,
    pub new_cas: Option<u64>,
    /// Whether it came as the meta command, which watchers are told.
    pub is_meta: bool,
}

impl Delete {
    fn keeps_item(&self) -> bool {
        self.invalidate || self.empty.is_some()
    }

    fn decide(&self, key: &Key, entry: &Entry) -> Outcome<Change<'static>> {
        let Some(old) = entry.live else {
            return Outcome::NotFound;
        };
        if self
            .compare
            .is_some_and(|compare| compare != key.tenant().cas_of(old))
        {
            return Outcome::Exists;
        }
        if !self.keeps_item() {
            return Outcome::Done(Change::Remove(Cause::Deleted));
        }
        let empties = self.empty.is_some();
        let default_expiry = if empties { 0 } else { old.expires() };
        let header = Header {
            class: old.class(),
            client_flags: self.empty.unwrap_or(old.client_flags()),
            expires: self.expires.unwrap_or(default_expiry),
            stale: self.invalidate,
            compressed: !empties && old.is_compressed(),
            ..entry.next_header(key, self.new_cas)
        };
        let value = if empties {
            Vec::new()
        } else {
            stored_copy(old)
        };
        Outcome::Done(Change::Mark { header, value })
    }
}

impl<'p> Session<'p> {
    /// One that keeps the item writes it anew, so it may have to wait for room like any write.
    pub fn delete(&mut self, key: &Key<'_, 'p>, delete: &Delete) -> Result<Outcome<()>, Refusal> {
        let changed = self.change(key, Old::Matters, |entry| Ok(delete.decide(key, entry)))?;
        self.tell_of_lookup_for_change(key, changed.old);
        let outcome = changed.result?;
        let counter = match outcome {
            Outcome::Done(()) => Counter::DeleteHits,
            _ => Counter::DeleteMisses,
        };
        self.count(key.tenant(), counter, 1);
        // Also if there was none. A larger cache might have had it, so the curves must hear of this.
        if changed.entry.live.is_none() {
            self.record(key, changed.entry.tick, Event::Deleted);
        }
        if !matches!(outcome, Outcome::Exists) {
            self.tell_of_delete(key, delete, changed.old.filter(|_| !delete.invalidate));
        }
        Ok(outcome)
    }

    fn tell_of_delete(&self, key: &Key, delete: &Delete, removed: Option<Item>) {
        self.tell(key, || Happening::Deleted {
            command: if delete.is_meta { "md" } else { "delete" },
            removed_size: removed.map(|item| value_bytes(item) as u32),
        });
    }
}
