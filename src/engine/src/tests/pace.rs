//! A tenant's pace, which sets how much of its traffic is sampled.

use super::support::{NOW, engine, spec, tenant};
use crate::cache::CasBases;

#[test]
fn the_ticks_from_before_a_restart_are_no_part_of_a_tenants_pace() {
    let mut engine = engine(vec![spec("default")]);
    let tenant = tenant(&engine, "default");
    tenant.resume(1 << 30, CasBases::only(1), &[]);

    engine.advance(NOW.after(std::time::Duration::from_secs(1)));
    assert_eq!(tenant.ticks_per_second(), 0.0);
}
