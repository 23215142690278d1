//! Items follow their keys when prefixes change, and no old value comes back.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use rand::RngExt;
use serde_json::Value;

use crate::support::*;

const FOUR_THREADS: &str = "memory = '32MiB'\nthreads = 4";

/// Each has keys of its own. A miss is allowed, but never a version other than the last, nor one after a delete.
fn self_checking_writers(server: &Server, prefix: &str, misses: &Arc<AtomicU64>) -> Vec<Traffic> {
    let start = |writer: u64| {
        let keys = keys(&format!("{prefix}w{writer}-"), 0..200);
        let mut last: Vec<Option<u64>> = vec![None; keys.len()];
        let mut random = seeded(writer);
        let misses = misses.clone();
        // Changes and reads come through different workers.
        let mut other = server.client();
        Traffic::start(server, move |client, step| {
            let index = random.random_range(0..keys.len());
            let key = &keys[index..=index];
            match random.random_range(0..4) {
                0 => {
                    client.ask(&format!("delete {}", key[0]));
                    last[index] = None;
                }
                1 => {
                    client.write(key, step, random.random_range(20..3000), 0, 0);
                    last[index] = Some(step);
                }
                _ => {}
            }
            let found = other.versions(key)[0];
            assert!(
                found.is_none() || found == last[index],
                "{key:?} has {found:?} after {:?}",
                last[index]
            );
            misses.fetch_add(u64::from(found != last[index]), SeqCst);
        })
    };
    (0..3).map(start).collect()
}

#[test]
fn a_new_tenant_keeps_the_items_of_its_prefix_in_a_full_cache_beside_writers() {
    let server = Server::start(&format!("{FOUR_THREADS}\npolicy = 'lru'"));
    let mut client = server.client();
    client.fill(&keys("old:", 0..60_000), 600);
    let shop = keys("shop:", 0..50_000);
    for (round, some) in (0..).zip(shop.chunks(10)) {
        client.write(some, 1, 150, 7, 3600);
        client.fill(&keys("site:", round * 3..round * 3 + 3), 600);
    }
    assert!(
        number(&server.tenant("default"), "evictions") > 0,
        "the cache is not full"
    );
    assert_eq!(client.count(&shop), shop.len());
    let others = number(&server.tenant("default"), "items") - shop.len() as u64;

    let writers = self_checking_writers(&server, "shop:", &Arc::default());
    wait_until("the writers are under way", || {
        writers.iter().all(|writer| writer.steps() > 300)
    });
    server.run("tenant add shop --prefix shop:");
    for writer in writers {
        writer.finish();
    }
    let kept = client.count(&shop);
    eprintln!("{kept} of {} items were kept", shop.len());
    assert!(kept * 100 >= shop.len() * 99);
    assert!(number(&server.tenant("shop"), "items") >= kept as u64);
    let recent_kept = client.count(&keys("site:", 0..15_000));
    assert!(recent_kept >= 14_850, "{recent_kept} of 15,000");
    // Of the older items, the writers and the new tenant's bookkeeping take about 4%. Without the
    // move's own freeing of segments, its copies would take nearly half.
    let others_kept = number(&server.tenant("default"), "items");
    assert!(
        others_kept * 100 >= others * 90,
        "{others_kept} of {others}"
    );
    assert!((3000..=3600).contains(&client.field("mg shop:49999 t", "t")));
    assert_eq!(client.field("mg shop:49999 f", "f"), 7);
}

#[test]
fn racing_writers_lose_nothing_and_see_no_old_value_while_their_keys_go_to_and_fro() {
    let server = Server::start(FOUR_THREADS);
    let mut client = server.client();
    let ballast = keys("shop:w", 0..10_000);
    client.fill(&ballast, 100);
    client.set("shop:w-count", b"0");
    let misses = Arc::default();
    let mut traffic = self_checking_writers(&server, "shop:", &misses);
    let counter = Traffic::start(&server, |client, step| {
        assert_eq!(client.ask("incr shop:w-count 1"), (step + 1).to_string());
    });
    traffic.push(counter);
    for _ in 0..8 {
        server.run("tenant add shop --prefix shop:");
        server.run("tenant add part --prefix shop:w1");
        server.run("tenant set part --prefix shop:w2");
        server.run("tenant remove shop --keep-items");
        server.run("tenant set part --unset prefix");
        server.run("tenant remove part");
    }
    for traffic in traffic {
        assert!(traffic.finish() > 0);
    }
    assert_eq!(misses.load(SeqCst), 0);
    assert_eq!(client.count(&ballast), ballast.len());
}

