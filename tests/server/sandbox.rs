//! A policy that turns bad costs only its own tenant.

use std::fs;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::support::{MIB, Server, Traffic, assert_mentions, fixture, keys, number, wait_until};

const CONFIG: &str = r#"
    memory = "16MiB"
    threads = 2
    tenants.good = { prefix = "good:", reserved = "4MiB" }
    tenants.bad = { prefix = "bad:", max = "4MiB" }
"#;

/// A neighbour that reads all of its items over and over, and must find every one.
fn neighbour(server: &Server) -> Traffic {
    let items = keys("good:", 0..3000);
    server.client().fill(&items, 1000);
    Traffic::start(server, move |client, step| {
        assert_eq!(client.count(&items[step as usize % 30 * 100..][..100]), 100);
        std::thread::sleep(std::time::Duration::from_millis(1));
    })
}

fn survives(file: &str, params: &str, reason: &str) {
    let server = Server::start(CONFIG);
    fs::copy(fixture(file), server.home.path(file)).unwrap();
    server.run(&format!("policy load {file} --tenant bad{params}"));
    let (mut client, neighbour) = (server.client(), neighbour(&server));
    assert_eq!(server.tenant("bad")["policy_healthy"], true);

    let mut written = 0;
    let mut write = |count| {
        written += count;
        client.fill(&keys("bad:evil", written - count..written), 1000);
    };
    wait_until(&format!("status blames {reason:?}"), || {
        write(500);
        let tenant = server.tenant("bad");
        tenant["policy_healthy"] == false
            && tenant["policy_fault"].as_str().unwrap().contains(reason)
    });
    write(30_000);
    assert!(
        server.run("status").contains("LRU"),
        "the table should say that LRU stands in"
    );
    assert_eq!(
        client.count(&keys("bad:evil", written - 500..written)),
        500,
        "the stand-in keeps the newest"
    );
    assert!(number(&server.tenant("bad"), "bytes") <= 4 * MIB);
    neighbour.finish();
    assert_eq!(
        (
            client.count(&keys("good:", 0..3000)),
            number(&server.tenant("good"), "policy_faults")
        ),
        (3000, 0)
    );
    let (resident, peak) = (server.mebibytes("RssAnon"), server.mebibytes("VmHWM"));
    eprintln!("{file}{params}: RssAnon {resident:.1} MiB, peak resident {peak:.1} MiB");
    assert!(peak < 96.0);
    assert!(server.log().len() < 100_000, "the log is flooded");

    server.run("policy rollback --tenant bad");
    assert_eq!(server.tenant("bad")["policy_healthy"], true);
}

#[test]
fn a_policy_spins() {
    survives("misbehaving.wasm", " --param mode=spin", "time limit");
}

#[test]
fn a_policy_traps() {
    survives("misbehaving.wasm", " --param mode=trap", "an evil key");
}

#[test]
fn a_policy_hoards() {
    survives("misbehaving.wasm", " --param mode=hoard", "memory limit");
}

#[test]
fn a_policy_returns_nan() {
    survives("misbehaving.wasm", " --param mode=nan", "NaN");
}

#[test]
fn a_policy_recurses_without_end() {
    survives("misbehaving.wasm", " --param mode=recurse", "stack");
}

#[test]
fn a_policy_floods_the_log() {
    survives("misbehaving.wasm", " --param mode=flood", "limit");
}

#[test]
fn a_policy_stays_just_inside_its_time_limit() {
    survives(
        "misbehaving.wasm",
        " --param mode=slow --param rounds=3000000",
        "too slow",
    );
}

#[test]
fn a_policy_returns_too_few_ranks() {
    survives("short-reply.wasm", "", "ranks for");
}

#[test]
fn a_policy_releases_a_row_that_its_batch_does_not_have() {
    survives("short-reply.wasm", " --param stray=yes", "a row beyond");
}

#[test]
fn a_policy_sees_only_its_tenants_keys_and_writes_only_plain_lines() {
    let server = Server::start(CONFIG);
    let wasm = BASE64_STANDARD.encode(fs::read(fixture("misbehaving.wasm")).unwrap());
    let params = json!({ "mode": "trap", "message": "one\nline\u{1b}[2J" });
    server.api(
        "PUT",
        "/v1/tenants/bad/policy",
        json!({ "policy": { "wasm": wasm }, "params": params }),
    );
    let mut client = server.client();
    for round in 0..200 {
        client.fill(&keys("good:evil", round * 100..(round + 1) * 100), 1000);
        client.fill(&keys("bad:", round * 100..(round + 1) * 100), 1000);
    }
    let bad = server.tenant("bad");
    assert!(number(&bad, "evictions") > 0 && number(&server.tenant("good"), "evictions") > 0);
    assert_eq!(number(&bad, "policy_faults"), 0);

    client.fill(&keys("bad:evil", 0..10_000), 1000);
    assert_mentions(
        server.events("policy says")[0]["text"].as_str().unwrap(),
        &["one line [2J"],
    );
}

#[test]
fn a_hundred_reloads_lose_no_request_and_leak_nothing() {
    let (server, code) = (
        Server::start(CONFIG),
        fs::read(fixture("misbehaving.wasm")).unwrap(),
    );
    let neighbour = neighbour(&server);
    let writer = Traffic::start(&server, |client, step| {
        let batch = keys("bad:", step * 100..(step + 1) * 100);
        client.fill(&batch, 1000);
        client.count(&batch);
        std::thread::sleep(std::time::Duration::from_millis(2));
    });
    let mut usage = Vec::new();
    for round in 0..100u8 {
        // A custom section makes each file new to the server, so that each is compiled.
        let wasm = BASE64_STANDARD.encode([&code[..], &[0, 3, 1, b'n', round]].concat());
        let loaded = server.api(
            "PUT",
            "/v1/tenants/bad/policy",
            json!({ "policy": { "wasm": wasm } }),
        );
        assert_eq!(loaded["changed"], Value::Bool(true));
        wait_until("the new policy has ranked", || {
            !server.tenant("bad")["policy_ns_per_item"].is_null()
        });
        let mappings = fs::read_to_string(server.in_proc("maps"))
            .unwrap()
            .lines()
            .count();
        let files = fs::read_dir(server.in_proc("fd")).unwrap().count();
        usage.push([server.mebibytes("RssAnon"), mappings as f64, files as f64]);
    }
    let (written, _) = (writer.finish() * 100, neighbour.finish());
    let tenant = server.tenant("bad");
    assert_eq!(
        (number(&tenant, "sets"), number(&tenant, "policy_faults")),
        (written, 0)
    );
    let least = |rounds: &[[f64; 3]]| {
        [0, 1, 2].map(|at| rounds.iter().map(|all| all[at]).fold(f64::MAX, f64::min))
    };
    let (early, late) = (least(&usage[30..40]), least(&usage[90..]));
    eprintln!(
        "RssAnon in MiB, mappings and files after 30 reloads: {early:.1?}; after 90: {late:.1?}"
    );
    assert!(late[0] < early[0] + 12.0 && late[1] < early[1] + 50.0 && late[2] < early[2] + 5.0);
}
