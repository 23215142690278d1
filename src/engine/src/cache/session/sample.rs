//! Copies the requests for sampled keys to the tap and to the tenant's feeds, and leaves request samples
//! of a few other requests for the study of its key families.

use tenure_store::Item;

use super::{Key, Session};
use crate::cache::{Access, AccessKind, Request, Value, Verb, sample_hash, short_hash};
use crate::families::RequestSample;

impl<'p> Session<'p> {
    /// Call before the read is noted in the item.
    #[inline]
    pub(super) fn sample_read_for_families(&self, key: &Key, tick: u64, found: Option<Item>) {
        key.tenant().sample_request(key.bytes(), tick, || {
            let Some(item) = found else {
                return RequestSample::Miss {
                    hash: short_hash(key.hash()),
                    tick: tick as u32,
                };
            };
            let history = item.history(tick);
            if history.last_access == history.written {
                RequestSample::FirstHit
            } else {
                RequestSample::LaterHit
            }
        });
    }

    #[inline]
    pub(super) fn sample_write_for_families(&self, key: &Key, tick: u64, item: Item) {
        key.tenant()
            .sample_request(key.bytes(), tick, || RequestSample::Write {
                value_bytes: Value::of(item).bytes() as u32,
                ttl_seconds: match item.expires() {
                    0 => 0,
                    expires => expires.saturating_sub(self.second).max(1),
                },
            });
    }

    /// For a write or a delete.
    #[inline]
    pub(super) fn sample(
        &mut self,
        key: &Key<'_, 'p>,
        kind: AccessKind,
        tick: u64,
        item: Option<Item>,
    ) {
        self.sample_use(key, kind, Verb::default(), tick, item);
    }

    #[inline]
    pub(super) fn sample_use(
        &mut self,
        key: &Key<'_, 'p>,
        kind: AccessKind,
        verb: Verb,
        tick: u64,
        item: Option<Item>,
    ) {
        let hash = sample_hash(key.hash());
        if key.tenant().is_sampled(hash) {
            self.queue_sample(key, hash, kind, verb, tick, item);
        }
    }

    /// Out of line, so that the path of the other requests stays short.
    #[inline(never)]
    fn queue_sample(
        &mut self,
        key: &Key<'_, 'p>,
        hash: u64,
        kind: AccessKind,
        verb: Verb,
        tick: u64,
        item: Option<Item>,
    ) {
        let tenant = key.tenant();
        let access = Access {
            hash,
            tick,
            at: self.now,
            size: item.map_or(0, |item| self.cache.charge(item.log_bytes()) as u32),
            cost: item.map_or(0, |item| tenant.costs.or_mean(item.cost())),
            expires: item.map_or(0, Item::expires),
            slot: tenant.slot,
            class: item.map_or(0, Item::class),
            reads: item.map_or(0, |item| item.reads().min(u8::MAX.into()) as u8),
            kind,
            verb,
            is_refill: item.is_some_and(Item::is_refill),
            family: tenant.families.of(key.bytes()),
        };
        if hash < tenant.tap_threshold() {
            self.samples.push(access);
        }
        for feed in tenant.feeds().iter() {
            if hash < feed.threshold {
                feed.offer(Request {
                    access,
                    key: key.bytes().into(),
                    value_bytes: item.map_or(0, |item| Value::of(item).bytes() as u32),
                    client_flags: item.map_or(0, Item::client_flags),
                });
            }
        }
    }
}
