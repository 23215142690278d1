//! Thousands of tenants and a falling `memory` cost no write, and stay within the bound of
//! docs/operations.md.

use std::ops::Range;

use crate::support::{Client, MIB, Server, keys, number, wait_until};

// What the bound allows besides `memory`.
const BUFFER_MEBIBYTES: f64 = 32.0;
const PROGRAM_MEBIBYTES: f64 = 24.0;

fn start(mebibytes: u64, tenants: u64, policy: &str) -> Server {
    let tenants: String = (0..tenants)
        .map(|n| format!("tenants.t{n}.prefix = 't{n}:'\n"))
        .collect();
    Server::start(&format!(
        "memory = '{mebibytes}MiB'\nthreads = 4\npolicy = '{policy}'\n{tenants}"
    ))
}

/// Fails if any write is refused.
fn write_in_turn(server: &Server, tenants: u64, numbers: Range<u64>) {
    let keys: Vec<_> = numbers.map(|n| format!("t{}:{n}", n % tenants)).collect();
    server.client().fill(&keys, 1000);
}

#[test]
fn the_first_evictions_of_two_thousand_tenants_do_not_start_all_their_policies() {
    for policy in ["adaptive", "s3fifo"] {
        let server = start(128, 2000, policy);
        write_in_turn(&server, 2000, 0..200_000);
        let peak = server.mebibytes("VmHWM");
        eprintln!("2,000 tenants in 128 MiB under {policy}: peak {peak:.1} MiB");

        assert!(peak < 128.0 + BUFFER_MEBIBYTES + PROGRAM_MEBIBYTES);
    }
}

#[test]
fn writes_go_on_while_the_memory_is_halved() {
    let server = start(128, 300, "adaptive");
    write_in_turn(&server, 300, 0..140_000);
    assert_eq!(server.client().ask("cache_memlimit 64"), "OK");
    write_in_turn(&server, 300, 140_000..200_000);
    wait_until("the memory has been given back", || {
        server.mebibytes("RssAnon") < 64.0 + PROGRAM_MEBIBYTES
    });
}

#[test]
fn a_tenant_that_has_been_emptied_stops_paying_for_its_policy() {
    let server = Server::start("tenants.shop = { prefix = 'shop:', max = '1MiB' }");
    let paid = || number(&server.tenant("shop"), "policy_memory_bytes");
    for _ in 0..2 {
        server.client().fill(&keys("shop:", 0..3000), 1000);
        assert!((1..MIB).contains(&paid()));
        server.run("tenant flush shop");
        wait_until("its policy has stopped", || paid() == 0);
    }
}

#[test]
fn without_evictions_each_deleted_item_makes_room_for_another() {
    let server = Server::start("memory = '16MiB'\nevictions = false");
    let mut client = server.client();
    let mut stored = 0;
    let mut fill_up = |client: &mut Client| {
        let before = stored;
        while client.store(&format!("set k{stored:06} 0 0 100"), &[b'x'; 100][..]) == "STORED" {
            stored += 1;
        }
        stored - before
    };
    let full = fill_up(&mut client);
    assert!(full * 150 > 15 * MIB, "only {full} fit");
    for (first, step) in [(0, full), (1, 1000), (2, 100), (3, 10), (4, full)] {
        let mut deleted = 0;
        for number in (first..full).step_by(step as usize) {
            assert_eq!(client.ask(&format!("delete k{number:06}")), "DELETED");
            deleted += 1;
        }
        let refilled = fill_up(&mut client);
        assert!(refilled >= deleted, "{refilled} fit for {deleted}");
    }
}
