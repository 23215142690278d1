//! Tenants that are not steady: periodic, written ahead, redeployed, busy in turns or gone.

use tenure::simulate::{Generator, Request, Run};
use tenure_engine::arbiter::Kind;

use crate::support::{Changed, example, experiment, run, run_undivided, scenario, share, tenant};

fn misses(run: &Run, name: &str) -> f64 {
    tenant(run, name).after_warm_up.miss_ratio
}

#[test]
fn tenants_that_pause_keep_what_they_will_read_and_beat_one_cache_and_an_even_split() {
    let scenario = example("pauses-and-bursts");
    for policy in ["lru", "adaptive"] {
        let planned = run(&scenario, &experiment(&scenario, Some(policy)));
        assert!(
            misses(&planned, "cron") < 0.05,
            "{policy}: {}",
            misses(&planned, "cron")
        );
        assert!(
            misses(&planned, "feed") < 0.1,
            "{policy}: {}",
            misses(&planned, "feed")
        );
        assert!(
            share(&planned, "retired") < 0.03,
            "{policy}: {}",
            share(&planned, "retired")
        );
        // The audit may hold what the feed's spent batch has just given up, and no more. A batch is 6,000
        // items of 545 bytes, which is 0.21 of the 15 MiB that are held.
        let audit_and_feed = share(&planned, "audit") + share(&planned, "feed");
        assert!(audit_and_feed < 0.21, "{policy}: {audit_and_feed}");
        let even = run(
            &scenario,
            &experiment(&scenario, Some(policy)).with_arbiter(Kind::Static),
        );
        // By their families, `adaptive` tells the applications apart even in one cache. It then has all
        // that tenants would tell it, so they need gain nothing, but must not lose.
        let most_of_undivided = if policy == "adaptive" { 1.0 } else { 0.97 };
        let undivided = run_undivided(&scenario, policy);
        for (other, most) in [(even, 0.97), (undivided, most_of_undivided)] {
            let ratio = planned.after_warm_up.miss_ratio / other.after_warm_up.miss_ratio;

            assert!(ratio < most, "{policy}: {ratio} of the misses");
        }
    }
}

#[test]
fn a_cache_that_turns_over_in_hours_is_planned_like_one_that_turns_over_in_seconds() {
    let scenario = example("pauses-and-bursts");
    let miss_ratio = |pace: f64| {
        let stretch =
            |request: &mut Request| request.micros = (request.micros as f64 * pace) as u64;
        let mut source = Changed(Generator::new(&scenario, 1).unwrap(), stretch);
        experiment(&scenario, Some("lru"))
            .run(&mut source, &|_| {})
            .unwrap()
            .score
            .miss_ratio
    };
    let usual = miss_ratio(1.0);
    for pace in [0.1, 300.0] {
        let ratio = miss_ratio(pace) / usual;
        assert!(
            (0.95..1.05).contains(&ratio),
            "at {pace} times the time: {ratio}"
        );
    }
}

#[test]
fn two_jobs_that_each_need_most_of_the_memory_take_turns_in_it() {
    let job = |before: u32, after: u32| {
        format!(
            "{{ pattern = 'loop', keys = 9000, size = 500, phases = [{{ duration = {before}, rate = 0 }}, \
             {{ duration = 3, rate = 3000, writes = 1, new_keys = true }}, {{ duration = 10, rate = 0 }}, \
             {{ duration = 3, rate = 3000 }}, {{ duration = {after}, rate = 0 }}] }}"
        )
    };
    let scenario = scenario(&format!(
        "memory = '8MiB'\nduration = 400\nwarm_up = 120\npolicy = 'lru'\n[tenants]\n\
         early.traffic = {}\nlate.traffic = {}\naudit.traffic = {{ rate = 600, pattern = 'scan', writes = 1, size = 900 }}",
        job(1, 23),
        job(21, 3),
    ));
    let miss_ratio = |policy| {
        run(&scenario, &experiment(&scenario, Some(policy)))
            .after_warm_up
            .miss_ratio
    };
    assert!(miss_ratio("adaptive") < 0.1);
    // LRU's curve counts a batch that has been read until the next one comes, so the plan has room for one job.
    assert!(miss_ratio("lru") < 0.55);
    assert!(run_undivided(&scenario, "lru").after_warm_up.miss_ratio > 0.9);
}

