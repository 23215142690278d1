//! Estimated curves against exact LRU.

use std::collections::{BTreeMap, HashMap};

use tenure::simulate::mrc::{Sampling, estimate};
use tenure::simulate::{Generator, Request, Trace, TraceOptions};
use tenure_engine::arbiter::TRACKED_INTERVALS;
use tenure_engine::driver::Op;
use tenure_engine::locality::{Bounds, Estimate, Event, Touch, TraceSampler, Tracker};
use tenure_engine::time::Now;

use crate::support::{drain, path, requests, scenario, skip_loudly};

/// With the server's charge for an item, and with expired items leaving at once.
fn exact_lru(requests: &[Request], capacity: u64) -> f64 {
    let (mut held, mut order, mut expiries) = (HashMap::new(), BTreeMap::new(), BTreeMap::new());
    let (mut bytes, mut reads, mut misses) = (0, 0.0, 0.0);
    for (time, request) in requests.iter().enumerate() {
        let (key, second) = ((&request.tenant, &request.key), request.micros / 1_000_000);
        let mut remove =
            |key, order: &mut BTreeMap<_, _>, expiries: &mut BTreeMap<_, _>, bytes: &mut u64| {
                let (last, size, expiry): (usize, u64, (u64, usize)) = held.remove(&key)?;
                order.remove(&last);
                expiries.remove(&expiry);
                *bytes -= size;
                Some(expiry)
            };
        while let Some((_, &due)) = expiries
            .first_key_value()
            .filter(|(expiry, _): &(&(u64, usize), _)| expiry.0 <= second)
        {
            remove(due, &mut order, &mut expiries, &mut bytes);
        }
        let found =
            remove(key, &mut order, &mut expiries, &mut bytes).filter(|_| request.op == Op::Read);
        if request.op == Op::Read {
            (reads, misses) = (reads + 1.0, misses + f64::from(found.is_none()));
        }
        let size =
            (24 + request.key.len() as u64 + u64::from(request.size)).next_multiple_of(8) + 10;
        if request.op == Op::Delete || size > capacity {
            continue;
        }
        while bytes + size > capacity {
            let oldest = *order.first_key_value().unwrap().1;
            remove(oldest, &mut order, &mut expiries, &mut bytes);
        }
        let expiry = found.unwrap_or((
            if request.ttl == 0 {
                u64::MAX
            } else {
                second + u64::from(request.ttl)
            },
            time,
        ));
        held.insert(key, (time, size, expiry));
        order.insert(time, key);
        expiries.insert(expiry, key);
        bytes += size;
    }
    misses / reads
}

fn assert_close(
    name: &str,
    curve: &tenure_engine::locality::Curve,
    requests: &[Request],
    sizes: &[u64],
) {
    let errors = sizes
        .iter()
        .map(|&size| (curve.at_bytes(size as f64).misses - exact_lru(requests, size)).abs());
    let mean = errors.sum::<f64>() / sizes.len() as f64;
    eprintln!("{name}: mean error {mean:.4}");
    assert!(mean <= 0.03, "{name}: {mean}");
}

#[test]
fn sampled_curves_follow_exact_lru() {
    let cases = [
        (
            "mixed sizes",
            "a.traffic = { rate = 20000, keys = 60000, alpha = 0.8, size = { '20..300' = 9, '1000..4000' = 1 } }",
        ),
        (
            "deletes and updates",
            "a.traffic = { rate = 20000, keys = 60000, alpha = 0.8, size = 400, deletes = 0.25, writes = 0.15 }",
        ),
        (
            "expiry",
            "a.traffic = { rate = 20000, keys = 60000, alpha = 0.8, size = 400, ttl = { '2s' = 1, '1h' = 1 } }",
        ),
        (
            "composed",
            "a.traffic = { rate = 12000, keys = 60000, size = 200 }\nb.traffic = { rate = 6000, pattern = 'loop', keys = 4000, size = 500 }\nc.traffic = { rate = 2000, pattern = 'scan', size = 900 }",
        ),
    ];
    for (name, tenants) in cases {
        let scenario = scenario(&format!("duration = 15\n[tenants]\n{tenants}"));
        let estimate = estimate(
            &mut Generator::new(&scenario, 1).unwrap(),
            Sampling::Automatic,
            true,
            1,
            &|_| {},
        )
        .unwrap();
        assert!(estimate.sample_rate < 0.9);
        assert_close(
            name,
            &estimate.curve,
            &requests(&scenario),
            &[1 << 19, 1 << 20, 2 << 20, 6 << 20, 12 << 20],
        );
    }
}

