//! What the sandbox does with files that are not policies, and with ones that ask for too much.

use tenure_engine::cache::{Capacity, Settings, TenantSpec, Write};
use tenure_engine::driver::{Inline, Miniature, Op, Sizing};
use tenure_engine::ranking::{Items, PartitionInfo, RankerSlot};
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

#[test]
fn the_built_ins_cope_with_a_tenant_of_billions_of_items() {
    let mut items = Items::default();
    items.resize(1);
    (items.size[0], items.cost_micros[0]) = (100, 1);
    for name in builtin::names() {
        let slot = RankerSlot::new(
            Program::built_in(name).unwrap(),
            "large",
            Default::default(),
            None,
        );
        let mut ranker = slot.lock(Now::SIMULATION_START, 1 << 30);
        for count in (10..33).map(|power| 1 << power) {
            let (bytes, ticks_per_second) = (count * 100, 1e6);
            let partition = PartitionInfo {
                flash: None,
                id: 0,
                now: count,
                unix_millis: 0,
                ticks_per_second,
                items: count,
                bytes,
                target_bytes: bytes,
            };
            ranker.rank(partition, &items);
            ranker.evicted(partition, &items, &[0.0]);
        }
        drop(ranker);
        assert_eq!(slot.health().last_fault, None, "{name}");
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
