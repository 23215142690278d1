//! Flushes beside writes and each other, on the real code, in orders that shuttle chooses.

use std::sync::Arc;
use std::time::Duration;

use shuttle::thread::spawn;
use tenure_store::sync::explore;

use super::{Cache, Capacity, Scope, Settings, TenantSpec, Worker, Write};
use crate::ranking::Lru;
use crate::time::Now;

const NOW: Now = Now::SIMULATION_START;
const SCHEDULES: usize = 2000;
/// One key for each tenant.
const KEYS: [&[u8]; 2] = [b"key", b"shop:key"];

struct Client {
    worker: Worker,
    now: Now,
}

fn two_clients() -> [Client; 2] {
    let capacity = Capacity::Memory {
        bytes: 1 << 20,
        ceiling: 1 << 20,
    };
    let settings = Settings {
        workers: 2,
        ..Settings::inline(capacity, 1)
    };
    let shop = TenantSpec {
        prefixes: vec![b"shop:".into()],
        ..TenantSpec::new("shop", Arc::new(Lru))
    };
    let specs = vec![TenantSpec::new("default", Arc::new(Lru)), shop];
    let cache = Cache::new(settings, specs, NOW).unwrap();
    [0, 1].map(|number| Client {
        worker: Worker::new(cache.clone(), number),
        now: NOW,
    })
}

impl Client {
    fn set(&mut self, key: &[u8]) {
        self.worker.batch(self.now, |session| {
            let key = session.key(Scope::Shared, key).unwrap();
            session.write(&key, &Write::default(), b"value").unwrap();
        });
    }

    fn has(&mut self, key: &[u8]) -> bool {
        self.worker.batch(self.now, |session| {
            let key = session.key(Scope::Shared, key).unwrap();
            session.get(&key).unwrap().is_some()
        })
    }

    fn flush_in(&mut self, seconds: u32) {
        self.worker.batch(self.now, |session| {
            let principal = &session.directory.principal(Scope::Shared).unwrap().tenant;
            session.flush_at(principal, session.second + seconds);
        });
    }
}

#[test]
fn a_flush_takes_what_was_written_before_it_whatever_another_client_flushes() {
    explore(SCHEDULES, || {
        let [mut client, mut rival] = two_clients();
        let flushing = spawn(move || [0, 1000, 0, 1000].map(|seconds| rival.flush_in(seconds)));
        for key in KEYS {
            client.set(key);
            client.flush_in(0);
            assert!(!client.has(key));
        }
        flushing.join().unwrap();
    });
}

#[test]
fn a_delayed_flush_takes_all_from_before_its_time_and_nothing_from_after() {
    explore(SCHEDULES, || {
        let mut clients = two_clients();
        for key in KEYS {
            clients[0].set(key);
        }
        clients[0].flush_in(5);
        let race = |(mut client, key): (Client, &'static [u8])| {
            spawn(move || {
                client.now = NOW.after(Duration::from_secs(5));
                assert!(!client.has(key));
                client.set(key);
                client
            })
        };
        let racers: Vec<_> = clients.into_iter().zip(KEYS).map(race).collect();
        let mut clients: Vec<_> = racers
            .into_iter()
            .map(|racer| racer.join().unwrap())
            .collect();
        assert!(KEYS.iter().all(|key| clients[0].has(key)));
    });
}
