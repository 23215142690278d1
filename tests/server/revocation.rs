//! Once a change is acknowledged, nothing that rested on the old state still works.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use serde_json::{Value, json};

use crate::support::{Client, MIB, Server, keys, number, wait_until};

fn logged_in(server: &Server, credentials: &str) -> Client {
    let mut client = server.client();
    client.set("login", credentials.as_bytes());
    client
}

#[test]
fn a_new_password_ends_the_default_tenants_connections_and_no_others() {
    let server = Server::start("tenants.default.password = 'one'\ntenants.shop.password = 'one'");
    let (mut default, mut shop) = (
        logged_in(&server, "default one"),
        logged_in(&server, "shop one"),
    );
    server.api("PATCH", "/v1/tenants/default", json!({ "password": "two" }));
    assert!(default.is_closed());
    assert!(!shop.is_closed());
    assert!(!logged_in(&server, "default two").is_closed());
}

#[test]
fn requiring_a_login_ends_anonymous_connections() {
    let tenants = "tenants.shop.password = 'one'\ntenants.team.prefix = 'team:'";
    for locked in [
        format!("require_login = true\n{tenants}"),
        format!("tenants.default.password = 'x'\n{tenants}"),
    ] {
        let server = Server::start(tenants);
        let (mut anonymous, mut shop) = (server.client(), logged_in(&server, "shop one"));
        anonymous.set("team:key", b"value");
        assert_eq!(server.events("logins are optional").len(), 1);
        server.run("reload");
        assert!(!anonymous.is_closed());
        server.home.configure(&locked);
        server.run("reload");
        assert!(anonymous.is_closed());
        assert!(!shop.is_closed());
    }
}

#[test]
fn a_listener_that_is_withdrawn_takes_its_connections_with_it() {
    let server = Server::start("listen = ['127.0.0.1:0', '127.0.0.2:0']");
    let second = server.status()["server"]["listen"][1]
        .as_str()
        .unwrap()
        .to_string();
    let (mut kept, mut withdrawn) = (server.client(), TcpStream::connect(second).unwrap());
    withdrawn.write_all(b"mn\r\n").unwrap();
    withdrawn.read_exact(&mut [0; 4]).unwrap();
    server.home.configure("listen = '127.0.0.1:0'");
    server.run("reload");
    let _ = withdrawn.write_all(b"mn\r\n");
    assert!(withdrawn.read_exact(&mut [0; 4]).is_err());
    assert!(!kept.is_closed());
}

#[test]
fn a_listener_that_goes_to_another_tenant_ends_its_connections() {
    let address = TcpListener::bind("127.0.0.4:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let server = Server::start(&format!(
        "tenants.a.listen = '{address}'\ntenants.b.password = 'x'"
    ));
    let mut connection = TcpStream::connect(address).unwrap();
    connection.write_all(b"mn\r\n").unwrap();
    connection.read_exact(&mut [0; 4]).unwrap();
    server.home.configure(&format!(
        "tenants.a.password = 'x'\ntenants.b.listen = '{address}'"
    ));
    server.run("reload");
    let _ = connection.write_all(b"mn\r\n");
    assert!(connection.read_exact(&mut [0; 4]).is_err());
}

#[test]
fn a_tenant_that_becomes_shared_shows_nothing_of_its_private_past() {
    let server = Server::start("tenants.shop.password = 'one'");
    let mut owner = logged_in(&server, "shop one");
    owner.fill(&keys("shop:secret", 0..1), 100);
    wait_until("the key is hot", || {
        owner.count(&keys("shop:secret", 0..1));
        server.tenant("shop")["hot_keys"][0]["key"] == "shop:secret0"
    });
    let shop = server.api(
        "PATCH",
        "/v1/tenants/shop",
        json!({ "password": null, "prefix": "shop:" }),
    );
    assert_eq!(
        ["items", "sets", "hits"].map(|counter| number(&shop, counter)),
        [0; 3]
    );
    assert!(!server.tenant("shop").to_string().contains("shop:secret"));
}

#[test]
fn writes_that_race_a_move_to_the_shared_listener_stay_private() {
    let server = Server::start("threads = 2\ntenants.shop.password = 'one'");
    for _ in 0..15 {
        let mut owner = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
        owner.write_all(b"set login 0 0 8\r\nshop one\r\n").unwrap();
        owner.read_exact(&mut [0; 8]).unwrap();
        let writes = b"set shop:secret 0 0 1 noreply\r\nx\r\n".repeat(4000);
        let writer = std::thread::spawn(move || while owner.write_all(&writes).is_ok() {});
        wait_until("it has written", || server.tenant("shop")["items"] == 1);
        server.api(
            "PATCH",
            "/v1/tenants/shop",
            json!({ "password": null, "prefix": "shop:" }),
        );
        assert_eq!(server.client().get("shop:secret"), None);
        writer.join().unwrap();
        server.api(
            "PATCH",
            "/v1/tenants/shop",
            json!({ "password": "one", "prefix": null }),
        );
    }
}

