//! Flash as clients and operators see it.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::{FileExt, PermissionsExt};

use serde_json::Value;

use crate::support::{
    Client, Home, LOST_BY_CHANCE, MIB, Server, assert_mentions, assert_nearly_all, keys, number,
    value, wait_until,
};

const WAYS: [&str; 2] = ["uring", "threads"];
/// Values of 1,000 bytes that fill three times the memory.
const MANY: u64 = 24_000;

fn config(flash: &str, rest: &str) -> String {
    format!(
        "memory = '8MiB'\nstate_dir = 'state'\n{rest}\n[flash]\nfiles = ['one:40MiB', 'two:24MiB']\n{flash}"
    )
}

fn on_flash(server: &Server, tenant: &str, field: &str) -> u64 {
    number(&server.tenant(tenant)["flash"], field)
}

fn troubles(server: &Server) -> String {
    server.status()["server"]["flash"]["troubles"].to_string()
}

/// Waits until nothing is left in memory.
fn send_all_to_flash(server: &Server, client: &mut Client) {
    assert_eq!(client.ask("extstore item_age 0"), "OK");
    let is_empty = |tenant: &Value| number(tenant, "items") == 0;
    wait_until("all is on flash", || {
        server.status()["tenants"]
            .as_array()
            .unwrap()
            .iter()
            .all(is_empty)
    });
    assert_eq!(client.ask("extstore item_age 4294967295"), "OK");
}

#[test]
fn what_is_evicted_reads_back_in_order_and_after_a_clean_restart() {
    for io in WAYS {
        let mut server = Server::start(&config(&format!("io = '{io}'"), ""));
        let (mut client, small, large) = (
            server.client(),
            keys("small:", 0..MANY),
            keys("large:", 0..40),
        );
        client.fill(&large, 400_000);
        client.write(&small, 1, 1000, 7, 3600);
        assert_eq!(client.stat("evictions"), 0);
        let before = client.gets(&small);
        assert_nearly_all(
            before
                .iter()
                .flatten()
                .filter(|item| item.flags == 7)
                .count(),
            MANY,
        );
        assert_eq!(client.stat("cmd_get"), MANY);
        assert!(client.stat("get_extstore") > MANY / 2);
        // The cleaner may be between the two tiers with one.
        wait_until("each item is counted once", || {
            (MANY + 40 - LOST_BY_CHANCE..=MANY + 40).contains(&client.stat("curr_items"))
        });
        assert_eq!(server.status()["server"]["flash"]["io"], io);

        server.stop();
        let server = server.home.start();
        let mut client = server.client();
        assert!(client.gets(&small) == before);
        assert_nearly_all(client.count(&large), 40);
        let kept = before.iter().position(Option::is_some).unwrap();
        assert!((3400..=3600).contains(&client.field(&format!("mg small:{kept} t"), "t")));
        let mode = fs::metadata(server.home.path("one"))
            .unwrap()
            .permissions()
            .mode();
        assert_eq!(mode & 0o777, 0o600);
    }
}

#[test]
fn reading_an_item_again_and_again_writes_it_once() {
    let server = Server::start(&config("", "policy = 'lru'"));
    let (mut client, all) = (server.client(), keys("k", 0..MANY));
    client.fill(&all, 1000);
    for _ in 0..3 {
        assert_nearly_all(client.count(&all), MANY);
    }
    assert!(client.stat("extstore_objects_read") > 2 * MANY);
    assert!(client.stat("extstore_objects_written") <= MANY);
}

#[test]
fn every_command_finds_its_item_on_flash_and_is_counted_once() {
    let server = Server::start(&config("", ""));
    let mut client = server.client();
    let names = [
        "add", "replace", "append", "cas", "incr", "touch", "delete", "stale", "read", "unread",
        "set",
    ];
    for name in names {
        client.set(name, b"10");
    }
    let cas = client.field("mg cas c u", "c");
    client.get("read");
    assert_eq!(client.store("set brief 0 3 1", &b"x"[..]), "STORED");
    send_all_to_flash(&server, &mut client);
    assert_eq!(client.ask("stats reset"), "RESET");

    let one = &b"1"[..];
    assert_eq!(client.store("add add 0 0 1", one), "NOT_STORED");
    assert_eq!(client.store("replace replace 0 0 1", one), "STORED");
    assert_eq!(client.store("append append 0 0 1", one), "STORED");
    assert_eq!(client.store(&format!("cas cas 0 0 1 {cas}"), one), "STORED");
    assert_eq!(client.ask("incr incr 5"), "15");
    assert_eq!(client.ask("touch touch 500"), "TOUCHED");
    assert_eq!(client.ask("delete delete"), "DELETED");
    assert_eq!(client.ask("md stale I"), "HD");
    assert_eq!(client.ask("mg read h"), "HD h1");
    assert!(client.field("mg unread l h", "l") >= 1);
    client.set("set", one);
    let counts = [
        "cmd_set",
        "cas_hits",
        "incr_hits",
        "cmd_touch",
        "delete_hits",
        "get_hits",
        "cmd_meta",
        "get_extstore",
    ];
    assert_eq!(
        counts.map(|name| client.stat(name)),
        [5, 1, 1, 1, 2, 2, 3, 10]
    );

    // What they have changed holds when it goes to flash again.
    assert_eq!(client.ask("mg stale"), "HD X W");
    send_all_to_flash(&server, &mut client);
    let values = ["add", "replace", "append", "cas", "incr", "delete", "set"].map(|key| {
        client
            .get(key)
            .map(|bytes| String::from_utf8(bytes).unwrap())
    });
    assert_eq!(
        values.each_ref().map(Option::as_deref),
        [
            Some("10"),
            Some("1"),
            Some("101"),
            Some("1"),
            Some("15"),
            None,
            Some("1")
        ]
    );
    assert_eq!(client.ask("mg stale"), "HD Z X");
    assert!((400..=500).contains(&client.field("mg touch t", "t")));
    wait_until("it expires", || client.get("brief").is_none());
}