#[test]
fn a_moved_item_keeps_its_long_value_and_no_old_cas_value_matches_it_or_a_later_write() {
    let server = Server::start(FOUR_THREADS);
    let mut client = server.client();
    let key = keys("shop:", 0..1);
    client.fill(&key, 300_000);
    let before = client.gets(&key).remove(0).unwrap();
    server.run("tenant add shop --prefix shop:");
    assert_eq!(client.gets(&key).remove(0).unwrap().value, before.value);
    for _ in 0..20 {
        assert_eq!(
            client.store(&format!("cas shop:0 0 0 1 {}", before.cas), &b"x"[..]),
            "EXISTS"
        );
        client.fill(&key, 100);
    }
}

#[test]
fn removing_a_tenant_drops_its_items_and_nothing_moves_into_or_out_of_a_private_one() {
    let home = Home::new(
        "tenants.shop.prefix = 'shop:'\ntenants.cart.prefix = 'cart:'\ntenants.vault.listen = '127.0.0.1:0'",
    );
    let server = home.start();
    let mut client = server.client();
    let (shop, cart, vault) = (
        keys("shop:", 0..100),
        keys("cart:", 0..100),
        keys("vault:", 0..100),
    );
    client.fill(&shop, 100);
    client.fill(&cart, 100);
    server.client_of("vault").fill(&vault, 100);

    server.run("tenant remove shop");
    assert_eq!(client.count(&shop), 0);
    server.run("tenant set cart --unset prefix --listen 127.0.0.1:0");
    assert_eq!(
        (client.count(&cart), server.client_of("cart").count(&cart)),
        (0, 0)
    );
    assert_mentions(
        &server.refused("tenant remove vault --keep-items"),
        &["private", "nothing was removed"],
    );
    server.run("tenant add twin --prefix vault:");
    assert_eq!(
        (
            client.count(&vault),
            server.client_of("vault").count(&vault)
        ),
        (0, 100)
    );
    server.run("tenant remove twin");
    server.run("tenant set vault --unset listen --prefix vault:");
    assert_eq!(client.count(&vault), 0);
}

#[test]
fn a_tenant_takes_the_most_recent_items_that_fit_its_max_and_the_others_never_come_back() {
    let server = Server::start(FOUR_THREADS);
    let mut client = server.client();
    let shop = keys("shop:", 0..8000);
    client.fill(&shop, 1000);
    server.run("tenant add shop --prefix shop: --max 2MiB");
    assert!((MIB..=2 * MIB).contains(&number(&server.tenant("shop"), "bytes")));
    assert_eq!(number(&server.tenant("default"), "items"), 0);
    assert_eq!(client.count(&shop[..4000]), 0);
    assert_eq!(client.count(&shop[7500..]), 500);
}

#[test]
fn a_flush_takes_the_items_that_move_whether_it_comes_during_the_move_or_was_delayed() {
    let server = Server::start(FOUR_THREADS);
    let mut client = server.client();
    let shop = keys("shop:", 0..60_000);
    client.fill(&shop, 100);
    let mut adding = server
        .command("tenant add shop --prefix shop:")
        .spawn()
        .unwrap();
    wait_until("the move has begun", || {
        server
            .http("GET", "/v1/tenants/shop", Value::Null)
            .unwrap()
            .0
            == 200
    });
    assert_eq!(client.ask("flush_all"), "OK");
    assert!(adding.wait().unwrap().success());
    assert_eq!(client.count(&shop), 0);

    let cart = keys("cart:", 0..100);
    client.fill(&cart, 100);
    assert_eq!(client.ask("flush_all 3"), "OK");
    server.run("tenant add cart --prefix cart:");
    server.run("tenant add empty --prefix empty:");
    let later = keys("empty:", 0..1);
    client.fill(&later, 100);
    let was_in_time = client.count(&cart) > 0;
    wait_until("the delayed flush has come", || client.count(&cart) == 0);
    assert!(!was_in_time || client.count(&later) == 0);
}

#[test]
fn a_restart_with_other_prefixes_keeps_the_items() {
    let home = Home::new("state_dir = 'state'\ntenants.shop.prefix = 'shop:'");
    let mut server = home.start();
    let all = [keys("shop:", 0..500), keys("cart:", 0..500)].concat();
    server.client().write(&all, 3, 100, 0, 3600);
    server.stop();
    home.configure(
        "state_dir = 'state'\ntenants.shop.prefix = 'shop:1'\ntenants.cart.prefix = 'cart:'",
    );
    let server = home.start();
    assert!(
        server
            .client()
            .versions(&all)
            .iter()
            .all(|&version| version == Some(3))
    );
    let items = ["default", "shop", "cart"].map(|name| number(&server.tenant(name), "items"));
    assert_eq!(items, [389, 111, 500]);
}
