//! `tenure bench` beside a server, as a shell starts and stops it.

use std::net::TcpListener;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::support::{BINARY, Server, assert_mentions, number, outcome, wait_until};

#[test]
fn it_waits_for_a_listener_and_reports_when_interrupted() {
    let server = Server::start("");
    let address = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .to_string();
    let flags = [
        "bench", "-s", &address, "-c", "1", "--rate", "1000", "-d", "1m", "--json",
    ];
    let bench = Command::new(BINARY)
        .args(flags)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    std::thread::sleep(std::time::Duration::from_millis(200));
    server.run(&format!("tenant add late --listen {address}"));
    wait_until("the load has begun", || {
        number(&server.tenant("late"), "sets") > 0
    });
    kill(Pid::from_raw(bench.id() as i32), Signal::SIGINT).unwrap();
    let report: Value = serde_json::from_slice(&bench.wait_with_output().unwrap().stdout).unwrap();
    assert!(
        number(&report, "operations") > 0 && report["seconds"].as_f64().unwrap() < 59.0,
        "{report}"
    );
}

#[test]
fn it_repeats_the_items_of_a_file_and_notices_a_wrong_one() {
    let server = Server::start("");
    let run = |text: &str, flags: &str| {
        std::fs::write(server.home.path("items"), text).unwrap();
        let line = format!(
            "bench -s 127.0.0.1:{} --values items --keys 5 --reads 1 -d 50ms{flags}",
            server.port
        );
        outcome(&mut server.command(&line))
    };
    let items = "\u{feff}{\"key\": \"page:\", \"flags\": 3, \"value\": \"aGk=\"}\r\n\r\n";
    assert_mentions(&run(items, " --preload").unwrap(), &["hit ratio 100.0%"]);
    assert_eq!(server.client().ask("mg page:000000004 f s"), "HD f3 s2");
    assert_mentions(
        &run(&items.replace("aGk", "aG8"), "").unwrap_err(),
        &["a wrong value for page:"],
    );
    assert_mentions(
        &run(&items.replace("aGk", "!"), "").unwrap_err(),
        &["items", "line 1", "base64"],
    );
}
