//! A clean shutdown keeps the items, and nothing brings back an old one.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use rand::RngExt;
use serde_json::json;

use crate::support::{Home, MIB, Server, assert_mentions, keys, number, seeded, wait_until};

fn config(mebibytes: u64) -> String {
    format!("memory = \"{mebibytes}MiB\"\nstate_dir = \"state\"\ntenants.shop.prefix = \"shop:\"")
}

fn seconds(server: &Server, event: &str) -> f64 {
    server.events(event)[0]["seconds"].as_f64().unwrap()
}

#[test]
fn a_full_cache_comes_back_with_flags_expiry_and_cas() {
    let home = Home::new(&config(64));
    let mut server = home.start();
    let (mut client, mut all) = (server.client(), Vec::new());
    for round in 0..200 {
        let batch = keys(
            ["shop:", "other:"][round as usize % 2],
            round * 1000..(round + 1) * 1000,
        );
        client.write(
            &batch,
            round,
            100 + round as usize % 7 * 130,
            round as u32,
            5000,
        );
        all.extend(batch);
    }
    // Neither tenant has read anything, so either may be the one that loses.
    let evictions = |name| number(&server.tenant(name), "evictions");
    assert!(evictions("shop") + evictions("default") > 0);
    let mut before = client.gets(&all);
    // Those reads made the samplers and policies grow, which the arbiter's next round takes out of the log.
    let (mut held, mut since) = (0, Instant::now());
    wait_until("the evictions have stopped", || {
        let items =
            number(&server.tenant("shop"), "items") + number(&server.tenant("default"), "items");
        if std::mem::replace(&mut held, items) != items {
            since = Instant::now();
        }
        since.elapsed() > Duration::from_millis(1500)
    });

    for (mebibytes, least_share) in [(64, 0.99), (128, 0.99), (32, 0.4)] {
        server.stop();
        let saving = seconds(&server, "saved a snapshot");
        let gibibytes =
            fs::metadata(home.path("state/snapshot")).unwrap().len() as f64 / (1024 * MIB) as f64;
        home.configure(&config(mebibytes));
        server = home.start();
        let after = server.client().gets(&all);
        let kept = after.iter().flatten().count();
        let (save, load) = (
            saving / gibibytes,
            seconds(&server, "loaded the snapshot") / gibibytes,
        );
        eprintln!(
            "into {mebibytes} MiB: {kept} of {held} items; {save:.1} s/GiB to save, {load:.1} to load"
        );
        assert!(kept as f64 >= held as f64 * least_share);
        assert!(number(&server.status()["server"], "bytes") <= mebibytes * MIB);
        for ((before, after), key) in before.iter().zip(&after).zip(&all) {
            assert!(
                after.is_none() || before == after,
                "{key} has another value, flags or CAS"
            );
        }
        before = after;
    }

    let mut client = server.client();
    let (key, item) = all
        .iter()
        .zip(&before)
        .rev()
        .find_map(|(key, item)| Some((key, item.as_ref()?)))
        .unwrap();
    assert!((4000..=5000).contains(&client.field(&format!("mg {key} t"), "t")));
    let swap = format!("cas {key} 0 0 3 {}", item.cas);
    assert_eq!(
        [
            client.store(&swap, &b"one"[..]),
            client.store(&swap, &b"two"[..])
        ],
        ["STORED", "EXISTS"]
    );
}

#[test]
fn time_passes_while_the_server_is_down() {
    let home = Home::new(&format!(
        "{}\ntenants.own.listen = \"127.0.0.1:0\"",
        config(16)
    ));
    let mut server = home.start();
    let (brief, lasting) = (keys("brief", 0..100), keys("lasting", 0..100));
    server.client().write(&brief, 0, 100, 0, 2);
    server.client().fill(&lasting, 100);
    server.client_of("own").fill(&lasting, 100);
    assert_eq!(server.client_of("own").ask("flush_all 2"), "OK");
    server.stop();
    std::thread::sleep(Duration::from_secs(3));
    let server = home.start();
    assert_eq!(
        (
            server.client().count(&brief),
            server.client().count(&lasting)
        ),
        (0, 100)
    );
    assert_eq!(server.client_of("own").count(&lasting), 0);
}

#[test]
fn a_snapshot_is_used_once() {
    let (home, items) = (Home::new(&config(16)), keys("shop:", 0..100));
    let mut server = home.start();
    server.client().fill(&items, 100);
    server.stop();
    let server = home.start();
    assert_eq!(server.client().count(&items), 100);
    server.client().write(&items[..50], 1, 100, 0, 0);
    server.kill();
    assert_eq!(home.start().client().count(&items), 0);
}

