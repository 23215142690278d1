//! Whatever the server has accepted, it can start with, and a start that is refused changes nothing.

use std::fs;
use std::net::TcpListener;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use crate::support::{Server, fixture, keys, tenure};

fn config(shop: &str) -> String {
    format!("state_dir = 'state'\nrequire_login = false\n[tenants.shop]\n{shop}")
}

fn restart(mut server: Server) -> Server {
    server.stop();
    server.home.start()
}

fn accepts(server: &Server, credentials: &str) -> bool {
    server.client().store(
        &format!("set login 0 0 {}", credentials.len()),
        credentials.as_bytes(),
    ) == "STORED"
}

#[test]
fn a_refused_start_leaves_the_state_folder_and_the_pid_file_alone() {
    let mut server = Server::start(&config("password = 'old'"));
    server.api("PATCH", "/v1/tenants/shop", json!({ "password": "new" }));
    server.client().fill(&keys("key", 0..10), 100);
    server.stop();
    let home = server.home.clone();
    fs::write(home.path("pid"), "1234\n").unwrap();
    let files = || {
        ["state/changes", "state/snapshot", "pid"].map(|name| fs::read(home.path(name)).unwrap())
    };
    let before = files();

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    home.configure(&config("password = 'other'"));
    let [file, pid] = ["tenure.toml", "pid"].map(|name| home.path(name).display().to_string());
    let refusal = tenure(&[
        "serve", "--config", &file, "-p", "0", "--admin", &address, "-P", &pid,
    ])
    .unwrap_err();
    assert!(refusal.contains("cannot listen"), "{refusal}");
    assert!(files() == before);

    home.configure(&config("password = 'old'"));
    let server = home.start();
    assert!(accepts(&server, "shop new") && !accepts(&server, "shop old"));
    assert_eq!(server.client().count(&keys("key", 0..10)), 10);
}

#[test]
fn a_start_without_the_file_brings_back_no_revoked_password() {
    let mut server = Server::start(&config(
        "password = 'old'\n[tenants.gone]\npassword = 'old'",
    ));
    server.api("PATCH", "/v1/tenants/shop", json!({ "password": "new" }));
    server.run("tenant remove gone");
    server.stop();

    let server = server.home.start_without_file();
    server.run("tenant add gone --prefix gone:");
    server.run("reload");
    server.run("tenant remove gone");
    let server = restart(server);
    assert!(accepts(&server, "shop new") && !accepts(&server, "shop old"));
    assert!(server.refused("status --tenant gone").contains("no tenant"));
}

#[test]
fn the_file_overrules_a_setting_in_any_of_its_forms() {
    let server = Server::start(&config("password = 'first'"));
    fs::write(server.home.path("secret"), "third").unwrap();
    server.api("PATCH", "/v1/tenants/shop", json!({ "password": "second" }));
    server
        .home
        .configure(&config("password = 'first'\nweight = 2"));
    server.run("reload");
    assert!(accepts(&server, "shop second"));
    server.home.configure(&config("password_file = 'secret'"));
    let server = restart(server);
    assert!(accepts(&server, "shop third") && !accepts(&server, "shop second"));
}

#[test]
fn a_change_that_the_file_comes_to_contradict_lapses() {
    let cases = [
        (
            "policy = 'slru'",
            json!({ "params": { "protected_percent": 50 } }),
            "policy = 'lfu'",
            "policy",
            json!("lfu"),
        ),
        (
            "",
            json!({ "password": "secret" }),
            "prefix = 'shop:'",
            "prefix",
            json!("shop:"),
        ),
        (
            "",
            json!({ "prefix": "shop:" }),
            "password = 'secret'",
            "prefix",
            json!(null),
        ),
        (
            "",
            json!({ "max": "1MiB" }),
            "reserved = '2MiB'",
            "max_bytes",
            json!(null),
        ),
    ];
    for (first, change, second, field, expected) in cases {
        let server = Server::start(&config(first));
        server.api("PATCH", "/v1/tenants/shop", change);
        server.home.configure(&config(second));
        assert_eq!(restart(server).tenant("shop")[field], expected, "{second}");
    }
}

