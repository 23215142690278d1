//! What the arbiter leaves with a tenant whose items earn few hits.

use tenure::simulate::Run;

use crate::support::{experiment, run, scenario, share, tenant};

const PAGES: &str = "memory = '16MiB'\nduration = 60\nwarm_up = 20\n[tenants]\n\
    pages.traffic = { rate = 4000, keys = 100000, alpha = 0.9, size = 2000 }\n";

fn run_beside_pages(policy: &str, traffic: &str) -> Run {
    let scenario = scenario(&format!("{PAGES}guest.traffic = {traffic}"));
    run(&scenario, &experiment(&scenario, Some(policy)))
}

/// The miss ratio of a tenant beside busy pages, and its share of the memory at the end.
fn beside_pages(policy: &str, traffic: &str) -> (f64, f64) {
    let run = run_beside_pages(policy, traffic);
    (
        tenant(&run, "guest").after_warm_up.miss_ratio,
        share(&run, "guest"),
    )
}

#[test]
fn a_tenant_of_counters_earns_its_memory_with_increments_alone() {
    let counters = "{ rate = 6000, pattern = 'uniform', keys = 15000, size = 8, updates = 1 }";
    let (misses, share) = beside_pages("adaptive", counters);
    assert!(misses < 0.02 && share > 0.05, "{misses} with {share}");
}

#[test]
fn a_small_tenant_keeps_what_it_does_not_read_for_many_turnovers() {
    let sessions = "{ pattern = 'loop', keys = 1000, size = 300, phases = [\
    { duration = 5, rate = 200, writes = 1 }, { duration = 50, rate = 0 }, { duration = 5, rate = 200 }] }";
    for policy in ["adaptive", "lru"] {
        assert_eq!(beside_pages(policy, sessions).0, 0.0, "{policy}");
    }
}

#[test]
fn a_tenant_keeps_a_backlog_that_one_lru_cache_would_keep() {
    // A quarter of the memory waits for two seconds, in which the pages write about half of it.
    let jobs = "{ pattern = 'loop', keys = 4000, size = 1000, phases = [{ duration = 30, rate = 0 }, \
    { duration = 2, rate = 2000, writes = 1 }, { duration = 2, rate = 2000 }, { duration = 26, rate = 0 }] }";
    for policy in ["adaptive", "lru"] {
        let (misses, _) = beside_pages(policy, jobs);
        assert!(misses < 0.01, "{policy}: {misses}");
    }
}

#[test]
fn junk_gets_about_one_share_and_a_flood_less() {
    let items_kept = |rate: u32| {
        let junk = format!("{{ rate = {rate}, pattern = 'scan', writes = 1, size = 1000 }}");
        tenant(&run_beside_pages("adaptive", &junk), "guest").items
    };
    // A share of 512 KiB holds 496 of them.
    let (junk, flood) = (items_kept(30), items_kept(3000));
    assert!(
        (250..=496).contains(&junk) && flood < 250,
        "{junk}, {flood}"
    );
}
