//! Trials, the autopilot and recordings, on live traffic.

use std::collections::HashSet;
use std::fs;
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rand::RngExt;
use serde_json::Value;

use crate::support::{Server, Traffic, assert_mentions, fixture, keys, number, seeded, wait_until};

/// Half of the reads go to a set that would fit, and half to a scan, which LRU lets push the set out.
fn hot_set_and_scan(server: &Server) -> Traffic {
    let mut random = seeded(2);
    Traffic::start(server, move |client, step| {
        let hot = (0..50).map(|_| format!("hot{}", random.random_range(0..2000)));
        client.read_through(
            &hot.chain(keys("scan", step * 50..(step + 1) * 50))
                .collect::<Vec<_>>(),
            1000,
        );
        std::thread::sleep(Duration::from_millis(1));
    })
}

fn start(tenant: &str) -> Server {
    Server::start(&format!(
        "memory = \"16MiB\"\n[tenants.default]\nmax = \"3500KiB\"\n{tenant}"
    ))
}

/// Ends the trial by its evidence and not by the clock, with Ctrl-C.
fn trial(server: &Server, candidate: &str) -> Value {
    let mut command = server.command(&format!(
        "policy trial {candidate} --tenant default --duration 3m --json"
    ));
    let child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    wait_until("the trial has seen enough", || {
        let trial = &server.tenant("default")["trial"];
        trial["candidate"] == candidate
            && trial["running"] == true
            && number(trial, "sampled_reads") > 30_000
    });
    kill(Pid::from_raw(child.id() as i32), Signal::SIGINT).unwrap();
    let trial: Value = serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
    eprintln!(
        "{candidate} against {}: {}",
        trial["current"], trial["misses"]
    );
    trial
}

#[test]
fn a_trial_names_the_right_winner_and_none_among_equals() {
    let server = start("policy = \"lru\"");
    let traffic = hot_set_and_scan(&server);
    assert_eq!(trial(&server, "slru")["verdict"], "better");
    assert_eq!(trial(&server, "lru")["verdict"], "cannot_tell_yet");
    assert_eq!(
        server.tenant("default")["policy"],
        "lru",
        "a trial must change nothing"
    );
    server.run("policy load slru --tenant default");
    assert_eq!(trial(&server, "lru")["verdict"], "worse");
    traffic.finish();
}

#[test]
fn a_trial_starts_from_what_is_held_and_says_how_far_it_has_got() {
    let server = start("policy = \"lru\"");
    let mut client = server.client();
    client.read_through(&keys("old", 0..6000), 1000);
    let held = number(&server.tenant("default"), "items");
    server.api(
        "POST",
        "/v1/tenants/default/trial",
        serde_json::json!({ "policy": "slru", "duration_seconds": 600 }),
    );
    let trial = || server.tenant("default")["trial"].take();
    assert_eq!(
        (&trial()["seconds_needed"], &trial()["candidate_built_in"]),
        (&Value::Null, &Value::Bool(true))
    );

    let mut written = 0;
    let mut has_shown_progress = false;
    wait_until("it is warm", || {
        written += client.read_through(&keys("new", written..written + 20), 1000) as u64;
        let trial = trial();
        has_shown_progress |= (0.2..0.9).contains(&trial["warm_up_progress"].as_f64().unwrap())
            && trial["seconds_needed"].as_f64() > Some(0.0);
        trial["warming_up"] == false
    });
    // Empty miniatures would have to take twice what the tenant holds.
    assert!(has_shown_progress && written < held, "{written} for {held}");
}

#[test]
fn a_slow_candidate_loses_its_trial_and_does_not_hold_up_the_others() {
    let server = start("policy = \"lru\"");
    let traffic = Traffic::start(&server, |client, step| {
        client.read_through(&keys("evil", step * 100..(step + 1) * 100), 1000);
        std::thread::sleep(Duration::from_millis(1));
    });
    fs::copy(fixture("misbehaving.wasm"), server.home.path("slow.wasm")).unwrap();
    let slow = "slow.wasm --param mode=slow --param rounds=3000000";
    let output = server
        .command(&format!(
            "policy trial {slow} --tenant default --duration 1m --json"
        ))
        .output()
        .unwrap();
    let trial: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(trial["verdict"], "worse");
    assert_mentions(trial["fault"].as_str().unwrap(), &["too slow"]);
    traffic.finish();
}

#[test]
fn the_autopilot_leaves_a_bad_policy_and_can_be_overruled() {
    let server = start("policy = \"lru\"\nautopilot = [\"lru\", \"slru\"]");
    let traffic = hot_set_and_scan(&server);
    assert!(
        server
            .run("status --tenant default")
            .contains("the autopilot is trying lru, slru")
    );
    let switches = || {
        server.tenant("default")["autopilot_switches"]
            .as_array()
            .unwrap()
            .len()
    };
    let run_on = |steps| {
        let until = traffic.steps() + steps;
        wait_until("more traffic has passed", || traffic.steps() > until);
    };
    wait_until("the autopilot switches", || switches() > 0);
    let logged = &server.events("autopilot switched")[0];
    assert!(
        logged["from"] == "lru"
            && logged["to"] == "slru"
            && logged["change"].as_f64() < Some(-0.03),
        "{logged}"
    );
    let steps_to_switch = traffic.steps();
    run_on(steps_to_switch);
    assert!(
        server.tenant("default")["policy"] == "slru" && switches() == 1,
        "it flapped"
    );

    server.run("policy rollback --tenant default");
    run_on(steps_to_switch);
    let tenant = server.tenant("default");
    assert!(
        tenant["policy"] == "lru" && tenant["trial"]["running"] == false,
        "it is trying again: {tenant}"
    );
    traffic.finish();
}

#[test]
fn a_recording_hides_keys_and_values_and_can_be_simulated() {
    let server = Server::start("tenants.shop.prefix = \"shop:\"");
    let traffic = Traffic::start(&server, |client, step| {
        let key = format!("shop:private-{}", step % 100);
        client.get(&key);
        client.set(&key, b"a secret value");
        client.get(&format!("elsewhere{step}"));
    });
    server.run("record --tenant shop -o hashed.csv --duration 2m --max-size 200KiB");
    let plain = server.run("record --tenant shop --plain-keys --duration 2m --max-size 20KiB");
    traffic.finish();
    assert_mentions(&plain, &["shop:private-7"]);
    assert!(!plain.contains("secret") && !plain.contains("elsewhere"));

    let trace = fs::read_to_string(server.home.path("hashed.csv")).unwrap();
    assert!(trace.len() <= 200 << 10 && !trace.contains("private") && !trace.contains("secret"));
    let rows: Vec<Vec<_>> = trace
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|l| l.split(',').collect())
        .collect();
    assert_eq!(rows[0].join(","), "time,key,op,size,ttl,cost,flags,family");
    assert_eq!(
        rows[1..]
            .iter()
            .map(|row| row[1])
            .collect::<HashSet<_>>()
            .len(),
        100
    );
    assert!(
        rows.iter()
            .filter(|row| row[2] == "set")
            .all(|row| row[3] == "14")
    );

    let reads = rows.iter().filter(|row| row[2] == "get").count() as f64;
    let result: Value =
        serde_json::from_str(&server.run("simulate hashed.csv --memory 8MiB --json")).unwrap();
    let misses = result["runs"][0]["miss_ratio"].as_f64().unwrap() * reads;
    assert!(
        (98.5..100.5).contains(&misses),
        "each key should miss once, but {misses} of {reads} reads did"
    );
}
