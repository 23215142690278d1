//! Memory goes where it saves misses.

use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::RngExt;
use serde_json::json;

use crate::support::{MIB, Server, Traffic, assert_mentions, keys, number, seeded, wait_until};

fn scan(server: &Server) -> Traffic {
    Traffic::start(server, |client, step| {
        client.read_through(&keys("scan:", step * 100..(step + 1) * 100), 1000);
        sleep(Duration::from_millis(2));
    })
}

#[test]
fn memory_moves_from_a_scan_to_a_tenant_that_gains() {
    let server = Server::start(
        r#"memory = "32MiB"
        policy = "lru"
        arbiter.kind = "static"
        tenants.scan = { prefix = "scan:", reserved = "4MiB" }
        tenants.gains = { prefix = "gains:" }
        tenants.quiet = { prefix = "quiet:", reserved = "2MiB" }"#,
    );
    let (mut client, quiet, mut random) = (server.client(), keys("quiet:", 0..1500), seeded(1));
    client.fill(&quiet, 1000);
    let scan = scan(&server);
    let mut miss_ratio = || {
        let reads: Vec<_> = (0..2000)
            .map(|_| format!("gains:{}", random.random_range(0..20_000)))
            .collect();
        client.read_through(&reads, 1000) as f64 / 2000.0
    };
    let bytes = |name| number(&server.tenant(name), "bytes");
    wait_until("both tenants are evicting", || {
        miss_ratio();
        ["scan", "gains"]
            .iter()
            .all(|name| number(&server.tenant(name), "evictions") > 10_000)
    });
    let (before, held) = (miss_ratio(), bytes("scan"));
    assert!(
        before > 0.2 && held > 10 * MIB,
        "{before} missed beside a scan of {held} bytes"
    );

    let started = Instant::now();
    server.api("PATCH", "/v1/arbiter", json!({ "kind": "aet-dp" }));
    wait_until("the tenant that gains has stopped missing", || {
        let scan = server.tenant("scan");
        assert!(
            number(&scan, "target_bytes") >= 4 * MIB && number(&scan, "bytes") >= 4 * MIB - 4096,
            "{scan}"
        );
        miss_ratio() < 0.02
    });
    eprintln!(
        "misses fell from {before} to under 0.02 in {:.1?}; scan {held} → {}",
        started.elapsed(),
        bytes("scan")
    );
    assert!(bytes("scan") < 10 * MIB && bytes("gains") > 18 * MIB);
    scan.finish();
    assert_eq!(client.count(&quiet), quiet.len());
}

/// `TENURE_PERIOD_SECONDS=30` gives the job a period like that of a real one, and it must then hit from its fourth
/// burst on. A busy machine makes the usual short period uneven, so that is given a few bursts more.
#[test]
fn a_periodic_job_keeps_its_items_beside_a_tenant_that_overfills_the_cache() {
    let period = std::env::var("TENURE_PERIOD_SECONDS").map_or(3, |text| text.parse().unwrap());
    let server =
        Server::start("memory = '16MiB'\ntenants = { job.prefix = 'job:', site.prefix = 'site:' }");
    let mut random = seeded(1);
    // A long tail of 30 times the memory, and 60,000 reads of it in each period.
    let site = Traffic::start(&server, move |client, _| {
        let mut popular = || format!("site:{}", 500_000f64.powf(random.random()) as u64);
        client.read_through(&(0..100).map(|_| popular()).collect::<Vec<_>>(), 1000);
        sleep(Duration::from_secs(period) / 600);
    });
    wait_until("the site has overfilled the cache", || {
        number(&server.tenant("site"), "evictions") > 0
    });
    let mut client = server.client();
    let quarter_of_the_memory = keys("job:", 0..4000);
    let mut burst = || {
        let misses: usize = quarter_of_the_memory
            .chunks(100)
            .map(|keys| client.read_through(keys, 1000))
            .sum();
        sleep(Duration::from_secs(period));
        misses as f64 / 4000.0
    };
    let ends_well = |ratios: &[f64]| {
        ratios
            .last_chunk::<3>()
            .is_some_and(|last| last.iter().all(|&ratio| ratio < 0.1))
    };
    let most_bursts = if period >= 30 { 6 } else { 12 };
    let mut miss_ratios = Vec::new();
    while miss_ratios.len() < 6 || (miss_ratios.len() < most_bursts && !ends_well(&miss_ratios)) {
        miss_ratios.push(burst());
    }
    site.finish();
    eprintln!(
        "the job's bursts missed {miss_ratios:?}\n{}",
        server.run("status")
    );
    assert!(ends_well(&miss_ratios));
}

