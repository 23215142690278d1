//! Upgrades in place, as clients and operators see them.

use std::fs::{self, Permissions};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::support::{
    BINARY, Client, Home, Server, Traffic, assert_mentions, keys, number, wait_until,
};

fn start(config: &str) -> Server {
    let home = Home::new(config);
    home.install(BINARY);
    home.start()
}

fn runs_installed_binary(server: &Server) -> bool {
    let inode = |path| fs::metadata(path).unwrap().ino();
    inode(server.in_proc("exe")) == inode(server.home.path("tenure"))
}

#[track_caller]
fn upgrade(server: &Server, flags: &str) {
    server.home.install(BINARY);
    assert!(!runs_installed_binary(server));
    assert_mentions(&server.run(&format!("upgrade{flags}")), &["upgraded"]);
    assert!(runs_installed_binary(server));
}

fn install_broken(server: &Server) {
    let truncated = server.home.path("truncated");
    fs::write(&truncated, &fs::read(BINARY).unwrap()[..100_000]).unwrap();
    server.home.install(truncated);
}

fn open_files(server: &Server) -> usize {
    fs::read_dir(server.in_proc("fd")).unwrap().count()
}

/// Each fails at a refused or closed connection, a lost item, an old value, or a request that is served twice.
fn start_load(server: &Server) -> [Traffic; 3] {
    let port = server.port;
    server.client().set("counter", b"0");
    let rewriting = Traffic::start(server, |client, step| {
        let keys = keys("rewritten:", 0..150);
        if step > 0 {
            assert_eq!(client.versions(&keys), [Some(step - 1); 150]);
        }
        client.write(&keys, step, 700, 0, 0);
    });
    let large = Traffic::start(server, |client, step| {
        let keys = keys("large:", 0..3);
        client.write(&keys, step, 900_000, 0, 0);
        assert_eq!(client.versions(&keys), [Some(step); 3]);
    });
    let connecting = Traffic::start(server, move |_, step| {
        assert_eq!(
            Client::connect(port).ask("incr counter 1"),
            (step + 1).to_string()
        );
        std::thread::sleep(std::time::Duration::from_millis(5));
    });
    [rewriting, large, connecting]
}

#[test]
fn ten_upgrades_under_load_refuse_nobody_and_lose_nothing() {
    for state in ["", "state_dir = 'state'"] {
        // What the load rewrites is soon garbage, so nothing needs to be evicted.
        let mut server = start(&format!("memory = '256MiB'\npolicy = 'lru'\n{state}"));
        let (mut idle, resting) = (server.client(), keys("resting:", 0..20_000));
        idle.write(&resting, 1, 300, 7, 3600);
        let before = idle.gets(&resting);
        let load = start_load(&server);

        for round in 0..10 {
            let steps = load.each_ref().map(Traffic::steps);
            match round {
                4 => {
                    install_broken(&server);
                    assert_mentions(&server.refused("upgrade"), &["its check has ended"]);
                    assert!(!runs_installed_binary(&server));
                }
                _ if round % 2 == 0 => upgrade(&server, ""),
                _ => upgrade(&server, &format!(" --pid {}", server.pid())),
            }
            for (traffic, steps) in load.iter().zip(steps) {
                wait_until("the load has gone on", || traffic.steps() > steps + 3);
            }
        }

        println!("steps of each load: {:?}", load.map(Traffic::finish));
        assert!(idle.gets(&resting) == before);
        assert_eq!(
            server.status()["server"]["upgrades"],
            json!({ "count": 9, "failure": null })
        );
        server.stop();
    }
}

