//! Tries a policy on made-up batches, before it gets near a tenant.

use std::time::{Duration, Instant};

use anyhow::Result;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};
use tenure_engine::ranking::{
    Accesses, FlashInfo, Items, Labels, MAX_BATCH, NO_TTL, PartitionInfo, SeenAccess,
};

use super::Program;
use super::module::SETUP_MEMORY_BYTES;

/// The edge cases first, then full batches to time.
const BATCH_ROWS: [usize; 8] = [
    1, 2, 100, MAX_BATCH, MAX_BATCH, MAX_BATCH, MAX_BATCH, MAX_BATCH,
];
/// Each made-up event of an item is up to this many ticks before the next.
const MOST_TICKS_BETWEEN_EVENTS: u64 = 30_000;

#[derive(Debug, Serialize, Deserialize)]
pub struct CheckReport {
    pub name: String,
    pub about: String,
    pub parameters: Vec<Parameter>,
    pub inputs: Vec<String>,
    /// Kept apart, since release 0.1 listed all that `inputs` can have.
    #[serde(default)]
    pub extras: Vec<String>,
    pub file_bytes: usize,
    pub memory_bytes: u64,
    /// Of the quickest full batch, call included.
    pub ns_per_item: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Parameter {
    pub name: String,
    pub default: String,
    pub about: String,
}

/// Calls the policy in every way that it has asked for, and fails if any call does.
pub fn check(program: &Program) -> Result<CheckReport> {
    let mut sandbox = program.start("", SETUP_MEMORY_BYTES)?;
    let mut rng = SmallRng::seed_from_u64(1);
    let mut items = Items::default();
    let mut quickest = Duration::MAX;
    for (round, rows) in BATCH_ROWS.into_iter().enumerate() {
        let partition = make_up_partition(round);
        let now = partition.now;
        make_up_items(&mut items, rows, now, &mut rng);
        if program.wants.keys {
            make_up_keys(&mut items);
        }
        items.labels = make_up_labels(program, rows, round);
        if program.wants.samples {
            sandbox.observe(partition, &make_up_accesses(&items, now, &mut rng))?;
        }
        let start = Instant::now();
        let ranking = sandbox.rank(partition, &items)?;
        if rows == MAX_BATCH {
            quickest = quickest.min(start.elapsed());
        }
        if !ranking.states.is_empty() {
            items.state = ranking.states;
        }
        if program.wants.evictions {
            sandbox.evicted(partition, &items, &ranking.ranks)?;
        }
    }
    report(program, sandbox.resident_bytes(), quickest)
}

fn report(
    program: &Program,
    memory_bytes: u64,
    quickest_full_batch: Duration,
) -> Result<CheckReport> {
    let description = &program.module.code()?.description;
    let parameters = description.parameters.iter().map(|parameter| Parameter {
        name: parameter.name.clone(),
        default: parameter.default_value.clone(),
        about: parameter.about.clone(),
    });
    let wants = program.wants;
    let inputs = [
        (wants.keys, "keys"),
        (wants.evictions, "evictions"),
        (wants.samples, "samples"),
    ];
    let extras = [(wants.families, "families"), (wants.screening, "screening")];
    Ok(CheckReport {
        name: program.name.clone(),
        about: description.about.clone(),
        parameters: parameters.collect(),
        inputs: wanted_names(&inputs),
        extras: wanted_names(&extras),
        file_bytes: program.module.bytes.len(),
        memory_bytes,
        ns_per_item: quickest_full_batch.as_nanos() as f64 / MAX_BATCH as f64,
    })
}

fn wanted_names(inputs: &[(bool, &str)]) -> Vec<String> {
    let wanted = inputs.iter().filter(|(is_wanted, _)| *is_wanted);
    wanted.map(|&(_, name)| name.into()).collect()
}

fn make_up_partition(round: usize) -> PartitionInfo {
    // The clock starts late enough for an item's three events, and passes 2^32 on the way.
    let now = 100_000 + ((round as u64) << 30);
    PartitionInfo {
        id: 0,
        now,
        unix_millis: 1_700_000_000_000 + now / 100,
        // A new tenant's rate is not known yet.
        ticks_per_second: if round == 0 { 0.0 } else { 100_000.0 },
        items: 50_000,
        bytes: 16 << 20,
        target_bytes: 16 << 20,
        flash: (round % 2 == 1).then_some(FlashInfo {
            lap_ticks: 1 << 24,
            bytes: 1 << 30,
        }),
    }
}

/// Sizes, costs and hits range over many powers of two. Every second item has not been read, every
/// third never expires, and every fourth has no flags.
fn make_up_items(items: &mut Items, rows: usize, now: u64, rng: &mut SmallRng) {
    items.resize(rows);
    for row in 0..rows {
        make_up_history(items, row, now, rng);
        items.key_hash[row] = rng.random();
        items.size[row] = 40 + (1 << rng.random_range(0..20));
        items.ttl_seconds[row] = if row % 3 == 0 {
            NO_TTL
        } else {
            rng.random_range(1..100_000)
        };
        items.cost_micros[row] = 1 << rng.random_range(0..22);
        items.client_flags[row] = if row % 4 == 0 {
            0
        } else {
            rng.random::<u32>() >> rng.random_range(0..32)
        };
        items.state[row] = 0;
    }
}

/// Row 0 is an item written this very tick, where a division by its age or hits shows up.
fn make_up_history(items: &mut Items, row: usize, now: u64, rng: &mut SmallRng) {
    let mut earlier = |time: u64| {
        if row == 0 {
            time
        } else {
            time - rng.random_range(0..MOST_TICKS_BETWEEN_EVENTS)
        }
    };
    let was_read = row % 2 == 1;
    let last_access = earlier(now);
    let written = if was_read {
        earlier(last_access)
    } else {
        last_access
    };
    items.last_access[row] = last_access;
    items.written[row] = written;
    items.admitted[row] = earlier(written);
    if was_read {
        items.hits[row] = 1 << rng.random_range(0..12);
        items.gap[row] = (last_access - written).max(1);
    } else {
        items.hits[row] = 0;
        items.gap[row] = 0;
    }
}

fn make_up_labels(program: &Program, rows: usize, round: usize) -> Labels {
    let mut labels = Labels::default();
    if program.wants.families {
        labels.families = make_up_families(rows, round);
    }
    if program.wants.marks {
        (0..rows).for_each(|row| labels.push_marks(row % 5 < 3, row % 7 == 6));
    }
    labels
}

/// Four families. Halfway through the rounds, the last gives way to another with its slot.
fn make_up_families(rows: usize, round: usize) -> Vec<u32> {
    let last = if round < BATCH_ROWS.len() / 2 { 31 } else { 63 };
    [0, 1, 2, last].into_iter().cycle().take(rows).collect()
}

fn make_up_keys(items: &mut Items) {
    const PREFIXES: [&str; 3] = ["", "user:", "page:/index?q="];
    for row in 0..items.key_hash.len() {
        let prefix = PREFIXES[row % PREFIXES.len()];
        items.push_key(format!("{prefix}{row}").as_bytes());
    }
}

/// As many requests as there are items, for random ones of them, in the ticks before `now`.
fn make_up_accesses(items: &Items, now: u64, rng: &mut SmallRng) -> Accesses {
    use SeenAccess::{Delete, Hit, Miss, Write};
    const KINDS: [SeenAccess; 5] = [Miss, Write, Hit, Hit, Delete];
    let mut accesses = Accesses::empty(1.0);
    accesses.labels = items.labels.clone();
    let rows = items.key_hash.len();
    for step in 0..rows {
        let row = rng.random_range(0..rows);
        let kind = KINDS[step % KINDS.len()];
        let time = now - (rows - step) as u64;
        let has_item = matches!(kind, Write | Hit);
        let size = if has_item { items.size[row] } else { 0 };
        let cost = if has_item { items.cost_micros[row] } else { 0 };
        accesses.push(items.key_hash[row], time, kind, size, cost);
    }
    accesses
}
