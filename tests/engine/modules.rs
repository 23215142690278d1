//! What the sandbox does with files that are not policies, and with ones that ask for too much.

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tenure_engine::cache::{Capacity, Settings, TenantSpec, Write};
use tenure_engine::driver::{Inline, Miniature, Op, Sizing};
use tenure_engine::ranking::{Items, MAX_BATCH, PartitionInfo, RankerSlot};
use tenure_engine::time::Now;
use tenure_store::Reader;
use tenure_wasm::{Params, Program, builtin, check};

use crate::support::path;

fn refusal(bytes: &[u8], params: &[(&str, &str)]) -> String {
    let params: Params = params
        .iter()
        .map(|&(name, value)| (name.into(), value.into()))
        .collect();
    format!(
        "{:#}",
        Program::compile(bytes, params)
            .err()
            .expect("it should be refused")
    )
}

#[test]
fn what_is_not_a_policy_is_refused_with_its_cause() {
    let empty_component = b"\0asm\x0d\0\x01\0";
    let cases: [(&[u8], &str); 5] = [
        (b"#!/bin/sh", "not a WebAssembly file"),
        (b"\0asm\x01\0\0\0", "not a Tenure policy"),
        (empty_component, "not a Tenure policy"),
        (
            &[&empty_component[..], &[0xff; 64]].concat(),
            "not valid WebAssembly",
        ),
        (
            &[&empty_component[..], &vec![0; 3 << 20]].concat(),
            "limit of 2 MiB",
        ),
    ];
    for (bytes, cause) in cases {
        assert!(
            refusal(bytes, &[]).contains(cause),
            "{}",
            refusal(bytes, &[])
        );
    }
    let slru = builtin::find("slru").unwrap().1;
    assert!(refusal(slru, &[("protected", "1")]).contains("takes protected_percent"));
    assert!(
        refusal(slru, &[("protected_percent", "most")]).contains("protected_percent = \"most\"")
    );
}

#[test]
fn every_built_in_passes_its_check_under_its_own_name() {
    for name in builtin::names() {
        assert_eq!(check(&Program::built_in(name).unwrap()).unwrap().name, name);
    }
}

fn ranker_slot(built_in: &str) -> RankerSlot {
    let program = Program::built_in(built_in).unwrap();
    RankerSlot::new(program, "large", Default::default(), None)
}

/// Has a batch of different keys ranked and then evicted, in a tenant of `count` items.
fn evict_batch(slot: &RankerSlot, rows: usize, count: u64) {
    let mut items = Items::default();
    items.resize(rows);
    items.size.fill(100);
    items.cost_micros.fill(1);
    StdRng::seed_from_u64(1).fill(&mut items.key_hash[..]);
    let partition = PartitionInfo {
        flash: None,
        id: 0,
        now: count,
        unix_millis: 0,
        ticks_per_second: 1e6,
        items: count,
        bytes: count * 100,
        target_bytes: count * 100,
    };
    let mut ranker = slot.lock(Now::SIMULATION_START, 1 << 30);
    ranker.rank(partition, &items);
    ranker.evicted(partition, &items, &vec![0.0; rows]);
}

#[test]
fn the_built_ins_cope_with_a_tenant_of_billions_of_items() {
    for name in builtin::names() {
        let slot = ranker_slot(name);
        for power in 10..33 {
            evict_batch(&slot, 1, 1 << power);
        }
        assert_eq!(slot.health().last_fault, None, "{name}");
    }
}

/// The time that the kernel takes to supply pages counts toward a call's limit.
#[test]
fn no_built_in_takes_more_than_four_mebibytes_of_new_pages_a_call() {
    for name in builtin::names() {
        let slot = ranker_slot(name);
        evict_batch(&slot, MAX_BATCH, 1 << 24);
        let health = slot.health();
        assert_eq!(health.last_fault, None, "{name}");
        // Two calls, and a MiB for the instance, its stack and the batch.
        let most_bytes = (2 * 4 + 1) << 20;
        let bytes = health.memory_bytes;
        assert!((1..most_bytes).contains(&bytes), "{name}: {bytes}");
    }
}

#[test]
fn a_new_crate_gets_every_file_of_the_sdk() {
    let folder = tempfile::tempdir().unwrap();
    let status = std::process::Command::new(env!("CARGO_BIN_EXE_tenure"))
        .args(["policy", "new"])
        .arg(folder.path())
        .output()
        .unwrap()
        .status;
    assert!(status.success());
    for entry in std::fs::read_dir(path("sdk/src"))
        .unwrap()
        .map(Result::unwrap)
    {
        let copy = std::fs::read(folder.path().join("tenure-sdk/src").join(entry.file_name()));
        assert_eq!(
            copy.ok(),
            std::fs::read(entry.path()).ok(),
            "{:?}",
            entry.file_name()
        );
    }
}

#[test]
fn a_new_policy_sees_fresh_state_words_however_many_came_before() {
    let (now, spec) = (Now::SIMULATION_START, |policy| {
        vec![TenantSpec::new(
            "default",
            Program::built_in(policy).unwrap(),
        )]
    });
    let settings = Settings::inline(
        Capacity::Memory {
            bytes: 2 << 20,
            ceiling: 2 << 20,
        },
        1,
    );
    let mut cache = Miniature::new(
        Inline::new(settings, spec("s3fifo"), Default::default(), now).unwrap(),
        Sizing::Real,
    );
    (0..20_000u32).for_each(|key| {
        _ = cache.play(now, 0, Op::Read, &key.to_le_bytes(), 200, &Write::default())
    });
    let (cache, mut reader) = (
        &cache.engine.cache,
        Reader::new(cache.engine.cache.store.clone()),
    );
    let mut words = || {
        let (pin, generation) = (
            reader.pin(),
            cache
                .directory()
                .named("default")
                .unwrap()
                .tenant
                .policy
                .generation(),
        );
        (0..cache.store.slices())
            .flat_map(|slice| pin.slice(slice).1)
            .filter(|item| item.state(generation) != 0)
            .count()
    };
    assert!(words() > 100);
    for _ in 0..40 {
        cache.set_tenants(spec("s3fifo"), now);
        assert_eq!(words(), 0);
    }
}
