//! The one way in which entries of flash come and go, so that accounts follow them.

use smallvec::SmallVec;

use crate::cache::directory::{Directory, Member};
use crate::flash::{Entry, Fingerprint, Flash, Shard, Total};

/// Use it under a pin or the lock of `membership`, so that no slot of `directory` changes hands.
#[derive(Clone, Copy)]
pub struct FlashBooks<'c> {
    pub flash: &'c Flash,
    pub directory: &'c Directory,
}

impl<'c> FlashBooks<'c> {
    /// `None` if that is newer than the directory.
    #[inline]
    pub fn owner(self, entry: Entry) -> Option<&'c Member> {
        self.directory.owner(entry.owner)
    }

    /// Those of `shard` that may be of a key of `member`, dead ones too.
    #[inline]
    fn matching(
        self,
        shard: &Shard,
        member: &Member,
        fingerprint: Fingerprint,
    ) -> SmallVec<[Entry; 2]> {
        let namespace = member.tenant.flash.namespace;
        let mut entries = shard.matching(fingerprint);
        entries.retain(|entry| {
            self.owner(*entry)
                .is_some_and(|owner| owner.tenant.flash.namespace == namespace)
        });
        entries
    }

    /// A tenant that is leaving has lost its items, unless it is handing them back.
    #[inline]
    pub fn is_live(self, entry: Entry) -> bool {
        self.owner(entry).is_some_and(|owner| {
            owner.tenant.flash.is_live(entry.position)
                && (!owner.is_leaving() || self.directory.is_in_handover())
        })
    }

    /// The live entries that may be of a key of `member`.
    #[inline]
    pub fn maybes(self, member: &Member, fingerprint: Fingerprint) -> SmallVec<[Entry; 2]> {
        let shard = self.flash.lock_shard(fingerprint.shard);
        let mut entries = self.matching(&shard, member, fingerprint);
        entries.retain(|entry| self.is_live(*entry));
        entries
    }

    /// False if the system has no memory for it.
    pub fn insert(self, shard: &mut Shard, entry: Entry) -> bool {
        let is_inserted = shard.insert(entry);
        if is_inserted {
            self.settle(None, Some(entry));
        }
        is_inserted
    }

    /// Puts what `replace` gives in the place of each entry that may be of a key of `member`.
    #[inline]
    pub fn replace(
        self,
        member: &Member,
        fingerprint: Fingerprint,
        mut replace: impl FnMut(Entry) -> Option<Entry>,
    ) {
        let mut shard = self.flash.lock_shard(fingerprint.shard);
        for old in self.matching(&shard, member, fingerprint) {
            let new = replace(old);
            if new != Some(old) {
                shard.replace(old, new);
                self.settle(Some(old), new);
            }
        }
    }

    /// Likewise for a whole shard, with each entry's owner.
    pub fn sweep(self, shard: usize, mut replace: impl FnMut(Entry, &'c Member) -> Option<Entry>) {
        self.flash.lock_shard(shard).replace_each(|old| {
            let new = self
                .owner(old)
                .map_or(Some(old), |owner| replace(old, owner));
            if new != Some(old) {
                self.settle(Some(old), new);
            }
            new
        });
    }

    /// Call under the key's lock, after any change of it.
    #[inline]
    pub fn forget(self, member: &Member, key: &[u8]) {
        let fingerprint = self.flash.fingerprint(&member.tenant.flash, key);
        self.replace(member, fingerprint, |_| None);
        self.flash.ghosts.take(fingerprint);
    }

    /// Drops a tenant's oldest items, so that it stays within its `flash_max` with `more_bytes`.
    pub fn keep_within_max(self, member: &Member, more_bytes: u64) {
        if let Some(max) = member.spec.flash_max {
            let lost = member.tenant.flash.trim(max.saturating_sub(more_bytes));
            self.flash.totals.add(Total::ItemsEvicted, lost.own_items());
            self.flash.totals.add(Total::BytesEvicted, lost.bytes);
        }
    }

    #[inline]
    fn settle(self, old: Option<Entry>, new: Option<Entry>) {
        let account = |entry| {
            &self
                .owner(entry)
                .expect("the entry was found by its owner")
                .tenant
                .flash
        };
        // The credit comes first, so that an account is not empty in between.
        if let Some(new) = new {
            account(new).credit(new);
        }
        if let Some(old) = old {
            account(old).debit(old);
        }
    }
}
