//! What `status` says of each tenant, against real runs.

use tenure::simulate::Run;
use tenure_engine::arbiter::{SavedCurve, TenantOutlook};
use tenure_engine::cache::{Capacity, Settings, TenantSpec};
use tenure_engine::driver::Inline;
use tenure_engine::locality::{Curve, Point};
use tenure_engine::time::Now;
use tenure_wasm::Program;

use crate::support::{experiment, run, run_undivided, scenario, tenant};

fn run_alone(mebibytes: u32, policy: &str, traffic: &str) -> Run {
    run_alone_for(40, mebibytes, policy, traffic)
}

fn run_alone_for(seconds: u32, mebibytes: u32, policy: &str, traffic: &str) -> Run {
    let scenario = scenario(&format!(
        "memory = '{mebibytes}MiB'\nduration = {seconds}\nwarm_up = 25\ntenants.default.traffic = {traffic}"
    ));
    run(&scenario, &experiment(&scenario, Some(policy)))
}

/// An estimate follows the last few seconds, and a loop's misses come in one part of each lap. So
/// that for the present memory is the mean over the seconds of a lap.
fn assert_estimates_hold(mebibytes: u32, policy: &str, traffic: &str, lap_seconds: u32) {
    let [half, whole, double] = [mebibytes / 2, mebibytes, mebibytes * 2]
        .map(|mebibytes| run_alone(mebibytes, policy, traffic));
    let estimates = tenant(&whole, "default").locality.as_ref().unwrap();
    let later_estimates = (1..lap_seconds).map(|later| {
        let run = run_alone_for(40 + later, mebibytes, policy, traffic);
        tenant(&run, "default")
            .locality
            .as_ref()
            .unwrap()
            .miss_ratio_at_target
    });
    let at_target =
        (estimates.miss_ratio_at_target + later_estimates.sum::<f64>()) / f64::from(lap_seconds);
    let cases = [
        (
            estimates.miss_ratio_at_half,
            half.after_warm_up.miss_ratio,
            0.05,
        ),
        (at_target, whole.after_warm_up.miss_ratio, 0.02),
        (
            estimates.miss_ratio_at_double,
            double.after_warm_up.miss_ratio,
            0.05,
        ),
    ];
    eprintln!("{policy} on {traffic}: {cases:.3?}");
    for (estimate, real, tolerance) in cases {
        assert!(
            (estimate - real).abs() <= tolerance,
            "{policy} on {traffic}: {cases:.3?}"
        );
    }
    assert!(estimates.double_known);
}

#[test]
fn estimates_follow_each_policy_on_a_long_tail() {
    for policy in ["adaptive", "lru", "s3fifo"] {
        assert_estimates_hold(
            8,
            policy,
            "{ rate = 10000, keys = 100000, alpha = 0.8, size = 500, scans = 0.1 }",
            1,
        );
    }
}

#[test]
fn estimates_follow_a_policy_that_prefers_small_items() {
    let traffic =
        "{ rate = 10000, keys = 100000, alpha = 0.8, size = { '50..200' = 8, '1000..5000' = 2 } }";
    assert_estimates_hold(8, "adaptive", traffic, 1);
}

#[test]
fn a_loop_is_a_cliff_under_lru_and_a_slope_under_adaptive() {
    for policy in ["adaptive", "lru"] {
        assert_estimates_hold(
            32,
            policy,
            "{ rate = 5000, pattern = 'loop', keys = 15000, size = 3000 }",
            3,
        );
    }
}

