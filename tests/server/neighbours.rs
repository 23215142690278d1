//! One tenant's trouble does not become another's.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::{PATIENCE, Server, Traffic, keys, value, wait_until};

#[test]
fn a_large_write_gets_its_turn_among_small_ones() {
    for limit in ["max = '4MiB'", ""] {
        let server = Server::start(&format!(
            "memory = '16MiB'\nthreads = 2\n[tenants.shop]\nprefix = 'shop:'\n{limit}"
        ));
        let small = |number| {
            format!(
                "set shop:{number} 0 0 100 noreply\r\n{}\r\n",
                "x".repeat(100)
            )
        };
        let writes: String = (0..200_000).map(small).collect();
        let flood = Traffic::start(&server, move |client, _| client.send(writes.as_bytes()));
        wait_until("the tenant is full", || flood.steps() > 0);
        let mut client = server.client();
        for key in keys("shop:large", 0..5) {
            client.set(&key, &value(&key, 0, 1_000_000));
        }
        flood.finish();
    }
}

#[test]
fn a_full_tenant_does_not_make_anothers_writes_fail() {
    let server =
        Server::start("evictions = false\ntenants.full = { prefix = 'full:', max = '64KiB' }");
    let full = Traffic::start(&server, |client, step| {
        _ = client.store(&format!("set full:{step} 0 0 1000"), &[0; 1000][..])
    });
    let mut client = server.client();
    // Garbage between items that stay, so that large writes have to wait for the cleaner.
    for round in 0..300 {
        for key in keys(&format!("kept{}.", round % 150), 0..20) {
            client.set(&key, &[0; 6000]);
            client.set("junk", &[0; 12_000]);
        }
        client.set("large", &vec![0; 1_000_000]);
    }
    assert!(full.finish() > 100);
}

#[test]
fn connections_that_have_not_logged_in_give_way_to_those_that_can() {
    let server = Server::start(
        "max_connections = 20\ntenants.shop = { listen = '127.0.0.1:0', password = 'secret' }",
    );
    let mut owner = server.client_of("shop");
    owner.set("login", b"shop secret");
    let mut strangers = Vec::new();
    for _ in 0..40 {
        strangers.push(server.client_of("shop"));
        assert_eq!(
            strangers.last_mut().unwrap().ask("get key"),
            "CLIENT_ERROR unauthenticated"
        );
    }
    let mut neighbours: Vec<_> = (0..19).map(|_| server.client()).collect();
    assert!(
        neighbours
            .iter_mut()
            .all(|neighbour| !neighbour.is_closed())
    );
    assert!(!owner.is_closed());
    assert_eq!(server.client().line(), "ERROR Too many open connections");
}

#[test]
fn a_tenants_token_cannot_lock_the_operator_out() {
    const OPERATOR: &str = "the-operators-own-long-token";
    let server = Server::start("");
    server.home.configure(&format!(
        "admin.token = '{OPERATOR}'\ntenants.shop = {{ prefix = 'shop:', token = 'shop' }}"
    ));
    server.run("reload");
    let record = |token| {
        let mut stream = server.raw_request(
            "POST /v1/tenants/shop/record",
            token,
            r#"{"duration_seconds":600}"#,
        );
        let mut status = [0; 12];
        stream.read_exact(&mut status).unwrap();
        (status.ends_with(b"200"), stream)
    };
    let recordings: Vec<_> = (0..5).map(|_| record("shop")).collect();
    assert_eq!(
        recordings
            .iter()
            .filter(|(is_running, _)| *is_running)
            .count(),
        2
    );
    assert!(record(OPERATOR).0);

    // Wrong tokens are answered twice a second, so these would hold the seats for minutes.
    let guesses: Vec<_> = (0..300)
        .map(|_| server.raw_request("GET /v1/status", "wrong", ""))
        .collect();
    let mut unfinished = TcpStream::connect(&server.admin).unwrap();
    unfinished.write_all(b"GET /").unwrap();
    assert_eq!(server.status_with_token("GET /v1/status", OPERATOR), 200);
    drop(guesses);
}

#[test]
fn the_operator_has_places_of_its_own_for_trials() {
    let tenants: String = (0..6)
        .map(|n| format!("tenants.t{n} = {{ prefix = 't{n}:', token = 'token{n}' }}\n"))
        .collect();
    let server = Server::start("");
    server
        .home
        .configure(&format!("admin.token = 'operator'\n{tenants}"));
    server.run("reload");
    let trial = |n, token: &str| {
        server
            .call_with_token(
                &format!("POST /v1/tenants/t{n}/trial"),
                token,
                r#"{"policy":"lfu"}"#,
            )
            .0
    };
    let statuses: Vec<_> = (0..5).map(|n| trial(n, &format!("token{n}"))).collect();
    assert_eq!(statuses, [200, 200, 200, 200, 429]);
    assert_eq!(trial(5, "operator"), 200);
}

#[test]
fn a_connection_that_never_runs_out_of_requests_shares_its_worker() {
    let server = Server::start("threads = 1");
    let requests = "mg absent q\r\n".repeat(100_000);
    let flood = Traffic::start(&server, move |client, _| client.send(requests.as_bytes()));
    wait_until("the flood has begun", || flood.steps() > 0);
    let mut client = server.client();
    for key in keys("key", 0..100) {
        client.set(&key, b"value");
    }
    flood.finish();
}

#[test]
fn a_connection_that_never_logs_in_is_closed() {
    let server = Server::start("require_login = true\ntenants.shop.password = 'secret'");
    let mut owner = server.client();
    owner.set("login", b"shop secret");
    let mut silent = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    silent.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
    assert!(!owner.is_closed());
}
