//! What a connection may do with the cache as a whole: flush it, list it, and ask about it.

use std::sync::Arc;

use tenure_store::Item;

use super::Session;
use crate::cache::audience::Audiences;
use crate::cache::{Directory, Scope, Settings, Tenant};
use crate::flash::Flash;

/// All tenants share the index.
pub struct IndexFigures {
    pub bytes: u64,
    pub is_growing: bool,
    /// How often a write has had to grow it.
    pub waits: u64,
}

impl<'p> Session<'p> {
    #[inline]
    pub fn settings(&self) -> &'p Settings {
        &self.cache.settings
    }

    pub fn memory(&self) -> u64 {
        self.cache.memory()
    }

    pub fn flash(&self) -> Option<&'p Flash> {
        self.cache.flash.as_deref()
    }

    pub fn segment_bytes(&self) -> usize {
        self.cache.store.geometry().segment_bytes
    }

    pub fn index_figures(&self) -> IndexFigures {
        let store = &self.cache.store;
        IndexFigures {
            bytes: store.index_bytes(),
            is_growing: store.has_nearly_full_shard(),
            waits: store.index_waits(),
        }
    }

    /// What its tenant is charged for an item.
    pub fn charge_of(&self, item: Item) -> u64 {
        self.cache.charge(item.log_bytes())
    }

    pub fn audiences(&self) -> &'p Arc<Audiences> {
        &self.cache.audiences
    }

    /// See [`Cache::flush_at`](crate::cache::Cache::flush_at).
    pub fn flush_at(&self, principal: &Tenant, second: u32) {
        self.cache.flush_at(principal, second, self.now);
    }

    /// A listing goes through this many slices of the index.
    pub fn slices(&self) -> usize {
        self.cache.store.slices()
    }

    /// For each item in a slice, that item and its tenant if it is valid and `scope` reaches it.
    pub fn list_slice(
        &self,
        scope: Scope,
        slice: usize,
    ) -> impl Iterator<Item = Option<(&'p Tenant, Item<'p>)>> + use<'p> {
        let Self {
            directory, second, ..
        } = *self;
        self.cache.flush_if_due(second);
        // This lets go of the slice's lock at once. The pin keeps the items readable.
        let items = self.pin.slice(slice).1;
        items.into_iter().map(move |item| {
            let member = directory.owner(item.owner())?;
            let is_listed =
                Directory::reaches(scope, member) && member.tenant.is_valid(item, second);
            is_listed.then_some((&*member.tenant, item))
        })
    }
}