#[test]
fn a_crash_or_an_older_copy_of_a_file_leaves_flash_empty() {
    let home = Home::new(&config("", ""));
    let all = keys("k", 0..MANY);
    let mut server = home.start();
    server.client().fill(&all, 1000);
    server.stop();
    fs::copy(home.path("one"), home.path("older")).unwrap();
    let mut server = home.start();
    server.client().write(&all, 1, 1000, 0, 0);
    server.stop();

    fs::rename(home.path("older"), home.path("one")).unwrap();
    let server = home.start();
    assert_mentions(
        &server.log(),
        &["the files are not those that it was saved with"],
    );
    let versions = server.client().versions(&all);
    assert!(versions.iter().flatten().all(|&version| version == 1) && versions[0].is_none());

    server.client().fill(&all, 1000);
    server.kill();
    assert_eq!(home.start().client().count(&all), 0);
}

#[test]
fn a_run_without_flash_in_between_brings_nothing_back() {
    let home = Home::new(&config("", ""));
    let mut server = home.start();
    server.client().fill(&keys("k", 0..MANY), 1000);
    server.stop();
    home.configure("memory = '8MiB'\nstate_dir = 'state'");
    let mut server = home.start();
    server.client().ask("delete k0");
    server.stop();
    home.configure(&config("", ""));
    assert_eq!(home.start().client().get("k0"), None);
}

#[test]
fn a_file_that_is_not_ours_to_take_is_left_whole() {
    let home = Home::new(&config("", ""));
    fs::write(home.path("two"), "a thesis").unwrap();
    assert_mentions(
        &home.refusal(),
        &["two", "it holds something else", "flash.overwrite"],
    );
    assert_eq!(fs::read(home.path("two")).unwrap(), b"a thesis");

    home.configure(&config("overwrite = true", ""));
    let _server = home.start();
    let second = Home::new(&format!(
        "flash.files = '{}:40MiB'",
        home.path("one").display()
    ));
    assert_mentions(&second.refusal(), &["another server is using it"]);
}

#[test]
fn mistakes_name_their_key() {
    let mistakes = [
        ("flash.files = 'f'", "has no size"),
        ("flash.files = 'f:200'", "give a unit"),
        ("flash.files = ['f:9MiB', './f:9MiB']", "named twice"),
        (
            "flash.files = '.:9MiB'",
            "neither a file nor a block device",
        ),
        ("flash.write_budget = 500", "flash.write_budget"),
        ("tenants.a.flash_reserved = '1MiB'", "set flash.files"),
        (
            "flash.files = 'f:40MiB'\ntenants.a.flash_reserved = '31MiB'",
            "three quarters",
        ),
        (
            "flash.files = 'f:40MiB'\ntenants.a = { flash_reserved = '2MiB', flash_max = '1MiB' }",
            "tenants.a.flash_max",
        ),
    ];
    for (config, words) in mistakes {
        assert_mentions(&Home::new(config).refusal(), &[words]);
    }
}

#[test]
fn a_damaged_or_cut_file_costs_hits_and_a_warning() {
    for io in WAYS {
        let server = Server::start(&config(&format!("io = '{io}'"), "policy = 'lru'"));
        let (mut client, all) = (server.client(), keys("k", 0..MANY));
        client.fill(&all, 1000);
        let file = OpenOptions::new()
            .write(true)
            .open(server.home.path("one"))
            .unwrap();
        for offset in (MIB..3 * MIB).step_by(500) {
            file.write_all_at(b"?!", offset).unwrap();
        }
        file.set_len(5 * MIB).unwrap();
        file.sync_all().unwrap();

        assert_eq!(client.ask("delete k10"), "NOT_FOUND");
        let found = client.count(&all[..8000]);
        assert!((1000..3000).contains(&found), "{found}");
        assert!(client.stat("badcrc_from_extstore") > 1000);
        wait_until("it says so", || {
            troubles(&server).contains("not as they had been written")
        });
        client.set("fresh", &value("fresh", 0, 100));
        assert_eq!(client.count(&["fresh".into()]), 1);
    }
}

