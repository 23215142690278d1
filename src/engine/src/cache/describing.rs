//! Describes items for those who learn from samples.

use tenure_store::{Item, Reader};

use super::directory::Member;
use super::shared::Cache;
use super::tap::{Access, AccessKind, Request, Verb, sample_hash};
use super::value::value_bytes;
use crate::time::Now;

impl Cache {
    /// As a write of the key at `tick`. `hash` is its sample hash.
    #[inline]
    pub(super) fn access_of(
        &self,
        member: &Member,
        key: &[u8],
        hash: u64,
        item: Option<Item>,
        tick: u64,
        now: Now,
    ) -> Access {
        let tenant = &member.tenant;
        Access {
            hash,
            tick,
            at: now,
            size: item.map_or(0, |item| self.expected_charge(member, item) as u32),
            cost: item.map_or(0, |item| tenant.costs.or_mean(item.cost())),
            expires: item.map_or(0, Item::expires),
            slot: tenant.slot,
            class: item.map_or(0, Item::class),
            reads: item.map_or(0, |item| item.reads().min(u8::MAX.into()) as u8),
            kind: AccessKind::Write,
            verb: Verb::default(),
            is_refill: item.is_some_and(Item::is_refill),
            family: tenant.families.of(key),
        }
    }

    pub(super) fn request_of(
        &self,
        member: &Member,
        access: Access,
        key: &[u8],
        item: Option<Item>,
    ) -> Request {
        Request {
            access,
            key: key.into(),
            value_bytes: item.map_or(0, |item| value_bytes(item) as u32),
            stored_bytes: item.map_or(0, |item| self.expected_stored_bytes(member, item) as u32),
            client_flags: item.map_or(0, Item::client_flags),
        }
    }

    /// What the tenant holds in one slice of the index, of the keys that a feed with this `threshold` gets. Each is
    /// a write with the tick of its last access.
    pub fn sample_of_slice(
        &self,
        member: &Member,
        slice: usize,
        threshold: u64,
        now: Now,
    ) -> Vec<Request> {
        let tenant = &member.tenant;
        let mut reader = Reader::new(self.store.clone());
        let pin = reader.pin();
        // Asked under the pin, so that the slot cannot go to another tenant meanwhile.
        let is_still_there = self.directory().has(tenant);
        let is_held = |item: &Item| {
            is_still_there && item.owner() == tenant.slot && tenant.is_valid(*item, now.second())
        };
        let mut requests = Vec::new();
        let (_, items) = pin.slice(slice);
        for item in items.into_iter().filter(is_held) {
            let hash = sample_hash(pin.key_of(item).hash());
            if hash < threshold {
                let last_access = item.history(tenant.ticks()).last_access;
                let access = self.access_of(member, item.key(), hash, Some(item), last_access, now);
                requests.push(self.request_of(member, access, item.key(), Some(item)));
            }
        }
        requests
    }
}
