//! `tenure keys`, and the key families in recordings.

use serde_json::Value;

use crate::support::*;

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

fn patterns(report: &Value) -> Vec<&str> {
    let families = report["families"].as_array().unwrap();
    families
        .iter()
        .map(|family| family["pattern"].as_str().unwrap())
        .collect()
}

#[test]
fn keys_shows_the_families_and_the_command_that_it_offers_splits_one_off() {
    let server = Server::start("");
    assert_mentions(&server.run("keys"), &["no keys yet"]);
    let mut client = server.client();
    client.write(&keys("shop:product:", 0..3000), 1, 1000, 0, 600);
    client.fill(&keys("sess_", 0..1000), 100);
    for _ in 0..5 {
        assert_eq!(client.count(&keys("shop:product:", 0..4000)), 3000);
    }

    let report = json(&server.run("keys --json"));
    assert_eq!(patterns(&report), ["shop:product:*", "sess_*"]);
    let products = &report["families"][0];
    assert_eq!(
        (
            number(products, "items"),
            number(products, "typical_ttl_seconds")
        ),
        (3000, 600)
    );
    assert!(
        (products["hit_ratio"].as_f64().unwrap() - 0.75).abs() < 0.075,
        "{products}"
    );
    assert_eq!(report["families"][1]["never_read"], 1.0);

    let command = "tenant add shop --prefix 'shop:'";
    assert_mentions(&server.run("keys"), &["shop:product:*", "10m", command]);
    server.run(&command.replace('\'', ""));
    let report = json(&server.run("keys --tenant shop --json"));
    assert_eq!(patterns(&report), ["shop:product:*"]);
    assert_eq!(number(&report["families"][0], "items"), 3000);
    assert_eq!(report["families"][0]["command"], Value::Null);
    assert!(!server.run("keys").contains("--prefix 'shop:'"));
    assert_mentions(&server.refused("keys --tenant nobody"), &["nobody"]);
}

#[test]
fn the_proposed_commands_put_each_application_of_a_real_trace_in_one_tenant() {
    let trace = format!(
        "{}/../shared/traces/mediawiki-django.csv.gz",
        env!("CARGO_MANIFEST_DIR")
    );
    if !std::path::Path::new(&trace).exists() {
        let skipped = b"SKIPPED: there is no ../shared/traces\n";
        return std::io::Write::write_all(&mut std::io::stderr(), skipped).unwrap();
    }
    let server = Server::start("");
    let replay = format!(
        "bench --server 127.0.0.1:{} --trace {trace} --depth 8",
        server.port
    );
    server.run(&replay);
    let proposed = server.run("keys");
    for line in proposed
        .lines()
        .filter_map(|line| line.trim().strip_prefix("tenure tenant add"))
    {
        server.run(&format!("tenant add{}", line.replace('\'', "")));
    }

    assert_eq!(
        server.tenant("django")["prefixes"],
        serde_json::json!([":1:"])
    );
    assert_eq!(server.tenant("mediawiki")["prefix"], "WANCache:");
    assert_eq!(
        server.status()["tenants"].as_array().unwrap().len(),
        3,
        "{proposed}"
    );
    let before = server.tenant("default");
    assert_eq!(before["items"], 0);
    server.run(&replay);
    let after = server.tenant("default");
    assert!(
        ["hits", "misses", "sets"]
            .iter()
            .all(|count| before[count] == after[count])
    );
}

#[test]
fn a_tenant_has_several_prefixes_and_items_follow_each() {
    let server = Server::start(
        "tenants.wiki.prefix = ['wiki:', 'WAN:', 'wiki:']\ntenants.inner.prefix = 'WAN:x'",
    );
    let all = ["wiki:", "WAN:", "WAN:x", "global:"]
        .map(|prefix| keys(prefix, 0..100))
        .concat();
    let mut client = server.client();
    client.fill(&all, 100);
    let items = || ["wiki", "inner", "default"].map(|name| number(&server.tenant(name), "items"));
    assert_eq!(items(), [200, 100, 100]);
    assert_eq!(server.tenant("wiki")["prefix"], "wiki:");

    let said = server.run("tenant set wiki --prefix global: --prefix WAN: --prefix WAN:x1");
    assert_mentions(&said, &["global:*, WAN:*, WAN:x1*"]);
    assert_eq!((items(), client.count(&all)), ([211, 89, 100], 400));
    assert_mentions(
        &server.refused("tenant add other --prefix o: --prefix WAN:"),
        &["already", "wiki"],
    );
    server.run("tenant flush wiki --prefix WAN");
    assert_eq!(items(), [100, 89, 100]);
    server.run("tenant remove wiki --keep-items");
    assert_eq!(client.count(&all), 289);
}

