//! The demands and targets that arbiters set, and what the cleaner makes of them.

use super::support::*;
use crate::arbiter::Kind;
use crate::cache::{Classes, Demand, TenantSpec};

#[test]
fn under_every_arbiter_a_level_reaches_what_no_study_has_valued() {
    for (name, kind) in Kind::ALL {
        let mut engine = engine_under(kind, vec![spec("default"), spec("new")]);
        fill(&mut engine, "key", 0..2000);
        fill(&mut engine, "new:", 0..1);
        engine.keeper.replan(NOW);
        let tenant = tenant(&engine, "default");
        let partition = tenant.partition(0);
        let kept = partition
            .demand()
            .unwrap()
            .bytes_at(0.01, partition.taken_in_bytes());
        assert!(kept < partition.bytes() as f64 / 10.0, "{name}: {kept}");
    }
}

#[test]
fn a_reserved_tenants_classes_trade_places_and_together_keep_the_reservation() {
    let classes = Classes::ByPrefix(vec![b"shop:dear".into()]);
    let shop = TenantSpec {
        reserved: MEMORY / 2,
        classes,
        ..spec("shop")
    };
    let mut engine = engine(vec![spec("default"), shop]);
    let [default, shop] = ["default", "shop"].map(|name| tenant(&engine, name));
    fill(&mut engine, "shop:cheap", 0..FULL * 3 / 4);
    for number in 0..FULL / 2 {
        for (partition, target) in [
            (default.partition(0), MEMORY),
            (shop.partition(0), 1),
            (shop.partition(1), MEMORY / 4),
        ] {
            partition.set_plan(target, Demand::in_proportion_to(target));
        }
        fill(&mut engine, "key", 2 * number..2 * number + 2);
        if number % 2 == 0 {
            fill(&mut engine, "shop:dear", number..number + 1);
        }
    }
    assert_eq!(shop.partition(1).items(), u64::from(FULL / 4));
    assert!(
        (MEMORY / 2..MEMORY * 9 / 16).contains(&shop.bytes()),
        "{}",
        shop.bytes()
    );
}
