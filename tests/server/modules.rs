//! Modules that no compiler would emit. Each is refused with its cause, while the server goes on serving.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::support::{Home, Server, Traffic, assert_mentions, keys};

/// Gives every item the rank 0. A case puts its own text in place of a comment.
const TEMPLATE: &str = r#"(module
    (import "$root" "log" (func $log (param i32 i32 i32)))
    (memory (export "memory") (;pages;) 64)
    (global $next (mut i32) (i32.const 0x20000))
    (;items;)
    (func (export "cabi_realloc") (param i32 i32 i32) (param $bytes i32) (result i32) (;realloc;)
        (global.get $next)
        (global.set $next (i32.and (i32.add (i32.add (global.get $next) (local.get $bytes)) (i32.const 7)) (i32.const -8))))
    (func (export "describe") (result i32) (local $at i32) (;describe;) (i32.const 64))
    (func (export "configure") (param i32 i32) (result i32) (i32.const 0))
    (func (export "rank") (param $arguments i32) (result i32)
        (global.set $next (i32.const 0x20000))
        (i32.store (i32.const 16) (i32.const 0x1000))
        (i32.store (i32.const 20) (i32.load offset=60 (local.get $arguments)))
        (;rank;)
        (i32.const 16))
    (func (export "cabi_post_rank") (param i32) (;after rank;))
    (func (export "evicted") (param i32))
    (func (export "observe") (param i32)))"#;
const SPIN: &str = "(loop (br 0))";
/// 20,000 parameters, whose 60,000 texts are all the same megabyte.
const SIXTY_GIGABYTES: &str = "
    (loop
        (i64.store offset=0x20000 (local.get $at) (i64.const 0x0010000000200000))
        (br_if 0 (i32.lt_u (local.tee $at (i32.add (local.get $at) (i32.const 8))) (i32.const 480000))))
    (i32.store (i32.const 80) (i32.const 0x20000))
    (i32.store (i32.const 84) (i32.const 20000))";

pub fn module(changes: &[(&str, &str)]) -> Vec<u8> {
    let change = |text: String, (place, own): &(&str, &str)| match *place {
        "pages" => text.replace("(;pages;) 64", own),
        _ => text.replace(&format!("(;{place};)"), own),
    };
    let mut wasm = wat::parse_str(changes.iter().fold(TEMPLATE.into(), change)).unwrap();
    let mut resolve = wit_parser::Resolve::new();
    let package = resolve
        .push_str("policy.wit", include_str!("../../wit/policy.wit"))
        .unwrap();
    let world = resolve.select_world(&[package], None).unwrap();
    wit_component::embed_component_metadata(
        &mut wasm,
        &resolve,
        world,
        wit_component::StringEncoding::UTF8,
    )
    .unwrap();
    wasm
}

/// A sound policy that also instantiates another module, up to 30 times.
fn with_instances(fields: &str, count: u8) -> Vec<u8> {
    let mut wasm = tenure_wasm::componentize(&module(&[]))
        .unwrap()
        .into_owned();
    let is_module = |payload: &_| matches!(payload, Ok(wasmparser::Payload::ModuleSection { .. }));
    let index = wasmparser::Parser::new(0)
        .parse_all(&wasm)
        .filter(is_module)
        .count() as u8;
    let instances = [vec![count], [0, index, 0].repeat(count.into())].concat();
    for (section, bytes) in [
        (1, wat::parse_str(format!("(module {fields})")).unwrap()),
        (2, instances),
    ] {
        wasm.extend([vec![section, bytes.len() as u8], bytes].concat());
    }
    wasm
}

fn upload(server: &Server, wasm: &[u8]) -> (u16, Value) {
    let body = json!({ "policy": { "wasm": BASE64_STANDARD.encode(wasm) } });
    server
        .http("PUT", "/v1/tenants/default/policy", body)
        .unwrap()
}

fn refuses(cases: &[(Vec<u8>, &str)]) {
    let (server, items) = (
        Server::start("memory = \"16MiB\"\nthreads = 2\npolicy = \"lru\""),
        keys("key", 0..100),
    );
    server.client().fill(&items, 100);
    let reader = Traffic::start(&server, move |client, _| {
        assert_eq!(client.count(&items), 100);
        std::thread::sleep(std::time::Duration::from_millis(2));
    });
    for (wasm, cause) in cases {
        let (status, reply) = upload(&server, wasm);
        eprintln!("{} bytes: {reply}", wasm.len());
        assert_eq!(status, 400, "{cause}");
        assert_mentions(&reply.to_string(), &[cause]);
        assert_eq!(server.tenant("default")["policy"], "lru");
    }
    assert_eq!(
        upload(&server, &with_instances("(func)", 3)).0,
        200,
        "the modules are unsound in some other way"
    );
    assert!(
        reader.finish() > 0 && server.mebibytes("VmHWM") < 64.0 && server.log().len() < 100_000
    );
}

