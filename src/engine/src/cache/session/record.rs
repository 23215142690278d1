//! Records what a request did, for all who learn from requests.
//!
//! Every request comes through [`Session::record`], and most leave only a count and a mark in their
//! item. Two samples take more. One has all requests for some *keys*, and goes to the tap and the
//! tenant's feeds: for curves, policies and trials. The other has some *requests* for any key, and
//! is for key families and hot keys.
//!
//! A *use* is a request whose outcome depends on the item being there: a read, and also `incr`,
//! `append`, `cas`, `add` and their kin. To all who learn, each is a hit or a miss.

use tenure_store::Item;

use super::{Key, Session};
use crate::cache::{Access, AccessKind, Counter, Heat, Verb, sample_hash, short_hash, value_bytes};
use crate::families::RequestSample;

#[derive(Clone, Copy)]
pub(super) enum Event<'p> {
    /// A use that gives the client the value.
    Read(Verb, Item<'p>),
    /// A use that has left the item as it was, since a condition was not met.
    Refused(Verb, Item<'p>),
    /// A use that has made a new item of the old. It is no write besides, since the value was not
    /// thrown away.
    Changed {
        verb: Verb,
        old: Item<'p>,
        new: Item<'p>,
    },
    /// A use that found no item. The client's next write of the key is a refill.
    Missed(Verb),
    /// Likewise, but it has stored one itself. `Written` follows.
    MissedAndFilled(Verb),
    Written(Item<'p>),
    Deleted,
}

impl<'p> Session<'p> {
    /// Inlined, so that each caller keeps only what its event needs.
    #[inline(always)]
    pub(super) fn record(&mut self, key: &Key<'_, 'p>, tick: u64, event: Event<'p>) {
        let tenant = key.tenant();
        // First, since it looks at the item's history as it was.
        tenant.sample_request(key.bytes(), tick, || self.request_sample(key, tick, event));

        let (kind, verb, item) = match event {
            Event::Read(verb, item) => {
                if item.is_compressed() {
                    self.note_compressed_read(key, item, tick);
                }
                tenant.note_hit(item, tick);
                (AccessKind::Hit, verb, Some(item))
            }
            Event::Refused(verb, item) => {
                item.count_use(tick);
                // To a recording, a change that did not happen is a read.
                let verb = if verb == Verb::Add { verb } else { Verb::Get };
                (AccessKind::Hit, verb, Some(item))
            }
            Event::Changed { verb, new, .. } => (AccessKind::Hit, verb, Some(new)),
            Event::Missed(verb) => {
                self.cache.misses.missed(key.hash(), self.now);
                (AccessKind::Miss, verb, None)
            }
            Event::MissedAndFilled(verb) => (AccessKind::Miss, verb, None),
            Event::Written(item) => (AccessKind::Write, Verb::default(), Some(item)),
            Event::Deleted => (AccessKind::Delete, Verb::default(), None),
        };
        if let AccessKind::Hit | AccessKind::Miss = kind {
            self.count(tenant, Counter::Reads, 1);
        }
        // memcached's counters of gets and touches leave these out.
        match event {
            Event::Refused(..) | Event::Changed { .. } => {
                self.count(tenant, Counter::ChangeHits, 1)
            }
            Event::Missed(Verb::Get | Verb::Touch) => {}
            Event::Missed(_) | Event::MissedAndFilled(_) => {
                self.count(tenant, Counter::ChangeMisses, 1)
            }
            _ => {}
        }

        let hash = sample_hash(key.hash());
        if tenant.is_sampled(hash) {
            self.queue_sample(key, hash, kind, verb, tick, item);
        }
    }

    /// For a read that has brought its item back from flash. To the client that is a hit. But those who
    /// learn what to keep in memory hear of a miss and its refill, just as if there were no flash.
    #[inline(never)]
    pub(super) fn record_recall(
        &mut self,
        key: &Key<'_, 'p>,
        tick: u64,
        verb: Verb,
        item: Item<'p>,
    ) {
        let tenant = key.tenant();
        tenant.sample_request(key.bytes(), tick, || Some(RequestSample::LaterHit));
        self.count(tenant, Counter::Reads, 1);
        let hash = sample_hash(key.hash());
        if tenant.is_sampled(hash) {
            self.queue_sample(key, hash, AccessKind::Miss, verb, tick, None);
            self.queue_sample(
                key,
                hash,
                AccessKind::Write,
                Verb::default(),
                tick,
                Some(item),
            );
        }
    }

    #[inline(never)]
    fn note_compressed_read(&self, key: &Key, item: Item, tick: u64) {
        let tenant = key.tenant();
        self.count(tenant, Counter::CompressedReads, 1);
        if Heat::of(tenant, tick).has_become_hot(item) {
            self.cache.compressing.add_hot_key(tenant.slot, key.bytes());
        }
    }

    fn request_sample(&self, key: &Key, tick: u64, event: Event) -> Option<RequestSample> {
        Some(match event {
            Event::Read(_, item) | Event::Refused(_, item) | Event::Changed { old: item, .. } => {
                let history = item.history(tick);
                if history.last_access == history.written {
                    RequestSample::FirstHit
                } else {
                    RequestSample::LaterHit
                }
            }
            Event::Missed(_) | Event::MissedAndFilled(_) => RequestSample::Miss {
                hash: short_hash(key.hash()),
                tick: tick as u32,
            },
            Event::Written(item) => RequestSample::Write {
                value_bytes: value_bytes(item) as u32,
                ttl_seconds: match item.expires() {
                    0 => 0,
                    expires => expires.saturating_sub(self.second).max(1),
                },
            },
            Event::Deleted => return None,
        })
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
            kind,
            verb,
            ..self
                .cache
                .access_of(key.member, key.bytes(), hash, item, tick, self.now)
        };
        if hash < tenant.tap_threshold() {
            self.samples.push(access);
        }
        // Asked first, since with many tenants the list of feeds is seldom in the processor's cache.
        if !tenant.is_fed(hash) {
            return;
        }
        for feed in tenant.feeds().iter() {
            if hash < feed.threshold {
                feed.offer(self.cache.request_of(key.member, access, key.bytes(), item));
            }
        }
    }
}
