//! Where memory goes.

use tenure::simulate::Experiment;
use tenure_engine::arbiter::{Bid, Kind, plan};

use crate::support::{example, experiment, run, scenario, share, tenant};

#[test]
fn predis_worked_example_splits_five_slots_into_2_3_and_0() {
    // Share of the requests, penalty in milliseconds, and the slots from which the class always hits.
    let classes = [(0.5, 10.0, 2), (0.3, 200.0, 3), (0.2, 200.0, u64::MAX)];
    let bid = |(share, penalty, fits): (f64, f64, u64)| Bid {
        least: 0,
        most: 5,
        useful: 5,
        loss: Box::new(move |slots| if slots >= fits { 0.0 } else { share * penalty }),
    };
    let bids = classes.map(bid);
    let latency = |split: &[u64]| {
        1.0 + bids
            .iter()
            .zip(split)
            .map(|(bid, &slots)| (bid.loss)(slots))
            .sum::<f64>()
    };
    let best = plan(&bids, 5).bytes;
    assert_eq!((best.as_slice(), latency(&best)), (&[2, 3, 0][..], 41.0));
    // LRU hits in the first class alone.
    assert_eq!(latency(&[2, 0, 0]), 101.0);
}

#[test]
fn aet_dp_crosses_a_cliff_starves_a_scan_and_beats_shadow_queues() {
    let scenario = example("cliff-tail-scan");
    let kinds = [Kind::AetDp, Kind::ShadowQueue, Kind::Static];
    let [planned, climbed, even] =
        kinds.map(|kind| run(&scenario, &experiment(&scenario, None).with_arbiter(kind)));
    assert!(tenant(&planned, "cliff").after_warm_up.miss_ratio < 0.01);
    assert!(tenant(&even, "cliff").after_warm_up.miss_ratio > 0.9);
    assert!(planned.after_warm_up.miss_ratio < climbed.after_warm_up.miss_ratio);
    assert!(share(&planned, "scan") < 0.03 && share(&climbed, "scan") < 0.1);
    assert!(
        planned
            .tenants
            .iter()
            .map(|tenant| tenant.bytes)
            .sum::<u64>()
            > 30 << 20,
        "memory lies unused"
    );
}

#[test]
fn aet_dp_crosses_a_cliff_that_a_hill_climber_cannot_see() {
    // The loop starts once the other tenant has filled the cache, and needs far more than its even share.
    let scenario = scenario(
        "memory = '16MiB'\nduration = 60\nwarm_up = 40\npolicy = 'lru'\n[tenants]\n\
         tail.traffic = { rate = 8000, keys = 200000, alpha = 0.9, size = 500 }\n\
         cliff.traffic = { pattern = 'loop', keys = 22000, size = 500, phases = [{ duration = 15, rate = 0 }, { duration = 45, rate = 10000 }] }",
    );
    let misses = |kind| {
        tenant(
            &run(&scenario, &experiment(&scenario, None).with_arbiter(kind)),
            "cliff",
        )
        .after_warm_up
        .miss_ratio
    };
    let (planned, climbed) = (misses(Kind::AetDp), misses(Kind::ShadowQueue));
    assert!(planned < 0.01 && climbed > 0.9, "{planned} and {climbed}");
}

#[test]
fn targets_stay_still_on_a_steady_workload() {
    let text = |seconds| {
        format!(
            "memory = '16MiB'\nduration = {seconds}\npolicy = 'lru'\n[tenants]\na.traffic = {{ rate = 9000, keys = 60000, alpha = 0.8, size = 300 }}\nb.traffic = {{ rate = 4000, keys = 90000, size = 300 }}"
        )
    };
    let targets = [50, 60, 70]
        .map(|seconds| scenario(&text(seconds)))
        .map(|s| tenant(&run(&s, &experiment(&s, None)), "a").target_bytes);
    // A target follows what its tenant holds. That hangs on a sample of 896 keys, so it is good to
    // 1/√896 of 14 MiB, and two readings can differ by √2 times that, which is 0.66 MiB.
    assert!(
        targets
            .iter()
            .all(|target| target.abs_diff(targets[0]) < 3 << 18),
        "{targets:?}"
    );
}

#[test]
fn a_policy_that_beats_lru_on_a_loop_is_not_starved() {
    let scenario = scenario(
        "memory = '8MiB'\nduration = 60\nwarm_up = 30\n[tenants]\nloop.traffic = { rate = 12000, pattern = 'loop', keys = 24000, size = 450 }\nzipf = { policy = 'lru', traffic = { rate = 3000, keys = 100000, size = 450 } }",
    );
    let run = run(&scenario, &experiment(&scenario, None));
    assert!(share(&run, "loop") > 0.6 && tenant(&run, "loop").after_warm_up.miss_ratio < 0.7);
}

