//! Compression as clients and operators see it.

use std::ops::Range;

use rand::RngExt;
use serde_json::Value;

use crate::support::{Client, Home, Server, assert_mentions, keys, number, seeded, wait_until};

const ON: &str = "memory = '16MiB'\npolicy = 'lru'\ncompress = true\nstate_dir = 'state'\n";
const PAGE_BYTES: usize = 2000;

/// Words of 20 random bytes, from 200. So a short page shrinks only with a dictionary.
fn page(number: u64, bytes: usize) -> Vec<u8> {
    let mut choice = seeded(number);
    let mut word = || {
        let word: u64 = choice.random_range(0..200);
        seeded(word).random::<[u8; 20]>()
    };
    std::iter::repeat_with(&mut word)
        .flatten()
        .take(bytes)
        .collect()
}

/// One at a time, which leaves the cleaner its turns.
fn write_pages(client: &mut Client, prefix: &str, numbers: Range<u64>) {
    for number in numbers {
        client.set(&format!("{prefix}{number}"), &page(number, PAGE_BYTES));
    }
}

/// The CAS value of each page that is there, having checked its bytes.
fn pages_found(client: &mut Client, prefix: &str, count: u64) -> Vec<(u64, u64)> {
    let items = (0..).zip(client.gets(&keys(prefix, 0..count)));
    let found = items.filter_map(|(number, item)| Some((number, item?)));
    found
        .map(|(number, item)| {
            assert!(
                item.value == page(number, PAGE_BYTES),
                "page {number} is wrong"
            );
            (number, item.cas)
        })
        .collect()
}

fn compression(server: &Server, tenant: &str) -> Value {
    server.tenant(tenant)["compression"].clone()
}

/// Writes until the default tenant holds twice what would fit plain. Returns the number of pages.
fn fill_twice_over(server: &Server) -> u64 {
    let (mut client, mut written) = (server.client(), 0);
    wait_until("the cache holds 32 MiB of pages", || {
        write_pages(&mut client, "page:", written..written + 500);
        written += 500;
        client.stat("curr_items") * PAGE_BYTES as u64 > 32 << 20
    });
    written
}

#[test]
fn it_says_what_it_would_buy_and_then_buys_it() {
    let server = Server::start("memory = '16MiB'\npolicy = 'lru'");
    let mut written = 0;
    wait_until("there is an estimate", || {
        write_pages(&mut server.client(), "page:", written..written + 10_000);
        written += 10_000;
        compression(&server, "default")["estimated_gain"].as_f64() > Some(2.0)
    });
    assert_eq!(number(&compression(&server, "default"), "items"), 0);
    let command = "tenant set default --compress";
    assert_mentions(&server.run("status"), &["× as many items", command]);
    assert_mentions(&server.run("keys"), &["shrinks", command]);

    server.run(command);
    let written = written.max(fill_twice_over(&server));
    assert!(pages_found(&mut server.client(), "page:", written).len() > 16_000);
    assert_mentions(&server.run("status"), &["× less room", "of processor time"]);

    server.run("tenant set default --compress=false");
    assert!(pages_found(&mut server.client(), "page:", written).len() > 16_000);
}

#[test]
fn a_restart_and_a_move_keep_every_item_and_a_flush_drops_the_dictionaries() {
    let home = Home::new(ON);
    let mut server = home.start();
    let written = fill_twice_over(&server);
    // The cleaner may evict a little more after the last write. So this makes room first.
    for number in (0..written).step_by(4) {
        server.client().ask(&format!("delete page:{number}"));
    }
    let before = pages_found(&mut server.client(), "page:", written);
    assert!(before.len() > 11_000);
    server.stop();

    let server = home.start();
    assert_eq!(pages_found(&mut server.client(), "page:", written), before);

    server.run("tenant add pages --prefix page: --compress=false");
    assert_eq!(
        pages_found(&mut server.client(), "page:", written).len(),
        before.len()
    );
    let dictionaries = |tenant| number(&compression(&server, tenant), "dictionaries");
    assert!(dictionaries("pages") > 0);

    assert_eq!(server.client().ask("flush_all"), "OK");
    wait_until("no dictionary is left", || {
        dictionaries("pages") + dictionaries("default") == 0
    });
}