#[test]
fn a_disk_that_takes_no_writes_holds_up_no_client() {
    let home = Home::new(&config("", ""));
    home.start().stop();
    // In blocks of 512 bytes. A write beyond it fails, as on a full disk.
    let mut server = home.spawn(Some("-f 4096")).ready();
    let (mut client, all) = (server.client(), keys("k", 0..2 * MANY));
    client.fill(&all, 1000);
    assert_eq!(client.count(&all[all.len() - 100..]), 100);
    assert!(client.count(&all) < all.len() / 2 && client.stat("evictions") > 0);
    assert_mentions(&troubles(&server), &["a write to flash has failed"]);
    assert!(!server.events("a write to flash has failed").is_empty());
    server.signal(nix::sys::signal::Signal::SIGKILL);
    server.wait();
}

#[test]
fn flushes_and_removals_hold_and_moves_lose_nothing() {
    let mut server = Server::start(&config("", "tenants.own.listen = '127.0.0.1:0'"));
    let (mut client, mut own) = (server.client(), server.client_of("own"));
    let groups = ["a:", "a:x", "b:", "c:", "d:"].map(|prefix| keys(prefix, 0..300));
    groups.iter().for_each(|group| client.fill(group, 1000));
    own.write(&groups[0], 9, 1000, 0, 0);
    send_all_to_flash(&server, &mut client);

    for name in ["a", "b", "c"] {
        server.run(&format!("tenant add {name} --prefix {name}:"));
    }
    server.run("tenant flush a --prefix a:x");
    server.run("tenant remove a --keep-items");
    server.run("tenant flush b");
    server.run("tenant remove b --keep-items");
    server.run("tenant remove c");
    server.stop();
    let server = server.home.start();
    let (mut client, mut own) = (server.client(), server.client_of("own"));
    assert_eq!(
        groups.each_ref().map(|group| client.count(group)),
        [300, 0, 0, 0, 300]
    );
    assert_eq!(client.versions(&groups[0][..1]), [Some(0)]);

    send_all_to_flash(&server, &mut client);
    assert_eq!(client.ask("flush_all"), "OK");
    assert_eq!(
        (client.stat("curr_items"), client.count(&groups[0])),
        (0, 0)
    );
    assert_eq!(own.versions(&groups[0]), [Some(9); 300]);
    assert_eq!(own.ask("extstore item_age 0"), "ERROR");
}

#[test]
fn a_flood_leaves_a_reservation_whole_and_a_max_is_kept() {
    let tenants = "policy = 'lru'
        tenants.kept = { prefix = 'kept:', flash_reserved = '12MiB' }
        tenants.capped = { prefix = 'capped:', flash_max = '2MiB' }
        tenants.secret = { prefix = 'secret:', flash_max = 0 }";
    let server = Server::start(&config("", tenants));
    let mut client = server.client();
    let [kept, unkept, capped, secret] =
        ["kept:", "unkept:", "capped:", "secret:"].map(|prefix| keys(prefix, 0..10_000));
    for group in [&kept, &unkept, &capped, &secret] {
        client.fill(group, 1000);
    }
    assert!((MIB..=2 * MIB).contains(&on_flash(&server, "capped", "bytes")));
    client.fill(&keys("flood:", 0..40_000), 4000);

    assert_eq!(on_flash(&server, "secret", "written_bytes"), 0);
    assert_nearly_all(client.count(&kept), 10_000);
    // Nothing is evicted from a segment that is still open. The writer and the cleaner have one each,
    // of 4 KiB, and so with parts of at most five of these items.
    assert!(client.count(&unkept) <= 2 * 5);

    assert_mentions(
        &server.run("status"),
        &[
            "Flash: ",
            "a day",
            "hits from flash",
            "reads from flash took",
        ],
    );
}

#[test]
fn a_formula_keeps_items_off_flash() {
    let policy = "[tenants.default]\npolicy = 'formula'\nparams.off_flash = 'flags == 1'";
    let server = Server::start(&config("", policy));
    let (mut client, secret, open) = (server.client(), keys("s", 0..2000), keys("o", 0..MANY));
    client.write(&secret[..1950], 0, 1000, 1, 0);
    client.write(&secret[1950..], 0, 50_000, 1, 0);
    client.fill(&open, 1000);
    assert_eq!(client.count(&secret), 0);
    assert_nearly_all(client.count(&open), MANY);
}

#[test]
fn a_reload_changes_the_budget_but_not_the_files() {
    let server = Server::start(&config("", ""));
    server.home.configure(&config("write_budget = '1MiB'", ""));
    server.run("reload");
    server.client().fill(&keys("k", 0..MANY), 1000);
    assert!(number(&server.status()["server"]["flash"], "written_bytes") < MIB / 8);
    server
        .home
        .configure("memory = '8MiB'\nstate_dir = 'state'");
    assert_mentions(
        &server.refused("reload"),
        &["needs a restart", "flash.files"],
    );
}
