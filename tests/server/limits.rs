//! Past each limit of docs/limits.md there is a refusal that names it, in a process with little memory and time.
//!
//! The limits of a running policy are in `sandbox` and `modules`, and those of buffers in `greedy`.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::support::{BINARY, Home, PATIENCE, Server, assert_mentions};

/// 1 GiB of address space, and 10 s of processor time.
const CAPS: &str = "-v 1048576 && ulimit -t 10";

fn capped(config: &str) -> Server {
    Home::new(&format!("threads = 2\npolicy = 'lru'\n{config}"))
        .spawn(Some(CAPS))
        .ready()
}

/// What a command says of a file that it refuses.
fn refusal(command: &str, contents: impl AsRef<[u8]>) -> String {
    let home = Home::new("");
    fs::write(home.path("file"), contents).unwrap();
    let line = format!("ulimit {CAPS} && exec \"$0\" {command}");
    let output = Command::new("sh")
        .args(["-c", &line, BINARY])
        .current_dir(home.path(""))
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(1), "{command}: {output:?}");
    String::from_utf8(output.stderr).unwrap()
}

fn numbered(count: usize, part: impl Fn(usize) -> String) -> String {
    (0..count).map(part).collect()
}

#[test]
fn configuration() {
    let tenants = |count| numbered(count, |n| format!("tenants.t{n} = {{}}\n"));
    let tenant = |line: &str| format!("[tenants.a]\n{line}");
    let cases = [
        ("memory = '1023KiB'".into(), "between 1 MiB and 1 TiB"),
        ("memory = '1025GiB'".into(), "between 1 MiB and 1 TiB"),
        ("threads = 1025".into(), "from 1 to 1024"),
        ("cleaners = 17".into(), "from 1 to 16"),
        ("max_value = '33MiB'".into(), "from 1 KiB to 32 MiB"),
        (
            "memory = '1GiB'\nmax_value = '129MiB'".into(),
            "from 1 KiB to 128 MiB",
        ),
        ("max_connections = 1048577".into(), "from 1 to 1048576"),
        (
            "max_value = '2MiB'\nbuffer_memory = '7MiB'".into(),
            "four times max_value",
        ),
        (
            format!("admin.token = '{}'", "t".repeat(513)),
            "1 to 512 bytes",
        ),
        (format!("memory = '1GiB'\n{}", tenants(4096)), "is 4096"),
        (format!("memory = '1MiB'\n{}", tenants(32)), "is 32"),
        (format!("[tenants.{}]", "n".repeat(65)), "1 to 64 bytes"),
        (
            tenant(&format!("prefix = '{}'", "p".repeat(251))),
            "1 to 250 bytes",
        ),
        (
            tenant(&format!("prefix = {:?}", crate::support::keys("p", 0..33))),
            "at most 32 prefixes",
        ),
        (tenant("reserved = '65MiB'"), "more than the memory"),
        (tenant("max = 4095"), "4 KiB"),
        (tenant("weight = 1001"), "0.001 to 1000"),
        (tenant("costs.a = '72min'"), "71 minutes"),
        (
            tenant(&numbered(65, |n| format!("costs.p{n} = 1\n"))),
            "at most 64 rules",
        ),
        (
            tenant(&format!(
                "penalty_classes = [{}]",
                numbered(16, |n| format!("'p{n}',"))
            )),
            "at most 15 prefixes",
        ),
        (
            tenant(&format!("autopilot = [{}]", "'lru',".repeat(9))),
            "at most 8 candidates",
        ),
        (
            tenant(&format!(
                "policy = 'slru'\nparams.protected_percent = '{}'",
                "0".repeat(4097)
            )),
            "4096 bytes",
        ),
        (tenant("policy = '/dev/zero'"), "limit of 2 MiB"),
        (format!("a = {}", "[".repeat(100_000)), "line 1"),
    ];
    for (config, cause) in cases {
        assert_mentions(&refusal("config check file", config), &[cause]);
    }
    assert_mentions(&refusal("config check /dev/zero", ""), &["limit of 8 MiB"]);
}

#[test]
fn traces() {
    let mut endless = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    endless.write_all(&vec![b'k'; 1 << 20]).unwrap();
    let cases = [
        (
            endless.finish().unwrap().repeat(4096),
            "line 1: it is longer than the limit of 64 KiB",
        ),
        (
            format!("key,size\na{}\n", ",".repeat(256)).into(),
            "more than 256 fields",
        ),
        (
            format!("key,tenant\n{}", numbered(4097, |n| format!("a,t{n}\n"))).into(),
            "more than 4096 tenants",
        ),
        ("key,time\na,0\nb,4e9\n".into(), "a century"),
    ];
    for (trace, cause) in cases {
        assert_mentions(&refusal("mrc --compose file", trace), &[cause]);
    }
}

