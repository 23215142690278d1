//! Clients that take all they can get do not starve the others.

use std::io::{ErrorKind, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};

use crate::support::{Home, Server, Traffic, keys, value, wait_until};

const CLIENTS: usize = 600;
const LARGE: usize = 1_000_000;

/// Sends what it can of its request without ever waiting, and never reads.
struct Greedy<'r> {
    stream: TcpStream,
    unsent: &'r [u8],
}

impl Greedy<'_> {
    fn push(&mut self) {
        match self
            .stream
            .write(&self.unsent[..self.unsent.len().min(64 << 10)])
        {
            Ok(sent) => self.unsent = &self.unsent[sent..],
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            // The server is free to hang up on it.
            Err(_) => self.unsent = &[],
        }
    }
}

/// With loopback's large packets each socket takes megabytes. The kernel then runs short and drops the packets of
/// ordinary clients too, which stall for long enough to be closed.
fn connect_as_over_a_network(port: u16) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_tcp_mss(1460).unwrap();
    socket.set_send_buffer_size(64 << 10).unwrap();
    socket.set_recv_buffer_size(64 << 10).unwrap();
    let address = SocketAddr::from(([127, 0, 0, 1], port));
    socket.connect(&address.into()).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket.into()
}

/// Many shells allow only 1,024, and other tests run in this process too.
fn allow_many_files() {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(4096)), hard).unwrap();
}

fn half_a_value() -> Vec<u8> {
    [
        format!("set half 0 0 {LARGE}\r\n").as_bytes(),
        &vec![b'x'; LARGE / 2],
    ]
    .concat()
}

fn an_endless_line() -> Vec<u8> {
    [&b"get "[..], &b"endless ".repeat(1 << 20)].concat()
}

fn a_gigabyte_of_replies() -> Vec<u8> {
    b"get bait\r\n".repeat(1000)
}

/// Deals the requests out among the greedy clients.
fn withstands(what: &str, requests: &[Vec<u8>]) {
    // The kernel's memory for sockets is shared too.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    allow_many_files();
    let server = Server::start(
        "memory = \"64MiB\"\ntenants.bait = { prefix = \"bait\", reserved = \"4MiB\" }",
    );
    server.client().fill(&keys("filler", 0..70_000), 1000);
    server.client().set("bait", &vec![b'x'; LARGE]);
    let connect = |number: usize| Greedy {
        stream: connect_as_over_a_network(server.port),
        unsent: &requests[number % requests.len()],
    };
    let mut greedy: Vec<_> = (0..CLIENTS).map(connect).collect();
    let ordinary = [100, LARGE].map(|size| {
        Traffic::start(&server, move |client, step| {
            let key = format!("ordinary{size}");
            let value = value(&key, step, size);
            client.set(&key, &value);
            let found = client
                .get(&key)
                .unwrap_or_else(|| panic!("{key} was evicted as soon as it was written"));
            assert!(found == value, "{key} has a wrong value");
            std::thread::sleep(Duration::from_millis(10));
        })
    });
    let mut besiege = |what| {
        let (started, before) = (Instant::now(), ordinary.each_ref().map(Traffic::steps));
        wait_until(what, || {
            greedy.iter_mut().for_each(Greedy::push);
            let served = ordinary
                .iter()
                .zip(before)
                .all(|(traffic, before)| traffic.steps() >= before + 10);
            served && started.elapsed() > Duration::from_secs(1)
        });
    };
    besiege("ordinary clients are served as the greedy ones arrive");
    besiege("ordinary clients are served once the greedy ones have settled");
    server.client().set("newcomer", &vec![b'x'; LARGE]);
    let ([small, large], peak) = (ordinary.map(Traffic::finish), server.mebibytes("VmHWM"));
    eprintln!(
        "{CLIENTS} clients with {what}: {small} small and {large} large exchanges, peak {peak:.1} MiB"
    );
    assert!(peak < 192.0);
}

#[test]
fn clients_never_finish_a_value() {
    withstands("half a value", &[half_a_value()]);
}

#[test]
fn clients_never_finish_a_line() {
    withstands("an endless line", &[an_endless_line()]);
}

#[test]
fn clients_never_read() {
    withstands("unread replies", &[a_gigabyte_of_replies()]);
}

#[test]
fn clients_ask_for_one_value_thousands_of_times_in_one_line() {
    withstands(
        "one key many times",
        &[[&b"get"[..], &b" bait".repeat(5000), b"\r\n"].concat()],
    );
}

#[test]
fn clients_are_greedy_in_every_way_at_once() {
    withstands(
        "all three",
        &[half_a_value(), an_endless_line(), a_gigabyte_of_replies()],
    );
}

#[test]
fn running_out_of_file_descriptors_is_survived() {
    allow_many_files();
    let server = Home::new("threads = 2").spawn(Some("-n 64")).ready();
    let mut early = server.client();
    early.set("key", b"before");
    let crowd: Vec<_> = (0..100).map(|_| server.client()).collect();
    wait_until("the descriptors run out", || {
        server.log().contains("Too many open files")
    });
    early.set("key", b"during");
    assert_eq!(early.get("key").unwrap(), b"during");
    drop(crowd);
    assert_eq!(server.client().get("key").unwrap(), b"during");
    assert_eq!(server.tenant("default")["items"], 1);
    assert!(server.log().len() < 100_000, "the log is flooded");
}
