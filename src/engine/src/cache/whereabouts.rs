//! Says where a key's item is, or why it is gone. Asking changes nothing, and is no read.

use serde::{Deserialize, Serialize};
use tenure_store::Reader;

use super::directory::Member;
use super::removal::{Cause, Fate, Removal};
use super::shared::Cache;
use super::tiering::FlashBooks;
use crate::flash::{Extent, ReadBytes, Record};
use crate::time::Now;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum KeyState {
    Cached,
    Flash,
    Evicted,
    Released,
    Deleted,
    Flushed,
    Expired,
    #[default]
    Unknown,
}

/// The names of the fields are part of the admin API.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Whereabouts {
    pub tenant: String,
    pub state: KeyState,
    /// Since it went, if that is known.
    pub seconds_ago: Option<u32>,
    /// If a policy made it go. A rank may be infinite, and so is text.
    pub policy: Option<String>,
    pub rank: Option<String>,
    /// For people, where the state does not say all.
    pub remark: Option<String>,
    /// How far back removals are remembered.
    pub remembered_seconds: u32,
}

/// Reads from flash, and may block.
pub type ReadFlash<'r> = &'r dyn Fn(Extent) -> Option<ReadBytes>;

/// What a tier has of a key.
enum Sighting {
    Live(KeyState),
    Dead(Removal),
}

impl Cache {
    pub fn whereabouts(
        &self,
        member: &Member,
        key: &[u8],
        now: Now,
        read: ReadFlash,
    ) -> Whereabouts {
        self.flush_if_due(now.second());
        // Memory is asked twice, since the item may come back from flash meanwhile.
        let sighting = (self.sighting_in_memory(member, key, now))
            .or_else(|| self.sighting_on_flash(member, key, now, read))
            .or_else(|| self.sighting_in_memory(member, key, now));
        let (remembered, since) = self.history.latest(self.store.key(member.slot, key).hash());
        let found = match sighting.or(remembered.map(Sighting::Dead)) {
            Some(Sighting::Live(state)) => Whereabouts {
                state,
                ..Whereabouts::default()
            },
            Some(Sighting::Dead(removal)) => self.tell_of_removal(member, removal, now),
            None => Whereabouts::default(),
        };
        Whereabouts {
            tenant: member.spec.name.clone(),
            remembered_seconds: now.second().saturating_sub(since),
            ..found
        }
    }

    fn sighting_in_memory(&self, member: &Member, key: &[u8], now: Now) -> Option<Sighting> {
        let mut reader = Reader::new(self.store.clone());
        let pin = reader.pin();
        // Asked under the pin, so that the slot cannot go to another tenant meanwhile.
        let is_still_there = self.directory().has(&member.tenant);
        let item = pin
            .get(&self.store.key(member.slot, key))
            .filter(|_| is_still_there)?;
        Some(if member.tenant.is_valid(item, now.second()) {
            Sighting::Live(KeyState::Cached)
        } else {
            Sighting::Dead(self.removal_of(&member.tenant, item, Cause::Invalid))
        })
    }

    fn sighting_on_flash(
        &self,
        member: &Member,
        key: &[u8],
        now: Now,
        read: ReadFlash,
    ) -> Option<Sighting> {
        let flash = self.flash.as_deref()?;
        let directory = &self.directory();
        // Tenants of the shared listener share their records.
        if !directory.belongs(member, key) {
            return None;
        }
        let account = &member.tenant.flash;
        let maybes =
            FlashBooks { flash, directory }.maybes(member, flash.fingerprint(account, key));
        maybes.into_iter().find_map(|maybe| {
            let bytes = match flash.ring.copy_if_queued(maybe.position, maybe.bytes) {
                Some(copy) => copy.into(),
                None => read(flash.ring.layout.extent(maybe.position, maybe.bytes))?,
            };
            let record = Record::decode(bytes.get(), flash.secret_of(account), maybe.position)
                .filter(|record| record.key == key)?;
            let expires = flash.expiry_of(&record);
            let (fate, second) =
                if maybe.position < flash.purges.read().cutoff(account.namespace, key) {
                    (Fate::Flushed, member.tenant.past.last_flush_second())
                } else if (1..=now.second()).contains(&expires) {
                    (Fate::Expired, expires)
                } else {
                    return Some(Sighting::Live(KeyState::Flash));
                };
            Some(Sighting::Dead(Removal { fate, second }))
        })
    }

    fn tell_of_removal(
        &self,
        member: &Member,
        Removal { fate, second }: Removal,
        now: Now,
    ) -> Whereabouts {
        let policy_name = |generation| member.tenant.past.policy_name(generation, second);
        let gone = |state| Whereabouts {
            state,
            seconds_ago: (second > 0).then(|| now.second().saturating_sub(second)),
            ..Whereabouts::default()
        };
        match fate {
            Fate::Evicted { rank, ranked_by } => Whereabouts {
                policy: ranked_by.map_or(Some("lru".into()), policy_name),
                rank: Some(format!("{rank:?}")),
                ..gone(KeyState::Evicted)
            },
            Fate::Released { ranked_by } => Whereabouts {
                policy: policy_name(ranked_by),
                ..gone(KeyState::Released)
            },
            Fate::Demoted { expires } => self.tell_of_loss_from_flash(member, second, expires, now),
            Fate::Deleted => gone(KeyState::Deleted),
            Fate::Dropped => Whereabouts {
                remark: Some("a write of it was refused, as too large or for want of room".into()),
                ..gone(KeyState::Deleted)
            },
            Fate::Flushed => gone(KeyState::Flushed),
            Fate::Expired => gone(KeyState::Expired),
            Fate::Untold => Whereabouts {
                remark: Some("it was last seen going to a dump or to another tenant".into()),
                ..Whereabouts::default()
            },
        }
    }

    /// Flash has no keys in memory, and so cannot note when it drops one. This goes by what else has happened since.
    fn tell_of_loss_from_flash(
        &self,
        member: &Member,
        demoted: u32,
        expires: u32,
        now: Now,
    ) -> Whereabouts {
        let has_come_round = self
            .flash
            .as_ref()
            .is_some_and(|flash| flash.has_come_round());
        let possible = [
            (
                KeyState::Evicted,
                has_come_round || member.spec.flash_max.is_some(),
            ),
            (
                KeyState::Flushed,
                member.tenant.past.last_flush_second() >= demoted,
            ),
            (KeyState::Expired, (1..=now.second()).contains(&expires)),
        ];
        let states: Vec<KeyState> = possible
            .iter()
            .filter(|(_, is_possible)| *is_possible)
            .map(|&(state, _)| state)
            .collect();
        let seconds = now.second().saturating_sub(demoted);
        Whereabouts {
            state: match states[..] {
                [only] => only,
                _ => KeyState::Unknown,
            },
            remark: Some(format!(
                "it went to flash {seconds} s ago, and is no longer there"
            )),
            ..Whereabouts::default()
        }
    }
}
