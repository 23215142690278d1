//! A flush that has been acknowledged happens, once, whatever else does meanwhile.

use crate::support::*;

#[test]
fn a_flush_holds_beside_another_workers_flushes() {
    for other in ["flush_all noreply", "flush_all 1000 noreply"] {
        let server = Server::start("threads = 2");
        let flushes = format!("{other}\r\n").repeat(500);
        let rival = Traffic::start(&server, move |client, _| {
            client.send(flushes.as_bytes());
            assert_eq!(client.ask("mn"), "MN");
        });
        let mut client = server.client();
        let rounds = "set k 0 0 1 noreply\r\nx\r\nflush_all noreply\r\nmg k v q\r\n".repeat(1000);
        for _ in 0..300 {
            client.send(rounds.as_bytes());
            assert_eq!(client.ask("mn"), "MN", "beside {other}");
        }
        rival.finish();
    }
}

#[test]
fn a_delayed_flush_covers_tenants_that_a_restart_or_the_api_adds_and_no_private_one() {
    let file =
        "state_dir = 'state'\ntenants.vault.listen = '127.0.0.1:0'\ntenants.old.prefix = 'old:'";
    let home = Home::new(file);
    let mut server = home.start();
    let (marker, secret) = (keys("old:", 0..1), keys("secret", 0..1));
    server.client().fill(&marker, 100);
    server.client_of("vault").fill(&secret, 100);
    assert_eq!(server.client().ask("flush_all 6"), "OK");
    server.stop();

    home.configure(&format!("{file}\ntenants.filed.prefix = 'filed:'"));
    let server = home.start();
    server.run("tenant add added --listen 127.0.0.1:0");
    server.run("tenant set added --unset listen --prefix added:");
    let mut client = server.client();
    let later = [keys("filed:", 0..1), keys("added:", 0..1)].concat();
    client.fill(&later, 100);
    let was_in_time = client.count(&marker) == 1;
    wait_until("the flush has come", || client.count(&marker) == 0);
    assert!(!was_in_time || client.count(&later) == 0);
    assert_eq!(server.client_of("vault").count(&secret), 1);
    client.fill(&later, 100);
    assert_eq!(client.count(&later), 2);
}

#[test]
fn a_tenant_that_opts_out_keeps_its_items_in_both_tiers_and_its_own_flush_still_works() {
    let home = Home::new(
        "memory = '8MiB'\nstate_dir = 'state'\nflash.files = 'flash:64MiB'
        tenants.wiki = { prefix = ['wiki:', 'site:w'], ignore_shared_flush = true }
        tenants.site.prefix = ['site:', 'wiki:s']",
    );
    let mut server = home.start();
    let groups =
        ["wiki:", "site:w", "site:", "wiki:s", "other:"].map(|prefix| keys(prefix, 0..3000));
    let assert_only_first_are_left = |server: &Server, left: usize| {
        for (number, group) in groups.iter().enumerate() {
            let found = server.client().count(group);
            if number < left {
                assert_nearly_all(found, 3000);
            } else {
                assert_eq!(found, 0);
            }
        }
    };
    server.client().fill(&groups.concat(), 1000);
    assert_eq!(server.client().ask("flush_all"), "OK");
    assert_only_first_are_left(&server, 2);
    assert_eq!(
        ["wiki", "site"].map(|name| number(&server.tenant(name), "flushes")),
        [0, 1]
    );

    server.client().fill(&groups.concat(), 1000);
    assert_eq!(server.client().ask("flush_all 2"), "OK");
    server.stop();
    let server = home.start();
    wait_until("the flush has come", || {
        server.client().count(&groups[4][..1]) == 0
    });
    assert_only_first_are_left(&server, 2);
    server.run("tenant flush wiki --prefix site:");
    assert_only_first_are_left(&server, 1);
    server.run("tenant set wiki --ignore-shared-flush=false");
    assert_eq!(server.client().ask("flush_all"), "OK");
    assert_only_first_are_left(&server, 0);
}

#[test]
fn flushes_and_changes_are_logged_and_counted_with_who_asked() {
    let server = Server::start("tenants.vault.listen = '127.0.0.1:0'");
    let mut flooder = server.client();
    flooder.send("flush_all noreply\r\n".repeat(1000).as_bytes());
    assert_eq!(flooder.ask("mn"), "MN");
    assert_eq!(server.client_of("vault").ask("flush_all 30"), "OK");
    let flushes = server.events("a client has sent flush_all");
    let last = flushes.last().unwrap();
    assert!(
        flushes.len() < 100 && last["tenant"] == "vault" && last["delay_seconds"] == 30,
        "{last}"
    );
    assert!(last["from"].as_str().unwrap().starts_with("tcp:127.0.0.1:"));

    server.run("tenant flush vault");
    server.refused("tenant add vault");
    server
        .home
        .configure("admin.token = 'operator'\ntenants.vault.token = 'own'");
    server.run("reload");
    server.call_with_token(
        "PUT /v1/tenants/vault/policy",
        "own",
        r#"{"policy": "lru"}"#,
    );
    let done = server.events("done through the API");
    let said: Vec<_> = done
        .iter()
        .map(|event| format!("{} {} {}", event["action"], event["by"], event["tenant"]))
        .collect();
    assert_eq!(
        said,
        [
            r#""flush" "operator" "vault""#,
            r#""reload" "operator" null"#,
            r#""load_policy" "tenant" "vault""#
        ]
    );
    let metrics =
        std::io::read_to_string(server.raw_request("GET /metrics", "operator", "")).unwrap();
    let series = [
        r#"tenure_actions_total{action="flush",by="client"} 1001"#,
        r#"tenure_actions_total{action="load_policy",by="tenant"} 1"#,
        r#"tenure_tenant_flushes_total{tenant="default"} 1000"#,
    ];
    assert_mentions(&metrics, &series);
}
