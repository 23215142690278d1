//! What the cleaner frees first, and whom it takes from.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tenure_store::Reader;

use super::support::*;
use crate::cache::{Counter, Delete, Demand, NeverYield, Scope, TenantSpec};
use crate::cleaner::Cleaner;
use crate::driver::Inline;

#[test]
fn the_longest_unused_go_first_and_whole_segments_are_not_copied() {
    let mut engine = engine(vec![spec("default")]);
    fill(&mut engine, "key", 0..FULL * 2);
    assert_eq!(read(&mut engine, "key", 0..FULL * 9 / 10), 0);
    assert_eq!(
        read(&mut engine, "key", FULL * 3 / 2..FULL * 2),
        FULL as usize / 2
    );
    assert!(engine.totals.copied_bytes.load(Relaxed) < MEMORY / 8);
}

#[test]
fn items_that_are_read_outlast_those_around_them() {
    let mut engine = engine(vec![spec("default")]);
    for round in 0..12 {
        for number in round * 1500..(round + 1) * 1500 {
            fill(&mut engine, "cold", number..number + 1);
            if round == 0 && number % 3 == 0 {
                fill(&mut engine, "hot", number / 3..number / 3 + 1);
            }
        }
        assert_eq!(read(&mut engine, "hot", 0..500), 500);
    }
}

#[test]
fn nothing_is_evicted_while_there_is_garbage() {
    let mut engine = engine(vec![spec("default")]);
    let mut random = SmallRng::seed_from_u64(1);
    for _ in 0..FULL * 3 {
        let number = random.random_range(0..FULL / 2);
        fill(&mut engine, "key", number..number + 1);
    }
    assert!(engine.totals.freed_segments.load(Relaxed) > 0);
    assert_eq!(counted(&engine, "default", Counter::Evictions), 0);
}

#[test]
fn expired_items_are_reclaimed_though_nobody_asks_for_them() {
    let mut engine = engine(vec![spec("default")]);
    for number in 0..1000 {
        set(&mut engine, &format!("key{number}"), 1000, NOW.second() + 5).unwrap();
    }
    engine.advance(NOW.after(Duration::from_secs(4)));
    assert_eq!(tenant(&engine, "default").items(), 1000);
    engine.advance(NOW.after(Duration::from_secs(5)));
    assert_eq!(tenant(&engine, "default").items(), 0);
    assert_eq!(counted(&engine, "default", Counter::Reclaimed), 1000);
}

#[test]
fn tenants_end_in_proportion_to_their_targets() {
    let mut engine = engine(vec![spec("default"), spec("small"), spec("large")]);
    let [small, large] = ["small", "large"].map(|name| tenant(&engine, name));
    for number in 0..FULL {
        small
            .partition(0)
            .set_plan(MEMORY / 8, Demand::in_proportion_to(MEMORY / 8));
        large
            .partition(0)
            .set_plan(MEMORY * 3 / 8, Demand::in_proportion_to(MEMORY * 3 / 8));
        fill(&mut engine, "small:", number..number + 1);
        fill(&mut engine, "large:", number..number + 1);
    }
    let ratio = large.item_bytes() as f64 / small.item_bytes() as f64;
    assert!((2.8..3.2).contains(&ratio), "{ratio}");
}

#[test]
fn a_tenant_at_its_max_loses_only_its_own() {
    let capped = TenantSpec {
        max: Some(MEMORY / 8),
        ..spec("capped")
    };
    let mut engine = engine(vec![spec("default"), capped]);
    fill(&mut engine, "key", 0..FULL / 2);
    fill(&mut engine, "capped:", 0..FULL);
    assert!(tenant(&engine, "capped").bytes() <= MEMORY / 8);
    assert_eq!(read(&mut engine, "capped:", FULL - 500..FULL), 500);
    assert_eq!(counted(&engine, "default", Counter::Evictions), 0);
}

#[test]
fn the_accounts_equal_the_index_whichever_way_items_have_left() {
    let mut engine = engine(vec![spec("default"), spec("shop")]);
    let mut random = SmallRng::seed_from_u64(2);
    for step in 0..12_000 {
        let prefix = ["", "shop:", "cart:"][step % 3];
        let key = format!("{prefix}{}", random.random_range(0..2000));
        match random.random_range(0..2000) {
            0 => engine.cache.flush(&tenant(&engine, "shop")),
            1 => engine
                .cache
                .set_tenants(vec![spec("default"), spec("shop"), spec("cart")], NOW),
            2 => engine.cache.set_tenants_keeping(
                vec![spec("default"), spec("shop")],
                Some("cart"),
                NOW,
            ),
            3..200 => {
                _ = engine.request(NOW, |session| {
                    let key = session.key(Scope::Shared, key.as_bytes()).unwrap();
                    session.delete(&key, &Delete::default()).map(drop)
                })
            }
            200..400 => set(&mut engine, &key, 100, NOW.second() - 1).unwrap(),
            _ => set(&mut engine, &key, random.random_range(0..12_000), 0).unwrap(),
        }
    }
    assert!(counted(&engine, "default", Counter::Evictions) > 0);
    let cache = &engine.cache;
    let mut reader = Reader::new(cache.store.clone());
    let pin = reader.pin();
    for member in cache.directory().members() {
        let tenant = &member.tenant;
        let all = (0..cache.store.slices()).flat_map(|slice| pin.slice(slice).1);
        let own: Vec<_> = all.filter(|item| item.owner() == tenant.slot).collect();
        let bytes = own.iter().map(|item| cache.charge(item.log_bytes())).sum();
        assert_eq!(
            (tenant.items(), tenant.item_bytes()),
            (own.len() as u64, bytes)
        );
    }
}

#[test]
fn thorough_passes_end_although_writes_keep_the_cleaner_behind() {
    let mut settings = settings();
    settings.tuning.reserve_segments = 64..=64;
    let mut engine = Inline::new(settings, vec![spec("default")], Default::default(), NOW).unwrap();
    fill(&mut engine, "key", 0..FULL * 2);
    let cache = engine.cache.clone();
    let mut numbers = 0..;
    let mut use_up_reserve = || {
        while cache.store.free_segments() > 4 {
            let number = numbers.next().unwrap();
            fill(&mut engine, "steady", number..number + 1);
        }
    };

    let mut cleaner = Cleaner::new(cache.clone(), 0, Default::default());
    use_up_reserve();
    cleaner.step(NOW, &NeverYield);
    cleaner.make_thorough();
    cleaner.step(NOW, &NeverYield);
    assert!(cleaner.is_thorough());
    for _ in 0..8 {
        use_up_reserve();
        cleaner.step(NOW, &NeverYield);
        assert!(cache.store.free_segments() < cache.reserve_segments());
    }
    assert!(!cleaner.is_thorough());
}