#[test]
fn weights_and_costs_tilt_the_split_and_limits_bound_it() {
    let share_by_seed = |a: &str, cost: u32, arbiter: &str, seed: u64| {
        let traffic = "rate = 5000, keys = 60000, alpha = 0.8, size = 300";
        let scenario = scenario(&format!(
            "memory = '8MiB'\nduration = 30\npolicy = 'lru'\narbiter = {{ {arbiter} }}\n[tenants]\na = {{ {a} traffic = {{ {traffic}, cost = {cost} }} }}\nb.traffic = {{ {traffic}, cost = 100 }}"
        ));
        let experiment = Experiment {
            seed,
            ..experiment(&scenario, None)
        };
        share(&run(&scenario, &experiment), "a")
    };
    let share_of_a = |a: &str, cost: u32, arbiter: &str| share_by_seed(a, cost, arbiter, 1);
    // Between equals the split has a standard deviation of 0.06, so the mean of four is within 0.12.
    let between_equals: f64 = (1..=4)
        .map(|seed| share_by_seed("", 1000, "", seed) / 4.0)
        .sum();
    assert!((0.38..0.62).contains(&between_equals), "{between_equals}");
    assert!(share_of_a("", 1000, "minimize = 'cost'") > 0.8);
    assert!(share_of_a("weight = 10,", 100, "") > 0.8);
    for kind in ["aet-dp", "shadow-queue", "idle-tax", "static"] {
        assert!(
            share_of_a(
                "weight = 10, max = '2MiB',",
                100,
                &format!("kind = '{kind}'")
            ) < 0.28,
            "{kind}"
        );
        assert!(
            share_of_a(
                "weight = 0.01, reserved = '6MiB',",
                100,
                &format!("kind = '{kind}'")
            ) > 0.74,
            "{kind}"
        );
    }
}

#[test]
fn what_the_idle_tax_frees_is_split_one_to_two_like_the_reservations() {
    let mut scenario = example("memshare-idle-tax");
    scenario.duration = std::time::Duration::from_secs(60);
    let mut experiment = experiment(&scenario, None);
    (
        experiment.config.arbiter.tax_rate,
        experiment.config.arbiter.idle_time,
    ) = (Some(0.9), std::time::Duration::from_secs(15));
    let run = run(&scenario, &experiment);
    let ratio = share(&run, "large") / share(&run, "small");
    assert!(
        (1.85..2.15).contains(&ratio) && share(&run, "sleeper") < 0.12,
        "{ratio}"
    );
}

#[test]
fn penalty_classes_cut_the_widest_mix_by_35_percent() {
    let scenario = example("predis-wide");
    let mut experiment = experiment(&scenario, Some("lru"));
    let with = run(&scenario, &experiment).after_warm_up.miss_cost;
    experiment.config.tenants.get_mut("app").unwrap().classes = tenure_engine::cache::Classes::Off;
    assert!(with < 0.65 * run(&scenario, &experiment).after_warm_up.miss_cost);
}

#[test]
fn dumping_pays_by_day_and_night_and_stays_off_otherwise() {
    let mut days = example("day-and-night");
    days.duration = std::time::Duration::from_secs(120);
    let mut settings = experiment(&days, None);
    let with = run(&days, &settings);
    settings
        .config
        .tenants
        .values_mut()
        .for_each(|tenant| tenant.dump_budget = None);
    assert!(
        with.dumps >= 3
            && with.after_warm_up.miss_cost
                < (1.0 - 0.084) * run(&days, &settings).after_warm_up.miss_cost
    );

    let dumps = |traffic: &str| {
        let scenario = scenario(&format!(
            "memory = '4MiB'\nduration = 40\n[tenants.a]\ndump_budget = '8MiB'\ndump_after = 2\ntraffic = {{ size = 400, {traffic} }}"
        ));
        run(&scenario, &experiment(&scenario, Some("lru"))).dumps
    };
    let valleys = "phases = [{ duration = 10, rate = 5000 }, { duration = 10, rate = 50 }]";
    assert_eq!(
        [
            dumps("rate = 5000"),
            dumps(&format!("pattern = 'scan', {valleys}")),
            dumps(valleys)
        ],
        [0, 0, 2]
    );
}

#[test]
fn a_run_repeats_from_its_seed() {
    let mut scenario = example("demo");
    scenario.duration = std::time::Duration::from_secs(21);
    let [first, second] = [(); 2]
        .map(|()| serde_json::to_value(run(&scenario, &experiment(&scenario, None))).unwrap());
    assert_eq!(first, second);
}
