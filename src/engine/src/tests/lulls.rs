//! What the keeper leaves out while nothing happens.

use std::time::Duration;

use super::support::*;
use crate::driver::Inline;

/// How many rounds the keeper does in these seconds.
fn rounds(engine: &mut Inline, seconds: std::ops::Range<u64>) -> u64 {
    let before = engine.keeper.arbiter.rounds;
    for second in seconds {
        engine
            .keeper
            .begin_second(NOW.after(Duration::from_secs(second)));
    }
    engine.keeper.arbiter.rounds - before
}

fn crowd() -> Inline {
    let names = (1..500).map(|number| format!("t{number}"));
    engine(
        names
            .chain(["default".into()])
            .map(|name| spec(&name))
            .collect(),
    )
}

#[test]
fn many_tenants_are_visited_seldom_until_a_request_comes() {
    let mut engine = crowd();
    assert_eq!(rounds(&mut engine, 1..4), 3);
    assert_eq!(rounds(&mut engine, 4..24), 4);
    read(&mut engine, "t7:", 0..1);
    assert_eq!(rounds(&mut engine, 24..27), 3);
}

#[test]
fn few_tenants_are_visited_each_second() {
    assert_eq!(rounds(&mut engine(vec![spec("default")]), 1..21), 20);
}

#[test]
fn a_delayed_flush_comes_on_time_between_two_rounds() {
    let mut engine = crowd();
    fill(&mut engine, "key", 0..10);
    let default = tenant(&engine, "default");
    engine.cache.flush_at(&default, NOW.second() + 10, NOW);
    rounds(&mut engine, 1..10);
    assert!(default.pending_flush().is_some());
    assert_eq!(rounds(&mut engine, 10..11), 0);
    assert_eq!(default.pending_flush(), None);
}
