//! Tenants share memory and nothing else.

use serde_json::{Value, json};

use crate::support::{MIB, Server, Traffic, keys, number, wait_until};

#[test]
fn a_flood_evicts_nothing_inside_a_neighbours_reservation() {
    for arbiter in ["aet-dp", "shadow-queue", "idle-tax", "static"] {
        let server = Server::start(&format!(
            r#"memory = "32MiB"
            arbiter.kind = "{arbiter}"
            tenants.quiet = {{ prefix = "quiet:", reserved = "24MiB" }}"#
        ));
        // More than its even share, so that only the reservation protects it.
        let (mut client, kept) = (server.client(), keys("quiet:", 0..21_000));
        // Interleaved, so that the cleaner has to move the neighbour's items to free the flood's.
        for (round, some) in (0..).zip(kept.chunks(30)) {
            client.fill(some, 1000);
            client.read_through(&keys("flood:", round * 150..(round + 1) * 150), 1000);
        }
        assert!(
            number(&server.tenant("default"), "evictions") > 50_000,
            "{arbiter}"
        );
        assert_eq!(client.count(&kept), kept.len(), "{arbiter}");
        assert_eq!(number(&server.tenant("quiet"), "evictions"), 0, "{arbiter}");
    }
}

#[test]
fn a_flood_never_passes_its_max() {
    for reserved in ["0", "4MiB"] {
        let server = Server::start(&format!(
            r#"memory = "32MiB"
            tenants.capped = {{ prefix = "capped:", max = "4MiB", reserved = "{reserved}" }}"#
        ));
        let flood = |name: &'static str, count: u64, size| {
            Traffic::start(&server, move |client, step| {
                client.fill(&keys(name, step * count..(step + 1) * count), size)
            })
        };
        let (floods, mut most) = (
            [
                flood("capped:small", 300, 200),
                flood("capped:large", 3, 40_000),
            ],
            0,
        );
        wait_until("the floods have written enough", || {
            most = most.max(number(&server.tenant("capped"), "bytes"));
            floods.iter().all(|flood| flood.steps() > 300)
        });
        floods.into_iter().for_each(|flood| _ = flood.finish());
        eprintln!("max 4 MiB, reserved {reserved}: at most {most} bytes");
        assert!((3 * MIB..=4 * MIB).contains(&most), "it held {most} bytes");
    }
}

#[test]
fn five_hundred_active_tenants_fit_in_64_mib() {
    let tenants: String = (0..500)
        .map(|n| format!("tenants.t{n}.prefix = \"t{n}:\"\n"))
        .collect();
    let server = Server::start(&format!("memory = \"64MiB\"\nthreads = 2\n{tenants}"));
    let mut client = server.client();
    let mut rounds = 0;
    let mut play_round = || {
        for prefix in (0..500).map(|n| format!("t{n}:")) {
            let new = keys(&prefix, rounds * 40..(rounds + 1) * 40);
            client.read_through(&[keys(&prefix, 0..10), new].concat(), 500);
        }
        rounds += 1;
    };
    (0..20).for_each(|_| play_round());
    // Only 128 instances start in a second, and a fast machine is through with those rounds in three.
    wait_until("every tenant's policy has ranked", || {
        play_round();
        let has_ranked = |tenant: &&Value| !tenant["policy_ns_per_item"].is_null();
        let status = server.status();
        let tenants = status["tenants"].as_array().unwrap();
        tenants.iter().filter(has_ranked).count() == 500
    });
    let (status, resident) = (server.status(), server.mebibytes("RssAnon"));
    let tenants: Vec<_> = status["tenants"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|t| t["name"] != "default")
        .collect();
    let items: Vec<_> = tenants
        .iter()
        .map(|tenant| number(tenant, "items"))
        .collect();
    let (fewest, all) = (*items.iter().min().unwrap(), items.iter().sum::<u64>());
    eprintln!("500 tenants: {all} items, fewest {fewest}, RssAnon {resident:.1} MiB");
    assert_eq!(tenants.len(), 500);
    for tenant in tenants {
        assert!(
            tenant["policy_healthy"] == true && number(tenant, "evictions") > 0,
            "{tenant}"
        );
    }
    // Of the 56 MiB that tenants get, each takes up to 64 KiB for its instance and 10 KiB besides. That leaves
    // 20 MiB for items, or 18 for their values. There is more only while the instances are young.
    assert!(fewest >= 10 && all * 500 > 17 * MIB);
    assert!(resident < 96.0);
}

