//! No torn, stale or resurrected value, while the cleaner runs flat out.
//!
//! `TENURE_SOAK_SECONDS=3600` makes this a soak, which also checks that memory stays flat.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;
use serde_json::{Value, json};

use crate::support::{Client, Server, Traffic, number, seeded, value, version_of, wait_until};

const CONFIG: &str = r#"
    memory = "16MiB"
    threads = 4
    cleaners = 2
    tenants.a = { prefix = "a:", policy = "lru" }
    tenants.b = { prefix = "b:", max = "3MiB" }
    tenants.safe = { prefix = "safe:", reserved = "2MiB" }
"#;
const CONNECTIONS: usize = 16;
const KEYS: usize = CONNECTIONS * 250;
const LEAST_STEPS: u64 = 4000;
const LEAST_EVICTIONS: u64 = 5000;

struct Truth {
    /// For each key, the version of its last acknowledged write or delete.
    versions: Vec<AtomicU64>,
    increments: AtomicU64,
    swaps: AtomicU64,
    hits: AtomicU64,
    losses: AtomicU64,
}

/// Writes its own keys, and reads everyone's.
struct Actor {
    number: usize,
    random: StdRng,
    truth: Arc<Truth>,
    /// The size of each of its keys' last value, or 0 after a delete.
    sizes: Vec<usize>,
}

fn name(index: usize) -> String {
    format!("{}:{index}", ["a", "b", "c"][index % 3])
}

impl Actor {
    fn step(&mut self, client: &mut Client) {
        match self.random.random_range(0..20) {
            0 => self.increment(client),
            1 => self.swap(client),
            2..8 => self.read(client),
            _ => self.change(client),
        }
    }

    fn increment(&mut self, client: &mut Client) {
        let before = self.truth.increments.load(SeqCst);
        assert!(
            client.ask("incr safe:count 1").parse::<u64>().unwrap() > before,
            "an increment was lost"
        );
        self.truth.increments.fetch_add(1, SeqCst);
    }

    fn swap(&mut self, client: &mut Client) {
        let item = client
            .gets(&["safe:cas".into()])
            .remove(0)
            .expect("a reserved item was lost");
        let next = value(
            "safe:cas",
            version_of("safe:cas", &item.value) + 1,
            self.random.random_range(16..3000),
        );
        match client
            .store(
                &format!("cas safe:cas 0 0 {} {}", next.len(), item.cas),
                &next[..],
            )
            .as_str()
        {
            "STORED" => _ = self.truth.swaps.fetch_add(1, SeqCst),
            reply => assert_eq!(reply, "EXISTS"),
        }
    }

    fn read(&mut self, client: &mut Client) {
        let first = self.random.random_range(0..KEYS - 8);
        let least: Vec<_> = self.truth.versions[first..first + 8]
            .iter()
            .map(|version| version.load(SeqCst))
            .collect();
        let keys: Vec<_> = (first..first + 8).map(name).collect();
        for ((found, least), key) in client.versions(&keys).into_iter().zip(least).zip(&keys) {
            assert!(
                found.is_none_or(|found| found >= least),
                "{key} has version {found:?} after {least}"
            );
            self.truth.hits.fetch_add(found.is_some().into(), SeqCst);
        }
    }

    fn change(&mut self, client: &mut Client) {
        let own = self.random.random_range(0..self.sizes.len());
        let (index, held) = (own * CONNECTIONS + self.number, self.sizes[own]);
        let (key, version) = (name(index), self.truth.versions[index].load(SeqCst));
        let most = match self.random.random_range(0..100) {
            0 => 600_000,
            1..15 => 30_000,
            _ => 500,
        };
        let size = self.random.random_range(16..most);
        let next = value(&key, version + 1, size);
        let note_miss = || {
            self.truth
                .losses
                .fetch_add((held > 0 && key.starts_with("a:")).into(), SeqCst)
        };
        let mut stored = |line: String, refusal: &str| {
            let reply = client.store(&line, &next[..]);
            assert!(
                reply == refusal || (reply == "STORED" && held > 0),
                "{line}: {reply}, after {held} bytes"
            );
            if reply == refusal {
                note_miss();
            }
            reply == "STORED"
        };
        self.sizes[own] = match self.random.random_range(0..10) {
            0 | 1 if held + size < 900_000 => {
                if stored(format!("append {key} 0 0 {size}"), "NOT_STORED") {
                    held + size
                } else {
                    0
                }
            }
            2 => size * usize::from(stored(format!("replace {key} 0 0 {size}"), "NOT_STORED")),
            3 => {
                let reply = client.ask(&format!("delete {key}"));
                assert!(
                    reply == "NOT_FOUND" || (reply == "DELETED" && held > 0),
                    "delete {key}: {reply}"
                );
                if reply == "NOT_FOUND" {
                    note_miss();
                }
                0
            }
            _ => {
                if let Some(found) = client.get(&key) {
                    assert_eq!(
                        (version_of(&key, &found), found.len()),
                        (version, held),
                        "{key}"
                    );
                } else {
                    note_miss();
                }
                client.set(&key, &next);
                size
            }
        };
        self.truth.versions[index].store(version + 1, SeqCst);
    }
}