/// All that comes back before the other side hangs up.
fn last_words(address: &str, request: &[u8]) -> String {
    let (mut stream, mut reply) = (TcpStream::connect(address).unwrap(), Vec::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    // The refusal may come before the request's end.
    let _ = stream.write_all(request);
    let _ = stream.read_to_end(&mut reply);
    String::from_utf8_lossy(&reply).into()
}

#[test]
fn clients() {
    let server = capped("tenants.own = { listen = '127.0.0.1:0', password = 'secret' }");
    let (mut client, address) = (server.client(), format!("127.0.0.1:{}", server.port));
    let [longest, too_long] = [250, 251].map(|bytes| "k".repeat(bytes));
    client.set(&longest, &vec![b'v'; 1 << 20]);
    assert_eq!(
        client.store("set k 0 0 1048577", &vec![b'v'; 1048577][..]),
        "SERVER_ERROR object too large for cache"
    );
    assert_eq!(
        client.store(&format!("append {longest} 0 0 1"), &b"v"[..]),
        "NOT_STORED"
    );
    assert_eq!(
        client.ask(&format!("get {too_long}")),
        "CLIENT_ERROR bad command line format"
    );
    assert_eq!(
        client.ask(&format!("mg k O{}", "o".repeat(33))),
        "CLIENT_ERROR opaque token too long"
    );
    assert_eq!(client.ask(&format!("get{}", " k".repeat(500_000))), "END");
    assert_eq!(
        client.ask("set k 0 0 2000000000"),
        "SERVER_ERROR object too large for cache"
    );
    for line in [
        format!("delete {}", "k".repeat(16 << 10)),
        format!("get{}", " k".repeat(530_000)),
    ] {
        assert_eq!(
            last_words(&address, line.as_bytes()),
            "CLIENT_ERROR line too long\r\n"
        );
    }
    let login = format!("own {}", "p".repeat(2048));
    assert_eq!(
        server
            .client_of("own")
            .store("set a 0 0 2052", login.as_bytes()),
        "CLIENT_ERROR auth token too long"
    );
    assert!(server.client().get(&longest).is_some());
}

#[test]
fn admin_api() {
    let server = capped(&numbered(5, |n| format!("tenants.t{n}.prefix = 't{n}:'\n")));
    let refused = |method: &str, path: &str, body: Value, status: u16, cause: &str| {
        let (found, reply) = server
            .http(method, &format!("/v1/tenants/{path}"), body)
            .unwrap();
        assert_eq!(found, status, "{reply}");
        assert_mentions(&reply.to_string(), &[cause]);
    };
    let file = BASE64_STANDARD.encode([&b"\0asm\x01\0\0\0"[..], &vec![0; 2 << 20]].concat());
    refused(
        "PUT",
        "t0/policy",
        json!({ "policy": { "wasm": file } }),
        400,
        "limit of 2 MiB",
    );
    refused(
        "POST",
        "t0/trial",
        json!({ "policy": "lfu", "duration_seconds": 86_401 }),
        400,
        "a day",
    );
    refused(
        "POST",
        "t0/record",
        json!({ "duration_seconds": 86_401 }),
        400,
        "a day",
    );

    let post = |path: &str, bytes: usize| {
        format!("POST /v1/{path} HTTP/1.1\r\ncontent-length: {bytes}\r\n\r\n")
    };
    let recordings = [(); 4].map(|()| {
        let mut stream = TcpStream::connect(&server.admin).unwrap();
        stream
            .write_all(post("tenants/t0/record", 0).as_bytes())
            .and_then(|()| stream.read_exact(&mut [0]))
            .unwrap();
        stream
    });
    refused("POST", "t0/record", json!({}), 429, "4 recordings");
    drop(recordings);
    for number in 0..4 {
        server.api(
            "POST",
            &format!("/v1/tenants/t{number}/trial"),
            json!({ "policy": "lfu" }),
        );
    }
    refused(
        "POST",
        "t4/trial",
        json!({ "policy": "lfu" }),
        429,
        "4 trials",
    );

    let body = [
        post("policy/check", 1 << 30).into(),
        vec![b' '; (3 << 20) + 1],
    ]
    .concat();
    assert_mentions(&last_words(&server.admin, &body), &["413", "too large"]);
    let head = format!("GET / HTTP/1.1\r\nfiller: {}", "f".repeat(64 << 10));
    assert_mentions(&last_words(&server.admin, head.as_bytes()), &["431"]);

    for policy in ["lfu", "lru"].repeat(3) {
        server.run(&format!("policy load {policy} --tenant default"));
    }
    (0..4).for_each(|_| _ = server.run("policy rollback --tenant default"));
    assert_mentions(
        &server.refused("policy rollback --tenant default"),
        &["no earlier policy"],
    );
    server.home.configure("threads = 2\nmemory = '65MiB'");
    assert_mentions(
        &server.refused("reload"),
        &["needs a restart", "8 MiB to 64 MiB"],
    );
}
