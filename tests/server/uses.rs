//! Requests other than reads that depend on the item being there.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::*;

fn explained_hits(server: &Server, key: &str) -> u64 {
    let text = server.run(&format!("policy explain {key} --tenant default --json"));
    number(
        &serde_json::from_str::<Value>(&text).unwrap()["inputs"],
        "hits",
    )
}

#[test]
fn each_use_is_a_hit_to_the_policy_and_no_fetch_to_clients() {
    let server = Server::start("");
    let mut client = server.client();
    client.set("key", b"1");
    let uses = [
        "incr key 1",
        "decr key 1",
        "ma key",
        "append key 0 0 1\r\n0",
        "prepend key 0 0 1\r\n1",
        "replace key 0 0 1\r\n1",
        "ms key 1 MA\r\n1",
        "cas key 0 0 1 1\r\n1",
        "add key 0 0 1\r\n1",
        "ms key 1 ME\r\n1",
    ];
    for (before, request) in (0..).zip(uses) {
        client.ask(request);
        assert_eq!(explained_hits(&server, "key"), before + 1, "{request}");
        assert_eq!(client.ask("mg key h u"), "HD h0", "{request}");
    }
    client.set("key", b"1");
    assert_eq!(explained_hits(&server, "key"), 10);
    assert_eq!(client.ask("incr absent 1"), "NOT_FOUND");
    // Only the ten `mg`.
    let tenant = server.tenant("default");
    assert_eq!(
        (number(&tenant, "hits"), number(&tenant, "misses")),
        (10, 0)
    );

    client.ask("add key 0 0 1\r\n1");
    client.get("key");
    assert_eq!(client.ask("mg key h u"), "HD h1");
}

#[test]
fn a_recording_keeps_the_uses_and_simulate_plays_them() {
    let server = Server::start("");
    let traffic = Traffic::start(&server, |client, step| {
        client.ask(&format!("add count:{step} 0 0 1\r\n1"));
        client.ask(&format!("add count:{step} 0 0 1\r\n1"));
        client.ask(&format!("incr count:{step} 1"));
        client.ask(&format!("append count:{step} 0 0 1\r\n1"));
        client.ask(&format!("touch count:{step} 100"));
    });
    server.run("record --tenant default -o uses.csv --duration 2m --max-size 100KiB");
    traffic.finish();
    let trace = std::fs::read_to_string(server.home.path("uses.csv")).unwrap();
    let ops: BTreeSet<_> = trace
        .lines()
        .filter_map(|line| line.split(',').nth(2))
        .collect();
    assert_eq!(ops, ["add", "append", "incr", "op", "touch"].into());

    let path = server.home.path("uses.csv");
    let report = tenure(&[
        "simulate",
        path.to_str().unwrap(),
        "--memory",
        "8MiB",
        "--json",
    ])
    .unwrap();
    let run = &serde_json::from_str::<Value>(&report).unwrap()["runs"][0];
    assert_eq!(run["reads"], run["requests"]);
    assert!(
        (run["miss_ratio"].as_f64().unwrap() - 0.2).abs() < 0.01,
        "{run}"
    );
}
