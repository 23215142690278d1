//! Runs code with and without checkpoints, and counts how often each could have been stopped.

use wasmtime::component::{Component, Linker};
use wasmtime::{Config, Engine, Store, UpdateDeadline};

struct Outcome {
    result: u32,
    /// How often the call could have been stopped.
    checks: u32,
}

/// `functions` must include `(func $run (result i32) ...)`.
fn component_of(functions: &str) -> Vec<u8> {
    let text = format!(
        r#"(component
            (core module $code (memory 160) {functions} (export "run" (func $run)))
            (core instance $code (instantiate $code))
            (func (export "run") (result u32) (canon lift (core func $code "run"))))"#
    );
    wat::parse_str(text).unwrap()
}

fn run(wasm: &[u8]) -> Outcome {
    let engine = Engine::new(Config::new().epoch_interruption(true)).unwrap();
    let mut store = Store::new(&engine, 0);
    // A deadline that has always just passed makes every check call back.
    store.set_epoch_deadline(0);
    store.epoch_deadline_callback(|mut store| {
        *store.data_mut() += 1;
        Ok(UpdateDeadline::Continue(0))
    });
    let instance = Linker::new(&engine)
        .instantiate(&mut store, &Component::new(&engine, wasm).unwrap())
        .unwrap();
    let (result,) = instance
        .get_typed_func::<(), (u32,)>(&mut store, "run")
        .unwrap()
        .call(&mut store, ())
        .unwrap();
    Outcome {
        result,
        checks: *store.data(),
    }
}

fn added_checks(functions: &str) -> u32 {
    let component = component_of(functions);
    let before = run(&component);
    let after = run(&super::add_to(&component).unwrap());
    assert_eq!(before.result, after.result, "the result has changed");
    after.checks - before.checks
}

#[test]
fn each_return_can_be_stopped() {
    let recursion = "
        (func $down (param i32)
            (if (local.get 0) (then (call $down (i32.sub (local.get 0) (i32.const 1))))))
        (func $run (result i32) (call $down (i32.const 500)) (i32.const 7))";
    assert!(added_checks(recursion) >= 500);
}

#[test]
fn each_slow_instruction_can_be_stopped() {
    let growth = "(drop (memory.grow (i32.const 0)))".repeat(300);
    assert!(added_checks(&format!("(func $run (result i32) {growth} (memory.size))")) >= 300);
}

#[test]
fn straight_code_cannot_branch_round_its_checkpoints() {
    let stores = "(i32.store (i32.const 8) (i32.const 1))".repeat(300);
    let skipped = format!("(block (br 0) {})", "(nop)".repeat(1144));
    let body = format!("{stores} {skipped}").repeat(20);
    assert!(
        added_checks(&format!(
            "(func $run (result i32) {body} (i32.load (i32.const 8)))"
        )) >= 19
    );
}

#[test]
fn long_fills_and_overlapping_copies_give_the_same_bytes_in_pieces() {
    let changes = [
        "(memory.fill (i32.const 13) (i32.const 90) (i32.const 5000001))",
        "(memory.copy (i32.const 5) (i32.const 70001) (i32.const 5000001))",
        "(memory.copy (i32.const 70001) (i32.const 5) (i32.const 5242880))",
    ];
    for change in changes {
        let each_place = |work| {
            format!(
                "(local.set $at (i32.const 0))
                 (loop {work} (local.set $at (i32.add (local.get $at) (i32.const 4099)))
                       (br_if 0 (i32.lt_u (local.get $at) (i32.const 6000000))))"
            )
        };
        let mark = each_place("(i32.store (local.get $at) (local.get $at))");
        let hash = "(local.set $hash (i32.add (i32.mul (local.get $hash) (i32.const 31))
                        (i32.load offset=OFFSET (local.get $at))))";
        let hashes = ["0", "313", "3786"]
            .map(|offset| hash.replace("OFFSET", offset))
            .concat();
        let digest = each_place(&hashes);
        let function = format!(
            "(func $run (result i32) (local $at i32) (local $hash i32)
                {mark} {change} {digest} (local.get $hash))"
        );
        assert!(added_checks(&function) >= 5, "{change}");
    }
}
