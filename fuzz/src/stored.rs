//! A damaged snapshot loads nothing, and whatever does load can be served and planned for. Also reads the API's changes.

use std::io::Cursor;
use std::time::Duration;

use tenure::config::Sources;
use tenure::state::{Changes, snapshot};
use tenure_engine::arbiter::Arbitration;
use tenure_engine::cache::TenantSpec;
use tenure_store::Reader;

use crate::{NOW, engine, tenant};

const HEADER_BYTES: usize = 12;

pub fn state(input: &[u8]) {
    for file in [input.to_vec(), with_checksums(input)] {
        if file.starts_with(b"TENURECH") {
            changes(&file)
        } else {
            load(&file)
        }
    }
}

/// A fuzzer cannot guess checksums or keep lengths in step, so these are mended. `FRAME` separates the frames.
fn with_checksums(input: &[u8]) -> Vec<u8> {
    let (header, mut rest) = input.split_at(input.len().min(HEADER_BYTES));
    let (mut file, mut crc, mut ended) = (header.to_vec(), crc32fast::Hasher::new(), false);
    crc.update(header);
    while !ended {
        let (payload, after) =
            rest.split_at(memchr::memmem::find(rest, b"FRAME").unwrap_or(rest.len()));
        let length = (payload.len() as u32).to_le_bytes();
        crc.update(&length);
        crc.update(payload);
        file.extend([&length, &crc.clone().finalize().to_le_bytes(), payload].concat());
        (rest, ended) = (
            after.strip_prefix(b"FRAME").unwrap_or_default(),
            payload.is_empty(),
        );
    }
    file
}

fn changes(file: &[u8]) {
    if let Ok(mut changes) = Changes::read(file, &mut Sources::default()) {
        let configured = "arbiter.kind = 'static'\ntenants.shop = { prefix = 'shop:' }"
            .parse()
            .unwrap();
        changes.yield_arbiter_to(&configured);
        changes.yield_tenants_to(&configured);
        assert!(changes.applied_to(&configured)["tenants"].is_table());
    }
}

fn load(file: &[u8]) {
    let shop = TenantSpec {
        prefixes: vec![b"shop:".into()],
        max: Some(8 << 10),
        ..tenant("shop")
    };
    let mut engine = engine(vec![tenant("default"), shop, tenant("search")]);
    let cache = engine.cache.clone();
    let mut arbiter = Arbitration::new(cache.clone(), Default::default(), NOW);
    let loaded = snapshot::load(
        Cursor::new(file),
        &cache,
        &mut arbiter,
        NOW,
        None,
        &mut [(&mut engine, NOW)],
    )
    .map(|loaded| loaded.items);

    let (directory, mut reader) = (cache.directory(), Reader::new(cache.store.clone()));
    let pin = reader.pin();
    let items: Vec<_> = (0..cache.store.slices())
        .flat_map(|slice| pin.slice(slice).1)
        .collect();
    assert!(items.len() as u64 <= loaded.unwrap_or(0));
    assert_eq!(
        items.len() as u64,
        directory
            .members()
            .map(|member| member.tenant.items())
            .sum::<u64>()
    );
    for item in items {
        let tenant = &directory.owner(item.owner()).unwrap().tenant;
        assert!(
            item.written(tenant.ticks()) <= tenant.ticks(),
            "a later write could get this item's CAS value"
        );
        item.count_read(tenant.ticks() + 1, 0);
    }
    drop(pin);
    arbiter.round(&directory, NOW.after(Duration::from_secs(1)));
    engine.advance(NOW.after(Duration::from_secs(2)));
}
