//! The built-in policies, through the cleaner, against exact versions that hold the same bytes.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tenure::simulate::Request;
use tenure_engine::cache::{Capacity, Counter, Settings, TenantSpec, Write};
use tenure_engine::driver::{Inline, Miniature, Sizing};
use tenure_engine::time::Now;
use tenure_wasm::Program;

use crate::support::{example, requests, scenario};

#[derive(Clone, Copy, Default)]
struct Entry {
    size: u64,
    cost: f64,
    accesses: f64,
    admitted: u64,
    last: u64,
    priority: f64,
    protected: bool,
}

#[derive(Default)]
struct Exact {
    entries: HashMap<Vec<u8>, Entry>,
    /// Lowest first: protected, the bits of the priority, the last access, the key.
    order: BTreeSet<(bool, u64, u64, Vec<u8>)>,
    /// For hyperbolic, whose order changes with time: accesses times cost over size, admission, key.
    densities: Vec<(f64, u64, Vec<u8>)>,
    places: HashMap<Vec<u8>, usize>,
    bytes: u64,
    protected_bytes: u64,
    inflation: f64,
    clock: u64,
}

impl Exact {
    fn remove(&mut self, key: &[u8]) -> Option<Entry> {
        let entry = self.entries.remove(key)?;
        self.order.remove(&(
            entry.protected,
            entry.priority.to_bits(),
            entry.last,
            key.to_vec(),
        ));
        let place = self.places.remove(key).unwrap();
        self.densities.swap_remove(place);
        self.densities
            .get(place)
            .inspect(|moved| _ = self.places.insert(moved.2.clone(), place));
        self.bytes -= entry.size;
        self.protected_bytes -= entry.size * u64::from(entry.protected);
        Some(entry)
    }

    fn insert(&mut self, key: &[u8], entry: Entry) {
        self.order.insert((
            entry.protected,
            entry.priority.to_bits(),
            entry.last,
            key.to_vec(),
        ));
        self.places.insert(key.to_vec(), self.densities.len());
        self.densities.push((
            entry.accesses * entry.cost / entry.size as f64,
            entry.admitted,
            key.to_vec(),
        ));
        self.bytes += entry.size;
        self.protected_bytes += entry.size * u64::from(entry.protected);
        self.entries.insert(key.to_vec(), entry);
    }

    /// Says whether the read missed.
    fn read(&mut self, policy: &str, capacity: u64, key: &[u8], size: u64, cost: f64) -> bool {
        self.clock += 1;
        let found = self.remove(key);
        self.clock += u64::from(found.is_none());
        while self.bytes + size > capacity {
            let worth = |(density, admitted, _): &&(f64, u64, Vec<u8>)| {
                (density / (self.clock - admitted + 1) as f64).to_bits()
            };
            let victim = match policy {
                "hyperbolic" => self.densities.iter().min_by_key(worth).unwrap().2.clone(),
                _ => self.order.first().unwrap().3.clone(),
            };
            self.inflation = self.remove(&victim).unwrap().priority;
        }
        let mut entry = found.unwrap_or(Entry {
            size,
            cost,
            admitted: self.clock,
            ..Entry::default()
        });
        (entry.accesses, entry.last, entry.protected) = (
            entry.accesses + 1.0,
            self.clock,
            policy == "slru" && found.is_some(),
        );
        entry.priority = match policy {
            "lfu" => self.inflation + entry.accesses,
            "greedy-dual" => self.inflation + cost / size as f64,
            _ => 0.0,
        };
        self.insert(key, entry);
        while self.protected_bytes > capacity * 8 / 10 {
            let oldest = self
                .order
                .range((true, 0, 0, Vec::new())..)
                .next()
                .unwrap()
                .3
                .clone();
            let demoted = self.remove(&oldest).unwrap();
            self.insert(
                &oldest,
                Entry {
                    protected: false,
                    last: self.clock,
                    ..demoted
                },
            );
        }
        found.is_none()
    }
}

