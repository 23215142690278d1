//! A configuration is taken whole, or refused with its cause.

use std::fs;
use std::net::TcpListener;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::{Home, MIB, Server, assert_mentions, keys, number, tenure, wait_until};

const SHOP: &str = "[tenants.shop]\nprefix = \"shop:\"\nreserved = \"8MiB\"\npolicy = \"lru\"\n";

/// All that an operator has set.
fn settings(server: &Server) -> Value {
    let (status, fields) = (
        server.status(),
        [
            "name",
            "prefix",
            "listen",
            "policy",
            "reserved_bytes",
            "max_bytes",
        ],
    );
    let tenants = status["tenants"]
        .as_array()
        .unwrap()
        .iter()
        .map(|tenant| fields.map(|field| &tenant[field]));
    json!([
        status["arbiter"],
        status["server"]["memory_bytes"],
        tenants.collect::<Vec<_>>()
    ])
}

#[test]
fn a_bad_file_is_refused_with_its_name_the_key_and_the_cause() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let twice = format!("tenants.a.listen = \"{address}\"\ntenants.b.listen = \"{address}\"");
    let cases: [(&str, &[&str]); 11] = [
        ("memroy = \"1GiB\"", &["memroy", "unknown"]),
        (
            "tenants.a.reservd = \"1MiB\"",
            &["tenants.a.reservd", "unknown"],
        ),
        ("memory = \"lots\"", &["memory", "lots"]),
        ("\n\nmemory = = 1", &["line 3"]),
        (
            "tenants = { a.reserved = '40m', b.reserved = '40m', c.reserved = '1m' }",
            &["tenants.b.reserved", "81 MiB", "64 MiB"],
        ),
        (
            "tenants.a = { reserved = \"8MiB\", max = \"4MiB\" }",
            &["tenants.a.max", "below reserved"],
        ),
        (
            "tenants.a.prefix = \"x:\"\ntenants.b.prefix = \"x:\"",
            &["tenants.b.prefix", "tenant a"],
        ),
        (
            &twice,
            &["tenants.b.listen", "already used by tenants.a.listen"],
        ),
        (
            "tenants.a.policy = \"missing.wasm\"",
            &["tenants.a.policy", "missing.wasm", "No such file"],
        ),
        (
            "tenants.a.policy = \"empty.wasm\"",
            &["tenants.a.policy", "empty.wasm", "tenure:policy"],
        ),
        (
            "arbiter.kind = \"fair\"",
            &["arbiter.kind", "fair", "aet-dp"],
        ),
    ];
    for (config, words) in cases {
        let home = Home::new(config);
        fs::write(home.path("empty.wasm"), b"\0asm\x01\0\0\0").unwrap();
        let checked = tenure(&[
            "config",
            "check",
            home.path("tenure.toml").to_str().unwrap(),
        ])
        .expect_err(config);
        for message in [checked, home.refusal()] {
            assert_mentions(&message, &[&["tenure.toml"], words].concat());
        }
    }
}

#[test]
fn a_file_can_be_checked_with_the_state_folder_that_a_flag_gives() {
    let home = Home::new("tenants.a.dump_budget = '8MiB'");
    let file = home.path("tenure.toml");
    let check = [
        "config",
        "check",
        file.to_str().unwrap(),
        "--state-dir",
        "state",
    ];
    assert_mentions(
        &tenure(&check[..3]).unwrap_err(),
        &["tenants.a.dump_budget", "--state-dir"],
    );
    assert_mentions(&tenure(&check).unwrap(), &["valid"]);
}

#[test]
fn a_refused_change_leaves_the_server_as_it_was() {
    let (server, taken) = (
        Server::start(SHOP),
        TcpListener::bind("127.0.0.1:0").unwrap(),
    );
    let (mut client, items, before) = (server.client(), keys("shop:", 0..500), settings(&server));
    client.fill(&items, 100);
    fs::write(server.home.path("text.wasm"), "not WebAssembly").unwrap();
    let busy_port = format!("tenant add other --listen {}", taken.local_addr().unwrap());
    let cases = [
        ("tenant add shop --prefix other:", "already"),
        ("tenant add other --prefix shop:", "already the prefix"),
        ("tenant add other --reserved 60MiB", "reservations"),
        (&busy_port, "in use"),
        (
            "tenant set shop --prefix moved: --max 1MiB",
            "below reserved",
        ),
        (
            "tenant set shop --prefix moved: --policy slru --param nonsense=1",
            "nonsense",
        ),
        ("tenant set nobody --max 1MiB", "nobody"),
        ("tenant remove default", "cannot be removed"),
        ("policy load text.wasm --tenant shop", "WebAssembly"),
        ("policy rollback --tenant shop", "no earlier policy"),
    ];
    for (command, cause) in cases {
        assert_mentions(&server.refused(command), &[cause]);
        assert_eq!(settings(&server), before, "{command}");
    }
    assert_eq!(client.count(&items), items.len());
}

#[test]
fn a_reload_is_whole_or_nothing() {
    let server = Server::start(&format!("threads = 1\n{SHOP}"));
    let (mut client, items, before) = (server.client(), keys("shop:", 0..500), settings(&server));
    client.fill(&items, 100);
    let good = format!(
        "memory = \"96MiB\"\n{}[tenants.new]\nprefix = \"new:\"\n",
        SHOP.replace("lru", "slru")
    );
    let cases: [(String, &[&str]); 2] = [
        (
            format!("threads = 1\n{good}policy = \"missing.wasm\""),
            &["tenure.toml", "tenants.new.policy"],
        ),
        (
            format!("threads = 2\nmax_value = \"2MiB\"\n{good}"),
            &["restart", "threads", "max_value"],
        ),
    ];
    for (index, (config, words)) in cases.iter().enumerate() {
        server.home.configure(config);
        assert_mentions(&server.refused("reload"), words);
        server.signal(Signal::SIGHUP);
        wait_until("the reload is refused", || {
            server.events("reload refused").len() > index
        });
        assert_mentions(&server.events("reload refused")[index].to_string(), words);
        assert_eq!(settings(&server), before);
    }

    server.home.configure(&format!("threads = 1\n{good}"));
    server.signal(Signal::SIGHUP);
    wait_until("the file is reloaded", || {
        !server.events("reloaded").is_empty()
    });
    assert_eq!(number(&server.status()["server"], "memory_bytes"), 96 * MIB);
    assert_eq!(
        (
            &server.tenant("shop")["policy"],
            &server.tenant("new")["prefix"]
        ),
        (&json!("slru"), &json!("new:"))
    );
    server.home.configure(&format!("threads = 1\n{SHOP}"));
    server.run("reload");
    assert_eq!(settings(&server), before);
    assert_eq!(client.count(&items), items.len());
}
