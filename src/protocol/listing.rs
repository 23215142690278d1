//! Commands that walk every item a connection can reach, a slice of the index at a time.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{Exchange, Pause};
use crate::cache::{Directory, Tenant};
use crate::storage::Item;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// `lru_crawler metadump`
    Metadata,
    /// `lru_crawler mgdump`
    MetaGets,
    /// `stats cachedump`. A limit of 0 is none.
    Keys { limit: u32 },
    /// `stats sizes`
    Sizes,
}

#[derive(Default)]
pub struct Listing {
    slice: usize,
    listed: u32,
    /// Items by size, rounded up.
    pub sizes: BTreeMap<u64, u64>,
}

fn is_text(key: &[u8]) -> bool {
    key.iter().all(|&byte| byte > b' ' && byte != 0x7f)
}

impl Exchange<'_, '_, '_> {
    /// Pauses after each slice, and gives its result when the request is repeated for the last time.
    pub(super) fn list(&mut self, format: Format) -> Result<Listing, Pause> {
        let (scope, mut listing) = (self.scope()?, self.state.listing.take().unwrap_or_default());
        let (pin, directory, second) = (
            self.session.pin,
            self.session.directory,
            self.session.second,
        );
        let items = pin.slice(listing.slice).1;
        for item in items {
            let Some(member) = directory
                .owner(item.owner())
                .filter(|member| Directory::reaches(scope, member))
            else {
                continue;
            };
            self.session.cache.flush_if_due(&member.tenant, second);
            if member.tenant.is_live(item, second) {
                self.list_item(format, &mut listing, &member.tenant, item);
            }
        }
        listing.slice += 1;
        if listing.slice == pin.store().slices() {
            return Ok(listing);
        }
        self.state.listing = Some(listing);
        Err(Pause::Output)
    }

    fn list_item(&mut self, format: Format, listing: &mut Listing, tenant: &Tenant, item: Item) {
        let key = item.key();
        match format {
            Format::Metadata => {
                let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.~".contains(&byte);
                self.out.put("key=");
                for &byte in key {
                    if plain(byte) {
                        self.out.put([byte])
                    } else {
                        self.out.put(format!("%{byte:02X}"))
                    };
                }
                let expires = if item.expires() == 0 {
                    -1
                } else {
                    i64::from(item.expires())
                };
                let accessed =
                    tenant.second_of(item.history(tenant.ticks()).last_access, self.session.now);
                self.out.put(format!(
                    " exp={expires} la={accessed} {} flags={}\n",
                    self.describe(tenant, item),
                    item.client_flags()
                ));
            }
            Format::MetaGets if is_text(key) => self.out.put("mg ").line(key),
            Format::MetaGets => self
                .out
                .put("mg ")
                .put(BASE64_STANDARD.encode(key))
                .line(" b"),
            Format::Keys { limit } if is_text(key) && (limit == 0 || listing.listed < limit) => {
                listing.listed += 1;
                self.out.put("ITEM ").put(key).line(format!(
                    " [{} b; {} s]",
                    item.value_bytes(),
                    item.expires()
                ));
            }
            Format::Keys { .. } => {}
            Format::Sizes => {
                // Steps of 32 bytes, as in memcached, and coarser above 16 KiB to keep the table small.
                let bytes = self.session.cache.charge(item.log_bytes());
                *listing
                    .sizes
                    .entry(bytes.next_multiple_of((bytes.next_power_of_two() >> 9).max(32)))
                    .or_default() += 1;
            }
        }
    }

    /// The fields that `me` and `metadump` share.
    pub(super) fn describe(&self, tenant: &Tenant, item: Item) -> String {
        let history = item.history(tenant.ticks());
        let fetched = if history.last_access > history.written {
            "yes"
        } else {
            "no"
        };
        format!(
            "cas={} fetch={fetched} cls=1 size={}",
            tenant.cas_of(item),
            self.session.cache.charge(item.log_bytes())
        )
    }
}