#[test]
fn a_cas_value_does_not_match_in_the_tenant_that_has_the_key_next() {
    let server = Server::start("tenants.a.prefix = 'shop:'\ntenants.b.prefix = 'b:'");
    let mut client = server.client();
    let mut is_refused_after = |change: &dyn Fn()| {
        client.set("shop:key", b"old");
        let cas = client.gets(&["shop:key".into()]).remove(0).unwrap().cas;
        change();
        client.set("shop:key", b"new");
        client.store(&format!("cas shop:key 0 0 5 {cas}"), &b"stale"[..]) == "EXISTS"
    };
    let add_anew = || {
        server.api("DELETE", "/v1/tenants/b", Value::Null);
        server.api("POST", "/v1/tenants/b", json!({ "prefix": "shop:" }));
    };
    assert!(is_refused_after(&|| {
        server
            .home
            .configure("tenants.a.prefix = 'a:'\ntenants.b.prefix = 'shop:'");
        server.run("reload");
    }));
    add_anew();
    assert!(is_refused_after(&add_anew));
}

#[test]
fn a_recording_ends_with_its_token_and_has_nothing_from_afterwards() {
    let server = Server::start("tenants.shop.prefix = 'shop:'");
    let config = |token| {
        format!(
            "admin.token = 'operator'\ntenants.shop = {{ prefix = 'shop:', token = '{token}' }}"
        )
    };
    server.home.configure(&config("old"));
    server.run("reload");
    let mut recording = server.raw_request(
        "POST /v1/tenants/shop/record",
        "old",
        r#"{"plain_keys":true,"duration_seconds":600}"#,
    );
    let mut trace = Vec::new();
    wait_until("the recording has a request", || {
        server.client().set("shop:before", b"x");
        let mut piece = [0; 4096];
        let length = recording.read(&mut piece).unwrap();
        trace.extend(&piece[..length]);
        String::from_utf8_lossy(&trace).contains("shop:before")
    });
    server.home.configure(&config("new"));
    assert_eq!(server.status_with_token("POST /v1/reload", "operator"), 204);
    server.client().set("shop:after", b"x");
    recording.read_to_end(&mut trace).unwrap();
    assert!(!String::from_utf8_lossy(&trace).contains("shop:after"));
}

#[test]
fn a_trial_and_an_unfinished_request_end_with_their_token() {
    let server = Server::start("tenants.shop.prefix = 'shop:'");
    let config = |token| {
        format!(
            "admin.token = 'operator'\ntenants.shop = {{ prefix = 'shop:', token = '{token}' }}"
        )
    };
    server.home.configure(&config("old"));
    server.run("reload");
    let policy = r#"{"policy":"lfu"}"#;
    assert_eq!(
        server
            .call_with_token("POST /v1/tenants/shop/trial", "old", policy)
            .0,
        200
    );
    let mut unfinished = TcpStream::connect(&server.admin).unwrap();
    let head = format!(
        "Authorization: Bearer old\r\nExpect: 100-continue\r\nContent-Length: {}",
        policy.len()
    );
    write!(
        unfinished,
        "PUT /v1/tenants/shop/policy HTTP/1.1\r\nHost: localhost\r\n{head}\r\n\r\n"
    )
    .unwrap();
    // The server asks for the body once it has accepted the token.
    unfinished
        .read_exact(&mut [0; b"HTTP/1.1 100 Continue\r\n\r\n".len()])
        .unwrap();

    server.home.configure(&config("new"));
    assert_eq!(server.status_with_token("POST /v1/reload", "operator"), 204);
    unfinished.write_all(policy.as_bytes()).unwrap();
    let mut status = [0; 12];
    unfinished.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 401");
    let shop = || server.call_with_token("GET /v1/tenants/shop", "new", "").1;
    wait_until("the trial has ended", || {
        shop()["trial"]["running"] == false
    });
    assert_eq!(shop()["policy"], "adaptive");
    assert!(
        shop()["trial"]["elapsed_seconds"].as_f64().unwrap() < 60.0,
        "it ran for its whole length"
    );
}

#[test]
fn a_clients_memory_limit_gives_way_to_a_reload_or_a_reservation() {
    let server = Server::start("memory = '64MiB'");
    let mut client = server.client();
    let changes: [&dyn Fn() -> String; 2] = [&|| server.run("reload"), &|| {
        server.run("tenant add shop --prefix shop: --reserved 32MiB")
    }];
    for change in changes {
        assert_eq!(client.ask("cache_memlimit 8"), "OK");
        assert_eq!(number(&server.status()["server"], "memory_bytes"), 8 * MIB);
        change();
        assert_eq!(number(&server.status()["server"], "memory_bytes"), 64 * MIB);
    }
    client.fill(&keys("shop:", 0..2400), 10_000);
    assert_eq!(client.count(&keys("shop:", 0..2400)), 2400);
}

#[test]
fn a_watcher_ends_when_watching_is_no_longer_allowed() {
    let server = Server::start("");
    let mut watcher = server.client();
    assert_eq!(watcher.ask("watch mutations"), "OK");
    server.home.configure("allow_watch = false");
    server.run("reload");
    server.client().set("after", b"x");
    assert!(watcher.is_closed());
}
