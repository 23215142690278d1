//! The long-run estimate for twice the memory, against a real run with that much.

use std::time::Duration;

use tenure::simulate::{Generator, Request, Source};
use tenure_engine::arbiter::{Saving, Sizing, part_of};
use tenure_engine::cache::{Capacity, Settings, TenantSpec, Write};
use tenure_engine::driver::{self, Inline, Miniature};
use tenure_engine::time::Now;
use tenure_wasm::Program;

use crate::support::{scenario, setting};

/// The estimate at each second, and the miss ratio over the last third.
fn watch(mebibytes: u64, policy: &str, traffic: &str, seconds: u64) -> (Vec<Option<Saving>>, f64) {
    let scenario = scenario(&format!(
        "duration = {seconds}\ntenants.default.traffic = {traffic}"
    ));
    let bytes = mebibytes << 20;
    let settings = Settings::inline(
        Capacity::Memory {
            bytes,
            ceiling: bytes,
        },
        setting("TENURE_SEED", 1),
    );
    let tenants = vec![TenantSpec::new(
        "default",
        Program::built_in(policy).unwrap(),
    )];
    let engine = Inline::new(settings, tenants, Default::default(), Now::SIMULATION_START).unwrap();
    let mut miniature = Miniature::new(engine, driver::Sizing::Real);
    let (mut source, mut request) = (Generator::new(&scenario, 1).unwrap(), Request::default());
    let (mut savings, mut tallies) = (Vec::new(), Vec::new());
    while source.next(&mut request).unwrap() {
        let now = Now::SIMULATION_START.after(Duration::from_micros(request.micros));
        miniature.play(
            now,
            0,
            request.op,
            &request.key,
            request.size,
            &Write::default(),
        );
        if request.micros / 1_000_000 > savings.len() as u64 {
            let Inline { cache, keeper, .. } = &mut miniature.engine;
            let directory = cache.directory();
            keeper.arbiter.read_curves(&directory, now);
            let member = directory.named("default").unwrap();
            let insight = keeper.arbiter.insight(member);
            let parts = [part_of(member, &insight)];
            savings.push(
                Sizing::new(&parts, bytes, cache.usable_bytes())
                    .map(|sizing| sizing.saving_with_double()),
            );
            tallies.push(miniature.tallies[0]);
        }
    }
    (
        savings,
        miniature.tallies[0]
            .since(tallies[tallies.len() * 2 / 3])
            .miss_ratio(),
    )
}

fn assert_steady_and_true(cases: &[(u64, &str, &str)]) {
    let seconds = setting("TENURE_SECONDS", 400);
    let mut failures = Vec::new();
    for &(mebibytes, policy, traffic) in cases {
        let (savings, misses) = watch(mebibytes, policy, traffic, seconds);
        let real = 1.0 - watch(2 * mebibytes, policy, traffic, seconds).1 / misses;
        let shown: Vec<Saving> = savings.iter().flatten().copied().collect();
        let spread = |minute: &[Saving]| {
            let estimates = || minute.iter().map(|saving| saving.estimate);
            estimates().fold(0.0, f64::max) - estimates().fold(1.0, f64::min)
        };
        let most_movement = shown.windows(61).map(spread).fold(0.0, f64::max);
        let astray = shown
            .iter()
            .filter(|saving| !(saving.low..=saving.high).contains(&real))
            .count();
        let first = savings.len() - shown.len();
        eprintln!(
            "{policy} on {traffic}\n  real {real:.3}; shown from {first} s, moves by {most_movement:.3}, astray {astray}\n  {:.3?}\n  {:.3?}",
            shown.first(),
            shown.last()
        );
        if shown.len() < 61 || most_movement >= 0.03 || astray > 0 {
            failures.push(traffic);
        }
    }
    assert_eq!(failures, [""; 0]);
}

#[test]
fn the_saving_holds_still_and_its_range_has_the_real_one_on_long_tails() {
    assert_steady_and_true(&[
        (
            8,
            "adaptive",
            "{ rate = 4000, keys = 100000, alpha = 0.8, size = 500, scans = 0.1 }",
        ),
        (
            16,
            "adaptive",
            "{ rate = 4000, keys = 1000000, alpha = 1.0, size = 1000 }",
        ),
        (
            32,
            "adaptive",
            "{ rate = 3000, keys = 300000, alpha = 0.9, size = 2000 }",
        ),
        (
            8,
            "lru",
            "{ rate = 4000, keys = 200000, alpha = 0.9, size = 600 }",
        ),
        (
            16,
            "s3fifo",
            "{ rate = 4000, keys = 200000, alpha = 0.7, size = 1000 }",
        ),
    ]);
}

#[test]
fn and_on_other_shapes() {
    assert_steady_and_true(&[
        (
            8,
            "adaptive",
            "{ rate = 4000, pattern = 'uniform', keys = 30000, size = 1000 }",
        ),
        (
            8,
            "adaptive",
            "{ rate = 4000, pattern = 'loop', keys = 11000, size = 1000 }",
        ),
        (
            8,
            "adaptive",
            "{ rate = 5000, keys = 100000, alpha = 0.8, size = { '50..200' = 8, '1000..5000' = 2 } }",
        ),
        (
            8,
            "adaptive",
            "{ rate = 4000, pattern = 'loop', keys = 24000, size = 1000 }",
        ),
        (
            8,
            "adaptive",
            "{ rate = 4000, pattern = 'uniform', keys = 6000, size = 1000, scans = 0.4 }",
        ),
        (
            8,
            "w-tinylfu",
            "{ rate = 4000, keys = 20000, alpha = 0.6, size = 1000, scans = 0.3 }",
        ),
    ]);
}