/// Misses and their cost through the cleaner and in the textbook, and the bytes copied per byte written.
fn compare(policy: &str, memory: u64, requests: &[Request]) -> ([f64; 2], [f64; 2], f64) {
    let settings = Settings {
        charge_overhead: false,
        ..Settings::inline(
            Capacity::Memory {
                bytes: memory,
                ceiling: memory,
            },
            1,
        )
    };
    let tenants = vec![TenantSpec::new(
        "default",
        Program::built_in(policy).unwrap(),
    )];
    let mut cache = Miniature::new(
        Inline::new(settings, tenants, Default::default(), Now::SIMULATION_START).unwrap(),
        Sizing::Real,
    );
    let (tenant, mut most_held) = (
        cache
            .engine
            .cache
            .directory()
            .named("default")
            .unwrap()
            .tenant
            .clone(),
        0,
    );
    for Request {
        micros,
        key,
        op,
        size,
        cost,
        ..
    } in requests
    {
        let now = Now::SIMULATION_START.after(Duration::from_micros(*micros));
        cache.play(
            now,
            0,
            *op,
            key,
            *size,
            &Write {
                cost: *cost,
                ..Write::default()
            },
        );
        most_held = most_held.max(tenant.item_bytes());
    }
    let (mut exact, mut textbook) = (Exact::default(), [0.0; 2]);
    for Request {
        key, size, cost, ..
    } in requests
    {
        let bytes = tenure_store::Header::default().log_bytes(
            cache.engine.cache.store.geometry(),
            key.len(),
            *size as usize,
        );
        let cost = f64::from(cost.unwrap_or(1));
        if exact.read(policy, most_held, key, bytes as u64, cost) {
            textbook = [textbook[0] + 1.0, textbook[1] + cost];
        }
    }
    let copied = cache.engine.totals.copied_bytes.load(Relaxed) as f64
        / tenant.counters.total()[Counter::LogBytes] as f64;
    (
        [cache.tallies[0].misses as f64, cache.tallies[0].miss_cost],
        textbook,
        copied,
    )
}

#[test]
fn each_policy_is_within_3_percent_of_its_textbook_version() {
    let workloads = [
        ("zipf", "keys = 60000, alpha = 0.9, size = 400"),
        ("loop", "pattern = 'loop', keys = 6000, size = 400"),
        (
            "loop and scan",
            "pattern = 'loop', keys = 3000, size = 400, scans = 0.2",
        ),
        (
            "mixed sizes",
            "keys = 30000, alpha = 0.9, size = { '20..300' = 70, '300..2000' = 27, '2000..20000' = 3 }",
        ),
    ];
    let mut failures = Vec::new();
    for (name, traffic) in workloads {
        let requests = requests(&scenario(&format!(
            "duration = 15\ntenants.app.traffic = {{ rate = 10000, {traffic} }}"
        )));
        for policy in ["lru", "lfu", "slru", "hyperbolic", "greedy-dual"] {
            let (ours, textbook, copied) = compare(policy, 2 << 20, &requests);
            let line = format!(
                "{policy} on {name}: {:.3} of the misses, {copied:.2} copies",
                ours[0] / textbook[0]
            );
            eprintln!("{line}");
            failures.extend((ours[0] > textbook[0] * 1.03 || copied > 3.0).then_some(line));
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn greedy_dual_cuts_miss_cost_about_as_much_as_the_exact_one() {
    for mix in ["cost-baseline", "cost-rubis", "cost-tpcw"] {
        let mut scenario = example(mix);
        scenario.duration /= 3;
        let requests = requests(&scenario);
        let [(lru, exact_lru, _), (greedy, exact_greedy, _)] =
            ["lru", "greedy-dual"].map(|policy| compare(policy, 4 << 20, &requests));
        let (cut, exact_cut) = (
            1.0 - greedy[1] / lru[1],
            1.0 - exact_greedy[1] / exact_lru[1],
        );
        eprintln!(
            "{mix}: cut by {:.1}%, exactly by {:.1}%",
            cut * 100.0,
            exact_cut * 100.0
        );
        assert!(exact_cut > 0.03 && cut > exact_cut - 0.05);
    }
}
