//! What the cleaner does when its plan finds no room, and what comes back from disk.

use super::support::{MEMORY, NOW, engine, engine_under, set, spec};
use crate::arbiter::Kind;
use crate::cache::{Fetch, SavedItem, Scope, TenantSpec};

#[test]
fn floors_that_the_arbiter_has_set_refuse_no_write_and_reservations_still_hold() {
    let reserved = TenantSpec {
        reserved: MEMORY / 4,
        ..spec("kept")
    };
    let mut engine = engine_under(Kind::AetDp, vec![spec("default"), reserved]);
    let directory = engine.cache.directory();
    let [default, kept] = ["default", "kept"].map(|name| &directory.named(name).unwrap().tenant);
    for number in 0..1500 {
        set(&mut engine, &format!("kept:{number}"), 1000, 0).unwrap();
    }
    for number in 0..7000 {
        set(&mut engine, &format!("small{number}"), 1000, 0).unwrap();
    }
    // Such floors leave less than one of these values.
    for number in 0..8 {
        default.set_target(MEMORY, MEMORY);
        set(&mut engine, &format!("large{number}"), 1 << 20, 0).unwrap();
    }
    assert_eq!(kept.items(), 1500);
}

#[test]
fn of_two_copies_on_disk_only_that_from_after_a_touch_comes_back() {
    let mut engine = engine(vec![spec("default")]);
    let cache = engine.cache.clone();
    let directory = cache.directory();
    let tenant = &directory.named("default").unwrap().tenant;
    let mut copies: Vec<SavedItem> = Vec::new();
    let mut park = || {
        for slice in 0..cache.store.slices() {
            cache.park_slice(tenant, slice, NOW, |item| {
                copies.push(item.detach());
                Some(copies.len() as u64 - 1)
            });
        }
    };
    let [late, soon] = [86_400, 600].map(|seconds| NOW.second() + seconds);
    set(&mut engine, "key", 10, late).unwrap();
    park();
    let touch = Fetch {
        touch: Some(soon),
        ..Fetch::default()
    };
    let touched = engine.request(NOW, |session| {
        let key = session.key(Scope::Shared, b"key").unwrap();
        session.fetch(&key, &touch).map(|found| found.is_some())
    });
    assert_eq!(touched, Ok(true));
    park();
    cache.release_parked(tenant);

    let mut loaded = Vec::new();
    for (place, copy) in (0..).zip(&copies) {
        let unparked = engine.request(NOW, |session| {
            session.unpark(session.directory.named("default").unwrap(), copy, place)
        });
        loaded.push((copy.header.expires, unparked.unwrap()));
    }
    assert_eq!(loaded, [(late, false), (soon, true)]);
}
