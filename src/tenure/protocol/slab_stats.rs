//! `stats items` and `stats slabs`, from which dashboards read evictions and age.
//!
//! memcached sorts items by size into *slab classes*. A class has *pages*, cut into *chunks* of one
//! size. Here all items are in class 1, whose chunk is the mean item and whose page is a segment.

use std::sync::atomic::Ordering::Relaxed;

use tenure_engine::cache::{Counter, Counts, Member, Scope};

use super::exchange::Exchange;
use super::host::{Rows, rows};
use super::listing::Format;
use super::pause::Pause;

/// Of the tenants that a connection can reach.
#[derive(Default)]
pub struct Totals {
    pub counts: Counts,
    pub items: u64,
    pub bytes: u64,
}

pub fn prefixed(prefix: impl std::fmt::Display, rows: Rows) -> Rows {
    rows.into_iter()
        .map(|(name, value)| (format!("{prefix}:{name}"), value))
        .collect()
}

impl Exchange<'_, '_, '_> {
    pub(super) fn totals(&self, scope: Scope) -> Totals {
        let mut totals = Totals::default();
        for Member { tenant, .. } in self.session.directory.reachable(scope) {
            totals.counts += tenant.counters.since_reset();
            totals.items += tenant.items();
            totals.bytes += tenant.item_bytes();
        }
        totals
    }

    /// As in memcached, a class with no items has no rows.
    pub(super) fn item_stats(&mut self, scope: Scope) -> Result<Rows, Pause> {
        let sample = self.list(Format::Age)?;
        let Totals {
            counts,
            items,
            bytes,
        } = self.totals(scope);
        let on_flash = self.flash_holdings(scope).own_items();
        if items + on_flash == 0 {
            return Ok(Rows::new());
        }
        let sends_idle_items = self
            .session
            .flash()
            .is_some_and(|flash| flash.rules().idle_seconds.is_some());
        let to_be_sent = match sample.items_reached {
            reached if reached > 0 && sends_idle_items => {
                (items * sample.items_fit_for_flash).div_ceil(reached)
            }
            _ => 0,
        };
        let rows = rows![
            "number": items + on_flash - to_be_sent,
            "age": sample.longest_idle_seconds,
            "mem_requested": bytes,
            "evicted": counts[Counter::Evictions],
            "evicted_nonzero": counts[Counter::EvictedWithExpiry],
            "evicted_time": self.evicted_idle_seconds(scope),
            "outofmemory": counts[Counter::NoMemory],
            "tailrepairs": 0,
            "reclaimed": counts[Counter::Reclaimed],
            "expired_unfetched": counts[Counter::ReclaimedUnread],
            "evicted_unfetched": counts[Counter::EvictedUnread],
        ];
        let mut rows = prefixed("items:1", rows);
        // extstore leaves a small header of each item that it has written. So scripts that wait for it watch
        // the classes from 3 on.
        if to_be_sent > 0 {
            rows.extend(rows!["items:3:number": to_be_sent]);
        }
        Ok(rows)
    }

    /// How long the last item to be evicted had gone unused. Of several tenants', the shortest.
    fn evicted_idle_seconds(&self, scope: Scope) -> u32 {
        let reachable = self.session.directory.reachable(scope);
        reachable
            .map(|member| &member.tenant.counters)
            .filter(|counters| counters.since_reset()[Counter::Evictions] > 0)
            .map(|counters| counters.evicted_idle_seconds.load(Relaxed))
            .min()
            .unwrap_or(0)
    }

    pub(super) fn slab_stats(&self, scope: Scope) -> Rows {
        let Totals {
            counts,
            items,
            bytes,
        } = self.totals(scope);
        if items == 0 {
            return rows!["active_slabs": 0, "total_malloced": 0];
        }
        let page_bytes = self.session.segment_bytes() as u64;
        let chunk_bytes = bytes.div_ceil(items).max(1);
        let pages = bytes.div_ceil(page_bytes);
        let chunks = (pages * page_bytes / chunk_bytes).max(items);
        let class = rows![
            "chunk_size": chunk_bytes,
            "chunks_per_page": (page_bytes / chunk_bytes).max(1),
            "total_pages": pages,
            "total_chunks": chunks,
            "used_chunks": items,
            "free_chunks": chunks - items,
            "free_chunks_end": 0,
            "get_hits": counts[Counter::GetHits],
            "cmd_set": counts[Counter::Sets],
            "delete_hits": counts[Counter::DeleteHits],
            "incr_hits": counts[Counter::IncrHits],
            "decr_hits": counts[Counter::DecrHits],
            "cas_hits": counts[Counter::CasHits],
            "cas_badval": counts[Counter::CasMismatches],
            "touch_hits": counts[Counter::TouchHits],
        ];
        let mut rows = prefixed(1, class);
        rows.extend(rows!["active_slabs": 1, "total_malloced": pages * page_bytes]);
        rows
    }
}
