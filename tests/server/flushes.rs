//! A flush that has been acknowledged happens, once, whatever else does meanwhile.

use crate::support::{Home, Server, Traffic, keys, wait_until};

#[test]
fn a_flush_holds_beside_another_workers_flushes() {
    for other in ["flush_all noreply", "flush_all 1000 noreply"] {
        let server = Server::start("threads = 2");
        let flushes = format!("{other}\r\n").repeat(500);
        let rival = Traffic::start(&server, move |client, _| {
            client.send(flushes.as_bytes());
            assert_eq!(client.ask("mn"), "MN");
        });
        let mut client = server.client();
        let rounds = "set k 0 0 1 noreply\r\nx\r\nflush_all noreply\r\nmg k v q\r\n".repeat(1000);
        for _ in 0..300 {
            client.send(rounds.as_bytes());
            assert_eq!(client.ask("mn"), "MN", "beside {other}");
        }
        rival.finish();
    }
}

#[test]
fn a_delayed_flush_covers_tenants_that_a_restart_or_the_api_adds_and_no_private_one() {
    let file =
        "state_dir = 'state'\ntenants.vault.listen = '127.0.0.1:0'\ntenants.old.prefix = 'old:'";
    let home = Home::new(file);
    let mut server = home.start();
    let (marker, secret) = (keys("old:", 0..1), keys("secret", 0..1));
    server.client().fill(&marker, 100);
    server.client_of("vault").fill(&secret, 100);
    assert_eq!(server.client().ask("flush_all 6"), "OK");
    server.stop();

    home.configure(&format!("{file}\ntenants.filed.prefix = 'filed:'"));
    let server = home.start();
    server.run("tenant add added --listen 127.0.0.1:0");
    server.run("tenant set added --unset listen --prefix added:");
    let mut client = server.client();
    let later = [keys("filed:", 0..1), keys("added:", 0..1)].concat();
    client.fill(&later, 100);
    let was_in_time = client.count(&marker) == 1;
    wait_until("the flush has come", || client.count(&marker) == 0);
    assert!(!was_in_time || client.count(&later) == 0);
    assert_eq!(server.client_of("vault").count(&secret), 1);
    client.fill(&later, 100);
    assert_eq!(client.count(&later), 2);
}