#[test]
fn the_gain_over_lru_is_estimated_closely() {
    for (mebibytes, traffic) in [
        (
            16,
            "{ rate = 6000, keys = 200000, alpha = 0.9, size = 300 }",
        ),
        (
            8,
            "{ rate = 10000, keys = 100000, alpha = 0.8, size = 500, scans = 0.1 }",
        ),
        (
            8,
            "{ rate = 3000, pattern = 'loop', keys = 11000, size = 1000 }",
        ),
        (
            8,
            "{ rate = 3000, pattern = 'loop', keys = 6000, size = 1000 }",
        ),
    ] {
        let [own, lru] = ["adaptive", "lru"].map(|policy| run_alone(mebibytes, policy, traffic));
        for run in [&own, &lru] {
            let estimates = tenant(run, "default").locality.as_ref().unwrap();
            let estimated = estimates.lru_miss_ratio - estimates.miss_ratio_at_target;
            let real = lru.after_warm_up.miss_ratio - run.after_warm_up.miss_ratio;
            assert!(
                (estimated - real).abs() <= 0.015 + real / 10.0,
                "{traffic}: {estimated:.3} for {real:.3}"
            );
        }
    }
}

#[test]
fn each_target_has_its_reason() {
    let scenario = scenario(
        "memory = '16MiB'\nduration = 40\npolicy = 'lru'\n[tenants]\n\
         tail.traffic = { rate = 8000, keys = 200000, alpha = 0.9, size = 500 }\n\
         small.traffic = { rate = 3000, pattern = 'uniform', keys = 1000, size = 500 }\n\
         scan.traffic = { rate = 1000, pattern = 'scan', size = 500 }\n\
         audit.traffic = { rate = 1000, pattern = 'scan', writes = 1, size = 500 }\n\
         capped = { max = '1MiB', traffic = { rate = 9000, pattern = 'uniform', keys = 4000, size = 500 } }\n\
         promised = { reserved = '2MiB', traffic = { rate = 1000, pattern = 'scan', size = 500 } }",
    );
    let run = run(&scenario, &experiment(&scenario, None));
    let reasons = [
        (
            "tail",
            "it would gain from more, but others would lose more",
        ),
        ("small", "it has all that it reads again"),
        ("scan", "its items are not read again"),
        ("audit", "it has read nothing yet"),
        ("capped", "its max"),
        ("promised", "its reservation"),
    ];
    assert_eq!(
        reasons.map(|(name, _)| (name, tenant(&run, name).target_reason)),
        reasons
    );
}

#[test]
fn twice_the_memory_is_not_known_while_the_cache_has_only_just_filled() {
    let scenario = scenario(
        "memory = '8MiB'\nduration = 3\ntenants.default.traffic = { rate = 10000, alpha = 0.5, size = 300 }",
    );
    let run = run(&scenario, &experiment(&scenario, None));
    let estimates = tenant(&run, "default").locality.as_ref().unwrap();
    assert!(!estimates.double_known);
    // The cache holds under a third of the keys, and they are about equally popular.
    assert!(estimates.miss_ratio_at_target > 0.55, "{estimates:?}");
}

fn resumed(
    points: &[(f64, f64, f64)],
    reads_per_second: f64,
    time_per_second: f64,
) -> Option<TenantOutlook> {
    let memory = 8 << 20;
    let settings = Settings::inline(
        Capacity::Memory {
            bytes: memory,
            ceiling: memory,
        },
        1,
    );
    let tenants = vec![TenantSpec {
        reserved: memory / 2,
        ..TenantSpec::new("default", Program::built_in("lru").unwrap())
    }];
    let mut engine =
        Inline::new(settings, tenants, Default::default(), Now::SIMULATION_START).unwrap();
    let point = |&(time, bytes, misses): &(f64, f64, f64)| Point {
        time,
        items: bytes / 1000.0,
        bytes,
        misses,
        cost: misses,
    };
    let saved = SavedCurve {
        curve: Curve::new(points.iter().map(point).collect()),
        reads_per_second,
        time_per_second,
    };
    let directory = engine.cache.directory();
    let member = directory.owner(0).unwrap();
    engine.keeper.arbiter.resume(member, 1, &saved);
    TenantOutlook::of(member, &engine.keeper.arbiter.insight(member), memory)
}