#[test]
fn tenants_come_and_go_without_disturbing_a_neighbour() {
    let server = Server::start(r#"tenants.steady = { prefix = "steady:", reserved = "8MiB" }"#);
    let (mut client, steady, shop) = (
        server.client(),
        keys("steady:", 0..200),
        keys("shop:", 0..3000),
    );
    client.fill(&steady, 100);
    let neighbour = Traffic::start(&server, move |client, _| {
        assert_eq!(client.count(&steady), 200)
    });

    server.run("tenant add shop --prefix shop: --reserved 4MiB");
    client.fill(&shop, 1000);
    assert_eq!(number(&server.tenant("shop"), "items"), 3000);
    server.run("tenant set shop --policy slru --max 16MiB");
    assert_eq!(client.count(&shop), 3000);
    server.run("tenant set shop --reserved 0 --max 1MiB");
    wait_until("the tenant is under its new max", || {
        number(&server.tenant("shop"), "bytes") <= MIB
    });
    assert!((500..1048).contains(&client.count(&shop)));
    server.run("tenant flush shop");
    assert_eq!(client.count(&shop), 0);

    client.fill(&shop[..100], 1000);
    server.run("tenant remove shop");
    assert_eq!(client.count(&shop), 0);
    server.run("tenant add shop --prefix shop:");
    assert_eq!(client.count(&shop), 0);
    assert!(neighbour.finish() > 0);
}

#[test]
fn moving_a_prefix_never_brings_back_an_old_value() {
    let server = Server::start(r#"tenants.wide.prefix = "a:""#);
    let (mut client, keys) = (server.client(), keys("a:b:", 0..200));
    let changes = [
        "tenant add narrow --prefix a:b:",
        "tenant remove narrow",
        "tenant set wide --prefix z:",
        "tenant set wide --prefix a:",
        "tenant add narrow --prefix a:b:",
        "tenant set narrow --prefix y:",
        "tenant set narrow --prefix a:b",
        "tenant remove wide",
        "tenant remove narrow",
    ];
    for (version, change) in (0..).zip(changes) {
        client.write(&keys, version, 100, 0, 0);
        keys[..50]
            .iter()
            .for_each(|key| assert_eq!(client.ask(&format!("delete {key}")), "DELETED"));
        server.run(change);
        assert_eq!(client.count(&keys[..50]), 0, "{change}");
        assert!(
            client
                .versions(&keys)
                .into_iter()
                .flatten()
                .all(|found| found == version),
            "{change}"
        );
    }
}

#[test]
fn a_private_tenant_is_out_of_the_shared_listeners_reach() {
    let server = Server::start(r#"tenants.private.listen = "127.0.0.1:0""#);
    let (mut shared, mut private) = (server.client(), server.client_of("private"));
    private.set("key", b"private");
    assert_eq!(shared.get("key"), None);
    assert_eq!(shared.ask("delete key"), "NOT_FOUND");
    assert_eq!(shared.ask("flush_all"), "OK");
    shared.set("key", b"shared");
    assert_eq!(private.get("key").unwrap(), b"private");
    assert_eq!(private.ask("flush_all"), "OK");
    assert_eq!(
        (private.get("key"), shared.get("key")),
        (None, Some(b"shared".to_vec()))
    );
}

#[test]
fn expired_and_flushed_items_go_before_live_ones() {
    for expire in [true, false] {
        let server = Server::start(
            "memory = \"32MiB\"\npolicy = \"lru\"\ntenants.other.prefix = \"other:\"",
        );
        let (mut client, old, new) = (
            server.client(),
            keys("old", 0..8000),
            keys("new", 0..12_000),
        );
        let doomed = keys(if expire { "brief" } else { "other:" }, 0..16_000);
        for (live, doomed) in old.chunks(10).zip(doomed.chunks(20)) {
            client.fill(live, 1000);
            client.write(doomed, 0, 1000, 0, if expire { 2 } else { 0 });
        }
        if !expire {
            server.api("POST", "/v1/tenants/other/flush", json!({}));
        }
        wait_until("the last item has gone", || {
            client.get(doomed.last().unwrap()).is_none()
        });
        client.fill(&new, 1000);
        assert_eq!(
            (client.count(&old), client.count(&new)),
            (old.len(), new.len()),
            "expire: {expire}"
        );
        assert_eq!(client.count(&doomed), 0);
    }
}
