//! Trials and the autopilot, fed as the server feeds them.

use std::time::Duration;

use tenure::simulate::{Experiment, Generator, Request, Source, Trace, TraceOptions};
use tenure::trial::{
    Autopilot, Decision, Evidence, Measure, Missed, Scale, Side, Step, Terms, Trial, Verdict,
};
use tenure_engine::arbiter::Objective;
use tenure_engine::cache::{Access, AccessKind, sample_threshold};
use tenure_engine::families::{Family, Pattern};
use tenure_engine::time::Now;
use tenure_wasm::{Program, builtin};

use crate::support::{experiment, path, run, scenario, setting, skip_loudly};

fn trial(policies: [&str; 2], scale: Scale) -> Trial {
    Trial::new(
        policies.map(|name| Program::built_in(name).unwrap()),
        Default::default(),
        scale,
        1,
        false,
        Now::SIMULATION_START,
    )
    .unwrap()
}

fn feed(source: &mut dyn Source, scale: Scale, mut play: impl FnMut(&Step)) {
    let mut request = Request::default();
    while source.next(&mut request).unwrap() {
        let hash = xxhash_rust::xxh3::xxh3_64_with_seed(&request.key, 5);
        if hash < sample_threshold(scale.sample_rate) {
            let access = Access {
                hash,
                tick: 0,
                at: Now::SIMULATION_START.after(Duration::from_micros(request.micros)),
                size: 0,
                cost: 1,
                expires: 0,
                slot: 0,
                class: 0,
                reads: 0,
                kind: AccessKind::Hit,
                verb: Default::default(),
                is_refill: false,
                family: Default::default(),
            };
            let key = request.key[..].into();
            play(&Step {
                op: request.op,
                request: tenure_engine::cache::Request {
                    access,
                    key,
                    value_bytes: request.size,
                    stored_bytes: request.size,
                    client_flags: 0,
                },
            });
        }
    }
}

fn verdict(source: &mut dyn Source, policies: [&str; 2], scale: Scale) -> Verdict {
    let mut trial = trial(policies, scale);
    feed(source, scale, |step| trial.play(step));
    trial.findings(&Default::default()).misses.verdict
}

#[test]
fn a_sampled_trial_agrees_with_the_full_simulation() {
    let scenario = scenario(
        "memory = '32MiB'\nduration = 50\ntenants.a.traffic = { rate = 20000, keys = 400000, alpha = 0.9, size = 600, scans = 0.1 }",
    );
    let [lru, s3fifo] = ["lru", "s3fifo"].map(|policy| {
        run(&scenario, &experiment(&scenario, Some(policy)))
            .score
            .miss_ratio
    });
    assert!(s3fifo < lru * 0.95);
    let scale = Scale::new(31 << 20, 660.0, 0.0);
    assert!(scale.sample_rate < 0.5);
    let verdicts = [
        ["lru", "s3fifo"],
        ["s3fifo", "lru"],
        ["adaptive", "adaptive"],
    ]
    .map(|pair| verdict(&mut Generator::new(&scenario, 1).unwrap(), pair, scale));
    assert_eq!(
        verdicts,
        [Verdict::Better, Verdict::Worse, Verdict::CannotTellYet]
    );
}