#[test]
fn no_entry_point_escapes_the_time_limit() {
    let start = format!("(func $start {SPIN}) (start $start)");
    let places = [
        ("items", start.as_str()),
        ("describe", SPIN),
        ("realloc", SPIN),
        ("after rank", SPIN),
        (
            "rank",
            "(loop (memory.fill (i32.const 0) (i32.const 1) (i32.const 0x400000)) (br 0))",
        ),
        (
            "rank",
            "(loop (call $log (i32.const 3) (i32.const 0) (i32.const 200)) (br 0))",
        ),
    ];
    let mut cases: Vec<_> = places
        .iter()
        .map(|&change| (module(&[change]), "time limit"))
        .collect();
    let recurse = |call: &str| {
        module(&[
            ("items", &format!("(func $f ({call} $f))")),
            ("rank", "(call $f)"),
        ])
    };
    cases.extend([
        (recurse("return_call"), "time limit"),
        (recurse("call"), "stack"),
    ]);
    // Seconds of work on the way back from a recursion, with no loop and no call.
    let returns = format!(
        "(func $f (param i32) (if (local.get 0) (then (call $f (i32.sub (local.get 0) (i32.const 1))))) {})",
        "(memory.fill (i32.const 0x200000) (i32.const 1) (i32.const 0x100000))".repeat(20)
    );
    cases.push((
        module(&[("items", &returns), ("rank", "(call $f (i32.const 3000))")]),
        "time limit",
    ));
    refuses(&cases);
}

#[test]
fn a_policy_that_runs_over_time_in_the_check_does_not_block_a_start() {
    let home =
        Home::new("memory = '8MiB'\ntenants.slow = { prefix = 'slow:', policy = 'slow.wasm' }");
    std::fs::write(home.path("slow.wasm"), module(&[("rank", SPIN)])).unwrap();
    let server = home.start();
    server.client().fill(&keys("slow:", 0..10_000), 1000);
    assert_mentions(
        server.tenant("slow")["policy_fault"].as_str().unwrap(),
        &["time limit"],
    );
}

#[test]
fn a_policy_can_import_nothing_but_the_log() {
    let wants_files =
        r#"(component (import "wasi:filesystem/types@0.2.0" (instance (export "open" (func)))))"#;
    refuses(&[(
        wat::parse_str(wants_files).unwrap(),
        "import nothing but `log`",
    )]);
}

#[test]
fn memories_tables_and_instances_are_bounded() {
    let grow_table = "(drop (table.grow (ref.null func) (i32.const 1000000000)))";
    refuses(&[
        (module(&[("pages", "65536")]), "starts with more than 8 MiB"),
        (
            module(&[("rank", "(drop (memory.grow (i32.const 60000)))")]),
            "memory limit",
        ),
        (
            module(&[("items", "(table 10000000 funcref)")]),
            "16384 elements",
        ),
        (
            module(&[("items", "(table 1 funcref)"), ("rank", grow_table)]),
            "16384 elements",
        ),
        (with_instances("(table 10000 funcref)", 2), "16384 elements"),
        (with_instances("(table 1 funcref)", 9), "table count"),
        (with_instances("(memory 1)", 1), "memory count"),
        (with_instances("(func)", 30), "instance count"),
    ]);
}

#[test]
fn replies_are_bounded() {
    let ranks = |count: u32| {
        module(&[(
            "rank",
            &format!("(i32.store (i32.const 20) (i32.const {count}))"),
        )])
    };
    refuses(&[
        (ranks(1 << 27), "rank failed"),
        (ranks(400_000), "limit of 256 KiB"),
        (module(&[("describe", SIXTY_GIGABYTES)]), "limit of 256 KiB"),
        (
            module(&[(
                "rank",
                "(call $log (i32.const 1) (i32.const 0) (i32.const 0x400000))",
            )]),
            "limit of 256 KiB",
        ),
    ]);
}

#[test]
fn compiling_is_bounded() {
    // Every local is alive in every loop.
    let sum: String = (1..4000)
        .map(|local| format!("(local.set {local} (i32.add (local.get {local}) (local.get 0)))"))
        .collect();
    let (open, close) = (
        "loop ".repeat(20_000),
        "local.get 0 br_if 0 end ".repeat(20_000),
    );
    let tangle = format!(
        "(func (export \"f\") (param i32) (local {}) {open} {sum} {close})",
        "i32 ".repeat(4000)
    );
    // Each level instantiates the one below it twice.
    let level = |n| {
        format!(
            "(component $c{} (alias outer $top $c{n} (component $c)) {})",
            n + 1,
            "(instance (instantiate $c))".repeat(2)
        )
    };
    let levels: String = (0..40).map(level).collect();
    let leaf = "(component $c0 (core module $m (func)) (core instance (instantiate $m)))";
    let doubling = wat::parse_str(format!(
        "(component $top {leaf} {levels} (instance (instantiate $c40)))"
    ))
    .unwrap();
    refuses(&[
        (module(&[("items", &tangle)]), "compiling it took"),
        (doubling, "compiling it took"),
    ]);
}
