//! What release 0.1 wrote, read and answered must hold for every later one. Add fixtures; never change these.

use std::fs;

use serde_json::{Value, json};

use crate::support::{Home, MIB, fixture, number, wait_until};

fn home() -> Home {
    Home::new(&fs::read_to_string(fixture("0.1/tenure.toml")).unwrap())
}

#[test]
fn a_released_state_folder_still_loads() {
    let home = home();
    fs::create_dir(home.path("state")).unwrap();
    for file in fs::read_dir(fixture("0.1/state")).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), home.path("state").join(file.file_name())).unwrap();
    }
    let server = home.start();
    let status = server.status();
    let names: Vec<_> = status["tenants"].as_array().unwrap().iter().map(|tenant| &tenant["name"]).collect();
    assert_eq!(names, ["blog", "default", "mail", "search", "shop"]);
    assert_eq!(status["arbiter"], "shadow-queue");
    assert_eq!(number(&server.tenant("shop"), "max_bytes"), 6 * MIB);
    assert_eq!(server.tenant("blog")["policy"], "short-reply");
    server.run("policy rollback --tenant blog");
    assert_eq!(server.tenant("blog")["policy"], "lru");

    let mut client = server.client();
    assert_eq!(client.get("plain").unwrap(), b"hello");
    assert_eq!(server.client_of("search").get("plain").unwrap(), b"private");
    assert_eq!(client.field("me shop:cart", "cost="), 2048);
    assert_eq!(client.ask("mg shop:cart f c t h s"), "HD f7 c12345 t-1 h1 s4");
    assert_eq!(client.ask("mg blog:post"), "HD X W");
    // The dump holds `shop:0`, but nobody knows what has happened to that key since.
    assert!(!home.path("state/dump-4").exists());
    assert_eq!(client.get("shop:0"), None);
}

/// Fields may be added, but none may go or change its type.
fn assert_same_shape(released: &Value, now: &Value, path: &str) {
    match (released, now) {
        (Value::Object(released), Value::Object(now)) => released.iter().for_each(|(name, value)| {
            let path = format!("{path}.{name}");
            assert_same_shape(value, now.get(name).unwrap_or_else(|| panic!("{path} has gone")), &path);
        }),
        (Value::Array(released), Value::Array(now)) => {
            released.iter().zip(now).for_each(|(released, now)| assert_same_shape(released, now, path));
        }
        (Value::Null, _) => {}
        _ => assert_eq!(std::mem::discriminant(released), std::mem::discriminant(now), "{path} is now {now}"),
    }
}

#[test]
fn the_status_keeps_its_released_shape() {
    let released = serde_json::from_slice(&fs::read(fixture("0.1/status.json")).unwrap()).unwrap();
    let server = home().start();
    let (mut client, mut status) = (server.client(), Value::Null);
    client.set("shop:report:a", b"x");
    server.api("POST", "/v1/tenants/shop/trial", json!({ "policy": "lfu" }));
    wait_until("the estimates are there", || {
        client.gets(&vec!["shop:report:a".into(); 500]);
        status = server.api("GET", "/v1/status", Value::Null);
        status["tenants"].as_array_mut().unwrap().retain(|tenant| tenant["name"] == "shop");
        let shop = &status["tenants"][0];
        [&status["server"]["estimated_miss_ratios"], &shop["locality"], &shop["hot_keys"][0]]
            .iter()
            .all(|v| !v.is_null())
    });
    assert_same_shape(&released, &status, "status");
}
