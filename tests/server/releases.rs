//! What each release wrote, read and answered must hold for every later one. Add fixtures; never
//! change these.

use std::fs;

use serde_json::{Value, json};

use crate::support::{
    Home, MIB, Server, assert_mentions, fixture, keys, number, tenure, wait_until,
};

const RELEASES: [&str; 3] = ["0.1", "0.2", "0.3"];

fn released(release: &str, file: &str) -> String {
    fs::read_to_string(fixture(&format!("{release}/{file}"))).unwrap()
}

fn home(release: &str) -> Home {
    Home::new(&released(release, "tenure.toml"))
}

fn start_with_state(release: &str) -> Server {
    let home = home(release);
    fs::create_dir(home.path("state")).unwrap();
    for file in fs::read_dir(fixture(&format!("{release}/state"))).unwrap() {
        let file = file.unwrap();
        fs::copy(file.path(), home.path("state").join(file.file_name())).unwrap();
    }
    if let Ok(flash) = fs::File::open(fixture(&format!("{release}/flash.zst"))) {
        fs::write(home.path("flash"), zstd::decode_all(flash).unwrap()).unwrap();
    }
    home.start()
}

/// As the state folder of 0.3 has them.
fn page(number: u64) -> Vec<u8> {
    let list: String = (1..=60u64)
        .map(|row| format!("<li>{}</li>", row.pow(5)))
        .collect();
    let own: String = (number..number + 12)
        .map(|cell| format!("<i>{}</i>", cell.pow(3)))
        .collect();
    format!("{list}<p>page {number}</p>{own}").into()
}

#[test]
fn the_state_folder_and_flash_file_of_0_3_still_load() {
    let server = start_with_state("0.3");
    assert_eq!(server.tenant("blog")["policy"], "third-party-3");
    let pages = server.tenant("pages");
    assert!(number(&pages["compression"], "items") > 2000, "{pages}");
    assert!(number(&pages["flash"], "items") > 2000, "{pages}");

    let mut client = server.client();
    assert_eq!(client.get("plain").unwrap(), b"hello");
    assert_eq!(client.get("wiki:page").unwrap(), b"second prefix");
    assert_eq!(number(&server.tenant("blog"), "items"), 1);
    assert_eq!(client.ask("mg cart:a f c t s"), "HD f7 c12345 t-1 s4");
    // What comes back from flash would push out what is in memory, faster than the write budget allows.
    server.run("tenant set pages --max 8MiB");
    let found = client.gets(&keys("pages:page:", 0..5000));
    for (number, item) in (0..).zip(found) {
        // One was deleted while it was on flash.
        let expected = (number != 3).then(|| (page(number), number as u32 % 5));
        assert_eq!(
            item.map(|item| (item.value, item.flags)),
            expected,
            "{number}"
        );
    }
    // The dump holds `night:0`, but nobody knows what has happened to that key since.
    assert!(!server.home.path("state/dump-1").exists());
    assert_eq!(client.get("night:0"), None);
}

#[test]
fn a_recording_of_each_release_still_plays() {
    for (file, reads_and_misses) in [
        ("recordings/0.1.csv", (9, 5)),
        ("recordings/0.2.csv", (9, 5)),
        ("0.3/recording.csv", (11, 3)),
    ] {
        let report = tenure(&["simulate", &fixture(file), "--json"]).unwrap();
        let run = &serde_json::from_str::<Value>(&report).unwrap()["runs"][0];
        assert_eq!(
            (number(run, "reads"), number(run, "misses")),
            reads_and_misses,
            "{file}"
        );
    }
}

#[test]
fn the_state_folder_of_0_2_still_loads() {
    let server = start_with_state("0.2");
    assert_eq!(server.status()["arbiter"], "idle-tax");
    assert_eq!(server.tenant("blog")["policy"], "third-party-2");
    server.run("policy rollback --tenant blog");
    assert_eq!(server.tenant("blog")["policy"], "sieve");
    assert_eq!(number(&server.tenant("blog"), "items"), 1);

    let mut client = server.client();
    assert_eq!(client.get("plain").unwrap(), b"hello");
    assert_eq!(client.get("blog:post").unwrap(), b"moved");
    assert_eq!(client.get("long").unwrap(), b"0123456789".repeat(300));
    assert_eq!(client.get("gone"), None);
    assert_eq!(server.client_of("search").get("plain").unwrap(), b"private");
    assert_eq!(client.field("me priced:a", "cost="), 2048);
    assert_eq!(client.ask("mg priced:a f c t s"), "HD f7 c12345 t-1 s4");
}

