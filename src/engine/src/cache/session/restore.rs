//! Putting saved items back. They keep their ticks, and with them their ages and CAS values,
//! unless their keys now lead to another tenant.

use std::borrow::Cow;

use tenure_store::Header;

use super::advance::Advance;
use super::entry::Entry;
use super::{Refusal, Session};
use crate::cache::handover::{Move, header_for_heir};
use crate::cache::{Lookahead, Member, SavedItem, Scope};
use crate::compression::{Compressed, Damaged, Encoder, Hold, LEAST_VALUE_BYTES, NO_DICTIONARY};

#[derive(Clone, Copy)]
enum Origin {
    EarlierRun,
    /// From this place among the items in the file.
    Parked(u64),
}

impl<'p> Session<'p> {
    /// Puts back items of an earlier run, each with its tenant's slot, and adds those that were still good to `restored`.
    /// It takes them off `items` as it goes, so an error leaves there the one that has caused it.
    pub fn restore(
        &mut self,
        items: &mut &[(u16, SavedItem)],
        restored: &mut u64,
    ) -> Result<(), Refusal> {
        let mut ahead = Lookahead(items.iter());
        let mut advance = Advance::default();
        for (number, (slot, saved)) in items.iter().enumerate() {
            ahead.keep_ahead(number, |(slot, upcoming)| {
                let hash = self.cache.store.key(*slot, &upcoming.key).hash();
                self.pin.prefetch_for_change(hash);
            });
            if let Some(member) = self.directory.owner(*slot) {
                *restored += u64::from(self.restore_one(member, saved, &mut advance)?);
            }
            *items = &items[1..];
        }
        Ok(())
    }

    fn restore_one(
        &mut self,
        member: &'p Member,
        saved: &SavedItem,
        advance: &mut Advance<'p>,
    ) -> Result<bool, Refusal> {
        let Ok(_hold) = self.verify(member, saved) else {
            return Ok(false);
        };
        let heir = self.directory.route(Scope::Shared, &saved.key);
        match heir {
            Some(heir) if member.spec.is_shared() && heir.slot != member.slot => {
                self.inherit(member, heir, saved)
            }
            _ => self.put_back(member, saved, Origin::EarlierRun, advance),
        }
    }

    /// Reads a compressed value through, so that no later read of it can fail. Keep the hold on its
    /// dictionary until the item is stored.
    fn verify(&self, member: &Member, saved: &SavedItem) -> Result<Option<Hold>, Damaged> {
        if !saved.header.compressed {
            return Ok(None);
        }
        let value = Compressed::in_one_piece(&saved.value)?;
        let allowed_bytes = LEAST_VALUE_BYTES..=self.cache.settings.max_value_bytes;
        if !allowed_bytes.contains(&value.envelope.value_bytes) {
            return Err(Damaged);
        }
        let dictionaries = &member.tenant.compression.dictionaries;
        let hold = match value.envelope.dictionary {
            NO_DICTIONARY => None,
            id => Some(dictionaries.hold(id).ok_or(Damaged)?),
        };
        value.verify(dictionaries)?;
        Ok(hold)
    }

    /// Gives an item to the tenant that its key leads to since the prefixes were changed.
    fn inherit(
        &mut self,
        source: &Member,
        heir: &'p Member,
        saved: &SavedItem,
    ) -> Result<bool, Refusal> {
        let tenant = &source.tenant;

        let written = saved.header.history.written;
        let Ok((value, compressed)) = value_for_heir(
            source,
            heir,
            &saved.key,
            &saved.value,
            saved.header.compressed,
        ) else {
            return Ok(false);
        };
        let key = self.key_in(heir, &saved.key);
        let mut entry = self.enter(&key);
        if entry.live.is_some() || !tenant.is_current(saved.header.expires, || written, self.second)
        {
            return Ok(false);
        }
        let step = Move {
            key: &saved.key,
            source,
            heir,
        };
        let header = Header {
            compressed,
            ..header_for_heir(&step, &saved.header, tenant.ticks(), entry.tick)
        };
        self.put(&key, &mut entry, &header, &value)?;
        Ok(true)
    }

    /// Puts back a parked item, unless its key has been changed since.
    pub fn unpark(
        &mut self,
        member: &'p Member,
        saved: &SavedItem,
        place: u64,
    ) -> Result<bool, Refusal> {
        let Ok(_hold) = self.verify(member, saved) else {
            return Ok(false);
        };
        self.put_back(
            member,
            saved,
            Origin::Parked(place),
            &mut Advance::default(),
        )
    }

    fn put_back(
        &mut self,
        member: &'p Member,
        saved: &SavedItem,
        origin: Origin,
        advance: &mut Advance<'p>,
    ) -> Result<bool, Refusal> {
        let key = self.key_in(member, &saved.key);
        let tenant = key.tenant();
        let written = saved.header.history.written;
        self.cache.flush_if_due(self.second);
        // Not `enter`, which would take a tick, and strike the item out even if it has to wait.
        let locked = self.pin.lock(key.hash());
        let is_struck_out = matches!(origin, Origin::Parked(place) if tenant.parked.place_of(key.hash()) != Some(place));
        let is_good = !is_struck_out
            && locked.get(&key.stored).is_none()
            && tenant.is_current(saved.header.expires, || written, self.second)
            && self.directory.belongs(member, &saved.key);
        if !is_good {
            return Ok(false);
        }

        // The tenant's classes and policy may have changed meanwhile.
        let cost = || tenant.costs.or_mean(saved.header.cost);
        let header = Header {
            class: member.spec.class_of(&saved.key, cost),
            generation: tenant.policy.generation(),
            ..saved.header
        };
        let mut entry = Entry {
            locked,
            live: None,
            tick: written,
        };
        // Against a limit the counts must be exact.
        let has_no_limit = self.cache.settings.evictions && member.spec.max.is_none();
        let credit = |charge| match origin {
            Origin::EarlierRun if has_no_limit => advance.spend(tenant, header.class, charge),
            _ => tenant.credit(header.class, charge, 1),
        };
        self.put_and_credit(&key, &mut entry, &header, &saved.value, credit)?;
        tenant.parked.strike_out(key.hash());
        Ok(true)
    }
}

/// With whether it is compressed. That is without a dictionary, since those are the source's own.
pub(super) fn value_for_heir<'s>(
    source: &Member,
    heir: &Member,
    key: &[u8],
    stored: &'s [u8],
    is_compressed: bool,
) -> Result<(Cow<'s, [u8]>, bool), Damaged> {
    if !is_compressed {
        return Ok((Cow::Borrowed(stored), false));
    }
    let value = Compressed::in_one_piece(stored)?;
    let dictionaries = &source.tenant.compression.dictionaries;
    let mut plain = Vec::with_capacity(value.envelope.value_bytes);
    value.decompress(0..value.envelope.blocks(), Some(dictionaries), &mut plain)?;
    let compressed =
        (!heir.spec.keeps_plain(key)).then(|| Encoder::default().compress_if_it_pays(&plain));
    Ok(match compressed.flatten() {
        Some(compressed) => (compressed.into(), true),
        None => (plain.into(), false),
    })
}
