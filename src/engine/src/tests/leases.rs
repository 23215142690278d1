//! Busy workers lease ticks ahead of the clock, which must change nothing that a client can see.

use std::sync::Arc;

use super::support::{NOW, settings, spec};
use crate::cache::{Cache, Outcome, Scope, Settings, Tuning, Worker, Write};

/// Each worker holds a lease, and the first has the earlier one.
fn busy_workers() -> (Arc<Cache>, [Worker; 2]) {
    let settings = Settings {
        workers: 2,
        tuning: Tuning {
            leases_ticks: true,
            ..Tuning::in_line()
        },
        ..settings()
    };
    let tenant = spec("default");
    let cache = Cache::new(settings, vec![tenant], NOW).unwrap();
    let workers = [0, 1].map(|number| {
        let mut worker = Worker::new(cache.clone(), number);
        for _ in 0..3000 {
            has(&mut worker, b"absent");
        }
        worker
    });
    let directory = cache.directory();
    let tenant = &directory.named("default").unwrap().tenant;
    assert!(tenant.ticks() > 6002 && tenant.reads() == 6000);
    (cache, workers)
}

fn has(worker: &mut Worker, key: &[u8]) -> bool {
    worker.batch(NOW, |session| {
        let key = session.key(Scope::Shared, key).unwrap();
        session.get(&key).unwrap().is_some()
    })
}

/// Returns the CAS value.
fn set(worker: &mut Worker, key: &[u8]) -> u64 {
    worker.batch(NOW, |session| {
        let key = session.key(Scope::Shared, key).unwrap();
        let Ok(Outcome::Done(item)) = session.write(&key, &Write::default(), b"v") else {
            panic!("not stored");
        };
        key.tenant().cas_of(item)
    })
}

#[test]
fn a_flush_takes_what_came_before_it_and_nothing_after() {
    let (cache, [mut first, mut second]) = busy_workers();
    set(&mut second, b"before");
    cache.flush(&cache.directory().named("default").unwrap().tenant);
    set(&mut first, b"after");
    assert!(!has(&mut first, b"before"));
    assert!(has(&mut second, b"after"));
}

#[test]
fn a_keys_cas_values_rise_whichever_worker_writes_it() {
    let (_cache, mut workers) = busy_workers();
    let values: Vec<u64> = (1..200)
        .map(|turn| set(&mut workers[turn % 2], b"key"))
        .collect();
    assert!(values.is_sorted_by(|earlier, later| earlier < later));
}
