//! Counts everything anew, and compares that with what the engine has kept count of.

use std::collections::HashMap;

use tenure_engine::cache::{Member, value_bytes};
use tenure_engine::flash::Holdings;
use tenure_store::Reader;

use super::World;

impl World {
    /// The index, the log and the tenants' accounts must agree.
    pub fn audit(&mut self) {
        let (cache, mut reader) = (
            &self.engine.cache,
            Reader::new(self.engine.cache.store.clone()),
        );
        let (pin, mut found, mut log_bytes) = (reader.pin(), HashMap::<_, (u64, u64)>::new(), 0);
        let mut compressed = HashMap::<_, (u64, u64)>::new();
        for item in (0..cache.store.slices()).flat_map(|slice| pin.slice(slice).1) {
            let account = found.entry((item.owner(), item.class())).or_default();
            *account = (account.0 + 1, account.1 + cache.charge(item.log_bytes()));
            log_bytes += item.log_bytes();
            if item.is_compressed() {
                let (items, saved_bytes) = compressed.entry(item.owner()).or_default();
                *items += 1;
                *saved_bytes += value_bytes(item).saturating_sub(item.stored_bytes()) as u64;
            }
        }
        for Member { tenant, .. } in cache.directory().members() {
            let own = &tenant.compression;
            assert_eq!(
                (own.items(), own.saved_bytes()),
                compressed.remove(&tenant.slot).unwrap_or_default()
            );
            for class in tenant.classes() {
                let partition = tenant.partition(class);
                assert_eq!(
                    (partition.items(), partition.bytes()),
                    found.remove(&(tenant.slot, class)).unwrap_or_default()
                );
            }
        }
        assert!(found.is_empty(), "some items have no tenant");
        if let Some(flash) = &cache.flash {
            let mut held = Holdings::default();
            for member in cache.directory().members() {
                let own = member.tenant.flash.holdings();
                assert!(member.spec.flash_max.is_none_or(|max| own.bytes <= max));
                held.add(own);
            }
            let live: usize = (0..flash.index.shards())
                .map(|shard| cache.flash_entries_to_save(shard).len())
                .sum();
            assert_eq!(held.items, live as u64);
        }
        let segments = (0..cache.store.touched_segments()).map(|index| cache.store.segment(index));
        assert_eq!(
            segments.map(|segment| segment.live_bytes).sum::<usize>(),
            log_bytes
        );
    }
}
