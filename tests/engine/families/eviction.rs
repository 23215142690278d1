//! What the default policy makes of key families, and the fair time that it gives a new value.

use rand::RngExt;
use tenure_engine::driver::Op;

use super::{Bench, HEX, token};

/// The misses of two applications that look alike until their first read: one's items are read once more, some
/// seconds later, and the other's never.
fn misses_beside_a_crawler(spell: fn(&str, u64) -> String) -> usize {
    let mut bench = Bench::new("adaptive", 8);
    let mut misses = 0;
    for number in 0..60_000 {
        for page in 0..3 {
            bench.read(spell("crawl", number * 3 + page), 1000);
        }
        bench.read(spell("order", number), 1000);
        let is_late_miss =
            number >= 5000 && bench.play(Op::Probe, spell("order", number - 5000), 0, 0);
        misses += usize::from(is_late_miss && number >= 30_000);
    }
    misses
}

#[test]
fn the_default_policy_learns_each_family_apart() {
    let apart = misses_beside_a_crawler(|name, number| format!("{name}:{number}"));
    let unnamed = misses_beside_a_crawler(|name, number| {
        token(number * 2 + u64::from(name == "order"), HEX, 12)
    });
    assert!(
        apart < 1500 && unnamed > 15_000,
        "{apart} and {unnamed} of 30,000"
    );
}

/// Small items that are read now and then, and some that never are. This fills 8 MiB several times over.
fn crowd(bench: &mut Bench, reads: usize, spell: fn(&str, u64) -> String) {
    for _ in 0..reads {
        let key = if bench.random.random_ratio(3, 10) {
            spell("once", bench.random.random::<u32>().into())
        } else {
            spell("item", bench.random.random_range(0..25_000))
        };
        bench.read(key, 300);
    }
}

/// Of 20 rounds of five large sessions, how many are gone after `gap` other reads. `is_read` is false if the
/// application does not come back for them.
fn sessions_lost(
    bench: &mut Bench,
    gap: usize,
    is_read: bool,
    spell: fn(&str, u64) -> String,
) -> usize {
    let mut lost = 0;
    for _ in 0..20 {
        let first = u64::from(bench.random.random::<u32>()) << 8;
        let sessions: Vec<_> = (first..first + 5)
            .map(|number| spell("session", number))
            .collect();
        for key in &sessions {
            bench.play(Op::Write, key, 8000, 600);
        }
        crowd(bench, gap, spell);
        for key in &sessions {
            lost += usize::from(bench.held(key) == 0);
            if is_read {
                bench.play(Op::Probe, key, 0, 0);
            }
        }
    }
    lost
}

#[test]
fn a_new_kind_of_large_item_gets_a_fair_time_to_be_read_with_or_without_a_family() {
    let named: fn(&str, u64) -> String = |name, number| format!("{name}:{number}");
    let hashed: fn(&str, u64) -> String =
        |name, number| token(number * 256 + u64::from(name.as_bytes()[0]), HEX, 16);
    for spell in [named, hashed] {
        let mut bench = Bench::new("adaptive", 8);
        crowd(&mut bench, 200_000, spell);
        assert_eq!(sessions_lost(&mut bench, 3000, true, spell), 0);
    }
}

#[test]
fn a_kind_that_is_never_read_loses_its_fair_time_and_gets_it_back_when_its_reads_miss() {
    let spell: fn(&str, u64) -> String = |name, number| format!("{name}:{number}");
    let mut bench = Bench::new("adaptive", 8);
    crowd(&mut bench, 100_000, spell);
    let unread: Vec<_> = (0..4)
        .map(|_| sessions_lost(&mut bench, 3000, false, spell))
        .collect();
    assert!(unread[3] > 50, "{unread:?}");
    let read: Vec<_> = (0..4)
        .map(|_| sessions_lost(&mut bench, 3000, true, spell))
        .collect();
    assert!(read[0] > 0 && read[3] == 0, "{read:?}");
}
