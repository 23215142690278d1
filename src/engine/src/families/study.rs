//! When to look for a tenant's families again. Looking takes about a millisecond, so it is done
//! often only while the keys are changing.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use super::request_samples::RequestSamples;
use super::roster::Roster;
use super::table::{Family, Table};
use crate::time::Now;

/// The request samples between two looks. This doubles each time that a look changes nothing.
const REQUEST_SAMPLES_BETWEEN_LOOKS: RangeInclusive<usize> = 128..=16_384;
/// A look comes early if the share of keys that have no family has risen by this much,
const NOVEL_SHARE: f64 = 0.05;
/// or by this much so soon after the last look that it could be chance.
const NOVEL_SHARE_OF_FEW: f64 = 0.5;
/// A quiet tenant's request samples are counted after this long, however few they are.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub struct Study {
    pub roster: Roster,
    since_look: usize,
    between_looks: usize,
    /// Of the request samples that the last look had, the share that it found no family for.
    share_without_family: f64,
    last_count: Now,
}

impl Study {
    pub fn new(table: Table, now: Now) -> Self {
        Self {
            roster: Roster::new(table, now),
            since_look: 0,
            between_looks: 0,
            share_without_family: 0.0,
            last_count: now,
        }
    }

    pub fn table(&self) -> &Arc<Table> {
        self.roster.table()
    }

    pub fn has_waited_long(&self, now: Now) -> bool {
        now.since(self.last_count) >= LONGEST_WAIT
    }

    pub fn is_time_to_look(&self, request_samples: &RequestSamples) -> bool {
        let since_look = self.since_look + request_samples.count();
        let novel_share = if since_look >= *REQUEST_SAMPLES_BETWEEN_LOOKS.start() {
            NOVEL_SHARE
        } else {
            NOVEL_SHARE_OF_FEW
        };
        let has_novel_keys =
            || self.share_unmatched(request_samples) > self.share_without_family + novel_share;
        request_samples.count() > 0 && (since_look >= self.between_looks || has_novel_keys())
    }

    fn share_unmatched(&self, request_samples: &RequestSamples) -> f64 {
        let table = self.table();
        let unmatched = request_samples
            .iter()
            .filter(|(key, ..)| table.family_of(key) == Family::OTHER);
        unmatched.count() as f64 / request_samples.count().max(1) as f64
    }

    /// Learns from the keys of the request samples and of some cached items, and says whether the
    /// families have changed. Call before [`count`](Self::count), so that a new family gets its
    /// requests.
    pub fn look(
        &mut self,
        request_samples: &RequestSamples,
        cached_keys: &[Vec<u8>],
        now: Now,
    ) -> bool {
        let requested = request_samples.iter().map(|(key, ..)| key);
        let keys = requested.chain(cached_keys.iter().map(Vec::as_slice));
        let has_changed = self.roster.learn(keys.collect(), now);

        let wanted = if has_changed {
            0
        } else {
            self.between_looks * 2
        };
        self.between_looks = wanted.clamp(
            *REQUEST_SAMPLES_BETWEEN_LOOKS.start(),
            *REQUEST_SAMPLES_BETWEEN_LOOKS.end(),
        );
        self.since_look = 0;
        self.share_without_family = self.share_unmatched(request_samples);
        has_changed
    }

    pub fn count(&mut self, request_samples: &RequestSamples, now: Now) {
        self.roster.count(request_samples, now);
        self.since_look += request_samples.count();
        self.last_count = now;
    }
}