#[test]
fn a_bad_snapshot_gives_a_cold_start_and_says_why() {
    let (home, items) = (Home::new(&config(16)), keys("shop:", 0..3000));
    let mut server = home.start();
    server.client().fill(&items, 1000);
    server.stop();
    let good = fs::read(home.path("state/snapshot")).unwrap();
    let flipped = |at: usize, bits: u8| [&good[..at], &[good[at] ^ bits], &good[at + 1..]].concat();
    let cases = [
        (flipped(0, 1), "damaged"),
        (flipped(30, 1), "checksum"),
        (flipped(good.len() - 100, 1), "checksum"),
        (flipped(8, 4), "newer release"),
        (good[..good.len() / 2].to_vec(), "cut short"),
        (good[..good.len() - 8].to_vec(), "cut short"),
        (Vec::new(), "cut short"),
    ];
    for (snapshot, reason) in cases {
        fs::write(home.path("state/snapshot"), snapshot).unwrap();
        let server = home.start();
        assert_mentions(
            &json!(server.events("cannot use the snapshot")).to_string(),
            &["starting cold", reason],
        );
        assert_eq!(server.client().count(&items), 0, "{reason}");
    }
}

#[test]
fn the_folder_is_private_to_one_user_and_one_server() {
    let home = Home::new(&config(16));
    let mut server = home.start();
    server.client().set("key", b"value");
    server.run("tenant set shop --max 4MiB");
    assert_mentions(&home.refusal(), &["state_dir", "another server"]);
    server.stop();
    let mode = |name: &str| fs::metadata(home.path(name)).unwrap().permissions().mode() & 0o777;
    assert_eq!(
        ["state", "state/changes", "state/snapshot", "state/lock"].map(mode),
        [0o700, 0o600, 0o600, 0o600]
    );
    assert_eq!(home.start().client().get("key").unwrap(), b"value");
}

#[test]
fn a_start_that_fails_keeps_the_snapshot() {
    let home = Home::new(&config(16));
    let mut server = home.start();
    server.client().set("key", b"value");
    server.stop();
    home.configure(&format!(
        "{}\ntenants.shop.policy = \"missing.wasm\"",
        config(16)
    ));
    assert_mentions(&home.refusal(), &["missing.wasm"]);
    home.configure(&config(16));
    assert_eq!(home.start().client().get("key").unwrap(), b"value");
}

#[test]
fn a_kill_while_saving_or_loading_brings_back_no_old_value() {
    let (home, items, mut random) = (Home::new(&config(32)), keys("shop:", 0..15_000), seeded(7));
    let (mut saving, mut loading, mut warm) = (0.0, 0.0, 0);
    let mut pause = |longest: f64| {
        std::thread::sleep(Duration::from_secs_f64(longest * random.random::<f64>()))
    };
    let mut server = home.start();
    for version in 0..13 {
        let mut client = server.client();
        client.write(&items, version, 1000, 0, 0);
        assert_eq!(client.ask("delete shop:0"), "DELETED");
        if version == 0 {
            server.stop();
            saving = seconds(&server, "saved a snapshot");
        } else if version % 2 == 1 {
            server.signal(Signal::SIGTERM);
            wait_until("it begins to stop", || {
                !server.events("stopping").is_empty()
            });
            let begun = || fs::read_dir(home.path("state")).unwrap().count() > 1;
            wait_until("it begins to save", begun);
            pause(saving * 2.0);
            server.kill();
        } else {
            server.stop();
            let starting = home.spawn(None);
            wait_until("it begins to load", || {
                !home.path("state/snapshot").exists()
            });
            pause(loading);
            starting.kill();
        }
        server = home.start();
        if version == 0 {
            loading = seconds(&server, "loaded the snapshot");
        }
        let found = server.client().versions(&items);
        assert!(
            found[0].is_none() && found.iter().flatten().all(|&found| found == version),
            "round {version}"
        );
        assert!(
            server.events("cannot use the snapshot").is_empty(),
            "half a snapshot was left in place"
        );
        assert_eq!(
            fs::read_dir(home.path("state")).unwrap().count(),
            1,
            "only the lock should be left"
        );
        warm += usize::from(found[1].is_some());
    }
    eprintln!("{warm} of 13 starts were warm");
}

#[test]
fn tiny_items_all_come_back_on_several_threads_with_their_accounts() {
    let home = Home::new(&format!("threads = 3\n{}", config(64)));
    let mut server = home.start();
    let all = [keys("shop:", 0..150_000), keys("other:", 0..150_000)].concat();
    server.client().fill(&all, 16);
    let holdings = |server: &Server| {
        let mut client = server.client();
        (
            client.stat("curr_items"),
            client.stat("bytes"),
            number(&server.tenant("shop"), "items"),
        )
    };
    let before = holdings(&server);
    server.stop();

    let server = home.start();
    assert_eq!(holdings(&server), before);
    assert_eq!(server.client().count(&all), all.len());
    // The index had its size from the start, so no write has had to grow it.
    assert_eq!(server.client().stat("index_waits"), 0);
}
