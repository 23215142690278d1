//! `tenure explain`. `tests/engine/whereabouts.rs` tries it on many keys.

use serde_json::{Value, json};

use crate::support::*;

fn explain(server: &Server, key: &str) -> Value {
    server.api("POST", "/v1/explain", json!({ "key": key }))
}

#[test]
fn each_fate_is_told_with_its_tenant_and_an_eviction_with_the_policy_of_its_time() {
    let server = Server::start(
        "tenants.small = { prefix = 'small:', max = '1MiB', policy = 'formula', params.rank = '7' }
        tenants.picky = { prefix = 'picky:', policy = 'formula', params.keep = 'size < 500' }
        tenants.vault.listen = '127.0.0.1:0'",
    );
    let mut client = server.client();
    let small = keys("small:", 0..3000);
    client.fill(&small, 1000);
    client.fill(&keys("picky:", 0..3000), 1000);
    client.fill(
        &["kept", "deleted", "overgrown", "flushed"].map(String::from),
        100,
    );
    client.write(&["expired".into()], 0, 100, 0, 1);
    client.ask("delete deleted");
    client.store("set overgrown 0 0 1100000", &[0; 1_100_000][..]);
    server.run("tenant flush default --prefix flushed");
    server
        .client_of("vault")
        .fill(&["secret".into(), "kept".into()], 100);
    server.run("policy load lru --tenant small");
    wait_until("two have gone", || {
        client.get("expired").is_none() && client.get("picky:0").is_none()
    });

    let evicted = &small[client
        .versions(&small)
        .iter()
        .position(Option::is_none)
        .unwrap()];
    let expected = [
        (
            "kept",
            "tenant default: cached, in memory\nalso known in vault",
        ),
        ("secret", "tenant vault: cached"),
        ("deleted", "tenant default: deleted "),
        ("overgrown", "a write of it was refused"),
        ("flushed", "tenant default: flushed "),
        ("expired", "tenant default: expired "),
        ("picky:0", "tenant picky: released "),
        (
            evicted,
            "s ago by formula, with rank 7.0\nremovals are remembered for the last",
        ),
        ("small:never", "tenant small: unknown"),
    ];
    for (key, text) in expected {
        assert_mentions(&server.run(&format!("explain {key}")), &[text]);
    }
    let said: Value =
        serde_json::from_str(&server.run(&format!("explain {evicted} --json"))).unwrap();
    assert_eq!([&said["tenant"], &said["state"]], ["small", "evicted"]);
    assert_mentions(
        &server.refused(&format!("explain {}", "k".repeat(251))),
        &["1 to 250"],
    );

    assert_eq!(client.ask("flush_all"), "OK");
    assert_eq!(explain(&server, "kept")["state"], "flushed");
    assert_eq!(explain(&server, "expired")["state"], "expired");
}

#[test]
fn a_key_on_flash_is_found_there_and_stays_there() {
    let server = Server::start("memory = '8MiB'\npolicy = 'lru'\nflash.files = 'flash:64MiB'");
    server
        .client()
        .fill(&[keys("a:", 0..2), keys("b:", 0..15_000)].concat(), 1000);
    for _ in 0..2 {
        assert_eq!(explain(&server, "a:0")["state"], "flash");
    }
    server.client().ask("delete a:0");
    server.run("tenant flush default --prefix a:1");
    assert_eq!(
        ["a:0", "a:1", "b:0"].map(|key| explain(&server, key)["state"].take()),
        ["deleted", "flushed", "flash"]
    );
    // Only the latest 2,048 removals are remembered. The flush adds one for each item in memory, so
    // those have to be few.
    let large = keys("c:", 0..1200);
    server.client().fill(&large, 10_000);
    let latest = large
        .iter()
        .rfind(|key| explain(&server, key)["state"] == "flash")
        .unwrap();
    server.client().ask("flush_all");
    wait_until("the flushed items have been removed", || {
        server.client().stat("curr_items") == 0
    });
    assert_eq!(
        [latest, "b:0"].map(|key| explain(&server, key)["state"].take()),
        ["flushed", "unknown"]
    );
}

#[test]
fn a_token_gets_one_answer_for_all_that_is_not_its_own_and_a_new_tenant_inherits_nothing() {
    let config = "memory = '8MiB'\npolicy = 'lru'\nflash.files = 'flash:64MiB'\ntenants.other.prefix = 'other:'";
    let server = Server::start(&format!("{config}\ntenants.gone.listen = '127.0.0.1:0'"));
    server.client().fill(&keys("other:", 0..15_000), 1000);
    let mut gone = server.client_of("gone");
    gone.set("private", b"x");
    gone.ask("delete private");
    server.home.configure(&format!(
        "{config}\nadmin.token = 'operator'\ntenants.own = {{ prefix = 'own:', token = 'own' }}"
    ));
    server.run("reload");
    server.client().ask("delete other:1");

    let ask = |body: Value| server.call_with_token("POST /v1/explain", "own", &body.to_string());
    let answers = [
        "other:0",
        "other:1",
        "other:14999",
        "other:never",
        "private",
    ]
    .map(|key| {
        let mut answer = ask(json!({ "key": key })).1;
        answer["remembered_seconds"].take();
        answer
    });
    assert_eq!(
        [&answers[0]["tenant"], &answers[0]["state"]],
        ["own", "unknown"]
    );
    assert!(
        answers.iter().all(|answer| *answer == answers[0]),
        "{answers:?}"
    );
    assert_eq!(
        ["other", "nobody"].map(|name| ask(json!({ "key": "other:0", "tenant": name })).0),
        [403, 403]
    );
}
