//! One seed drives requests, clock jumps, cleaning, tenant changes and moves, policy swaps, compression, dumps,
//! flash, restarts and crashes against a plain map. `TENURE_SEED`, `TENURE_SEEDS` and `TENURE_STEPS` choose the run.

mod audit;
mod disturbances;
mod outcomes;
mod requests;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tenure::state::Parking;
use tenure_engine::arbiter;
use tenure_engine::cache::*;
use tenure_engine::driver::{Disk, Inline, MemoryDisk};
use tenure_engine::flash::{self, Extent, FlashRules, FlashSettings, ReadBytes};
use tenure_engine::time::Now;
use tenure_wasm::{Program, builtin};

use crate::support::setting;
use requests::Paused;

#[derive(Clone, PartialEq, Debug)]
struct Stored {
    value: Vec<u8>,
    flags: u32,
    expires: u32,
    cas: u64,
}

struct World {
    rng: Xoshiro256PlusPlus,
    engine: Inline,
    now: Now,
    specs: Vec<TenantSpec>,
    policies: Vec<Arc<Program>>,
    model: HashMap<Vec<u8>, Stored>,
    folder: tempfile::TempDir,
    parking: Parking,
    dumped: Option<Arc<Tenant>>,
    /// Most values are made of these, so that a dictionary pays. Now and then they all change.
    words: [[u8; 24]; 48],
    compressed_reads: u64,
    /// The contents' hashes.
    dictionaries_seen: HashSet<u64>,
    /// Not the engine's own, which would wait for each read from flash.
    worker: Worker,
    flash: Option<FlashSettings>,
    /// Requests that are waiting for flash, while others go ahead.
    paused: Vec<Paused>,
    recalls: u64,
    faulty_reads: u64,
}

struct Request {
    key: Vec<u8>,
    choice: u32,
    fresh: Vec<u8>,
    flags: u32,
    expires: u32,
    cost: Option<u32>,
    /// Whether the test brings the item back from flash first, or leaves that to the request.
    looks_first: bool,
}

/// Loses some writes, tears others, and fails some of the reclaimer's reads.
struct FaultyDisk(MemoryDisk, Mutex<Xoshiro256PlusPlus>);

impl Disk for FaultyDisk {
    fn read(&self, extent: Extent) -> Option<ReadBytes> {
        self.0
            .read(extent)
            .filter(|_| !self.1.lock().random_ratio(1, 200))
    }

    fn write(&self, extent: Extent, blocks: &[&[u8]]) {
        match self.1.lock().random_range(0..400) {
            0 => {}
            1 => self.0.write(extent, &blocks[..blocks.len() / 2]),
            _ => self.0.write(extent, blocks),
        }
    }
}

fn start(
    rng: &mut Xoshiro256PlusPlus,
    specs: &[TenantSpec],
    flash: &Option<FlashSettings>,
    now: Now,
) -> Inline {
    let bytes = rng.random_range(3..6) << 20;
    let settings = Settings {
        max_value_bytes: 160 << 10,
        flash: flash.clone(),
        ..Settings::inline(
            Capacity::Memory {
                bytes,
                ceiling: 8 << 20,
            },
            rng.random(),
        )
    };
    Inline::new(settings, specs.to_vec(), arbiter::Settings::default(), now).unwrap()
}

impl World {
    fn new(seed: u64, policies: Vec<Arc<Program>>, has_flash: bool) -> Self {
        let (mut rng, now, folder) = (
            Xoshiro256PlusPlus::seed_from_u64(seed),
            Now::SIMULATION_START,
            tempfile::tempdir().unwrap(),
        );
        let spec = |name: &str| TenantSpec {
            prefixes: vec![format!("{name}:").into()],
            ..TenantSpec::new(name, policies[0].clone())
        };
        let mut specs = vec![
            TenantSpec::new("default", policies[0].clone()),
            TenantSpec {
                reserved: 1 << 20,
                weight: 0.001,
                ..spec("safe")
            },
            TenantSpec {
                max: Some(400 << 10),
                protect: [tenure_engine::families::Pattern::new("*")].into(),
                ..spec("capped")
            },
            TenantSpec {
                classes: Classes::ByCost,
                protect: [tenure_engine::families::Pattern::new("*1*")].into(),
                ..spec("classes")
            },
        ];
        for spec in &mut specs {
            spec.compress = rng.random_ratio(3, 4);
        }
        let words = rng.random();
        let flash = has_flash.then(|| FlashSettings {
            parts: vec![4 << 20; rng.random_range(1..4)],
            admission: flash::Admission::ByPolicy,
            rules: FlashRules::default(),
        });
        let mut engine = start(&mut rng, &specs, &flash, now);
        engine.disk = Arc::new(FaultyDisk(MemoryDisk::default(), Mutex::new(rng.clone())));
        let parking = Parking::new(engine.cache.clone(), folder.path().into(), now);
        Self {
            worker: Worker::new(engine.cache.clone(), 0),
            flash,
            paused: Vec::new(),
            recalls: 0,
            faulty_reads: 0,
            rng,
            engine,
            now,
            specs,
            policies,
            model: HashMap::new(),
            folder,
            parking,
            dumped: None,
            words,
            compressed_reads: 0,
            dictionaries_seen: HashSet::new(),
        }
    }
}

/// Returns the reads that came from flash, and those of flash that were faulty.
fn play_worlds(has_flash: bool) -> (u64, u64) {
    let policies: Vec<_> = builtin::names()
        .map(|name| Program::built_in(name).unwrap())
        .collect();
    let first = setting("TENURE_SEED", 1);
    let (mut compressed_reads, mut dictionaries, mut recalls, mut faulty_reads) = (0, 0, 0, 0);
    for seed in first..first + setting("TENURE_SEEDS", 4) {
        eprintln!("TENURE_SEED={seed} TENURE_SEEDS=1 replays what follows");
        let mut world = World::new(seed, policies.clone(), has_flash);
        for _ in 0..setting("TENURE_STEPS", 250_000) {
            world.now = world.now.after(Duration::from_micros(150));
            if world
                .rng
                .random_ratio(1, if has_flash { 2500 } else { 1500 })
            {
                world.disturb()
            } else {
                world.request()
            }
            while world.paused.len() > 16 && world.rng.random() {
                world.resume_one();
            }
        }
        world.audit();
        compressed_reads += world.compressed_reads;
        dictionaries += world.dictionaries_seen.len();
        recalls += world.recalls;
        faulty_reads += world.faulty_reads;
    }
    eprintln!("{compressed_reads} reads of compressed items, {dictionaries} dictionaries");
    assert!(
        compressed_reads > 0 && dictionaries > 1,
        "compression was not exercised"
    );
    (recalls, faulty_reads)
}

#[test]
fn a_read_gives_the_last_write_or_a_miss_that_is_allowed() {
    assert_eq!(play_worlds(false), (0, 0));
}

#[test]
fn flash_never_lies_however_its_reads_and_writes_end() {
    let (recalls, faulty_reads) = play_worlds(true);
    eprintln!("{recalls} reads from flash, and {faulty_reads} faults");
    assert!(
        recalls > 1000 && faulty_reads > 100,
        "flash was not exercised"
    );
}