#[test]
fn logins_sockets_changes_and_half_sent_requests_outlive_an_upgrade() {
    let server = start(
        "tenants.vault.password = 'secret'\ntenants.own.listen = '127.0.0.1:0'\ntenants.local.listen = 'unix:socket'",
    );
    server.run("tenant add shop --prefix shop: --reserved 2MiB");
    let (mut private, mut own, mut halfway) =
        (server.client(), server.client_of("own"), server.client());
    private.set("login", b"vault secret");
    private.set("key", b"the vault's");
    own.set("key", b"own");
    halfway.set("shop:cart", b"full");
    halfway.send(b"set half 0 0 4\r\nab");
    let mut local = BufReader::new(UnixStream::connect(server.home.path("socket")).unwrap());
    let ask = |stream: &mut BufReader<UnixStream>, request: &str| {
        let mut reply = String::new();
        stream.get_mut().write_all(request.as_bytes()).unwrap();
        stream.read_line(&mut reply).unwrap();
        reply
    };
    assert_eq!(ask(&mut local, "ms mine 1\r\nx\r\n"), "HD\r\n");

    upgrade(&server, "");
    let files = open_files(&server);
    upgrade(&server, "");
    wait_until("no descriptor is left over", || {
        open_files(&server) <= files
    });

    assert_eq!(private.get("key").unwrap(), b"the vault's");
    assert_eq!(own.get("key").unwrap(), b"own");
    assert_eq!(server.client_of("own").get("key").unwrap(), b"own");
    assert_eq!(halfway.ask("cd"), "STORED");
    assert_eq!(
        (halfway.get("half").unwrap(), halfway.get("key")),
        (b"abcd".into(), None)
    );
    let mut later = BufReader::new(UnixStream::connect(server.home.path("socket")).unwrap());
    assert_eq!(
        [
            ask(&mut local, "mg mine\r\n"),
            ask(&mut later, "mg mine\r\n")
        ],
        ["HD\r\n"; 2]
    );
    let shop = server.tenant("shop");
    assert_eq!(
        (number(&shop, "items"), number(&shop, "reserved_bytes")),
        (1, 2 << 20)
    );
}

#[test]
fn a_login_whose_password_has_changed_on_disk_is_not_handed_on() {
    let server = start("tenants.vault.password = 'secret'");
    let mut private = server.client();
    private.set("login", b"vault secret");
    server.home.configure("tenants.vault.password = 'another'");
    upgrade(&server, "");
    assert!(private.is_closed());
}

#[test]
fn flash_is_warm_after_an_upgrade() {
    for state in ["", "state_dir = 'state'"] {
        let server = start(&format!(
            "memory = '8MiB'\nflash.files = 'flash:64MiB'\n{state}"
        ));
        let (mut client, keys) = (server.client(), keys("key:", 0..500));
        client.fill(&keys, 40_000);
        assert!(number(&server.tenant("default")["flash"], "items") > 250);
        upgrade(&server, "");
        assert_eq!(client.count(&keys), keys.len());
    }
}

#[test]
fn a_file_that_would_not_start_refuses_the_upgrade() {
    let server = start("");
    let mut client = server.client();
    client.set("key", b"value");
    server.home.configure("memroy = '8MiB'");
    assert_mentions(&server.refused("upgrade"), &["memroy"]);
    assert_mentions(
        &server.refused(&format!("upgrade --pid {}", server.pid())),
        &["memroy"],
    );
    server.home.configure("");
    fs::remove_file(server.home.path("tenure")).unwrap();
    assert_mentions(&server.refused("upgrade"), &["tenure", "No such file"]);
    assert_eq!(client.get("key").unwrap(), b"value");
    assert_eq!(server.events("handing over"), [] as [Value; 0]);
}

#[test]
fn the_old_binary_goes_on_if_the_new_one_fails_after_its_check() {
    let server = start("");
    let mut client = server.client();
    client.set("key", &[b'v'; 1_000_000]);
    // If this thread is too late, the upgrade succeeds, and it tries again.
    wait_until("an upgrade has failed halfway", || {
        // A client that does not read holds the handover up for a second.
        let mut stuck = server.client();
        stuck.ask(&format!("get{}", " key".repeat(100)));
        let earlier = server.events("handing over").len();
        server.home.install(BINARY);
        server.signal(Signal::SIGUSR2);
        wait_until("it hands over", || {
            server.events("handing over").len() > earlier
        });
        fs::set_permissions(server.home.path("tenure"), Permissions::from_mode(0o644)).unwrap();
        wait_until("it serves", || server.events("ready").len() > earlier + 1);
        !runs_installed_binary(&server)
    });
    assert_eq!(client.get("key").unwrap().len(), 1_000_000);
    assert_mentions(
        &server.status()["server"]["upgrades"]["failure"].to_string(),
        &["EACCES"],
    );
    upgrade(&server, "");
}
