//! Where the file and the API's changes do not go together, the changes give way, and fail closed.

use std::fs;
use std::net::TcpListener;

use serde_json::{Value, json};

use crate::support::{Server, assert_mentions, fixture, outcome};

fn start(file: &str) -> Server {
    Server::start(&format!("state_dir = 'state'\n{file}"))
}

/// Returns the warnings of `config check`.
fn reload(server: &Server, file: &str) -> String {
    server
        .home
        .configure(&format!("state_dir = 'state'\n{file}"));
    let checked = server.command("config check tenure.toml").output().unwrap();
    assert!(checked.status.success(), "{checked:?}");
    server.run("reload");
    String::from_utf8(checked.stderr).unwrap()
}

fn restart(mut server: Server) -> Server {
    server.stop();
    server.home.start()
}

/// Where logins are optional, one that is not taken for a login is a write.
fn logs_in(server: &Server, credentials: &str) -> bool {
    let mut client = server.client();
    let reply = client.store(
        &format!("set login 0 0 {}", credentials.len()),
        credentials.as_bytes(),
    );
    reply == "STORED" && client.get("login").is_none()
}

fn free_address(host: &str) -> String {
    TcpListener::bind((host, 0))
        .unwrap()
        .local_addr()
        .unwrap()
        .to_string()
}

#[test]
fn a_secret_that_is_named_again_is_read_again_and_only_for_that_tenant() {
    let server = start("");
    let name = |method: &str, tenant: &str, password: &str| {
        fs::write(server.home.path("secret"), password).unwrap();
        server.api(
            method,
            &format!("/v1/tenants/{tenant}"),
            json!({ "password_file": "secret" }),
        );
    };
    name("POST", "shop", "first");
    name("PATCH", "shop", "second");
    name("POST", "bank", "third");
    let logins = ["shop first", "shop second", "bank second", "bank third"];
    assert_eq!(
        logins.map(|login| logs_in(&server, login)),
        [false, true, false, true]
    );
}

#[test]
fn a_tenant_that_the_file_has_named_goes_with_its_entry() {
    let server = start("");
    server.run("tenant add bank --listen 127.0.0.1:0");
    reload(&server, "tenants.bank.password = 'secret'");
    assert_mentions(&reload(&server, ""), &["tenants.bank"]);
    assert_mentions(
        &restart(server).refused("status --tenant bank"),
        &["no tenant"],
    );
}

#[test]
fn the_apis_listener_goes_when_the_file_drops_its_password() {
    let server = start("tenants.bank.password = 'secret'");
    server.run("tenant set bank --listen 127.0.0.1:0");
    assert_mentions(
        &reload(&server, "[tenants.bank]"),
        &["lapses", "open to all"],
    );
    assert_eq!(restart(server).tenant("bank")["listen"], json!([]));
}

#[test]
fn the_files_new_listener_has_the_files_password_though_the_api_had_unset_it() {
    for change in [
        json!({ "password": null }),
        json!({ "password": null, "prefix": "b:" }),
    ] {
        let server = start("tenants.bank.password = 'secret'");
        server.api("PATCH", "/v1/tenants/bank", change);
        reload(
            &server,
            "tenants.bank = { password = 'secret', listen = '127.0.0.1:0' }",
        );
        assert_mentions(&server.client_of("bank").ask("get k"), &["unauthenticated"]);
    }
}

#[test]
fn a_tenant_whose_port_the_file_takes_does_not_move_to_the_shared_listener() {
    let (server, address) = (start(""), free_address("127.0.0.5"));
    server.api(
        "POST",
        "/v1/tenants/bank",
        json!({ "listen": address, "password": "secret" }),
    );
    let warnings = reload(&server, &format!("tenants.shop.listen = '{address}'"));
    assert_mentions(
        &warnings,
        &["without a tenant's listener", "tenants.bank.listen"],
    );
    let server = restart(server);
    assert_eq!(server.tenant("shop")["listen"], json!([address]));
    assert!(!logs_in(&server, "bank secret"));
    server.run("tenant remove shop");
    assert_eq!(server.tenant("bank")["listen"], json!([address]));
}

#[test]
fn what_the_file_has_no_room_for_lapses_for_good_and_the_rest_stays() {
    let server = start("memory = '64MiB'");
    server.run("tenant add large --prefix l: --reserved 40MiB --weight 2");
    server.run("tenant add small --prefix s: --reserved 8MiB");
    let warnings = reload(&server, "memory = '32MiB'\ntenants.shop.prefix = 's:'");
    assert_mentions(
        &warnings,
        &["tenants.large.reserved", "tenants.small.prefix"],
    );
    assert_eq!(reload(&server, "memory = '64MiB'"), "");
    let server = restart(server);
    let [large, small] = ["large", "small"].map(|name| server.tenant(name));
    assert_eq!(
        [&large["reserved_bytes"], &large["weight"]],
        [&json!(0), &json!(2.0)]
    );
    assert_eq!(
        [&small["reserved_bytes"], &small["prefix"]],
        [&json!(8 << 20), &Value::Null]
    );
}

#[test]
fn a_revoked_secret_never_comes_back_to_make_the_file_valid() {
    let server = start("tenants.shop.password = 'old'");
    server.run("tenant remove shop");
    let warnings = reload(
        &server,
        "require_login = true\ntenants.shop.password = 'old'",
    );
    assert_mentions(&warnings, &["closed to all"]);
    assert!(!logs_in(&restart(server), "shop old"));
}

#[test]
fn a_policy_that_only_the_changes_name_may_be_gone() {
    let server = start("");
    fs::copy(fixture("misbehaving.wasm"), server.home.path("mine.wasm")).unwrap();
    reload(&server, "policy = 'mine.wasm'\n[tenants.shop]");
    server.api(
        "PATCH",
        "/v1/tenants/shop",
        json!({ "params": { "mode": "nan" } }),
    );
    fs::remove_file(server.home.path("mine.wasm")).unwrap();
    assert_mentions(
        &reload(&server, "[tenants.shop]"),
        &["without a tenant's policy", "mine.wasm"],
    );
    assert_eq!(server.tenant("shop")["policy"], "lru");
    assert_eq!(restart(server).tenant("shop")["policy"], "lru");
}

#[test]
fn config_check_takes_the_servers_flags() {
    let server = start("tenants.shop.reserved = '48MiB'");
    assert_mentions(
        &server.run("config check tenure.toml -- -m 96"),
        &["valid: 96 MiB"],
    );
    assert_mentions(
        &server.refused("config check tenure.toml -- -m 32"),
        &["more than the memory"],
    );
}

#[test]
fn a_reload_by_signal_gets_its_answer() {
    let server = start("");
    let pid = server
        .in_proc("")
        .file_name()
        .unwrap()
        .display()
        .to_string();
    let reload = || outcome(&mut server.command(&format!("reload --pid {pid}")));
    server
        .home
        .configure("state_dir = 'state'\nevictions = false");
    assert_mentions(&reload().unwrap_err(), &["needs a restart: evictions"]);
    server.home.configure("state_dir = 'state'\n[tenants.shop]");
    assert_eq!(reload().unwrap(), "reloaded\n");
    assert_eq!(server.tenant("shop")["name"], "shop");
}

#[test]
fn a_listener_can_widen_to_every_address_without_a_restart() {
    let port = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port();
    let file =
        |host: &str| format!("tenants.shop = {{ listen = '{host}:{port}', password = 'x' }}");
    let server = start(&file("127.0.0.1"));
    for host in ["0.0.0.0", "127.0.0.1"] {
        reload(&server, &file(host));
        server.client_of("shop").set("login", b"shop x");
    }
}
