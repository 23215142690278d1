//! Stores an item anew, in another form. Nothing that a client or a policy can see of it changes, but
//! for its size.

use tenure_store::{Author, Header, Item, Pin};

use crate::cache::directory::Member;
use crate::cache::removal::Cause;
use crate::cache::shared::Cache;

/// A value as it is to be stored.
#[derive(Clone, Copy)]
pub struct Form<'b> {
    pub bytes: &'b [u8],
    pub is_compressed: bool,
}

impl Cache {
    /// False if the item has gone or moved meanwhile, or may not grow. The caller must have a hold on
    /// the new form's dictionary.
    pub fn rewrite<'p>(
        &self,
        pin: &'p Pin<'p>,
        member: &Member,
        item: Item<'p>,
        form: Form,
        writer: usize,
    ) -> bool {
        let tenant = &member.tenant;
        let key = pin.key_of(item);
        let mut locked = pin.lock(key.hash());
        if item.record().is_dead() {
            return false;
        }
        // Read under the lock, since `touch` changes the expiry in place.
        let header = Header {
            compressed: form.is_compressed,
            ..item.header(tenant.ticks())
        };
        let log_bytes = header.log_bytes(self.store.geometry(), item.key().len(), form.bytes.len());
        let growth_bytes = log_bytes.saturating_sub(item.log_bytes()) as u64;

        // Held until the item has been credited.
        let mut _booking = None;
        if growth_bytes > 0 {
            _booking = tenant.book(growth_bytes, member.spec.max.unwrap_or(u64::MAX));
            let has_room = self.settings.evictions || self.has_room_without_evicting(growth_bytes);
            if _booking.is_none() || !has_room {
                return false;
            }
        }
        let Ok(new) = locked.put_as(
            Author::Cleaner,
            &key,
            Some(item),
            &header,
            form.bytes,
            writer,
        ) else {
            return false;
        };
        tenant.compression.count(new);
        self.settle(tenant, item, Cause::Replaced);
        tenant.credit(header.class, self.charge(log_bytes), 1);
        self.note_if_crowded(member);
        true
    }
}
