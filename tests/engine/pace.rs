//! A tenant's pace, which sets how much of its traffic is sampled.

use tenure_engine::cache::{Capacity, CasBases, Settings, TenantSpec};
use tenure_engine::driver::Inline;
use tenure_engine::time::Now;
use tenure_wasm::Program;

#[test]
fn the_ticks_from_before_a_restart_are_no_part_of_a_tenants_pace() {
    let now = Now::SIMULATION_START;
    let capacity = Capacity::Memory {
        bytes: 4 << 20,
        ceiling: 4 << 20,
    };
    let tenants = vec![TenantSpec::new(
        "default",
        Program::built_in("lru").unwrap(),
    )];
    let mut engine = Inline::new(
        Settings::inline(capacity, 1),
        tenants,
        Default::default(),
        now,
    )
    .unwrap();
    let tenant = engine
        .cache
        .directory()
        .named("default")
        .unwrap()
        .tenant
        .clone();
    tenant.resume(1 << 30, CasBases::only(1), &[]);

    engine.advance(now.after(std::time::Duration::from_secs(1)));
    assert_eq!(tenant.ticks_per_second(), 0.0);
}
