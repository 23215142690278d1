//! Commands that walk every item that a connection can reach.
//!
//! A whole walk would keep the worker thread too long. So each batch covers one slice of the index
//! and then pauses, which makes the request repeat until the last slice is done.

use base64::prelude::{BASE64_STANDARD, Engine};
use tenure_engine::cache::{Tenant, value_bytes};
use tenure_engine::flash::Flash;
use tenure_store::Item;

use super::exchange::Exchange;
use super::expiry::NEVER;
use super::pause::Pause;
use super::state::Listing;

/// `stats sizes` rounds up to steps of this many bytes, as in memcached.
const LEAST_SIZE_STEP_BYTES: u64 = 32;
/// It has no more than this many steps up to any power of two. Above 16 KiB that makes them
/// coarser, which keeps the table small.
const MOST_SIZE_STEPS: u64 = 512;
/// The age of the oldest item is estimated from this many, since monitors ask for it often.
const ITEMS_FOR_AGE: usize = 16_384;

/// What a listing says of each item.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// For `lru_crawler metadump`: a line of `name=value` fields.
    Metadata,
    /// For `lru_crawler mgdump`: the meta command that would read it.
    MetaGets,
    /// For `stats cachedump`: its key, length and expiry. A limit of 0 is none.
    Keys { limit: u32 },
    /// For `stats sizes`: nothing. It is only counted.
    Sizes,
    /// For `stats items`: nothing. Only idle times and sizes are noted, and only of a sample.
    Age,
}

impl Exchange<'_, '_, '_> {
    /// Lists the next slice. Returns the finished listing after the last one, and pauses otherwise.
    pub(super) fn list(&mut self, format: Format) -> Result<Listing, Pause> {
        let scope = self.scope()?;
        let mut listing = self.state.listing.take().unwrap_or_default();
        for listed in self.session.list_slice(scope, listing.next_slice) {
            listing.items_seen += 1;
            if let Some((tenant, item)) = listed {
                self.list_item(format, &mut listing, tenant, item);
            }
        }

        listing.next_slice += 1;
        let has_seen_enough = format == Format::Age && listing.items_seen >= ITEMS_FOR_AGE;
        if listing.next_slice == self.session.slices() || has_seen_enough {
            return Ok(listing);
        }
        self.state.listing = Some(listing);
        Err(Pause::Output)
    }

    fn list_item(&mut self, format: Format, listing: &mut Listing, tenant: &Tenant, item: Item) {
        match format {
            Format::Metadata => self.put_metadata(tenant, item),
            Format::MetaGets => self.put_meta_get(item.key()),
            Format::Keys { limit } => {
                let below_limit = limit == 0 || listing.keys_listed < limit;
                if fits_in_a_line(item.key()) && below_limit {
                    listing.keys_listed += 1;
                    let expires = match item.expires() {
                        NEVER => 0,
                        second => self.unix_second(second),
                    };
                    let details = format!(" [{} b; {expires} s]", value_bytes(item));
                    self.out.put("ITEM ").put(item.key()).line(details);
                }
            }
            Format::Age => {
                let idle = self.idle_seconds(tenant, item.history(tenant.ticks()));
                listing.longest_idle_seconds = listing.longest_idle_seconds.max(idle);
                listing.items_reached += 1;
                let is_fit = |flash: &Flash| {
                    item.key().len() + item.stored_bytes()
                        >= flash.rules().least_item_bytes as usize
                };
                listing.items_fit_for_flash += u64::from(self.session.flash().is_some_and(is_fit));
            }
            Format::Sizes => {
                let bytes = self.session.charge_of(item);
                *listing.sizes.entry(round_up_size(bytes)).or_default() += 1;
            }
        }
    }

    fn put_metadata(&mut self, tenant: &Tenant, item: Item) {
        self.out.put("key=").percent_encoded(item.key());
        let expires = match item.expires() {
            NEVER => -1,
            second => self.unix_second(second),
        };
        let last_access = item.history(tenant.ticks()).last_access;
        let accessed = self.unix_second(tenant.second_of(last_access, self.session.now));
        let common = self.describe(tenant, item);
        let flags = item.client_flags();
        let fields = format!(" exp={expires} la={accessed} {common} flags={flags}\n");
        self.out.put(fields);
    }

    fn put_meta_get(&mut self, key: &[u8]) {
        self.out.put("mg ");
        if fits_in_a_line(key) {
            self.out.line(key);
        } else {
            // The flag `b` says that the key is in base64.
            self.out.put(BASE64_STANDARD.encode(key)).line(" b");
        }
    }

    /// The fields that `me` and `metadump` share. `cls` is memcached's slab class, a group of items
    /// of like size. There are none here, so every item is said to be in class 1.
    pub(super) fn describe(&self, tenant: &Tenant, item: Item) -> String {
        let history = item.history(tenant.ticks());
        let fetched = if history.was_read() { "yes" } else { "no" };
        let cas = tenant.cas_of(item);
        let size = self.session.charge_of(item);
        format!("cas={cas} fetch={fetched} cls=1 size={size}")
    }
}

/// A key that came in binary or in base64 can hold spaces and control characters.
pub fn fits_in_a_line(key: &[u8]) -> bool {
    key.iter()
        .all(|&byte| byte != b' ' && !byte.is_ascii_control())
}

fn round_up_size(bytes: u64) -> u64 {
    let step = (bytes.next_power_of_two() / MOST_SIZE_STEPS).max(LEAST_SIZE_STEP_BYTES);
    bytes.next_multiple_of(step)
}
