//! A tenant's items go to disk in a valley of its traffic, and come back unless they have changed.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rand::RngExt;
use serde_json::json;

use crate::support::{Home, MIB, PATIENCE, Server, Traffic, keys, number, seeded, wait_until};

fn home(budget: &str, after: &str) -> Home {
    Home::new(&format!(
        r#"memory = "16MiB"
        state_dir = "state"
        tenants.day = {{ prefix = "day:", reserved = "6MiB", dump_budget = "{budget}", dump_after = "{after}" }}"#
    ))
}

/// Keeps the memory full, since nothing is dumped while there is some to spare.
fn night(server: &Server) -> Traffic {
    server.client().fill(&keys("filler", 0..20_000), 1000);
    Traffic::start(server, |client, step| {
        client.read_through(&keys("night", step * 100..(step + 1) * 100), 1000);
        sleep(Duration::from_millis(10));
    })
}

/// A peak that is low enough for the busiest machine to reach again.
fn peak(server: &Server, items: &[String]) {
    let mut client = server.client();
    for some in items.chunks(20).take(30) {
        client.count(some);
        sleep(Duration::from_millis(20));
    }
}

fn files(home: &Home, prefix: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(home.path("state"))
        .unwrap()
        .map(Result::unwrap);
    entries
        .filter(|entry| entry.file_name().to_string_lossy().starts_with(prefix))
        .map(|entry| entry.path())
        .collect()
}

fn await_dump(server: &Server) {
    // A stall during the peak may have led to a dump and a load already.
    let count = |event| server.events(event).len();
    wait_until("the tenant is dumped", || {
        count("dumped to disk") > count("loaded from disk")
    });
}

fn wake(server: &Server) {
    let mut client = server.client();
    wait_until("the dump is gone", || {
        client.count(&keys("day:absent", 0..500));
        files(&server.home, "dump-").is_empty()
    });
}

#[test]
fn writes_deletes_and_expiry_reach_dumped_items() {
    let server = home("32MiB", "2s").start();
    let (mut client, night) = (server.client(), night(&server));
    let groups =
        ["kept", "written", "deleted", "brief"].map(|name| keys(&format!("day:{name}"), 0..800));
    groups[..3]
        .iter()
        .for_each(|group| client.write(group, 1, 1000, 9, 0));
    let [kept, written, deleted, brief] = &groups;
    client.write(brief, 1, 1000, 0, 6);
    let (expired, before) = (
        Instant::now() + Duration::from_secs(7),
        client.gets(&kept[..20]),
    );
    peak(&server, kept);
    await_dump(&server);
    let day = server.tenant("day");
    assert!(
        number(&day, "dumped_items") >= 2400 && number(&day, "bytes") < MIB,
        "{day}"
    );
    assert_eq!(
        fs::metadata(&files(&server.home, "dump-")[0])
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );

    client.write(written, 2, 500, 0, 0);
    // Written and then gone again: the copy on disk must not take the place.
    client.write(&deleted[..400], 2, 500, 0, 0);
    deleted
        .iter()
        .for_each(|key| _ = client.ask(&format!("delete {key}")));
    sleep(expired.saturating_duration_since(Instant::now()));
    wake(&server);

    assert_eq!(client.versions(kept), [Some(1); 800]);
    assert_eq!(client.gets(&kept[..20]), before);
    assert_eq!(client.versions(written), [Some(2); 800]);
    assert_eq!([deleted, brief].map(|group| client.count(group)), [0; 2]);
    night.finish();
}

fn flush_while_dumped(flush: impl Fn(&Server)) {
    let server = home("1MiB", "500ms").start();
    let (mut client, items, _night) = (server.client(), keys("day:", 0..4000), night(&server));
    client.fill(&items, 1000);
    peak(&server, &items);
    await_dump(&server);
    let bytes = fs::metadata(&files(&server.home, "dump-")[0])
        .unwrap()
        .len();
    assert!(
        (MIB / 2..=MIB).contains(&bytes),
        "a dump of {bytes} bytes, on a budget of 1 MiB"
    );
    flush(&server);
    wake(&server);
    assert_eq!(client.count(&items), 0);
}

#[test]
fn flush_all_reaches_dumped_items() {
    flush_while_dumped(|server| assert_eq!(server.client().ask("flush_all"), "OK"));
}

#[test]
fn a_flush_by_prefix_reaches_dumped_items() {
    flush_while_dumped(|server| {
        _ = server.api("POST", "/v1/tenants/day/flush", json!({ "prefix": "day:" }))
    });
}

#[test]
fn a_kill_while_dumping_brings_back_no_old_value() {
    let (home, items, mut random) = (home("32MiB", "500ms"), keys("day:", 0..4000), seeded(5));
    for version in 0..3 {
        let server = home.start();
        assert!(files(&home, "dump-").is_empty() && files(&home, ".writing-").is_empty());
        let mut client = server.client();
        assert_eq!(client.count(&items), 0);
        let night = night(&server);
        client.write(&items, version, 1000, 0, 0);
        peak(&server, &items);
        night.finish();
        // Not `wait_until`, whose pauses are as long as the dump.
        let deadline = Instant::now() + PATIENCE;
        while files(&home, "").len() == 1 {
            assert!(Instant::now() < deadline, "no dump began");
            sleep(Duration::from_micros(200));
        }
        client.write(
            &items[..random.random_range(1..1000)],
            version + 1,
            1000,
            0,
            0,
        );
        server.kill();
    }
    assert_eq!(home.start().client().count(&items), 0);
}
