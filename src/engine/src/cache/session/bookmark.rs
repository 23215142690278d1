//! Enough to find one value in the log again, and to tell it from any later one of its key.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, Weak};

use super::Session;
use crate::cache::{Tenant, Value};

#[derive(Clone)]
pub struct Bookmark {
    slot: u16,
    /// Only compared, in case another tenant has the slot by then.
    tenant: Weak<Tenant>,
    key: Box<[u8]>,
    /// The tick of its write.
    written: u64,
}

impl<'p> Session<'p> {
    /// The value must be one that this session has found.
    pub fn bookmark(&self, value: Value) -> Bookmark {
        let item = value.item;
        let owner = self.directory.owner(item.owner());
        let tenant = &owner.expect("its key has led to its tenant").tenant;
        Bookmark {
            slot: item.owner(),
            tenant: Arc::downgrade(tenant),
            key: item.key().into(),
            written: item.written(tenant.ticks()),
        }
    }

    /// The value may have expired since, but it was good when the client asked for it.
    pub fn find_again(&self, bookmark: &Bookmark) -> Option<Value<'p>> {
        let tenant = &self.directory.owner(bookmark.slot)?.tenant;
        let item = self
            .pin
            .get(&self.cache.store.key(bookmark.slot, &bookmark.key))?;
        let is_same = Arc::as_ptr(tenant) == bookmark.tenant.as_ptr()
            && item.written(tenant.ticks()) == bookmark.written;
        is_same.then(|| Value::of(item, tenant))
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
