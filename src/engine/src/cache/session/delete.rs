//! `delete`, and the meta protocol's variants of it that leave an item behind.

use tenure_store::{Header, Item};

use super::entry::Entry;
use super::{Key, Outcome, Refusal, Session};
use crate::cache::audience::Happening;
use crate::cache::{AccessKind, Cause, Counter, Value};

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

impl<'p> Session<'p> {
    pub fn delete(&mut self, key: &Key<'_, 'p>, delete: &Delete) -> Result<Outcome<()>, Refusal> {
        let tenant = key.tenant();
        let mut entry = self.enter(key);
        let Some(old) = entry.live else {
            self.count(tenant, Counter::DeleteMisses, 1);
            // A larger cache might have had the key, so the curves must hear of this too.
            self.sample(key, AccessKind::Delete, entry.tick, None);
            self.tell_of_delete(key, delete, None);
            return Ok(Outcome::NotFound);
        };
        if let Some(compare) = delete.compare
            && compare != tenant.cas_of(old)
        {
            self.count(tenant, Counter::DeleteMisses, 1);
            return Ok(Outcome::Exists);
        }
        if delete.invalidate || delete.empty.is_some() {
            self.leave_stale_or_empty(key, &mut entry, old, delete)?;
        } else {
            self.remove(key, &mut entry, Cause::Deleted);
            self.sample(key, AccessKind::Delete, entry.tick, None);
        }
        self.count(tenant, Counter::DeleteHits, 1);
        self.tell_of_delete(key, delete, (!delete.invalidate).then_some(old));
        Ok(Outcome::Done(()))
    }

    fn tell_of_delete(&self, key: &Key, delete: &Delete, removed: Option<Item>) {
        self.tell(key, || Happening::Deleted {
            command: if delete.is_meta { "md" } else { "delete" },
            removed_size: removed.map(|item| Value::of(item).bytes() as u32),
        });
    }

    /// This writes a new item, so it may have to wait for room like any write.
    fn leave_stale_or_empty(
        &mut self,
        key: &Key<'_, 'p>,
        entry: &mut Entry<'p>,
        old: Item<'p>,
        delete: &Delete,
    ) -> Result<(), Refusal> {
        let empties = delete.empty.is_some();
        let default_expiry = if empties { 0 } else { old.expires() };
        let header = Header {
            class: old.class(),
            client_flags: delete.empty.unwrap_or(old.client_flags()),
            expires: delete.expires.unwrap_or(default_expiry),
            stale: delete.invalidate,
            ..entry.next_header(key, delete.new_cas)
        };
        let value = if empties {
            Vec::new()
        } else {
            Value::of(old).to_vec()
        };
        let result = self.put(key, entry, &header, &value);
        self.remove_if_out_of_memory(key, entry, result)?;
        Ok(())
    }
}
