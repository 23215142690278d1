//! Tells a connection's audience, if it has one, what its requests do.

use tenure_store::Item;

use super::{Key, Listeners, Session};
use crate::cache::Scope;
use crate::cache::Value;
use crate::cache::audience::{Happening, Lookup};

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

    /// `stored` is what the index has for the key, even if it has expired.
    #[inline]
    pub(super) fn tell_of_lookup(&self, key: &Key, stored: Option<Item>, is_read: bool) {
        self.tell(key, || {
            let found = self.judge(key, stored);
            let live = stored.filter(|_| found == Lookup::Found);
            Happening::LookedUp {
                found,
                size: live.map_or(0, |item| Value::of(item).bytes() as u32),
                is_read,
            }
        });
    }

    #[inline]
    pub(super) fn judge(&self, key: &Key, stored: Option<Item>) -> Lookup {
        match stored {
            None => Lookup::NotFound,
            Some(item) if key.tenant().is_valid(item, self.second) => Lookup::Found,
            Some(item) if (1..=self.second).contains(&item.expires()) => Lookup::Expired,
            Some(_) => Lookup::Flushed,
        }
    }
}
