//! Slow clients are served for as long as `buffer_memory` and a third of `memory` have room.

use std::thread::sleep;
use std::time::Duration;

use crate::support::{Client, MIB, Server, keys, number, value, version_of, wait_until};

const LARGE: usize = 1_000_000;

fn shed(server: &Server) -> u64 {
    server.client().stat("read_buf_oom")
}

fn begin_upload(server: &Server, key: &str) -> Client {
    let mut client = server.client();
    client.send(format!("set {key} 0 0 {LARGE}\r\n").as_bytes());
    client.send(&value(key, 1, LARGE)[..LARGE - 1]);
    client
}

fn finish_upload(client: &mut Client, key: &str) {
    client.send(&value(key, 1, LARGE)[LARGE - 1..]);
    client.send(b"\r\n");
    assert_eq!(client.line(), "STORED");
}

#[test]
fn unfinished_uploads_borrow_from_a_full_cache_which_then_gets_it_back() {
    let server = Server::start("memory = '128MiB'\nbuffer_memory = '4MiB'");
    server.client().fill(&keys("filler", 0..140_000), 1000);
    let overhead = || number(&server.status()["server"], "overhead_bytes");
    let before = overhead();
    let names = keys("upload", 0..20);
    let mut uploads: Vec<_> = names.iter().map(|key| begin_upload(&server, key)).collect();
    wait_until("they have borrowed", || overhead() > before + 16 * MIB);
    server.client().set("prompt", &value("prompt", 1, LARGE));
    for (client, key) in uploads.iter_mut().zip(&names) {
        finish_upload(client, key);
    }
    assert_eq!(shed(&server), 0);
    wait_until("the loan is repaid", || overhead() < before + MIB);
}

#[test]
fn once_there_is_no_more_room_the_longest_stalled_gives_way() {
    // All of `memory` is reserved, so nothing can be borrowed, and three uploads fit.
    let server = Server::start("buffer_memory = '4MiB'\ntenants.default.reserved = '64MiB'");
    let names = keys("upload", 0..3);
    let mut uploads = Vec::new();
    for key in &names {
        uploads.push(begin_upload(&server, key));
        let held = || server.client().stat("read_buf_bytes") as usize;
        wait_until("it has its room", || held() >= uploads.len() * LARGE);
        sleep(Duration::from_millis(100));
    }
    server.client().set("prompt", &value("prompt", 1, LARGE));
    assert_eq!(shed(&server), 1);
    finish_upload(&mut uploads[1], &names[1]);
    finish_upload(&mut uploads[2], &names[2]);
}

#[test]
fn a_crowd_of_paused_readers_shares_one_copy_and_gets_it_though_the_value_is_replaced() {
    const TIMES: usize = 12;
    let server = Server::start("buffer_memory = '4MiB'");
    let (mut writer, key) = (server.client(), keys("hot", 0..1));
    writer.fill(&key, LARGE);
    let mut readers: Vec<_> = (0..50).map(|_| server.client()).collect();
    for reader in &mut readers {
        reader.send("mg hot0 v\r\n".repeat(TIMES).as_bytes());
    }
    sleep(Duration::from_secs(1));
    assert!(writer.stat("read_buf_bytes") < 2 * LARGE as u64);
    writer.write(&key, 2, LARGE, 0, 0);
    for reader in &mut readers {
        for _ in 0..TIMES {
            assert_eq!(reader.line(), format!("VA {LARGE}"));
            version_of("hot0", &reader.bytes(LARGE));
            assert_eq!(reader.line(), "");
        }
    }
    assert_eq!(shed(&server), 0);
}

#[test]
fn a_long_line_without_an_end_gives_way_like_an_upload() {
    let server = Server::start("");
    let mut client = server.client();
    client.send(format!("get{}", " key".repeat(20_000)).as_bytes());
    wait_until("it counts as an unfinished request", || {
        let mut asking = server.client();
        asking.send(b"stats conns\r\n");
        let mut lines = std::iter::repeat_with(|| asking.line()).take_while(|line| line != "END");
        lines.any(|line| line.ends_with("conn_nread"))
    });
}

#[test]
fn a_long_value_arrives_whole_though_its_own_request_ends_it() {
    let server = Server::start("memory = '128MiB'\nmax_value = '16MiB'");
    let (mut client, long) = (server.client(), value("long", 1, 12 * LARGE));
    client.set("long", &long);
    // This replies with the value, and takes it out of the cache at once.
    assert_eq!(
        client.ask("gat -1 long"),
        format!("VALUE long 0 {}", long.len())
    );
    assert!(client.bytes(long.len()) == long);
}
