//! Rate limits, and whose the network's bytes are. `scripts/compare_fairness.py` measures how close they come.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::support::*;

fn metric(server: &Server, name: &str, tenant: &str) -> u64 {
    let text = server.api("GET", "/metrics", json!(null));
    let series = format!("tenure_tenant_{name}_total{{tenant=\"{tenant}\"}} ");
    let mut lines = text.as_str().unwrap().lines();
    lines
        .find_map(|line| line.strip_prefix(&series)?.parse().ok())
        .unwrap()
}

#[test]
fn bytes_are_charged_to_the_tenant_of_each_key() {
    let server = Server::start("tenants = { a.prefix = 'a:', b.prefix = 'b:' }");
    let mut client = server.client();
    // The last key is b:1 in base64.
    client.send(b"set a:1 0 0 3\r\nabc\r\nset b:1 0 0 1\r\nx\r\nget a:1 b:1\r\nmg Yjox b v\r\n");
    let lines: Vec<_> = (0..9).map(|_| client.line()).collect();
    assert_eq!(lines[8], "x");
    let bytes = |name| ["a", "b", "default"].map(|tenant| metric(&server, name, tenant));
    assert_eq!(bytes("received_bytes"), [20, 18 + 13 + 13, 0]);
    assert_eq!(bytes("sent_bytes"), [8 + 20, 8 + 18 + 5 + 9, 0]);
    assert_eq!(client.stat("bytes_read"), 64);
}

/// A slow machine only makes these take longer, so the lower bounds always hold.
#[test]
fn a_tenant_over_a_limit_is_slowed_in_every_kind_of_request_and_loses_none() {
    let server = Server::start(
        "tenants.few = { prefix = 'few:', max_requests_per_second = 1000 }
        tenants.thin = { prefix = 'thin:', max_bytes_per_second = '1MiB' }",
    );
    let mut client = server.client();
    let mut assert_slowed = |work: &dyn Fn(&mut Client)| {
        let began = Instant::now();
        work(&mut client);
        // Each asks for 400 ms' worth. A burst has 50, and the last request is not waited for.
        assert!(
            began.elapsed() > Duration::from_millis(300),
            "{:?}",
            began.elapsed()
        );
    };
    let few = keys("few:", 0..400);
    assert_slowed(&|client| client.fill(&few, 20));
    assert_slowed(&|client| assert_eq!(client.count(&few), 400));
    // This is few:1 in base64.
    assert_slowed(&|client| (0..400).for_each(|_| assert_eq!(client.ask("mg ZmV3OjE= b"), "HD")));
    let thin = keys("thin:", 0..40);
    assert_slowed(&|client| client.fill(&thin, 10 << 10));
    assert_slowed(&|client| assert_eq!(client.count(&thin), 40));
    assert_mentions(
        &server.run("status --tenant few"),
        &["limited to 1000 requests a second"],
    );
    assert!(
        metric(&server, "rate_waits", "few") > 0 && metric(&server, "rate_waits", "default") == 0
    );
}

#[test]
fn a_deep_debt_holds_up_nobody_else_and_ends_with_the_limit() {
    let server = Server::start(
        "threads = 1\ntenants.vault.password = 'secret'\ntenants.other.prefix = 'other:'",
    );
    server.run("tenant set default --max-bytes-per-second 1KiB");
    let mut slowed = server.client();
    slowed.set("large", &[7; 1_000_000]);
    slowed.send(b"mg large s\r\n");
    wait_until("it is slowed", || {
        metric(&server, "rate_waits", "default") == 1
    });

    let mut neighbour = server.client();
    neighbour.set("other:1", b"served");
    assert_eq!(neighbour.ask("mn"), "MN");
    let mut private = server.client();
    private.set("login", b"vault secret");
    private.set("large", b"served");
    assert_eq!(server.tenant("default")["hits"], 0);

    server.run("tenant set default --unset max_bytes_per_second");
    assert_eq!(slowed.line(), "HD s1000000");
    assert_mentions(
        &server.refused("tenant set other --max-bytes-per-second 50"),
        &["give a unit"],
    );
}

#[test]
fn a_listing_and_a_refused_value_come_through_a_limit_whole() {
    let server = Server::start("tenants.vault.listen = '127.0.0.1:0'");
    let mut client = server.client_of("vault");
    client.fill(&keys("k", 0..10_000), 20);
    server.run("tenant set vault --max-bytes-per-second 4MiB");
    client.send(b"lru_crawler metadump all\r\nmn\r\n");
    // Its entries end with a bare line feed.
    let listed = client.line();
    assert_eq!(
        (listed.matches("key=").count(), client.line()),
        (10_000, "MN".into())
    );
    for _ in 0..2 {
        assert_mentions(
            &client.store("set k1 0 0 1100000", &[b'x'; 1_100_000][..]),
            &["too large"],
        );
    }
    assert_eq!(client.count(&keys("k", 0..3)), 2);
}