#[test]
fn a_prefix_that_looks_like_a_list_or_a_pattern_is_warned_of_until_a_key_matches() {
    let server = Server::start("tenants.starred.prefix = 'a:*'");
    assert_eq!(server.events("the prefix \"a:*\" matches no key").len(), 1);
    let added = server
        .command("tenant add listed --prefix b:,c:")
        .output()
        .unwrap();
    assert_mentions(
        &String::from_utf8_lossy(&added.stderr),
        &["b:,c:", "repeat --prefix"],
    );
    assert_mentions(&server.run("status"), &["no wildcard", "comma"]);
    server.client().set("b:,c:1", b"meant");
    assert!(!server.run("status").contains("comma"));
    let checked = server.command("config check tenure.toml").output().unwrap();
    assert_mentions(
        &String::from_utf8_lossy(&checked.stderr),
        &["tenants.starred.prefix", "no wildcard"],
    );
}

#[test]
fn a_tenant_s_token_shows_only_its_own_families_and_no_metric_has_one() {
    let server = Server::start("tenants.shop.prefix = 'shop:'");
    server.client().fill(
        &[keys("shop:cart:", 0..500), keys("payroll:", 0..500)].concat(),
        100,
    );
    server.home.configure(
        "admin.token = 'operator-token'\ntenants.shop = { prefix = 'shop:', token = 'shop-token' }",
    );
    server.run("reload");
    let (_, all) = server.call_with_token("GET /v1/keys", "operator-token", "");
    assert_eq!(patterns(&all), ["payroll:*", "shop:cart:*"]);
    let (_, own) = server.call_with_token("GET /v1/keys", "shop-token", "");
    assert_eq!(patterns(&own), ["shop:cart:*"]);
    assert_eq!(own["families"][0]["command"], Value::Null);
    assert_eq!(
        server.status_with_token("GET /v1/keys?tenant=default", "shop-token"),
        403
    );

    let metrics =
        std::io::read_to_string(server.raw_request("GET /metrics", "operator-token", "")).unwrap();
    assert!(metrics.contains("tenure_") && !metrics.contains("payroll"));
}

#[test]
fn a_recording_with_hashed_keys_keeps_flags_and_families_and_simulates_as_the_plain_one() {
    let home = Home::new("memory = '8MiB'");
    let server = home.start();
    // Orders are read once more after a while, and crawled pages never. Only their families tell them apart.
    let traffic = Traffic::start(&server, |client, step| {
        let batch = |step: u64| keys("order:", step * 10..step * 10 + 10);
        client.write(&keys("crawl:", step * 30..step * 30 + 30), 1, 1000, 0, 0);
        client.write(&batch(step), 1, 1000, 42, 0);
        client.count(&batch(step.saturating_sub(100)));
        std::thread::sleep(std::time::Duration::from_millis(2));
    });
    wait_until("the families are found", || {
        server.run("keys").contains("order:*")
    });
    let record = |name: &str, flags: &str| {
        let path = home.path(name);
        let line = format!(
            "record --tenant default --duration 100s --max-size 4MiB -o {} {flags}",
            path.display()
        );
        server.run(line.trim());
        let arguments = [
            "simulate",
            path.to_str().unwrap(),
            "--memory",
            "2MiB",
            "--json",
        ];
        (
            std::fs::read_to_string(&path).unwrap(),
            json(&tenure(&arguments).unwrap())["runs"][0].take(),
        )
    };
    let (hashed_text, hashed) = record("hashed.csv", "");
    let (plain_text, plain) = record("plain.csv", "--plain-keys");
    traffic.finish();

    assert!(
        hashed_text.starts_with("time,key,op,size,ttl,cost,flags,family\n")
            && hashed_text.contains(",42,")
    );
    assert!(!hashed_text.contains("order") && plain_text.contains(",42\n"));
    assert_eq!(patterns(&plain), ["order:*", "crawl:*"]);
    assert!(
        patterns(&hashed)
            .iter()
            .all(|name| name.starts_with("family "))
            && patterns(&hashed).len() == 2
    );
    let [hashed, plain] = [hashed, plain].map(|run| run["miss_ratio"].as_f64().unwrap());
    assert!(
        plain < 0.35 && (hashed - plain).abs() < 0.1,
        "{hashed} against {plain}"
    );
}