#[test]
fn a_long_value_reaches_a_slow_reader_whole_though_it_is_replaced_meanwhile() {
    let server = Server::start(&format!(
        "{ON}max_value = '4MiB'\ntenants.long = {{ prefix = 'long', reserved = '6MiB' }}"
    ));
    let long = page(7, 3_000_000);
    let mut client = server.client();
    client.set("long", &long);
    let cas = client.field("mg long c", "c");
    fill_twice_over(&server);
    wait_until("it is compressed", || {
        number(&compression(&server, "long"), "items") == 1
    });
    assert_eq!(client.ask("mg long s c"), format!("HD s3000000 c{cas}"));

    let mut slow = server.client();
    assert_eq!(slow.ask("get long long long"), "VALUE long 0 3000000");
    assert!(slow.bytes(long.len()) == long);
    assert_eq!([slow.line(), slow.line()], ["", "VALUE long 0 3000000"]);
    assert_eq!(client.store("append long 0 0 3", &b"end"[..]), "STORED");
    assert!(slow.bytes(long.len()) == long);
    assert!(client.get("long") == Some([&long[..], b"end"].concat()));
}

#[test]
fn a_value_of_several_blocks_arrives_whole_though_the_same_packet_deletes_it() {
    let server = Server::start(&format!(
        "{ON}tenants.long = {{ prefix = 'long', reserved = '2MiB' }}"
    ));
    let (mut client, long) = (server.client(), page(7, 100_000));
    client.set("long", &long);
    fill_twice_over(&server);
    wait_until("it is compressed", || {
        number(&compression(&server, "long"), "items") == 1
    });
    assert_eq!(client.ask("get long\r\ndelete long"), "VALUE long 0 100000");
    assert!(client.bytes(long.len()) == long);
    assert_eq!(
        [client.line(), client.line(), client.line()],
        ["", "END", "DELETED"]
    );
}

#[test]
fn a_recording_has_the_compressed_sizes_and_simulate_goes_by_them() {
    let server = Server::start(ON);
    let written = fill_twice_over(&server);
    let mut client = server.client();
    // Only reads, since a write is recorded at its plain size while the cleaner is behind.
    let held: Vec<_> = pages_found(&mut client, "page:", written)
        .iter()
        .map(|(number, _)| format!("page:{number}"))
        .collect();
    let mut recorder = server
        .command("record --tenant default --duration 100s --max-size 4MiB -o pages.csv")
        .spawn()
        .unwrap();
    wait_until("the recording is full", || {
        client.gets(&held);
        recorder.try_wait().unwrap().is_some()
    });
    let text = std::fs::read_to_string(server.home.path("pages.csv")).unwrap();
    assert!(text.starts_with("time,key,op,size,ttl,cost,flags,family,compressed\n"));
    std::fs::write(
        server.home.path("plain.csv"),
        text.replacen("compressed", "unused", 1),
    )
    .unwrap();
    let miss_ratio = |file: &str| {
        let report: Value = serde_json::from_str(&server.run(&format!(
            "simulate {file} --memory 20MiB --policy lru --json"
        )))
        .unwrap();
        report["runs"][0]["miss_ratio"].as_f64().unwrap()
    };
    assert!(miss_ratio("pages.csv") < miss_ratio("plain.csv") / 2.0);
}

#[test]
fn items_that_become_plain_in_a_move_take_no_more_than_the_memory() {
    let server = Server::start(&format!("{ON}evictions = false"));
    let (mut client, mut written) = (server.client(), 0);
    // A write is refused while the cleaner is behind.
    wait_until("the cache holds 32 MiB of pages", || {
        for number in written..written + 500 {
            client.store(
                &format!("set page:{number} 0 0 {PAGE_BYTES}"),
                &page(number, PAGE_BYTES)[..],
            );
        }
        written += 500;
        client.stat("curr_items") * PAGE_BYTES as u64 > 32 << 20
    });
    server.run("tenant add pages --prefix page: --compress-except page:*");
    assert_eq!(number(&compression(&server, "pages"), "items"), 0);
    let found = pages_found(&mut server.client(), "page:", written).len();
    assert!((7500..(16 << 20) / PAGE_BYTES).contains(&found), "{found}");
}

#[test]
fn the_command_for_a_split_leaves_the_same_keys_out() {
    let server = Server::start("tenants.default.compress_except = ['page:1*']");
    wait_until("the family is found", || {
        write_pages(&mut server.client(), "page:", 0..2000);
        server
            .run("keys")
            .contains("--prefix 'page:' --compress-except 'page:1*'")
    });
}