#[test]
fn the_state_folder_of_0_1_still_loads() {
    let server = start_with_state("0.1");
    let status = server.status();
    let names: Vec<_> = status["tenants"]
        .as_array()
        .unwrap()
        .iter()
        .map(|tenant| &tenant["name"])
        .collect();
    assert_eq!(names, ["blog", "default", "mail", "search", "shop"]);
    assert_eq!(status["arbiter"], "shadow-queue");
    assert_eq!(number(&server.tenant("shop"), "max_bytes"), 6 * MIB);
    assert_eq!(server.tenant("blog")["policy"], "short-reply");
    server.run("policy rollback --tenant blog");
    assert_eq!(server.tenant("blog")["policy"], "lru");

    let mut client = server.client();
    assert_eq!(client.get("plain").unwrap(), b"hello");
    assert_eq!(server.client_of("search").get("plain").unwrap(), b"private");
    assert_eq!(client.field("me shop:cart", "cost="), 2048);
    assert_eq!(
        client.ask("mg shop:cart f c t h s"),
        "HD f7 c12345 t-1 h1 s4"
    );
    assert_eq!(client.ask("mg blog:post"), "HD X W");
    // The dump holds `shop:0`, but nobody knows what has happened to that key since.
    assert!(!server.home.path("state/dump-4").exists());
    assert_eq!(client.get("shop:0"), None);
}

#[test]
fn released_policies_still_run() {
    for file in [
        "0.1/third-party.wasm",
        "0.1/keep-read.wasm",
        "0.2/third-party.wasm",
        "0.3/third-party.wasm",
    ] {
        let server = Server::start("memory = \"16MiB\"");
        fs::copy(fixture(file), server.home.path("released.wasm")).unwrap();
        server.run("policy load released.wasm --tenant default");
        let (mut client, kept) = (server.client(), keys("keep:", 0..500));
        client.fill(&keys("before", 0..30_000), 1000);
        client.fill(&kept, 1000);
        assert_eq!(client.count(&kept), 500);
        client.fill(&keys("after", 0..50_000), 1000);
        assert!(client.count(&kept) >= 490, "{file}");
        assert_eq!(server.tenant("default")["policy_faults"], 0, "{file}");
    }
}

#[test]
fn every_released_flag_and_metric_is_still_there() {
    let flags = RELEASES.map(|release| released(release, "flags.txt"));
    for line in flags.iter().flat_map(|flags| flags.lines()) {
        let (command, flags) = line.split_once(':').unwrap();
        let help = tenure(&command.split(' ').chain(["--help"]).collect::<Vec<_>>()).unwrap();
        let words: Vec<_> = help
            .split(|c: char| c != '-' && !c.is_alphanumeric())
            .collect();
        flags
            .split_whitespace()
            .for_each(|flag| assert!(words.contains(&flag), "tenure {command} has lost {flag}"));
    }
    for release in RELEASES {
        let page = with_estimates(release)
            .0
            .api("GET", "/metrics", Value::Null);
        let metrics = released(release, "metrics.txt");
        assert_mentions(page.as_str().unwrap(), &metrics.lines().collect::<Vec<_>>());
    }
}

#[test]
fn the_commands_json_keeps_its_released_shape() {
    let server = Server::start("");
    fs::write(server.home.path("trace"), "a\nb\na\n").unwrap();
    for release in RELEASES {
        let shapes: Value = serde_json::from_str(&released(release, "commands.json")).unwrap();
        for (command, shape) in shapes.as_object().unwrap() {
            let printed = server.run(&command.replace("PORT", &server.port.to_string()));
            assert_same_shape(shape, &serde_json::from_str(&printed).unwrap(), command);
        }
    }
}

/// Fields may be added, but none may go or change its type.
fn assert_same_shape(released: &Value, now: &Value, path: &str) {
    match (released, now) {
        (Value::Object(released), Value::Object(now)) => {
            released.iter().for_each(|(name, value)| {
                let path = format!("{path}.{name}");
                assert_same_shape(
                    value,
                    now.get(name).unwrap_or_else(|| panic!("{path} has gone")),
                    &path,
                );
            })
        }
        (Value::Array(released), Value::Array(now)) => {
            assert!(released.is_empty() || !now.is_empty(), "{path} is empty");
            released
                .iter()
                .zip(now)
                .for_each(|(released, now)| assert_same_shape(released, now, path));
        }
        (Value::Null, _) => {}
        _ => assert_eq!(
            std::mem::discriminant(released),
            std::mem::discriminant(now),
            "{path} is now {now}"
        ),
    }
}

/// A server that has had enough traffic to report everything, and its status of one tenant.
fn with_estimates(release: &str) -> (Server, Value) {
    let server = home(release).start();
    let (mut client, mut status) = (server.client(), Value::Null);
    client.set("shop:report:a", b"x");
    server.api("POST", "/v1/tenants/shop/trial", json!({ "policy": "lfu" }));
    wait_until("the estimates are there", || {
        client.gets(&vec!["shop:report:a".into(); 500]);
        status = server.api("GET", "/v1/status", Value::Null);
        status["tenants"]
            .as_array_mut()
            .unwrap()
            .retain(|tenant| tenant["name"] == "shop");
        let shop = &status["tenants"][0];
        [
            &status["server"]["estimated_miss_ratios"],
            &shop["locality"],
            &shop["hot_keys"][0],
        ]
        .iter()
        .all(|v| !v.is_null())
    });
    (server, status)
}

#[test]
fn the_status_keeps_its_released_shape() {
    for release in RELEASES {
        let shape = serde_json::from_str(&released(release, "status.json")).unwrap();
        assert_same_shape(&shape, &with_estimates(release).1, "status");
    }
}