#[test]
fn a_file_that_is_sound_only_with_the_apis_changes_still_starts() {
    let server = Server::start(&config(""));
    server.api("PATCH", "/v1/tenants/shop", json!({ "password": "secret" }));
    server.home.configure(&config("").replace("false", "true"));
    server.run("reload");
    assert!(accepts(&restart(server), "shop secret"));
}

#[test]
fn a_lost_secret_or_a_taken_port_costs_only_its_tenant() {
    let server = Server::start(&config("password = 'old'"));
    fs::write(server.home.path("secret"), "new").unwrap();
    server.api(
        "PATCH",
        "/v1/tenants/shop",
        json!({ "password_file": "secret" }),
    );
    let address = TcpListener::bind("127.0.0.3:0")
        .unwrap()
        .local_addr()
        .unwrap();
    server.api(
        "POST",
        "/v1/tenants/search",
        json!({ "listen": address.to_string() }),
    );
    let home = server.home.clone();
    server.kill();
    fs::remove_file(home.path("secret")).unwrap();
    let _taken = TcpListener::bind(address).unwrap();

    let server = home.start();
    assert_eq!(server.events("cannot read a secret")[0]["tenant"], "shop");
    assert_eq!(
        server.events("going on without a tenant's listener")[0]["tenant"],
        "search"
    );
    assert!(!accepts(&server, "shop old") && !accepts(&server, "shop new"));
    server.run("tenant add other --prefix other:");
    server.run("reload");
    assert!(!accepts(&server, "shop old"));
    server.api("PATCH", "/v1/tenants/shop", json!({ "password": "newest" }));
    assert!(accepts(&server, "shop newest"));
}

#[test]
fn a_policy_that_no_longer_loads_costs_only_its_tenant() {
    let server = Server::start(&config("prefix = 'shop:'"));
    fs::copy(fixture("misbehaving.wasm"), server.home.path("mine.wasm")).unwrap();
    server
        .home
        .configure(&config("prefix = 'shop:'\npolicy = 'mine.wasm'"));
    server.run("reload");
    server.api(
        "PATCH",
        "/v1/tenants/shop",
        json!({ "params": { "mode": "nan" } }),
    );
    fs::copy(fixture("short-reply.wasm"), server.home.path("mine.wasm")).unwrap();
    let server = restart(server);
    assert_eq!(
        server.events("going on without a tenant's policy")[0]["tenant"],
        "shop"
    );
    assert_eq!(server.tenant("shop")["policy"], "lru");
    server.run("tenant add other --prefix other:");
}

#[test]
fn an_uploaded_policys_code_is_charged_to_its_tenant() {
    let server = Server::start(&config("prefix = 'shop:'"));
    let before = server.tenant("shop")["bytes"].as_u64().unwrap();
    let code = fs::read(fixture("misbehaving.wasm")).unwrap();
    server.api(
        "PUT",
        "/v1/tenants/shop/policy",
        json!({ "policy": { "wasm": BASE64_STANDARD.encode(&code) } }),
    );
    assert!(server.tenant("shop")["bytes"].as_u64().unwrap() > before + 2 * code.len() as u64);
}

#[test]
fn any_name_of_a_parameter_reads_back() {
    use tenure::config::Sources;
    use tenure::state::{Changes, Edit};

    let params = toml::Table::from_iter([("$__toml_private_datetime".to_string(), "x".into())]);
    let mut changes = Changes::default();
    changes.edit_tenant(
        &toml::Table::new(),
        "shop",
        Edit::from([("params".into(), Some(params.clone().into()))]),
    );
    changes.push_earlier_policy("shop", "lru".into(), params);
    let folder = tempfile::tempdir().unwrap();
    changes
        .stage(folder.path(), &Sources::default())
        .unwrap()
        .commit()
        .unwrap();
    assert!(Changes::load(folder.path(), &mut Sources::default()).unwrap() == changes);
}

#[test]
fn defaults_that_were_worked_out_at_the_start_do_not_block_a_change() {
    let server = Server::start("memory = '2MiB'");
    // With more memory, the default `max_value` would be another.
    server.home.configure("memory = '8MiB'");
    server.run("reload");
    server.home.configure("memory = '8MiB'\nmax_value = '1MiB'");
    assert!(
        server
            .refused("reload")
            .contains("needs a restart: max_value")
    );
}