#[test]
fn the_curve_of_a_real_trace_with_mixed_sizes_follows_exact_lru() {
    let file = path("../shared/traces/adaptsize.csv.gz");
    if !file.exists() {
        return skip_loudly();
    }
    let open = || Trace::open(&file, &TraceOptions::default()).unwrap();
    for sampling in [Sampling::Rate(1.0), Sampling::Automatic] {
        let curve = estimate(&mut open(), sampling, false, 1, &|_| {})
            .unwrap()
            .curve;
        assert_close(
            "adaptsize",
            &curve,
            &drain(&mut open()).unwrap(),
            &[8 << 20, 32 << 20, 128 << 20, 512 << 20],
        );
    }
}

fn read(time: u64, key: u64) -> Event {
    let hash = key.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    Event {
        hash,
        time,
        touch: Touch::Read,
        size: 100,
        cost: 1,
        expires: 0,
        class: 0,
        reads: 1,
    }
}

#[test]
fn mparts_worked_example_gives_its_reuse_times_and_stack_distances() {
    let mut sampler = TraceSampler::new(1 << 20, 1.0);
    for (time, key) in (1..).zip(*b"abcdaadb") {
        sampler.advance(time, time, 1);
        sampler.record(read(time, key.into()));
    }
    let curve = sampler.curve();
    // Table 2.1: four first reads, and reuse times of 4, 1, 3 and 6.
    let misses_if_kept_for = |time: f64| {
        curve
            .points()
            .iter()
            .rfind(|point| point.time <= time)
            .unwrap()
            .misses
            * 8.0
    };
    assert_eq!(
        [0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0].map(misses_if_kept_for),
        [8.0, 7.0, 7.0, 6.0, 5.0, 5.0, 4.0]
    );
    // Table 5.1: stack distances of 4, 1, 2 and 4.
    let requests: Vec<_> = b"abcdaadb"
        .iter()
        .map(|&key| Request {
            key: vec![key],
            ..Request::default()
        })
        .collect();
    assert_eq!(
        [1, 2, 3, 4].map(|items| exact_lru(&requests, items * 42) * 8.0),
        [7.0, 6.0, 6.0, 4.0]
    );
}

#[test]
fn one_tracker_finds_the_cliff_of_five_thousand_keys_and_of_fifty_million_and_forgets_the_old_one()
{
    const ROUNDS: u64 = 40;
    let bounds = Bounds {
        held_bytes: 0.0,
        intervals: *TRACKED_INTERVALS.end(),
        close_bytes: 2e9,
        furthest_bytes: 16e9,
        highest_rate: 1.0,
    };
    let mut tracker = Tracker::new(bounds, Now::default());
    let mut micros = 0;
    for (keys, first, reads, micros_per_read) in [
        (5_000, 0, 200_000, 100),
        (50_000_000, 1 << 40, 400_000_000, 1),
        (5_000_000, 1 << 41, 1_400_000_000, 1),
    ] {
        for round in 0..ROUNDS {
            for step in round * reads / ROUNDS..(round + 1) * reads / ROUNDS {
                micros += micros_per_read;
                let event = read(micros, first + step % keys);
                if event.hash <= tracker.threshold() {
                    tracker.record(event);
                }
            }
            tracker.advance(
                Now {
                    unix_micros: micros,
                },
                reads / ROUNDS,
                bounds,
            );
        }
        let rungs = tracker.forecasts(Estimate::Observed)[0].lru_steps();
        let hit_ratio_with = |items: f64| {
            let mut room = items * 100.0;
            let fitting = rungs.iter().take_while(|step| {
                room -= step.bytes;
                room >= 0.0
            });
            fitting.map(|step| step.hits).sum::<f64>() * micros_per_read as f64 / 1e6
        };
        let below = hit_ratio_with(keys as f64 * 0.8);
        let above = hit_ratio_with(keys as f64 * 1.4);
        assert!(
            below < 0.1 && above > 0.9,
            "{keys} keys: {below} below the cliff, {above} above"
        );
        assert!(tracker.heap_bytes() < 1 << 20);
    }
}