#[test]
fn status_says_what_is_not_known_and_a_restart_keeps_what_is() {
    let mut server = Server::start("memory = '16MiB'\nstate_dir = 'state'\npolicy = 'lru'");
    let mut client = server.client();
    let a_loop = keys("", 0..10_000);
    client.read_through(&a_loop[..10], 1000);
    assert_mentions(&server.run("status"), &["not known yet"]);

    // The loop fits in the memory, but not in half of it.
    let shows_the_cliff = |server: &Server| {
        let locality = &server.tenant("default")["locality"];
        locality["miss_ratio_at_half"]
            .as_f64()
            .is_some_and(|ratio| ratio > 0.7)
            && locality["miss_ratio_at_target"]
                .as_f64()
                .is_some_and(|ratio| ratio < 0.1)
    };
    wait_until("the estimates show the cliff", || {
        for keys in a_loop.chunks(100) {
            client.read_through(keys, 1000);
            sleep(Duration::from_millis(2));
        }
        shows_the_cliff(&server)
    });
    assert_mentions(
        &server.run("status"),
        &[
            "no other tenant holds anything",
            "in one undivided LRU cache",
        ],
    );
    server.stop();
    let server = server.home.start();
    assert!(
        shows_the_cliff(&server),
        "{}",
        server.run("status --tenant default")
    );
}

#[test]
fn an_idle_tenant_is_taxed_and_recovers_on_waking() {
    let server = Server::start(
        r#"memory = "32MiB"
        policy = "lru"
        arbiter = { kind = "idle-tax", tax_rate = 0.9, idle_time = "2s" }
        tenants.sleeper = { prefix = "sleeper:", reserved = "16MiB" }"#,
    );
    let (mut client, items) = (server.client(), keys("sleeper:", 0..12_000));
    client.fill(&items, 1000);
    let scan = scan(&server);
    wait_until("the sleeper is taxed", || {
        number(&server.tenant("sleeper"), "bytes") < 9 * MIB
    });
    let woken = Instant::now();
    wait_until("the sleeper has all its items again", || {
        client.read_through(&items, 1000) == 0
    });
    eprintln!("the sleeper recovered in {:.1?}", woken.elapsed());
    scan.finish();
}

#[test]
fn a_slow_backend_gets_its_delay_as_the_cost() {
    let server = Server::start("");
    let mut client = server.client();
    for (index, millis) in [5, 40].repeat(12).into_iter().enumerate() {
        let (key, asked) = (format!("key{index}"), Instant::now());
        assert_eq!(client.get(&key), None);
        sleep(Duration::from_millis(millis));
        client.set(&key, b"value");
        // The true delay lies between what was slept and what the whole exchange took.
        let (least, most) = (millis as f64 * 1000.0, asked.elapsed().as_micros() as f64);
        let cost = client.field(&format!("me {key}"), "cost=") as f64;
        assert!(
            (least * 0.9..=most * 1.1).contains(&cost),
            "{cost} µs for a delay of {least} to {most}"
        );
        if index >= 22 {
            eprintln!("a backend of {millis} ms costs {cost} µs");
        }
    }
}

#[test]
fn a_hint_outranks_a_rule_and_a_rule_outranks_the_measurement() {
    let server = Server::start(r#"tenants.default.costs = { "report:" = "2s" }"#);
    let mut client = server.client();
    for (key, flags, expected) in [("report:a", " Lcost=700", 700.0), ("report:b", "", 2e6)] {
        assert_eq!(client.get(key), None);
        assert_eq!(
            client.store(&format!("ms {key} 2{flags}"), &b"hi"[..]),
            "HD"
        );
        let cost = client.field(&format!("me {key}"), "cost=") as f64;
        assert!((cost / expected - 1.0).abs() < 0.1, "{key} costs {cost}");
    }
}