/// The verdict on each policy as a candidate, against each as the current one. A policy's miniature
/// does not depend on its rival's, so it is played once for all its pairs.
fn verdicts(source: &mut dyn Source, policies: &[&str], scale: Scale) -> Vec<Vec<Verdict>> {
    let terms = Terms {
        scale,
        seed: 1,
        ration_policies: false,
        has_real_keys: false,
        protect: Default::default(),
    };
    let side = |name| {
        let policy = Program::built_in(name).unwrap();
        assert!(!policy.wants.keys);
        Side::new(policy, &terms, Now::SIMULATION_START).unwrap()
    };
    let mut sides: Vec<_> = policies.iter().copied().map(side).collect();
    let row = |_| policies.iter().map(|_| Evidence::default()).collect();
    let mut evidence: Vec<Vec<_>> = policies.iter().map(row).collect();
    feed(source, scale, |step| {
        let were_warm: Vec<_> = sides.iter().map(Side::is_warm).collect();
        let misses: Vec<_> = sides.iter_mut().map(|side| side.play(step)).collect();
        for first in (0..sides.len()).filter(|&first| were_warm[first]) {
            for (pair, &candidate) in evidence[first].iter_mut().zip(&misses) {
                let current = misses[first];
                pair.witness(step, Missed { current, candidate });
            }
        }
    });
    let verdict = |pair: &Evidence| pair.compare(Measure::Misses).verdict;
    evidence
        .iter()
        .map(|row| row.iter().map(verdict).collect())
        .collect()
}

/// `TENURE_ALL_TRACES=1` adds the two longest traces, and every built-in policy.
#[test]
fn on_real_traces_a_trial_never_names_the_wrong_winner() {
    let Ok(reference) = std::fs::read_to_string(path("../shared/traces/reference.csv")) else {
        return skip_loudly();
    };
    let all = setting("TENURE_ALL_TRACES", 0) == 1;
    let policies: Vec<_> = if all {
        tenure_wasm::builtin::names().collect()
    } else {
        vec!["lru", "adaptive"]
    };
    let (mut failures, mut pairs) = (Vec::new(), 0);
    for row in reference.lines().skip(1) {
        let row: Vec<_> = row.split(',').collect();
        let (trace, items) = (row[0], row[1].parse::<u64>().unwrap());
        if !all && (trace.starts_with("orm") || trace.starts_with("cloud")) {
            continue;
        }
        let options = TraceOptions {
            value_bytes: 1000,
            ..TraceOptions::default()
        };
        let file = path(&format!("../shared/traces/{trace}.txt.gz"));
        let open = || Trace::open(&file, &options).unwrap();
        let scenario = scenario(&format!(
            "memory = {}\nduration = 1\ntenants.default.traffic.rate = 1",
            (items * 1100).max(2 << 20)
        ));
        let full = |policy: &&str| {
            let experiment = Experiment {
                admits_new_tenants: true,
                ..experiment(&scenario, Some(policy))
            };
            experiment.run(&mut open(), &|_| {}).unwrap()
        };
        let runs: Vec<_> = policies.iter().map(full).collect();
        let scale = Scale::new(runs[0].tenants[0].bytes, 1042.0, 0.0);
        let verdicts = verdicts(&mut open(), &policies, scale);
        for (first, verdicts) in verdicts.iter().enumerate() {
            for (second, &found) in verdicts.iter().enumerate() {
                let ratio = runs[second].score.miss_ratio / runs[first].score.miss_ratio;
                if ratio.max(1.0 / ratio) < 1.05 {
                    continue;
                }
                let line = format!(
                    "{trace} {items}: {} against {} is {ratio:.3}: {found:?}",
                    policies[second], policies[first]
                );
                eprintln!("{line}");
                let is_right = match found {
                    Verdict::Better => ratio < 1.0,
                    Verdict::Worse => ratio > 1.0,
                    Verdict::CannotTellYet => runs[0].requests <= 1_000_000,
                };
                if !is_right {
                    failures.push(line);
                }
                pairs += 1;
            }
        }
    }
    assert!(failures.is_empty() && pairs > 0, "{failures:#?}");
}

