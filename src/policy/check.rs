//! Tries a policy on made-up batches, before it gets near a tenant.

use std::time::{Duration, Instant};

use anyhow::Result;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

use super::module::SETUP_MEMORY_BYTES;
use super::{MAX_BATCH, Program, wit};

/// The edge cases first, then full batches to time.
const BATCH_ROWS: [usize; 8] = [
    1, 2, 100, MAX_BATCH, MAX_BATCH, MAX_BATCH, MAX_BATCH, MAX_BATCH,
];

#[derive(Debug, Serialize, Deserialize)]
pub struct CheckReport {
    pub name: String,
    pub about: String,
    pub parameters: Vec<Parameter>,
    pub inputs: Vec<String>,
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

pub fn check(program: &Program) -> Result<CheckReport> {
    let mut sandbox = program.start("", SETUP_MEMORY_BYTES)?;
    let (mut rng, mut items) = (SmallRng::seed_from_u64(1), wit::Items::empty());
    let mut quickest = Duration::MAX;
    for (round, rows) in BATCH_ROWS.into_iter().enumerate() {
        // The clock passes 2^32 on the way.
        let now = 100_000 + ((round as u64) << 30);
        let partition = wit::Partition {
            id: 0,
            now,
            unix_millis: 1_700_000_000_000 + now / 100,
            ticks_per_second: if round == 0 { 0.0 } else { 100_000.0 },
            items: 50_000,
            bytes: 16 << 20,
            target_bytes: 16 << 20,
        };
        make_up(
            &mut items,
            rows,
            now,
            program.wants(wit::Inputs::KEYS),
            &mut rng,
        );
        if program.wants(wit::Inputs::SAMPLES) {
            sandbox.observe(partition, &accesses_of(&items, now, &mut rng))?;
        }
        let start = Instant::now();
        let ranking = sandbox.rank(partition, &items)?;
        if rows == MAX_BATCH {
            quickest = quickest.min(start.elapsed());
        }
        if !ranking.states.is_empty() {
            items.state = ranking.states;
        }
        if program.wants(wit::Inputs::EVICTIONS) {
            sandbox.evicted(partition, &items, &ranking.ranks)?;
        }
    }
    let description = &program.module.description;
    let parameter = |p: &wit::Parameter| Parameter {
        name: p.name.clone(),
        default: p.default_value.clone(),
        about: p.about.clone(),
    };
    let inputs = [
        (wit::Inputs::KEYS, "keys"),
        (wit::Inputs::EVICTIONS, "evictions"),
        (wit::Inputs::SAMPLES, "samples"),
    ];
    Ok(CheckReport {
        name: program.name.clone(),
        about: description.about.clone(),
        parameters: description.parameters.iter().map(parameter).collect(),
        inputs: inputs
            .into_iter()
            .filter(|(input, _)| program.wants(*input))
            .map(|(_, name)| name.into())
            .collect(),
        file_bytes: program.module.bytes.len(),
        memory_bytes: sandbox.resident_bytes(),
        ns_per_item: quickest.as_nanos() as f64 / MAX_BATCH as f64,
    })
}

/// Row 0 is an item written this very tick, where a division by its age or hits shows up.
fn make_up(items: &mut wit::Items, rows: usize, now: u64, keys: bool, rng: &mut SmallRng) {
    items.resize(rows);
    for row in 0..rows {
        let mut earlier = |time: u64| {
            if row == 0 {
                time
            } else {
                time - rng.random_range(0..30_000)
            }
        };
        let last_access = earlier(now);
        let written = if row % 2 == 0 {
            last_access
        } else {
            earlier(last_access)
        };
        (
            items.last_access[row],
            items.written[row],
            items.admitted[row],
        ) = (last_access, written, earlier(written));
        items.hits[row] = if row % 2 == 0 {
            0
        } else {
            1 << rng.random_range(0..12)
        };
        items.gap[row] = if row % 2 == 0 {
            0
        } else {
            (last_access - written).max(1)
        };
        items.key_hash[row] = rng.random();
        items.size[row] = 40 + (1 << rng.random_range(0..20));
        items.ttl_seconds[row] = if row % 3 == 0 {
            u32::MAX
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
        if keys {
            items.push_key(format!("{}{row}", ["", "user:", "page:/index?q="][row % 3]).as_bytes());
        }
    }
}

fn accesses_of(items: &wit::Items, now: u64, rng: &mut SmallRng) -> wit::Accesses {
    use wit::AccessKind::{Delete, Hit, Miss, Write};
    let (mut accesses, rows) = (wit::Accesses::empty(1.0), items.key_hash.len());
    for step in 0..rows {
        let (row, kind) = (
            rng.random_range(0..rows),
            [Miss, Write, Hit, Hit, Delete][step % 5],
        );
        let (size, cost) = if matches!(kind, Miss | Delete) {
            (0, 0)
        } else {
            (items.size[row], items.cost_micros[row])
        };
        accesses.push(
            items.key_hash[row],
            now - (rows - step) as u64,
            kind,
            size,
            cost,
        );
    }
    accesses
}
