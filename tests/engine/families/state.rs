//! Sessions, counters, locks and jobs, beside pages that overfill the cache.

use std::ops::Range;
use std::time::Duration;

use tenure_engine::driver::Op;
use tenure_engine::families::FamilyReport;

use super::{Bench, HEX, token};

type Spelling = fn(&str, u64) -> String;

const NAMED: Spelling = |name, number| format!("{name}:{number}");
const HASHED: Spelling =
    |name, number| token(number * 256 + u64::from(name.as_bytes()[0]), HEX, 16);

impl Bench {
    /// A thousand of these write about 1 MB.
    fn crawl(&mut self, reads: usize, spell: Spelling) {
        for _ in 0..reads {
            let page = self.popular(1 << 20);
            self.read(spell("page", page), 2000);
        }
    }

    fn write_all(&mut self, name: &str, numbers: Range<u64>, size: u32, spell: Spelling) {
        for number in numbers {
            self.play(Op::Write, spell(name, number), size, 0);
        }
    }

    fn lost(&mut self, name: &str, numbers: Range<u64>, spell: Spelling) -> usize {
        numbers
            .filter(|&number| self.held(&spell(name, number)) == 0)
            .count()
    }

    fn family(&self, pattern: &str) -> FamilyReport {
        let mut families = self.report().into_iter();
        families.find(|family| family.pattern == pattern).unwrap()
    }
}

#[test]
fn idle_sessions_and_locks_outlast_many_turnovers_with_or_without_a_family() {
    for spell in [NAMED, HASHED] {
        let mut bench = Bench::new("adaptive", 8);
        for number in 0..400 {
            bench.play(Op::Write, spell("session", number), 300, 0);
            bench.play(Op::Probe, spell("session", number), 0, 0);
            bench.play(Op::Add, spell("lock", number), 1, 0);
            bench.crawl(50, spell);
        }
        bench.crawl(80_000, spell);
        assert_eq!(
            (
                bench.lost("session", 0..400, spell),
                bench.lost("lock", 0..400, spell)
            ),
            (0, 0)
        );
    }
}

#[test]
fn counters_are_kept_whole_beside_many_kinds_of_copy() {
    let mut bench = Bench::new("adaptive", 8);
    // They come to three quarters of a share, and twice an even part of all shares.
    for number in 0..3200 {
        bench.play(Op::Write, NAMED("limit", number), 3, 0);
        bench.read(NAMED(&super::word(number % 20), number), 1200);
        bench.crawl(40, NAMED);
    }
    assert_eq!(bench.lost("limit", 0..3200, NAMED), 0);
}

#[test]
fn junk_of_many_kinds_takes_a_quarter_at_most() {
    let mut bench = Bench::new("adaptive", 8);
    for number in 0..600 {
        for kind in 0..20 {
            bench.play(Op::Write, NAMED(&super::word(kind), number), 900, 0);
        }
        bench.crawl(300, NAMED);
    }
    let report = bench.report();
    let junk = report.iter().filter(|family| family.pattern != "page:*");
    let junk_bytes: u64 = junk.map(|family| family.bytes).sum();
    // Junk is under 5% of what is written. Beyond its quarter, what has left the share waits up to an
    // eighth of a turnover for a census, and about one turnover for the cleaner to come by.
    assert!(junk_bytes < (8 << 20) * 31 / 100, "{junk_bytes}");
}

#[test]
fn every_policy_keeps_what_is_only_ever_changed_touched_or_added() {
    for policy in [
        "lru",
        "lfu",
        "slru",
        "s3fifo",
        "sieve",
        "arc",
        "w-tinylfu",
        "hyperbolic",
        "adaptive",
    ] {
        let mut bench = Bench::new(policy, 4);
        let uses = [
            ("count", Op::Update),
            ("lease", Op::Touch),
            ("lock", Op::Add),
        ];
        let mut late_misses = [0; 3];
        for round in 0..2000 {
            for ((name, op), misses) in uses.into_iter().zip(&mut late_misses) {
                let missed = bench.play(op, NAMED(name, round % 20), 2000, 600);
                *misses += u32::from(missed && round >= 500);
            }
            bench.crawl(15, NAMED);
        }
        assert!(
            late_misses.iter().all(|&misses| misses < 15),
            "{policy}: {late_misses:?} of 1,500"
        );
    }
}

