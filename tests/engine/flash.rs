//! What goes to flash, in virtual time.

use std::ops::Range;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tenure_engine::cache::{Capacity, Counter, Settings, TenantSpec, Write};
use tenure_engine::driver::{Inline, Miniature, Op, Sizing};
use tenure_engine::flash::{Admission, FlashRules, FlashSettings, Total};
use tenure_engine::time::Now;
use tenure_wasm::Program;

const MIB: u64 = 1 << 20;
const REQUESTS_PER_SECOND: u64 = 1000;

struct Site {
    cache: Miniature,
    now: Now,
    rng: Xoshiro256PlusPlus,
    scanned: u64,
}

impl Site {
    /// With 4 MiB of memory, and a tenant for each policy.
    fn new(
        policies: &[&str],
        flash_bytes: u64,
        admission: Admission,
        write_budget: Option<u64>,
    ) -> Self {
        let specs = ["default", "other"]
            .iter()
            .zip(policies)
            .map(|(name, policy)| TenantSpec::new(name, Program::built_in(policy).unwrap()));
        Self::of(specs.collect(), flash_bytes, admission, write_budget)
    }

    fn of(
        specs: Vec<TenantSpec>,
        flash_bytes: u64,
        admission: Admission,
        write_budget: Option<u64>,
    ) -> Self {
        let flash = FlashSettings {
            parts: vec![flash_bytes],
            admission,
            rules: FlashRules {
                write_budget,
                ..FlashRules::default()
            },
        };
        let capacity = Capacity::Memory {
            bytes: 4 * MIB,
            ceiling: 4 * MIB,
        };
        let settings = Settings {
            flash: Some(flash),
            max_value_bytes: 8192,
            ..Settings::inline(capacity, 1)
        };
        let now = Now::SIMULATION_START;
        let engine = Inline::new(settings, specs, Default::default(), now).unwrap();
        Self {
            cache: Miniature::new(engine, Sizing::Real),
            now,
            rng: Xoshiro256PlusPlus::seed_from_u64(1),
            scanned: 0,
        }
    }

    /// Says whether it missed.
    fn play(&mut self, slot: u16, op: Op, key: &str, bytes: u32) -> bool {
        self.now = self
            .now
            .after(Duration::from_micros(1_000_000 / REQUESTS_PER_SECOND));
        self.cache
            .play(self.now, slot, op, key.as_bytes(), bytes, &Write::default())
    }

    /// Reads one of so many pages at random, and then two keys that never come again.
    fn browse_and_scan(&mut self, pages: u64, scanner: u16, rounds: u64) -> f64 {
        let mut misses = 0;
        for _ in 0..rounds {
            let page = self.rng.random_range(0..pages);
            misses += u64::from(self.play(0, Op::Read, &format!("page:{page}"), 1000));
            for _ in 0..2 {
                self.scanned += 1;
                self.play(scanner, Op::Read, &format!("scan:{}", self.scanned), 1000);
            }
        }
        misses as f64 / rounds as f64
    }

    fn misses(&mut self, op: Op, prefix: &str, numbers: Range<u64>, bytes: u32) -> usize {
        numbers
            .filter(|number| self.play(0, op, &format!("{prefix}{number}"), bytes))
            .count()
    }

    fn total(&self, total: Total) -> u64 {
        self.cache
            .engine
            .cache
            .flash
            .as_ref()
            .unwrap()
            .totals
            .get(total)
    }
}

#[test]
fn under_adaptive_a_scan_neither_wears_the_disk_nor_pushes_out_what_is_read() {
    let [steered, blind] = [Admission::ByPolicy, Admission::Blind].map(|admission| {
        let mut site = Site::new(&["adaptive"], 32 * MIB, admission, None);
        site.browse_and_scan(24_000, 0, 150_000);
        let before = site.total(Total::BytesWritten);
        let miss_ratio = site.browse_and_scan(24_000, 0, 50_000);
        (miss_ratio, site.total(Total::BytesWritten) - before)
    });
    eprintln!("misses and bytes written: {steered:?} against {blind:?}");
    assert!(steered.0 < blind.0 / 3.0 && steered.1 < blind.1 / 5);
}

#[test]
fn a_loop_far_beyond_the_memory_is_not_taken_for_a_scan_for_good() {
    let mut site = Site::new(&["adaptive"], 128 * MIB, Admission::ByPolicy, None);
    site.misses(Op::Read, "item:", 1_000_000..1_200_000, 1000);
    let laps: Vec<usize> = (0..5)
        .map(|_| site.misses(Op::Read, "item:", 0..80_000, 1000))
        .collect();
    eprintln!("misses by lap: {laps:?}");
    assert!(laps[4] < 8000);
}

#[test]
fn what_is_written_ahead_of_any_read_replaces_what_nobody_has_read() {
    let mut site = Site::new(&["adaptive"], 16 * MIB, Admission::ByPolicy, None);
    site.misses(Op::Write, "chunk:", 0..60_000, 1000);
    assert!(site.misses(Op::Probe, "chunk:", 50_000..60_000, 1000) < 5);
}

