//! What all parts of a cleaning step share, and two things that all do: drop an expired item,
//! and compact segments.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tenure_store::{Author, Claim, Item, Pin, Record, SegmentId, SegmentInfo};

use crate::cache::Lookahead;
use crate::cache::PartitionView;
use crate::cache::YieldPoint;
use crate::cache::{Cache, Cause, Demoter, Directory, Member, Urgency};
use crate::time::Now;

/// Plain counters, for metrics. All cleaners of a cache add to them.
#[derive(Default)]
pub struct Totals {
    /// Passes that looked for items to evict.
    pub passes: AtomicU64,
    pub copied_bytes: AtomicU64,
    pub freed_segments: AtomicU64,
}

pub struct Context<'p> {
    pub cache: &'p Cache,
    pub directory: &'p Directory,
    /// Held for the whole step, so every item that the step has seen stays readable, even once it
    /// has been removed.
    pub pin: &'p Pin<'p>,
    pub totals: &'p Totals,
    pub yield_point: &'p dyn YieldPoint,
    /// The writer of the log whose open segments take the items that are copied.
    pub writer: usize,
    pub now: Now,
}

impl<'p> Context<'p> {
    #[inline]
    pub fn segment_bytes(&self) -> usize {
        self.cache.store.geometry().segment_bytes
    }

    /// A segment's figures as they are now. Writers and other cleaners change them at any time.
    #[inline]
    pub fn segment(&self, id: SegmentId) -> SegmentInfo {
        self.cache.store.segment(id.index)
    }

    pub fn is_worth_compacting(&self, id: SegmentId, urgency: Urgency) -> bool {
        urgency.is_worth_compacting(&self.segment(id), self.segment_bytes())
    }

    pub fn view(&self, member: &'p Member, class: u8) -> PartitionView<'p> {
        PartitionView::new(
            self.cache,
            self.directory,
            member,
            class,
            self.now,
            self.yield_point,
        )
    }

    /// `None` if there is no flash.
    #[inline]
    pub fn demoter(&self) -> Option<Demoter<'p>> {
        Demoter::new(self.cache, self.directory, self.now)
    }

    /// Those of one segment, sorted by owner and class. The others are removed.
    pub fn valid_items_by_partition(&self, id: SegmentId) -> Vec<Item<'p>> {
        let mut items: Vec<_> = self
            .pin
            .records(id)
            .filter_map(|record| record.as_item())
            .collect();
        items.retain(|&item| !self.drop_if_invalid(item));
        items.sort_by_key(|item| (item.owner(), item.class()));
        items
    }

    /// Removes an item if it has expired or been flushed, and says whether it had.
    #[inline]
    pub fn drop_if_invalid(&self, item: Item<'p>) -> bool {
        let Some(member) = self.directory.owner(item.owner()) else {
            return false;
        };
        if member.tenant.is_valid(item, self.now.second()) {
            return false;
        }
        let hash = self.pin.key_of(item).hash();
        self.cache.remove(
            &mut self.pin.lock(hash),
            &member.tenant,
            hash,
            item,
            Cause::Invalid,
        );
        true
    }

    /// Of the segments with these indexes, which may repeat.
    pub fn compact_those_worth_it(&self, mut indexes: Vec<usize>, urgency: Urgency) {
        indexes.sort_unstable();
        indexes.dedup();
        for index in indexes {
            let id = self.cache.store.segment(index).id;
            if self.is_worth_compacting(id, urgency) {
                self.compact_one(id);
            }
        }
    }

    /// Compacts one segment, and says whether that emptied it.
    pub fn compact_one(&self, segment: SegmentId) -> bool {
        self.compact(&[segment], std::iter::empty())
    }

    /// Copies all that is alive out of `segments`, beginning with the items of `first` in their
    /// order. Says whether any segment was emptied.
    pub fn compact(&self, segments: &[SegmentId], first: impl Iterator<Item = Item<'p>>) -> bool {
        // A segment that is open, or that another cleaner has, cannot be claimed and is left alone.
        let claims: Vec<Claim> = segments
            .iter()
            .filter_map(|&id| self.pin.claim(id))
            .collect();

        let mut copied_bytes = 0;
        for (number, item) in first.enumerate() {
            self.yield_point.offer_at(number);
            let segment = item.record().segment();
            if claims.iter().any(|claim| claim.id.index == segment) {
                copied_bytes += self.relocate(item.record());
            }
        }
        for claim in &claims {
            if self.segment(claim.id).live_bytes > 0 {
                copied_bytes += self.copy_live_records(claim);
            }
        }

        // Each of these is retired when its claim is dropped.
        let emptied = claims
            .iter()
            .filter(|claim| self.segment(claim.id).live_bytes == 0)
            .count();
        let totals = self.totals;
        totals.copied_bytes.fetch_add(copied_bytes as u64, Relaxed);
        totals.freed_segments.fetch_add(emptied as u64, Relaxed);
        emptied > 0
    }

    /// Returns the bytes copied.
    #[inline]
    fn copy_live_records(&self, claim: &Claim) -> usize {
        let mut copied_bytes = 0;
        let mut ahead = Lookahead(self.pin.records(claim.id));
        for (number, record) in self.pin.records(claim.id).enumerate() {
            self.yield_point.offer_at(number);
            ahead.keep_ahead(number, |upcoming| self.pin.prefetch_slot(upcoming));
            if let Some(item) = record.as_item()
                && self.drop_if_invalid(item)
            {
                continue;
            }
            copied_bytes += self.relocate(record);
        }
        copied_bytes
    }

    /// Returns the bytes copied.
    #[inline]
    fn relocate(&self, record: Record) -> usize {
        // The cleaner gets to many of the segments that a move leaves half empty before the move does.
        let author = if self.directory.is_in_handover() {
            Author::Mover
        } else {
            Author::Cleaner
        };
        self.pin.relocate(author, record, self.writer)
    }
}