#[test]
fn a_job_is_remembered_through_a_pause_in_which_a_scan_fills_the_cache_many_times() {
    let scenario = scenario(
        "memory = '8MiB'\nduration = 130\nwarm_up = 85\n[tenants]\n\
         scan.traffic = { rate = 5000, pattern = 'scan', size = 4000 }\n\
         job.traffic = { pattern = 'loop', keys = 2000, size = 1000, phases = [{ duration = 1, rate = 2000 }, { duration = 29, rate = 0 }] }",
    );
    assert!(misses(&run(&scenario, &experiment(&scenario, None)), "job") < 0.05);
}

#[test]
fn a_burst_that_is_over_before_the_next_study_still_finds_room() {
    let scenario = scenario(
        "memory = '16MiB'\nduration = 170\nwarm_up = 100\n[tenants]\n\
         site.traffic = { rate = 2000, keys = 500000, size = 1000 }\n\
         job.traffic = { pattern = 'loop', keys = 4000, size = 1000, \
         phases = [{ duration = 20, rate = 0 }, { duration = '10ms', rate = 400000 }, { duration = 10, rate = 0 }] }",
    );
    let miss_ratio = misses(&run(&scenario, &experiment(&scenario, None)), "job");
    assert!(miss_ratio < 0.001, "{miss_ratio}");
}

#[test]
fn lru_gets_nothing_for_a_loop_that_cannot_fit() {
    let scenario = scenario(
        "memory = '8MiB'\nduration = 60\npolicy = 'lru'\n[tenants]\n\
         loop.traffic = { rate = 12000, pattern = 'loop', keys = 24000, size = 450 }\n\
         zipf.traffic = { rate = 3000, keys = 100000, size = 450 }",
    );
    let run = run(&scenario, &experiment(&scenario, None));
    assert!(share(&run, "loop") < 0.1, "{}", share(&run, "loop"));
}

#[test]
fn shadow_queues_give_the_same_result_each_time() {
    let scenario = example("pauses-and-bursts");
    let settings = experiment(&scenario, Some("lru")).with_arbiter(Kind::ShadowQueue);
    let miss_ratio = || run(&scenario, &settings).score.miss_ratio;
    assert_eq!(miss_ratio(), miss_ratio());
}

#[test]
fn a_new_tenant_keeps_its_first_loop_though_nothing_of_it_has_been_read_again() {
    let scenario = scenario(
        "memory = '16MiB'\nduration = 100\nwarm_up = 60\npolicy = 'lru'\n[tenants]\n\
         site.traffic = { rate = 2000, keys = 500000, size = 700 }\n\
         new.traffic = { pattern = 'loop', keys = 6000, size = 700, phases = [{ duration = 60, rate = 0 }, { duration = 40, rate = 1000 }] }",
    );
    // Of its 40,000 reads, the first 6,000 must miss.
    let miss_ratio = misses(&run(&scenario, &experiment(&scenario, None)), "new");
    assert!(miss_ratio < 0.18, "{miss_ratio}");
}

#[test]
fn a_scan_that_outruns_the_studies_takes_no_room_from_a_site() {
    let scenario = scenario(
        "memory = '16MiB'\nduration = 4\nwarm_up = 2\npolicy = 'lru'\n[tenants]\n\
         scan.traffic = { rate = 60000, pattern = 'scan', size = 4000 }\n\
         site.traffic = { rate = 30000, keys = 30000, alpha = 0.6, size = 400 }",
    );
    // By now the site has asked for 12 of the 15 MiB.
    let share = share(&run(&scenario, &experiment(&scenario, None)), "site");
    assert!(share > 0.72, "{share}");
}
