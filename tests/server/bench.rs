//! `tenure bench` beside a server, as a shell starts and stops it.

use std::net::TcpListener;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::support::{BINARY, Server, number, wait_until};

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
