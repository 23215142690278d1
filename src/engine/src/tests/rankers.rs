//! The cleaner does what a ranker says, and does without one that fails.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::support::*;
use crate::cache::{Counter, TenantSpec};
use crate::driver::Inline;
use crate::ranking::*;
use crate::time::Timeline;

/// Goes by an item's size, and counts the evictions that it hears of.
#[derive(Clone)]
struct BySize {
    rank: fn(u32) -> Option<f64>,
    releases: fn(u32) -> bool,
    heard: Arc<AtomicU64>,
    health: Health,
}

impl Policy for BySize {
    fn name(&self) -> &str {
        "by-size"
    }

    fn wants(&self) -> Wants {
        Wants {
            evictions: true,
            screening: true,
            ..Wants::default()
        }
    }

    fn is_default(&self) -> bool {
        false
    }

    fn is_lru(&self) -> bool {
        false
    }

    fn ranker(self: Arc<Self>, _: &str, _: Arc<Mutex<Timeline>>) -> Box<dyn Ranker> {
        Box::new(Self::clone(&self))
    }
}

impl Ranker for BySize {
    fn is_ready(&mut self, _: &mut Budget) -> bool {
        true
    }

    fn rank(&mut self, _: &mut Budget, _: PartitionInfo, items: &Items) -> Option<Ranking> {
        self.health.is_started = true;
        self.health.items_ranked += items.rows() as u64;
        let rows = 0..items.rows() as u32;
        Some(Ranking {
            flash_chances: Vec::new(),
            ranks: items
                .size
                .iter()
                .map(|&size| (self.rank)(size))
                .collect::<Option<_>>()?,
            states: Vec::new(),
            released: rows
                .filter(|&row| (self.releases)(items.size[row as usize]))
                .collect(),
        })
    }

    fn evicted(&mut self, _: &mut Budget, _: PartitionInfo, items: &Items, ranks: &[f64]) {
        for (&size, &rank) in items.size.iter().zip(ranks) {
            assert_eq!((self.rank)(size), Some(rank));
        }
        self.heard.fetch_add(items.rows() as u64, Relaxed);
    }

    fn observe(&mut self, _: &mut Budget, _: PartitionInfo, _: &Accesses) {
        panic!("it has not asked for samples");
    }

    fn stop_if_oversized(&mut self, _: &Budget) {}

    fn stop(&mut self) {}

    fn health(&self) -> &Health {
        &self.health
    }
}

/// Writes 500 small values, and then twice as many large ones as fit. Returns what the ranker has
/// heard.
fn overfill(rank: fn(u32) -> Option<f64>, releases: fn(u32) -> bool) -> (Inline, u64) {
    let heard = Arc::<AtomicU64>::default();
    let policy = BySize {
        rank,
        releases,
        heard: heard.clone(),
        health: Health::default(),
    };
    let mut engine = engine(vec![TenantSpec::new("default", Arc::new(policy))]);
    for number in 0..500 {
        set(&mut engine, &format!("small{number}"), 100, 0).unwrap();
    }
    fill(&mut engine, "large", 0..FULL * 2);
    (engine, heard.load(Relaxed))
}

#[test]
fn the_lowest_ranks_go_and_the_ranker_hears_of_each() {
    let (mut engine, heard) = overfill(|size| Some(-f64::from(size)), |_| false);
    assert_eq!(read(&mut engine, "small", 0..500), 500);
    assert!(heard >= u64::from(FULL));
    assert_eq!(heard, counted(&engine, "default", Counter::Evictions));
}

#[test]
fn what_is_released_goes_before_room_is_needed_and_is_no_eviction() {
    let (mut engine, heard) = overfill(|_| Some(0.0), |size| size > 500);
    assert_eq!(read(&mut engine, "small", 0..500), 500);
    assert!(counted(&engine, "default", Counter::Released) > u64::from(FULL));
    assert_eq!(
        (heard, counted(&engine, "default", Counter::Evictions)),
        (0, 0)
    );
}

#[test]
fn lru_stands_in_for_a_ranker_that_fails_which_is_told_nothing() {
    let (mut engine, heard) = overfill(|_| None, |_| false);
    assert_eq!(read(&mut engine, "small", 0..500), 0);
    assert_eq!(
        read(&mut engine, "large", FULL * 3 / 2..FULL * 2),
        FULL as usize / 2
    );
    assert_eq!(heard, 0);
}

#[test]
fn the_patrol_slows_without_requests_and_hurries_once_it_finds_something() {
    static HAS_TIRED: AtomicBool = AtomicBool::new(false);
    let (mut engine, _) = overfill(|_| Some(0.0), |_| HAS_TIRED.load(Relaxed));
    let default = tenant(&engine, "default");
    let mut second = 0;
    let mut ranked_in = |seconds: u64| {
        let ranked = || default.policy.health().items_ranked;
        let before = ranked();
        for _ in 0..seconds {
            second += 1;
            engine.advance(NOW.after(Duration::from_secs(second)));
        }
        ranked() - before
    };
    // A round of 2,048 segments takes 8 s at full pace, and 32 s at the least.
    let items = default.items();
    assert!(ranked_in(9) >= items);
    assert!((items / 5..items / 3).contains(&ranked_in(8)));
    HAS_TIRED.store(true, Relaxed);
    ranked_in(10);
    assert_eq!(default.items(), 0);
}
