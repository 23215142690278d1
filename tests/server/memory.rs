//! `memory` bounds all that grows with the data, and is touched only as it is used.

use crate::support::{MIB, Server, keys, number, tenure};

const KEY_BYTES: u64 = 23;

fn overfill(value_bytes: u64, depth: &str) {
    let server = Server::start("memory = \"256MiB\"\nthreads = 2");
    let (address, size) = (
        format!("127.0.0.1:{}", server.port),
        value_bytes.to_string(),
    );
    let mut seed = 0;
    while number(&server.tenant("default"), "sets") * (KEY_BYTES + value_bytes) < 10 * 256 * MIB {
        seed += 1;
        let (seed, key_size) = (seed.to_string(), KEY_BYTES.to_string());
        let load = [
            "bench", "-s", &address, "-c", "2", "--depth", depth, "-d", "2s", "--seed", &seed,
        ];
        let shape = [
            "--reads",
            "0",
            "--zipf",
            "0",
            "--keys",
            "1000000000",
            "--key-size",
            &key_size,
        ];
        tenure(&[&load[..], &shape, &["--value-size", &size]].concat()).unwrap();
    }
    let (resident, items) = (
        server.mebibytes("RssAnon"),
        number(&server.tenant("default"), "items"),
    );
    eprintln!("256 MiB, {value_bytes}-byte values: {items} items, RssAnon {resident:.1} MiB");
    assert!(resident <= 282.0);
    assert!(
        items * (KEY_BYTES + value_bytes) > 128 * MIB,
        "most of the memory should hold keys and values"
    );
}

#[test]
fn small_values_do_not_outgrow_the_limit() {
    overfill(25, "512");
}

#[test]
fn large_values_do_not_outgrow_the_limit() {
    overfill(1024, "64");
}

#[test]
fn a_large_server_touches_only_what_it_uses() {
    let server = Server::start("memory = \"16GiB\"\nthreads = 2");
    server.client().fill(&keys("key", 0..1000), 1000);
    let resident = server.mebibytes("RssAnon");
    eprintln!("16 GiB holding 1 MB: RssAnon {resident:.1} MiB");
    assert!(resident < 48.0);
}