#[test]
fn a_curve_that_release_0_1_saved_is_taken_up() {
    // It counted 16 units of time for each read. This is a loop over 3,000 items of 1,000 bytes.
    let a_loop = [
        (0.0, 0.0, 1.0),
        (47_000.0, 2.94e6, 1.0),
        (48_000.0, 3e6, 0.0),
        (200_000.0, 3e6, 0.0),
    ];
    // Its rates were those of its last seconds, which may have been idle.
    for reads_per_second in [500.0, 1e-12] {
        let outlook = resumed(&a_loop, reads_per_second, 16.0 * reads_per_second).unwrap();
        assert!(
            outlook.miss_ratio_at_half > 0.95 && outlook.miss_ratio_at_target < 0.05,
            "{outlook:?}"
        );
    }
    assert!(resumed(&a_loop, 0.0, 0.0).is_none());
    assert!(resumed(&[(0.0, 0.0, 1.0), (1e300, -4.0, 7.0)], 1.0, 1.0).is_none());
}

const LONG_TAIL: &str = "{ rate = 6000, keys = 100000, alpha = 0.9, size = 500 }";

/// The share of one LRU cache's misses that is said to be saved, and the share that is.
fn claimed_and_real_gain(policy: &str, traffics: &[&str]) -> (f64, f64) {
    let mut text = "memory = '8MiB'\nduration = 40\nwarm_up = 30\n".to_string();
    for (number, traffic) in traffics.iter().enumerate() {
        text += &format!("tenants.t{number}.traffic = {traffic}\n");
    }
    let scenario = scenario(&text);
    let own = run(&scenario, &experiment(&scenario, Some(policy)));
    let twin = run_undivided(&scenario, "lru");
    let estimates = own.estimated_miss_ratios.unwrap();
    let gain = |own: f64, lru: f64| (lru - own) / lru.max(1e-9);
    let gains = (
        gain(estimates.planned, estimates.shared_lru),
        gain(own.after_warm_up.miss_ratio, twin.after_warm_up.miss_ratio),
    );
    eprintln!("{policy} on {traffics:?}: {gains:.3?}");
    gains
}

#[test]
fn no_gain_is_claimed_without_evictions_or_for_one_tenant_under_lru() {
    let fits = "{ rate = 3000, keys = 5000, size = 300 }";
    let filling = "{ rate = 200, keys = 900000, alpha = 0.8, size = 200 }";
    for (policy, traffics) in [
        ("adaptive", &[fits][..]),
        ("adaptive", &[filling]),
        ("s3fifo", &[fits, filling]),
        ("lru", &[LONG_TAIL]),
    ] {
        let (claimed, real) = claimed_and_real_gain(policy, traffics);
        assert!(claimed == 0.0 && real.abs() < 0.02, "{traffics:?}");
    }
}

#[test]
fn the_gain_that_is_claimed_is_within_five_points_of_a_twin_s() {
    let scan = "{ rate = 1000, pattern = 'scan', size = 800 }";
    let sizes =
        "{ rate = 6000, keys = 100000, alpha = 0.8, size = { '50..200' = 8, '1000..5000' = 2 } }";
    let counters = "{ rate = 2000, pattern = 'uniform', keys = 20000, size = 8, updates = 1 }";
    let audit = "{ rate = 1500, pattern = 'scan', writes = 1, size = 800 }";
    let large = "{ rate = 1500, keys = 30000, alpha = 0.7, size = 2500 }";
    let mut errors = Vec::new();
    for traffics in [
        &[LONG_TAIL][..],
        &[sizes],
        &[LONG_TAIL, scan],
        &[LONG_TAIL, counters],
        &[LONG_TAIL, audit],
        &[LONG_TAIL, large],
    ] {
        for policy in ["adaptive", "lru"] {
            let (claimed, real) = claimed_and_real_gain(policy, traffics);
            errors.push(claimed - real);
        }
    }
    assert!(
        errors.iter().all(|error| error.abs() <= 0.05),
        "{errors:.3?}"
    );
}
