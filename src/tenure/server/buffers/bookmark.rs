//! Enough to find one value in the log again, and to tell it from any later one of its key.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, Weak};

use tenure_engine::cache::{Session, Tenant};
use tenure_store::Item;

#[derive(Clone)]
pub struct Bookmark {
    slot: u16,
    /// Only compared, in case another tenant has the slot by then.
    tenant: Weak<Tenant>,
    key: Box<[u8]>,
    /// The tick of its write.
    written: u64,
}

impl Bookmark {
    pub fn of(item: Item, session: &Session) -> Option<Self> {
        let tenant = &session.directory.owner(item.owner())?.tenant;
        Some(Self {
            slot: item.owner(),
            tenant: Arc::downgrade(tenant),
            key: item.key().into(),
            written: item.written(tenant.ticks()),
        })
    }

    /// The value may have expired since, but it was good when the client asked for it.
    pub fn find<'p>(&self, session: &Session<'p>) -> Option<Item<'p>> {
        let tenant = &session.directory.owner(self.slot)?.tenant;
        let item = session
            .pin
            .get(&session.cache.store.key(self.slot, &self.key))?;
        let is_same = Arc::as_ptr(tenant) == self.tenant.as_ptr()
            && item.written(tenant.ticks()) == self.written;
        is_same.then_some(item)
    }
}

impl PartialEq for Bookmark {
    fn eq(&self, other: &Self) -> bool {
        self.tenant.ptr_eq(&other.tenant) && self.written == other.written && self.key == other.key
    }
}

impl Eq for Bookmark {}

impl Hash for Bookmark {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.slot, self.written).hash(hasher);
    }
}
