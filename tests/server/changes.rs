//! What the API has changed outlives the process, until the file says otherwise.

use std::fs;
use std::time::Duration;

use nix::sys::signal::Signal;
use rand::RngExt;
use serde_json::{Value, json};

use crate::support::{Home, MIB, Server, assert_mentions, fixture, keys, number, seeded};

fn config(shop: &str) -> String {
    format!(
        "state_dir = \"state\"\ntenants.old.prefix = \"old:\"\n[tenants.shop]\nprefix = \"shop:\"\n{shop}"
    )
}

fn crash(server: Server) -> Server {
    let home = server.home.clone();
    server.kill();
    home.start()
}

#[test]
fn changes_survive_a_crash() {
    let server = Server::start(&config("policy = \"lfu\""));
    fs::copy(fixture("misbehaving.wasm"), server.home.path("mine.wasm")).unwrap();
    server.run("tenant add new --prefix new: --reserved 2MiB");
    server.run("tenant remove old");
    server.run("policy load mine.wasm --tenant shop --param mode=nan");
    server.api("PATCH", "/v1/arbiter", json!({ "kind": "static" }));
    fs::remove_file(server.home.path("mine.wasm")).unwrap();

    let server = crash(server);
    assert_eq!(number(&server.tenant("new"), "reserved_bytes"), 2 * MIB);
    assert_eq!(
        server
            .http("GET", "/v1/tenants/old", Value::Null)
            .unwrap()
            .0,
        404
    );
    assert_eq!(server.tenant("shop")["policy"], "misbehaving");
    assert_mentions(
        &server.tenant("shop")["params"].to_string(),
        &["mode", "nan"],
    );
    assert_eq!(server.status()["arbiter"], "static");
    server.run("policy rollback --tenant shop");
    assert_eq!(crash(server).tenant("shop")["policy"], "lfu");
}

#[test]
fn the_later_of_file_and_api_wins_key_by_key() {
    let limits = |server: &Server| {
        ["reserved_bytes", "max_bytes"].map(|key| number(&server.tenant("shop"), key) / MIB)
    };
    let file = |reserved: u64| config(&format!("reserved = \"{reserved}MiB\"\nmax = \"10MiB\""));
    let server = Server::start(&file(1));
    server.run("tenant set shop --reserved 2MiB --max 20MiB");
    server.run("reload");
    assert_eq!(limits(&server), [2, 20]);

    server.home.configure(&file(3));
    let server = crash(server);
    assert_eq!(limits(&server), [3, 20]);
    server.home.configure(&file(1));
    let server = crash(server);
    assert_eq!(
        limits(&server),
        [1, 20],
        "an overruled change must not revive"
    );

    server.run("tenant set shop --reserved 4MiB");
    server.home.configure(&file(5));
    server.run("reload");
    assert_eq!(limits(&server), [5, 20]);
    server.run("reload --forget-changes");
    assert_eq!(limits(&crash(server)), [5, 10]);
}

#[test]
fn a_failed_write_loses_nothing() {
    let home = Home::new(&config("policy = \"lfu\""));
    fs::copy(fixture("misbehaving.wasm"), home.path("mine.wasm")).unwrap();
    // Room for the log and small changes, but not for a policy or a snapshot.
    let mut server = home.spawn(Some("-f 16")).ready();
    let items = keys("shop:", 0..1000);
    server.client().fill(&items, 1000);
    server.run("tenant add new --prefix new:");
    let stored = fs::read(home.path("state/changes")).unwrap();

    assert_mentions(
        &server.refused("policy load mine.wasm --tenant shop"),
        &["cannot write", "changes"],
    );
    assert_eq!(server.tenant("shop")["policy"], "lfu");
    assert_eq!(server.client().count(&items), 1000);
    server.signal(Signal::SIGTERM);
    assert_eq!(server.wait().code(), Some(1));
    assert_mentions(&server.log(), &["cannot save a snapshot"]);
    assert_eq!(fs::read(home.path("state/changes")).unwrap(), stored);
    assert_eq!(
        fs::read_dir(home.path("state")).unwrap().count(),
        2,
        "only the lock and the changes should be left"
    );
    assert_eq!(home.start().tenant("new")["prefix"], "new:");
}

#[test]
fn damaged_changes_are_not_dropped_in_silence() {
    let server = Server::start(&config(""));
    server.run("tenant set shop --max 4MiB");
    let (home, path) = (server.home.clone(), server.home.path("state/changes"));
    server.kill();
    let mut bytes = fs::read(&path).unwrap();
    bytes[30] ^= 1;
    fs::write(&path, bytes).unwrap();
    assert_mentions(&home.refusal(), &["state/changes", "checksum", "remove it"]);
}

#[test]
fn a_kill_while_reconfiguring_keeps_each_change_whole_or_not_at_all() {
    let (mut server, mut random) = (
        Server::start(&config("reserved = 0\nmax = 1048576")),
        seeded(3),
    );
    let mut acknowledged = 0;
    for _ in 0..12 {
        let delay = Duration::from_micros(random.random_range(0..60_000));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                std::thread::sleep(delay);
                server.signal(Signal::SIGKILL);
            });
            let change = |step: u64| json!({ "reserved": step, "max": MIB + step });
            while let Ok((status, reply)) =
                server.http("PATCH", "/v1/tenants/shop", change(acknowledged + 1))
            {
                assert_eq!(status, 200, "{reply}");
                acknowledged += 1;
            }
        });
        server = crash(server);
        let shop = server.tenant("shop");
        let step = number(&shop, "reserved_bytes");
        assert!(
            (acknowledged..=acknowledged + 1).contains(&step),
            "change {step} after {acknowledged}"
        );
        assert_eq!(number(&shop, "max_bytes"), MIB + step);
        acknowledged = step;
    }
}
