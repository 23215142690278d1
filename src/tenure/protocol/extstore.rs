//! Flash in the words of memcached's *extstore*: its rows of `stats`, and its command.

use tenure_engine::cache::{Counter, Scope};
use tenure_engine::flash::{Flash, FlashRules, Holdings, Total};

use super::exchange::Exchange;
use super::host::{Rows, rows};

/// extstore reclaims its file in pages. Here that is about what the tail moves by at a time.
const PAGES: u64 = 64;
/// memcached's way to say that there is no `ext_item_age`.
const NO_AGE: u32 = u32::MAX;

impl Exchange<'_, '_, '_> {
    /// Of the tenants that `scope` reaches.
    pub(super) fn flash_holdings(&self, scope: Scope) -> Holdings {
        if self.session.flash().is_none() {
            return Holdings::default();
        }
        let members = self.session.directory.reachable(scope);
        members.map(|member| member.tenant.flash.holdings()).sum()
    }

    /// Empty if there is no flash. A tenant with a way in of its own is told only of itself.
    pub(super) fn extstore_stats(&self, scope: Scope) -> Rows {
        let Some(flash) = self.session.flash() else {
            return Rows::new();
        };
        let counts = self.totals(scope).counts;
        let holdings = self.flash_holdings(scope);
        let mut rows = rows![
            "get_extstore": counts[Counter::FlashHits] + counts[Counter::FlashMisses],
            "recache_from_extstore": counts[Counter::FlashHits],
            "miss_from_extstore": counts[Counter::FlashMisses],
            // A read waits for its buffer, and is not refused for want of one.
            "get_oom_extstore": 0,
            "extstore_objects_used": holdings.items,
            "extstore_bytes_used": holdings.bytes,
            "extstore_limit_maxbytes": flash.capacity(),
        ];
        if scope == Scope::Shared {
            let live_bytes = self.session.directory.flash_holdings().bytes;
            rows.extend(rows_of_all(flash, live_bytes));
        }
        rows
    }

    pub(super) fn extstore_settings(&self) -> Rows {
        let Some(rules) = self.session.flash().map(Flash::rules) else {
            return Rows::new();
        };
        rows![
            "ext_item_size": rules.least_item_bytes,
            "ext_item_age": rules.idle_seconds.unwrap_or(NO_AGE),
            "ext_recache_rate": 1,
        ]
    }

    /// `extstore <setting> <number>`. Says whether that was sound. Settings of extstore's internals change
    /// nothing, like their flags.
    pub(super) fn tune_extstore(&self, scope: Scope, arguments: &[&[u8]]) -> bool {
        let Some(flash) = self.session.flash().filter(|_| scope == Scope::Shared) else {
            return false;
        };
        let [setting, number, ..] = *arguments else {
            return false;
        };
        let number = str::from_utf8(number).unwrap_or_default();
        let rules = flash.rules();
        match (setting, number.parse::<u32>()) {
            (b"item_size", Ok(least_item_bytes)) => flash.set_rules(FlashRules {
                least_item_bytes,
                ..rules
            }),
            (b"item_age", Ok(seconds)) => flash.set_rules(FlashRules {
                idle_seconds: (seconds != NO_AGE).then_some(seconds),
                ..rules
            }),
            (
                b"low_ttl" | b"recache_rate" | b"compact_under" | b"drop_under" | b"max_sleep"
                | b"drop_unread" | b"free_memchunks",
                Ok(_),
            ) => {}
            (b"max_frag", _) if number.parse::<f64>().is_ok() => {}
            _ => return false,
        }
        true
    }
}

fn rows_of_all(flash: &Flash, live_bytes: u64) -> Rows {
    let total = |total| flash.totals.get(total);
    let page_bytes = flash.capacity() / PAGES;
    let tail = flash.ring.tail();
    let head = flash.ring.head();
    let pages_used = (head - tail).div_ceil(page_bytes).min(PAGES);
    rows![
        "badcrc_from_extstore": total(Total::DamagedRecords),
        "extstore_compact_lost": total(Total::RescuesLost),
        "extstore_compact_rescues": total(Total::ItemsRewritten),
        // Those that the tail has passed and not rescued are all counted as evicted.
        "extstore_compact_skipped": 0,
        "extstore_page_allocs": head.div_ceil(page_bytes),
        "extstore_page_evictions": tail / page_bytes,
        // The tail reclaims pages in turn, empty or not.
        "extstore_page_reclaims": tail / page_bytes,
        "extstore_pages_free": PAGES - pages_used,
        "extstore_pages_used": pages_used,
        "extstore_objects_evicted": total(Total::ItemsEvicted),
        "extstore_objects_read": total(Total::ItemsRead),
        "extstore_objects_written": total(Total::ItemsWritten),
        "extstore_bytes_evicted": total(Total::BytesEvicted),
        "extstore_bytes_written": total(Total::BytesWritten),
        "extstore_bytes_read": total(Total::BytesRead),
        "extstore_bytes_fragmented": (head - tail).saturating_sub(live_bytes),
        "flash_memory_bytes": flash.memory_bytes(),
    ]
}