/// The virtual second of each switch, and the policy switched to.
fn fly(traffic: &str, candidates: [&'static str; 3]) -> Vec<(u32, &'static str)> {
    let (scenario, scale) = (
        scenario(&format!(
            "duration = 120\ntenants.a.traffic = {{ rate = 10000, size = 200, {traffic} }}"
        )),
        Scale::new(1 << 20, 250.0, 0.0),
    );
    let (mut current, mut turn, mut switches) = (0, 1, Vec::new());
    let (mut running, mut autopilot) = (
        trial([candidates[0], candidates[1]], scale),
        Autopilot::default(),
    );
    feed(&mut Generator::new(&scenario, 1).unwrap(), scale, |step| {
        running.play(step);
        match if step.request.access.at.unix_micros % 100_000 < 100 {
            autopilot.judge(&mut running, &Default::default(), Objective::Misses)
        } else {
            Decision::KeepTrying
        } {
            Decision::KeepTrying => return,
            Decision::Reject => {}
            Decision::Switch(_) => {
                current = turn;
                switches.push((
                    step.request.access.at.second() - Now::SIMULATION_START.second(),
                    candidates[turn],
                ));
            }
        }
        turn = (turn + if (turn + 1) % 3 == current { 2 } else { 1 }) % 3;
        (running, autopilot) = (
            trial([candidates[current], candidates[turn]], scale),
            Autopilot::default(),
        );
    });
    switches
}

#[test]
fn the_autopilot_leaves_a_policy_that_a_new_phase_has_made_bad() {
    let switches = fly(
        "pattern = 'uniform', keys = 8000, phases = [{ duration = 50 }, { duration = 70, pattern = 'loop', keys = 6000 }]",
        ["lru", "hyperbolic", "adaptive"],
    );
    assert!(
        switches.iter().all(|&(second, _)| second >= 50)
            && switches.last().unwrap().1 == "adaptive",
        "{switches:?}"
    );
}

#[test]
fn the_autopilot_does_not_flap_on_a_steady_workload() {
    let switches = fly("keys = 100000, alpha = 0.9", ["lru", "slru", "s3fifo"]);
    // It may climb from one better policy to the next, but never comes back. The first step is clear,
    // and comes soon. In a round `s3fifo` beats `slru` by 1% to 4%, on either side of the 3% that a
    // switch needs, so that step may come at any time.
    let distinct: std::collections::BTreeSet<_> = switches
        .iter()
        .map(|(_, policy)| *policy)
        .chain(["lru"])
        .collect();
    assert!(
        distinct.len() == switches.len() + 1 && switches[0].0 < 40,
        "{switches:?}"
    );
}

#[test]
fn a_candidate_that_wins_at_one_family_s_expense_is_found_out_and_rejected() {
    // Keeping the smallest saves many misses, and loses every large item.
    let scenario = scenario(
        "duration = 40\n[tenants]\n\
    a = { prefix = 'a:', traffic = { rate = 9000, pattern = 'loop', keys = 30000, size = 100 } }\n\
    b = { prefix = 'b:', traffic = { rate = 200, pattern = 'uniform', keys = 50, size = 3000 } }",
    );
    let scale = Scale {
        sample_rate: 1.0,
        ..Scale::new(4 << 20, 160.0, 0.0)
    };
    let outcome = |protect: &[Pattern]| {
        let params = [("rank".to_string(), "idle - size".to_string())].into();
        let smallest = Program::compile(builtin::find("formula").unwrap().1, params).unwrap();
        let policies = [Program::built_in("lru").unwrap(), smallest];
        let mut trial = Trial::new(
            policies,
            protect.into(),
            scale,
            1,
            false,
            Now::SIMULATION_START,
        )
        .unwrap();
        feed(&mut Generator::new(&scenario, 1).unwrap(), scale, |step| {
            let mut request = step.request.clone();
            request.access.family = Family(u8::from(request.key[0] == b'b'));
            trial.play(&Step {
                op: step.op,
                request,
            });
        });
        let findings = trial.findings(&Default::default());
        assert_eq!(findings.misses.verdict, Verdict::Better);
        let decision =
            Autopilot::default().judge(&mut trial, &Default::default(), Objective::Misses);
        (findings.harmed.len(), matches!(decision, Decision::Reject))
    };
    assert_eq!(outcome(&[]), (1, true));
    assert_eq!(outcome(&[Pattern::new("b:*")]), (0, false));
}