/// Swaps a policy, moves a limit, and gives the `c:` keys another owner.
fn reconfigure(server: &Server, round: usize) {
    let policies = [
        "slru",
        "adaptive",
        "s3fifo",
        "lfu",
        "greedy-dual",
        "hyperbolic",
        "lru",
    ];
    server.api(
        "PUT",
        "/v1/tenants/a/policy",
        json!({ "policy": policies[round % policies.len()] }),
    );
    server.api(
        "PATCH",
        "/v1/tenants/b",
        json!({ "max": format!("{}MiB", 3 + round % 3) }),
    );
    match round % 2 {
        0 => server.api("POST", "/v1/tenants/c", json!({ "prefix": "c:" })),
        _ => server.api("DELETE", "/v1/tenants/c", Value::Null),
    };
}

#[test]
fn racing_clients_see_no_torn_stale_or_resurrected_value() {
    race("");
}

#[test]
fn nor_do_they_while_items_cross_to_flash_and_back() {
    // The first file is soon full, so its tail moves. The second never is, so nothing may be lost.
    race("flash = { files = 'flash:64MiB', io = 'threads' }");
    let (server, losses) = race("flash = { files = 'flash:1GiB', io = 'uring' }");
    let evictions = number(&server.tenant("a"), "evictions");
    assert!(
        losses <= evictions,
        "{losses} of a's items were missed, and {evictions} evicted"
    );
    assert!(number(&server.tenant("a")["flash"], "hits") > 100);
}

/// Also gives how often a change or read of an `a:` key did not find what its own writer had left there.
fn race(flash: &str) -> (Server, u64) {
    let soak = std::env::var("TENURE_SOAK_SECONDS")
        .ok()
        .map(|seconds| Duration::from_secs(seconds.parse().unwrap()));
    let (server, zero) = (
        Server::start(&format!("{CONFIG}{flash}")),
        AtomicU64::default,
    );
    let versions = (0..KEYS).map(|_| zero()).collect();
    let truth = Arc::new(Truth {
        versions,
        increments: zero(),
        swaps: zero(),
        hits: zero(),
        losses: zero(),
    });
    let mut client = server.client();
    client.set("safe:count", b"0");
    client.set("safe:cas", &value("safe:cas", 0, 16));
    let start = |number| {
        let (random, truth, sizes) = (
            seeded(number as u64),
            truth.clone(),
            vec![0; KEYS / CONNECTIONS],
        );
        let mut actor = Actor {
            number,
            random,
            truth,
            sizes,
        };
        Traffic::start(&server, move |client, _| actor.step(client))
    };
    let (actors, started): (Vec<_>, _) = ((0..CONNECTIONS).map(start).collect(), Instant::now());

    let mut resident = Vec::new();
    let evictions = || match flash {
        "" => number(&server.tenant("b"), "evictions"),
        _ => server.client().stat("extstore_objects_written"),
    };
    while actors.iter().map(Traffic::steps).min() < Some(LEAST_STEPS)
        || started.elapsed() < soak.unwrap_or_default()
        || evictions() < LEAST_EVICTIONS
    {
        let evictions_before = evictions();
        wait_until("more has been evicted", || evictions() > evictions_before);
        std::thread::sleep(Duration::from_secs(1));
        reconfigure(&server, resident.len());
        resident.push(server.mebibytes("RssAnon"));
    }
    let steps: u64 = actors.into_iter().map(Traffic::finish).sum();
    assert_eq!(
        client.ask("incr safe:count 0"),
        truth.increments.load(SeqCst).to_string()
    );
    assert_eq!(
        client.versions(&["safe:cas".into()]),
        [Some(truth.swaps.load(SeqCst))]
    );
    let (hits, copied) = (
        truth.hits.load(SeqCst),
        server.status()["server"]["copied_per_written"]
            .as_f64()
            .unwrap(),
    );
    eprintln!(
        "{steps} steps, {hits} hits on others' keys, {copied:.2} bytes copied per byte written"
    );
    assert!(hits > steps / 20 && copied > 0.0);

    if soak.is_some() {
        let quarters = resident.chunks(resident.len().div_ceil(4));
        let means: Vec<_> = quarters
            .map(|part| part.iter().sum::<f64>() / part.len() as f64)
            .collect();
        eprintln!("mean RssAnon in each quarter of the soak: {means:.2?} MiB");
        assert!(
            means[3] < means[1] * 1.1 && means[3] < means[2] * 1.02,
            "memory grew"
        );
    }
    (server, truth.losses.load(SeqCst))
}