#[test]
fn a_queue_keeps_the_backlog_of_a_consumer_that_pauses() {
    let mut bench = Bench::new("adaptive", 8);
    let (mut done, mut lost) = (0, 0);
    for step in 0..900 {
        let written = step * 10 + 10;
        bench.crawl(10, NAMED);
        bench.write_all("job", written - 10..written, 1000, NAMED);
        // It pauses for a third of the memory in jobs.
        while !(500..770).contains(&step) && done < written {
            lost += u32::from(bench.play(Op::Probe, NAMED("job", done), 0, 0));
            done += 1;
        }
    }
    assert_eq!(lost, 0);
}

#[test]
fn jobs_that_wait_outlive_those_that_are_done_even_in_a_quick_first_fill() {
    let mut bench = Bench::new("adaptive", 32);
    // A server sets its first targets at once, and a simulation after a second.
    bench.crawl(1, NAMED);
    bench.now = bench.now.after(Duration::from_secs(2));
    bench.pace = Duration::from_micros(3);
    // Two thirds of the memory.
    let depth = 20_000;
    let mut lost = 0;
    for number in 0..80_000 {
        bench.play(Op::Write, NAMED("job", number), 1000, 0);
        lost +=
            u32::from(number >= depth && bench.play(Op::Probe, NAMED("job", number - depth), 0, 0));
    }
    assert_eq!(lost, 0);
}

#[test]
fn protected_keys_go_last_under_every_policy() {
    for policy in tenure_wasm::builtin::names() {
        let mut bench = Bench::protecting(policy, 4, &["cart:*", "the-one"]);
        bench.write_all("cart", 0..1400, 1000, NAMED);
        bench.play(Op::Write, "the-one", 2000, 0);
        bench.play(Op::Write, "the-one-not", 2000, 0);
        bench.crawl(20_000, NAMED);
        assert_eq!(bench.lost("cart", 0..1400, NAMED), 0, "{policy}");
        assert!(bench.held("the-one") > 0, "{policy}");
        if policy == "lru" {
            assert_eq!(bench.held("the-one-not"), 0);
        }
    }
}

#[test]
fn protected_keys_take_half_and_then_the_oldest_go() {
    let mut bench = Bench::protecting("lru", 4, &["cart:*"]);
    bench.write_all("cart", 0..10_000, 1000, NAMED);
    bench.crawl(20_000, NAMED);
    assert_eq!(bench.cache.tallies[0].refused, 0);
    let (carts, pages) = (bench.family("cart:*").bytes, bench.family("page:*").bytes);
    let share = carts as f64 / (carts + pages) as f64;
    assert!((0.4..0.55).contains(&share), "{share}");
    assert_eq!(bench.lost("cart", 8800..10_000, NAMED), 0);
}

#[test]
fn a_family_shows_its_evictions_their_age_and_the_uses_that_found_it_gone() {
    let mut bench = Bench::new("lru", 4);
    bench.write_all("session", 0..100, 300, NAMED);
    bench.report();
    bench.crawl(10_000, NAMED);
    // A hundred were evicted, and a hundred never written.
    for number in 0..200 {
        for _ in 0..20 {
            bench.play(Op::Probe, NAMED("session", number), 0, 0);
        }
    }
    let sessions = bench.family("session:*");
    assert_eq!(sessions.evictions, 100);
    assert!((1500..2500).contains(&sessions.found_gone), "{sessions:?}");
    // About 3,000 reads fill the cache, and each takes 100 µs.
    assert!(
        (0.15..0.7).contains(&sessions.evicted_idle_seconds.unwrap()),
        "{sessions:?}"
    );
}
