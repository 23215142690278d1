//! Formulas, items that a policy releases, and the command that explains a rank.

use serde_json::{Value, json};

use crate::support::*;

fn load(server: &Server, tenant: &str, params: Value) {
    let body = json!({ "policy": "formula", "params": params });
    server.api("PUT", &format!("/v1/tenants/{tenant}/policy"), body);
}

#[test]
fn with_no_toolchain_a_formula_keeps_old_large_items() {
    let kept_by = |rank: &str| {
        let server = Server::start("memory = '16MiB'");
        let mut load = server.command("policy load formula --tenant default --param");
        assert!(
            load.arg(format!("rank={rank}"))
                .env("PATH", "")
                .output()
                .unwrap()
                .status
                .success()
        );
        let mut client = server.client();
        let old = keys("old:", 0..500);
        client.fill(&old, 8000);
        client.fill(&keys("new:", 0..100_000), 500);
        client.count(&old)
    };
    let (kept, under_lru) = (kept_by("age * size"), kept_by("-idle"));
    eprintln!("of 500 old large items, age * size kept {kept} and -idle {under_lru}");
    assert!(kept > 450 && under_lru < 50);
}

#[test]
fn a_mistake_is_refused_with_its_place_and_the_old_policy_stays() {
    let server = Server::start("");
    let refusal = server.refused("policy load formula --tenant default --param rank=cost*hit");
    assert_mentions(&refusal, &["character 6", "did you mean `hits`"]);
    assert_eq!(server.tenant("default")["policy"], "adaptive");
}

#[test]
fn a_refused_item_is_stored_and_soon_gone_and_is_no_eviction() {
    let config = "[tenants.shop]\nprefix = 'shop:'\npolicy = 'formula'\nparams.keep = 'not prefix(\"shop:scan\")'";
    let server = Server::start(config);
    let mut client = server.client();
    let (pages, scan) = (keys("shop:page", 0..2000), keys("shop:scan", 0..2000));
    for (page, scanned) in pages.chunks(100).zip(scan.chunks(100)) {
        client.fill(page, 1000);
        client.fill(scanned, 9000);
    }
    wait_until("all are released", || {
        number(&server.tenant("shop"), "released") == 2000
    });
    assert_eq!((client.count(&pages), client.count(&scan)), (2000, 0));
    assert_eq!(number(&server.tenant("shop"), "evictions"), 0);
    let metrics = server.api("GET", "/metrics", Value::Null);
    assert_mentions(
        metrics.as_str().unwrap(),
        &["tenure_tenant_released_total{tenant=\"shop\"} 2000"],
    );
}

#[test]
fn old_items_are_released_with_no_request_and_no_need_for_room() {
    let server = Server::start("");
    server.client().fill(&keys("page:", 0..300), 1000);
    load(&server, "default", json!({ "keep": "idle < 1" }));
    wait_until("all are released", || {
        number(&server.tenant("default"), "items") == 0
    });
}

#[test]
fn a_policy_that_refuses_everything_harms_no_neighbour() {
    let server = Server::start("memory = '16MiB'\npolicy = 'lru'\ntenants.picky.prefix = 'picky:'");
    load(&server, "picky", json!({ "keep": "0" }));
    let mut client = server.client();
    let neighbour = keys("page:", 0..9000);
    client.fill(&neighbour, 1000);
    for round in 0..1000 {
        client.fill(&keys("picky:", round * 100..round * 100 + 100), 1000);
    }
    assert_eq!(client.count(&neighbour), neighbour.len());
    wait_until("all are released", || {
        number(&server.tenant("picky"), "items") == 0
    });
    assert_eq!(server.tenant("picky")["policy_healthy"], true);
}

#[test]
fn explain_gives_the_inputs_the_rank_and_the_place_and_is_no_read() {
    let server = Server::start("");
    load(&server, "default", json!({ "rank": "flags * 10 + hits" }));
    let mut client = server.client();
    for flags in 1..=4 {
        client.write(
            &keys(&format!("level{flags}:"), 1000..3000),
            1,
            200,
            flags,
            600,
        );
    }
    client.count(&keys("level3:", 1000..1001));
    for _ in 0..2 {
        let found: Value =
            serde_json::from_str(&server.run("policy explain level3:1000 --tenant default --json"))
                .unwrap();
        assert_eq!(
            (
                &found["rank"],
                &found["inputs"]["hits"],
                &found["inputs"]["flags"]
            ),
            (&json!("31.0"), &json!(1), &json!(3))
        );
        assert!(
            (found["share_before"].as_f64().unwrap() - 0.75).abs() < 0.05,
            "{found}"
        );
    }
    assert_mentions(
        &server.run("policy explain level1:1000 --tenant default"),
        &["formula ranks it 10.0", "0.0% of"],
    );
    assert_mentions(
        &server.refused("policy explain absent --tenant default"),
        &["no item with this key"],
    );
}

/// The bytes of every file below a folder, by its path from there.
fn files_in(folder: &std::path::Path) -> std::collections::BTreeMap<std::path::PathBuf, Vec<u8>> {
    let mut files = std::collections::BTreeMap::new();
    for entry in std::fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = std::path::PathBuf::from(entry.file_name());
        if entry.path().is_dir() {
            let below = files_in(&entry.path()).into_iter();
            files.extend(below.map(|(path, bytes)| (name.join(path), bytes)));
        } else {
            files.insert(name, std::fs::read(entry.path()).unwrap());
        }
    }
    files
}

#[test]
fn a_new_crate_can_start_from_the_whole_source_of_any_built_in_policy() {
    let home = Home::new("");
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    for name in tenure_wasm::builtin::names() {
        let crate_folder = home.path(name);
        tenure(&[
            "policy",
            "new",
            crate_folder.to_str().unwrap(),
            "--from",
            name,
        ])
        .unwrap();
        assert!(
            files_in(&crate_folder.join("src"))
                == files_in(&root.join(format!("policies/{name}/src"))),
            "{name}"
        );
        assert!(files_in(&crate_folder.join("tenure-sdk/src")) == files_in(&root.join("sdk/src")));
    }
    let refusal = tenure(&[
        "policy",
        "new",
        home.path("other").to_str().unwrap(),
        "--from",
        "lur",
    ])
    .unwrap_err();
    assert_mentions(&refusal, &["lur", "lru, lfu"]);
    assert!(!home.path("other").exists());
}

#[test]
fn keys_are_copied_only_for_a_formula_that_tests_them() {
    let inputs = |param: &str| {
        let report = tenure(&["policy", "check", "formula", "--json", "--param", param]).unwrap();
        serde_json::from_str::<Value>(&report).unwrap()["inputs"].clone()
    };
    assert_eq!(inputs("rank=hits"), json!([]));
    assert_eq!(inputs("rank=prefix('a')"), json!(["keys"]));
    assert_eq!(inputs("keep=prefix('a')"), json!(["keys"]));
}