#[test]
fn a_budget_is_kept_and_a_flooding_tenant_does_not_use_it_up() {
    const BUDGET: u64 = 16 << 30;
    let mut site = Site::new(&["lru", "lru"], 64 * MIB, Admission::ByPolicy, Some(BUDGET));
    site.browse_and_scan(10_000, 1, 100_000);
    let miss_ratio = site.browse_and_scan(10_000, 1, 20_000);
    let allowed = BUDGET * site.now.since(Now::SIMULATION_START).as_secs() / 86_400;
    let written = site.total(Total::BytesWritten);
    eprintln!("{miss_ratio} missed, {written} of {allowed} written");
    assert!((allowed * 8 / 10..=allowed).contains(&written) && miss_ratio < 0.05);
}

#[test]
fn rewriting_a_reservation_keeps_to_the_budget_in_every_stretch_of_time() {
    const BUDGET: u64 = 256 * MIB;
    let lru = |name| TenantSpec::new(name, Program::built_in("lru").unwrap());
    let kept = TenantSpec {
        flash_reserved: 20 * MIB,
        ..lru("default")
    };
    let mut site = Site::of(
        vec![kept, lru("other")],
        32 * MIB,
        Admission::ByPolicy,
        None,
    );
    site.misses(Op::Write, "kept:", 0..16_000, 1000);
    let flood = |site: &mut Site, count| {
        for _ in 0..count {
            site.scanned += 1;
            site.play(1, Op::Write, &format!("flood:{}", site.scanned), 1000);
        }
    };
    flood(&mut site, 10_000);
    let flash = site.cache.engine.cache.flash.as_ref().unwrap();
    flash.set_rules(FlashRules {
        write_budget: Some(BUDGET),
        ..flash.rules()
    });

    // In a quarter of an hour: its share of the budget, and the 3% that can be saved up.
    let allowed = BUDGET / 96 + BUDGET * 3 / 100;
    for _ in 0..24 {
        let before = site.total(Total::BytesWritten);
        for _ in 0..90 {
            site.now = site.now.after(Duration::from_secs(10));
            flood(&mut site, 100);
        }
        assert!(site.total(Total::BytesWritten) - before <= allowed);
    }
    assert!(site.total(Total::ItemsRewritten) > 12_000);
    // A few share a fingerprint with a later key.
    assert!(site.misses(Op::Probe, "kept:", 0..12_000, 1000) < 8);
}

#[test]
fn overwrites_do_not_wash_out_a_flash_that_is_mostly_garbage() {
    let mut site = Site::new(&["lru"], 32 * MIB, Admission::ByPolicy, None);
    site.misses(Op::Write, "cold:", 0..5000, 1000);
    for _ in 0..20 {
        site.misses(Op::Write, "churn:", 0..8000, 1000);
    }
    assert!(site.total(Total::BytesWritten) > 96 * MIB);
    assert_eq!(site.misses(Op::Probe, "cold:", 0..5000, 1000), 0);
}

#[test]
fn tiny_items_fill_the_index_and_not_more_than_the_memory() {
    let mut site = Site::new(&["lru"], 64 * MIB, Admission::ByPolicy, None);
    site.misses(Op::Write, "k", 0..500_000, 8);
    let cache = site.cache.engine.cache.clone();
    let flash = cache.flash.as_ref().unwrap();
    let items = cache
        .directory()
        .named("default")
        .unwrap()
        .tenant
        .flash
        .holdings()
        .items;
    assert!(flash.is_limited_by_index() && flash.index.bytes() <= items * 16);
    assert!(cache.overhead_bytes() + cache.store.resident_bytes() <= 4 * MIB);
    assert_eq!(site.total(Total::ItemsDropped), 0);
    // A few share a fingerprint with a later key.
    assert!(site.misses(Op::Probe, "k", 400_000..410_000, 8) < 5);
}

#[test]
fn a_miss_leaves_the_item_of_another_key_with_its_fingerprint() {
    let mut site = Site::new(&["lru"], 32 * MIB, Admission::ByPolicy, None);
    site.misses(Op::Write, "item:", 0..80_000, 100);
    let lost_to_writes = site.misses(Op::Probe, "item:", 0..80_000, 100);
    site.misses(Op::Probe, "absent:", 0..600_000, 100);
    let directory = site.cache.engine.cache.directory();
    let counters = &directory.named("default").unwrap().tenant.counters;
    assert!(counters.total_of(Counter::FlashMisses) > lost_to_writes as u64);
    assert_eq!(
        site.misses(Op::Probe, "item:", 0..80_000, 100),
        lost_to_writes
    );
}

#[test]
fn what_twice_the_flash_would_save_is_estimated() {
    let run = |flash_bytes| {
        let mut site = Site::new(&["lru"], flash_bytes, Admission::ByPolicy, None);
        let mut misses = 0;
        for _ in 0..250_000 {
            let page = (site.rng.random::<f64>().powi(3) * 150_000.0) as u64;
            misses += u64::from(site.play(0, Op::Read, &format!("page:{page}"), 1000));
        }
        let directory = site.cache.engine.cache.directory();
        let avoidable = &directory
            .named("default")
            .unwrap()
            .tenant
            .flash
            .avoidable_misses;
        (
            misses as f64,
            avoidable.load(std::sync::atomic::Ordering::Relaxed) as f64,
        )
    };
    let ((misses, estimate), (with_twice, _)) = (run(24 * MIB), run(48 * MIB));
    eprintln!("{estimate} estimated, {} saved", misses - with_twice);
    // It is low, since a larger ring also turns more slowly.
    assert!((0.5..1.1).contains(&(estimate / (misses - with_twice))));
}
