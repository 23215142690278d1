//! Tells a connection's audience, if it has one, what its requests do.

use tenure_store::Item;

use super::{Key, Listeners, Session};
use crate::cache::Scope;
use crate::cache::audience::{Happening, Lookup};
use crate::cache::value_bytes;

impl<'p> Session<'p> {
    /// From now on, the requests of this batch are that connection's.
    #[inline]
    pub fn speak_for(&mut self, connection: u64, scope: Option<Scope>) {
        let audience = scope.and_then(|scope| self.cache.audiences.listening_to(scope));
        self.listeners = audience.map(|audience| Listeners {
            audience,
            connection,
        });
    }

    #[inline]
    pub(super) fn tell(&self, key: &Key, happening: impl FnOnce() -> Happening) {
        if let Some(listeners) = &self.listeners {
            self.tell_listeners(listeners, key, happening());
        }
    }

    #[cold]
    fn tell_listeners(&self, listeners: &Listeners, key: &Key, happening: Happening) {
        // A login in the middle of a batch changes whose keys follow.
        if listeners.audience.scope == key.member.clients_scope() {
            let connection = listeners.connection;
            listeners
                .audience
                .tell(happening, key.bytes(), connection, self.now);
        }
    }

    /// `live` is the key's item, if that was found valid.
    #[inline]
    pub(super) fn tell_of_lookup(
        &self,
        key: &Key,
        found: Lookup,
        live: Option<Item>,
        is_read: bool,
    ) {
        self.tell(key, || Happening::LookedUp {
            found,
            size: live.map_or(0, |item| value_bytes(item) as u32),
            is_read,
        });
    }

    /// A change begins with a lookup, which has found `old`.
    #[inline]
    pub(super) fn tell_of_lookup_for_change(&self, key: &Key, old: Option<Item>) {
        let found = if old.is_some() {
            Lookup::Found
        } else {
            Lookup::NotFound
        };
        self.tell_of_lookup(key, found, old, false);
    }
}
