//! One seed drives requests, clock jumps, cleaning, tenant changes and moves, policy swaps, compression, dumps,
//! flash, restarts and crashes against a plain map. `TENURE_SEED`, `TENURE_SEEDS` and `TENURE_STEPS` choose the run.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tenure::state::{Parking, snapshot};
use tenure_engine::arbiter::{self, Kind};
use tenure_engine::cache::Value;
use tenure_engine::cache::*;
use tenure_engine::cleaner::Step;
use tenure_engine::driver::{Disk, Inline, MemoryDisk};
use tenure_engine::flash::{self, Extent, FlashRules, FlashSettings, Holdings, ReadBytes, Reads};
use tenure_engine::time::Now;
use tenure_store::Reader;
use tenure_wasm::{Program, builtin};
use xxhash_rust::xxh3::xxh3_64;

use crate::support::setting;

/// `safe:` fits in its reservation, so it must never miss. `b:`, `b:x` and `safe:1` come and go as
/// tenants, and their items move with them.
const PREFIXES: [&str; 6] = ["safe:", "capped:", "classes:", "b:", "b:x", "other:"];

#[derive(Clone, PartialEq, Debug)]
struct Stored {
    value: Vec<u8>,
    flags: u32,
    expires: u32,
    cas: u64,
}

fn brief(stored: &Option<Stored>) -> Option<(usize, u32, u32, u64)> {
    stored
        .as_ref()
        .map(|stored| (stored.value.len(), stored.flags, stored.expires, stored.cas))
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

struct Paused {
    request: Request,
    reads: Reads,
    /// What the disk had when the request paused.
    early: Vec<Option<ReadBytes>>,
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

    fn request(&mut self) {
        let (rng, second) = (&mut self.rng, self.now.second());
        let prefix = PREFIXES[rng.random_range(0..PREFIXES.len())];
        let safe = prefix == "safe:";
        let key = format!(
            "{prefix}{}",
            // A few keys are hot, so that they are made plain again.
            match (safe, rng.random_ratio(1, 8)) {
                (true, _) => rng.random_range(0..200),
                (_, true) => rng.random_range(0..40),
                _ => rng.random_range(0..3000),
            }
        )
        .into_bytes();
        let length = if !safe && rng.random_ratio(1, 800) {
            rng.random_range(60_000..150_000)
        } else if !safe && rng.random_ratio(1, 60) {
            rng.random_range(0..40_000)
        } else if !safe && self.flash.is_some() {
            rng.random_range(0..5000)
        } else {
            rng.random_range(0..900)
        };
        let fresh: Vec<u8> = if rng.random_ratio(1, 8) {
            rng.random::<u16>().to_string().into()
        } else if rng.random_ratio(1, 8) {
            rng.random::<[u8; 8]>().repeat(length / 8)
        } else if rng.random_ratio(1, 16) {
            (0..length / 8)
                .flat_map(|_| rng.random::<[u8; 8]>())
                .collect()
        } else {
            (0..length / 24)
                .flat_map(|_| self.words[rng.random_range(0..self.words.len())])
                .collect()
        };
        let expires = if rng.random_ratio(1, 4) {
            second + rng.random_range(0..6)
        } else {
            0
        };
        let request = Request {
            key,
            choice: rng.random_range(0..20),
            fresh,
            flags: rng.random_range(0..3),
            expires,
            cost: Some(1 << rng.random_range(0..12)),
            looks_first: rng.random_ratio(1, 4),
        };
        // So that a change often comes between a read of flash and its use.
        let request = match self.paused.last().filter(|_| rng.random_ratio(1, 10)) {
            Some(paused) => Request {
                key: paused.request.key.clone(),
                ..request
            },
            None => request,
        };
        self.run(request, Reads::default());
    }

    /// Until it is done, or has to wait for flash. The cleaner, the disk and the reclaimer take turns.
    fn run(&mut self, mut request: Request, reads: Reads) {
        self.engine.advance(self.now);
        self.worker.reads = reads;
        let mut give_up = false;
        for attempts in 0.. {
            assert!(attempts < 100_000, "a request waits for ever");
            match self.attempt(&request, give_up) {
                Ok(()) => break,
                Err(Refusal::Wait) => {
                    // The look is a request of its own, which a server would not repeat with the change.
                    request.looks_first &= attempts < 8;
                    give_up = self.engine.step(self.now) == Step::Stuck;
                    if self.rng.random() {
                        self.engine.write_to_disk();
                    }
                    (0..self.rng.random_range(0..8))
                        .for_each(|_| _ = self.engine.reclaim(self.now));
                }
                Err(Refusal::AwaitFlash) => {
                    let reads = std::mem::take(&mut self.worker.reads);
                    let early = reads
                        .wanted()
                        .map(|(_, extent)| self.engine.disk.read(extent))
                        .collect();
                    self.paused.push(Paused {
                        request,
                        reads,
                        early,
                    });
                    break;
                }
                Err(refusal) => panic!("{refusal:?}"),
            }
        }
        self.worker.reads = Reads::default();
        if self.engine.cache.tap.length() >= 256 {
            self.engine.keeper.drain(self.now);
        }
    }

    /// Ends the reads of any one that is waiting. A few wait for thousands of requests, or for ever.
    fn resume_one(&mut self) {
        let rng = &mut self.rng;
        let waiting = self.paused.len();
        let number = if rng.random_ratio(1, 200) {
            rng.random_range(0..waiting)
        } else {
            rng.random_range(waiting.min(17) - 1..waiting)
        };
        let Paused {
            request,
            mut reads,
            early,
        } = self.paused.swap_remove(number);
        for ((number, extent), early) in reads.wanted().collect::<Vec<_>>().into_iter().zip(early) {
            let mut bytes = if rng.random() {
                early
            } else {
                self.engine.disk.read(extent)
            };
            let fault = rng.random_range(0..100);
            self.faulty_reads += u64::from(fault < 5);
            match (fault, &mut bytes) {
                (0, _) => return,
                (1, _) => bytes = None,
                (2, Some(bytes)) => bytes
                    .buffer
                    .truncate(rng.random_range(0..bytes.buffer.len())),
                (3, Some(bytes)) => {
                    bytes.buffer[bytes.start + rng.random_range(0..extent.bytes)] ^=
                        1 << rng.random_range(0..8)
                }
                (4, _) => {
                    bytes = self.engine.disk.read(Extent {
                        offset: extent.offset / 16 * 8,
                        ..extent
                    })
                }
                _ => {}
            }
            reads.deliver(number, bytes);
        }
        self.run(request, reads);
    }

    fn attempt(&mut self, request: &Request, give_up: bool) -> Result<(), Refusal> {
        let Request {
            choice,
            flags,
            expires,
            cost,
            ..
        } = *request;
        let (fresh, second) = (&request.fresh, self.now.second());
        let is_current = |stored: &Stored| stored.expires == 0 || stored.expires > second;
        let known = self.model.get(&request.key).cloned().filter(is_current);
        let compare = known
            .as_ref()
            .filter(|_| choice == 0)
            .map(|stored| stored.cas + u64::from(flags));
        let is_dumped = |name: &str| {
            self.dumped
                .as_ref()
                .is_some_and(|tenant| tenant.name.starts_with(name))
        };
        let must_hit = request.key.starts_with(b"safe:") && known.is_some() && !is_dumped("safe");
        let may_come_back = is_dumped("");
        let after = self.worker.batch(self.now, |session| {
            session.give_up = give_up;
            let key = session.key(Scope::Shared, &request.key).unwrap();
            let name = key.bytes().escape_ascii();
            let view = |item: tenure_store::Item| Stored {
                value: Value::of(item, key.tenant()).to_vec(),
                flags: item.client_flags(),
                expires: item.expires(),
                cas: key.tenant().cas_of(item),
            };
            let was_in_memory = session.peek(&key).is_some();
            let found = match choice {
                12.. => session.get(&key)?,
                _ if request.looks_first => session.inspect(&key)?.map(|(item, _)| item),
                _ => session.peek(&key),
            };
            self.compressed_reads += u64::from(found.is_some_and(|item| item.is_compressed()));
            let found = found.map(view);
            assert!(
                found.is_none() || found == known,
                "a wrong value for {name}: {:?} and not {:?}",
                brief(&found),
                brief(&known)
            );
            assert!(
                found.is_some() || !must_hit,
                "{name} was lost inside its reservation"
            );
            if choice >= 12 {
                self.recalls += u64::from(found.is_some() && !was_in_memory);
                // A key that has missed stays missing.
                return Ok(found.or(known.filter(|_| may_come_back)));
            }

            // A request that has met an item says so, and that can only be the last that was written.
            let old = |has_met: bool| {
                assert!(
                    has_met || found.is_none(),
                    "request {choice} did not find {name}"
                );
                assert!(
                    !has_met || known.is_some(),
                    "request {choice} brought {name} back"
                );
                known.clone().filter(|_| has_met)
            };
            let write = |mode| Write {
                mode,
                client_flags: flags,
                expires,
                compare,
                cost,
                ..Write::default()
            };
            let stored = |value: Vec<u8>, flags, expires| {
                Some(Stored {
                    value,
                    flags,
                    expires,
                    cas: 0,
                })
            };
            let expected = match choice {
                0..=5 => match session.write(&key, &write(Mode::Set), fresh)? {
                    Outcome::Done(_) => {
                        assert!(compare.is_none() || compare == old(true).map(|old| old.cas));
                        stored(fresh.clone(), flags, expires)
                    }
                    Outcome::Exists => old(true).filter(|old| compare != Some(old.cas)),
                    _ => old(false),
                },
                6 => {
                    let is_refused = matches!(
                        session.write(&key, &write(Mode::Add), fresh)?,
                        Outcome::NotStored
                    );
                    old(is_refused).or(stored(fresh.clone(), flags, expires))
                }
                7 => {
                    let is_done = matches!(
                        session.write(&key, &write(Mode::Prepend), b"1")?,
                        Outcome::Done(_)
                    );
                    old(is_done).and_then(|old| {
                        stored([b"1", &old.value[..]].concat(), old.flags, old.expires)
                    })
                }
                8 => {
                    let touch = Fetch {
                        touch: Some(expires),
                        ..Fetch::default()
                    };
                    old(session.fetch(&key, &touch)?.is_some()).map(|old| Stored { expires, ..old })
                }
                9 => match session.arithmetic(
                    &key,
                    &Arithmetic {
                        delta: 3,
                        ..Arithmetic::default()
                    },
                ) {
                    Ok(Outcome::Done(counted)) => old(true).and_then(|old| {
                        let digits = old
                            .value
                            .iter()
                            .skip_while(|byte| !byte.is_ascii_digit())
                            .take_while(|byte| byte.is_ascii_digit());
                        let number =
                            digits.fold(0, |number, digit| number * 10 + u64::from(digit - b'0'));
                        assert_eq!(counted.number, number.wrapping_add(3));
                        stored(counted.number.to_string().into(), old.flags, old.expires)
                    }),
                    Err(Refusal::NotANumber) => old(true),
                    Err(refusal) => return Err(refusal),
                    Ok(_) => old(false),
                },
                _ => old(matches!(
                    session.delete(&key, &Delete::default())?,
                    Outcome::Done(())
                ))
                .and(None),
            };
            let (actual, expected) = (session.peek(&key).map(view), expected.filter(is_current));
            let new_cas = actual.as_ref().map_or(0, |actual| actual.cas);
            assert!(
                expected
                    .as_ref()
                    .is_none_or(|new| new.cas != 0 || found.is_none_or(|old| old.cas != new_cas)),
                "a write kept its CAS value"
            );
            assert!(
                actual
                    == expected.map(|new| Stored {
                        cas: if new.cas == 0 { new_cas } else { new.cas },
                        ..new
                    }),
                "request {choice} went wrong"
            );
            assert!(
                key.member
                    .spec
                    .max
                    .is_none_or(|max| key.tenant().item_bytes() <= max)
            );
            Ok(actual)
        })?;
        match after {
            Some(stored) => self.model.insert(request.key.clone(), stored),
            None => self.model.remove(&request.key),
        };
        Ok(())
    }

    fn forget(&mut self, tenant: &str, prefix: &str) {
        let directory = self.engine.cache.directory();
        self.model.retain(|key, _| {
            directory.route(Scope::Shared, key).unwrap().spec.name != tenant
                || !key.starts_with(prefix.as_bytes())
        });
    }

    fn disturb(&mut self) {
        let (cache, pick) = (
            self.engine.cache.clone(),
            self.rng.random_range(0..self.specs.len()),
        );
        let tenant = cache
            .directory()
            .named(&self.specs[pick].name)
            .unwrap()
            .tenant
            .clone();
        for hold in tenant.compression.dictionaries.hold_all() {
            self.dictionaries_seen.insert(xxh3_64(hold.content()));
        }
        let choice = self
            .rng
            .random_range(0..if self.flash.is_some() { 33 } else { 28 });
        match choice {
            0 => {
                self.now = self.now.after(Duration::from_secs(
                    [2, 10, 90 * 86_400][self.rng.random_range(0..3)]
                        .min(u64::from(u32::MAX - self.now.second()) / 64),
                ))
            }
            1 => (cache.flush(&tenant), self.forget(&tenant.name, "")).1,
            2 => {
                (
                    cache.flush_prefix(&tenant, b"safe:1", self.now),
                    self.forget(&tenant.name, "safe:1"),
                )
                    .1
            }
            3..=5 => {
                self.specs[pick].policy =
                    self.policies[self.rng.random_range(0..self.policies.len())].clone();
                cache.set_tenants(self.specs.clone(), self.now);
            }
            6..=8 => self.add_or_remove_tenant(),
            9 => self.engine.keeper.arbiter.set_settings(arbiter::Settings {
                kind: Kind::ALL[self.rng.random_range(0..Kind::ALL.len())].1,
                tax_rate: Some(0.0),
                ..Default::default()
            }),
            10 => cache.set_memory(self.rng.random_range(3..8) << 20),
            11..=14 => match self.dumped.take() {
                Some(dumped) => {
                    self.parking
                        .load(&dumped, &mut (&mut self.engine, self.now))
                        .unwrap();
                    self.drop_dump(&dumped);
                }
                None => {
                    self.parking
                        .dump(&tenant, tenant.ticks(), 1 << 20, self.now)
                        .unwrap();
                    self.dumped = Some(tenant);
                }
            },
            15 => self.restart(),
            16 => self.audit(),
            17 => self.words = self.rng.random(),
            18 | 19 => {
                self.specs[pick].compress = self.rng.random_ratio(3, 4);
                self.specs[pick].compress_except = match self.rng.random_ratio(1, 4) {
                    true => [tenure_engine::families::Pattern::new("*2")].into(),
                    false => [].into(),
                };
                cache.set_tenants(self.specs.clone(), self.now);
            }
            20 => self.engine.train(self.now),
            28 if self.rng.random_ratio(1, 4) => self.crash(),
            29 => {
                let prefix =
                    ["b:", "b:x1", "b", "other:2", "classes:"][self.rng.random_range(0..5)];
                cache.flush_prefix(&tenant, prefix.as_bytes(), self.now);
                self.forget(&tenant.name, prefix);
            }
            30 if self.rng.random_ratio(1, 4) => {
                cache.flush_at(
                    &cache.directory().named("default").unwrap().tenant,
                    0,
                    self.now,
                );
                let directory = cache.directory();
                self.model.retain(|key, _| {
                    directory
                        .route(Scope::Shared, key)
                        .unwrap()
                        .spec
                        .ignores_shared_flush
                });
            }
            31 => {
                let spec = &mut self.specs[pick];
                spec.flash_reserved = [0, 512 << 10][self.rng.random_range(0..2)];
                spec.flash_max = self.rng.random_ratio(1, 3).then_some(1 << 20);
                cache.set_tenants(self.specs.clone(), self.now);
            }
            32 => cache.flash.as_ref().unwrap().set_rules(FlashRules {
                write_budget: self.rng.random_ratio(1, 4).then_some(40 << 30),
                ..FlashRules::default()
            }),
            _ => (0..self.rng.random_range(1..20)).for_each(|_| _ = self.engine.step(self.now)),
        }
    }

    fn add_or_remove_tenant(&mut self) {
        if let Some(dumped) = self.dumped.take() {
            self.drop_dump(&dumped);
        }
        let name = ["b:", "b:x", "safe:1"][self.rng.random_range(0..3)];
        let is_safe = name.starts_with("safe:");
        let kept = (is_safe || self.rng.random()).then_some(name);
        match self.specs.iter().position(|spec| spec.name == name) {
            Some(present) => {
                if kept.is_none() {
                    self.forget(name, "");
                }
                self.specs.remove(present);
            }
            None => self.specs.push(TenantSpec {
                // "b:" also takes keys from another tenant, and from within its neighbour's.
                prefixes: match name {
                    "b:" => ["b:", "classes:1", "b:x2"].map(Vec::from).into(),
                    _ => vec![name.into()],
                },
                reserved: if is_safe { 512 << 10 } else { 0 },
                ignores_shared_flush: name == "b:x",
                compress: self.rng.random_ratio(3, 4),
                ..TenantSpec::new(name, self.policies[0].clone())
            }),
        }
        let before = self.cas_values();
        let cache = &self.engine.cache;
        cache.set_tenants_keeping(self.specs.clone(), kept, self.now);

        let after = self.cas_values();
        // An item may have to grow without its dictionary, and a full cache then drops it.
        for (key, (_, was_compressed)) in before
            .iter()
            .filter(|(key, _)| self.model.contains_key(*key))
        {
            assert!(
                after.contains_key(key) || (*was_compressed && !key.starts_with(b"safe:")),
                "{} was lost in a move",
                key.escape_ascii()
            );
        }
        // A move gives an item a new CAS value, and changes nothing else.
        for (key, (cas, _)) in after {
            self.model.get_mut(&key).unwrap().cas = cas;
        }
    }

    /// Of the model's keys that are cached, each with whether it is compressed.
    fn cas_values(&mut self) -> HashMap<Vec<u8>, (u64, bool)> {
        let keys = self.model.keys();
        // Not a request of the engine, before which it may clean.
        Worker::new(self.engine.cache.clone(), 0).batch(self.now, |session| {
            let cas_of = |bytes: &Vec<u8>| {
                let key = session.key(Scope::Shared, bytes)?;
                let item = session.peek(&key)?;
                Some((
                    bytes.clone(),
                    (key.tenant().cas_of(item), item.is_compressed()),
                ))
            };
            keys.filter_map(cas_of).collect()
        })
    }

    /// What a prefix flush, a move or a restart has kept from coming back is forgotten, which a cache may do.
    fn drop_dump(&mut self, tenant: &Tenant) {
        tenant.parked.clear();
        let (model, now) = (&mut self.model, self.now);
        let present = |session: &mut Session, key: &[u8]| {
            session
                .peek(&session.key(Scope::Shared, key).unwrap())
                .is_some()
        };
        let prune = self.engine.request(now, |session| {
            model.retain(|key, _| {
                !tenant.name.starts_with("safe")
                    || !key.starts_with(b"safe:")
                    || present(session, key)
            });
            Ok(())
        });
        prune.unwrap();
    }

    fn restart(&mut self) {
        self.dumped.take().inspect(|dumped| self.drop_dump(dumped));
        let seal = self
            .engine
            .cache
            .flash
            .as_ref()
            .map(|flash| flash.ring.lock().close_block())
            .map(|()| 1);
        while self.engine.write_to_disk() {}
        snapshot::save(
            self.folder.path(),
            &self.engine.cache,
            &mut self.engine.keeper.arbiter,
            self.now,
            0,
            seal,
        )
        .unwrap();
        self.start_anew();
        let (cache, file) = (
            self.engine.cache.clone(),
            snapshot::take(self.folder.path()).unwrap().unwrap(),
        );
        let mut arbiter = arbiter::Arbitration::new(cache.clone(), Default::default(), self.now);
        snapshot::load(
            file,
            &cache,
            &mut arbiter,
            self.now,
            seal,
            &mut [(&mut self.engine, self.now)],
        )
        .unwrap()
        .flash_items
        .transpose()
        .unwrap();
        assert!(
            snapshot::take(self.folder.path()).unwrap().is_none(),
            "the snapshot could be loaded twice"
        );
    }

    /// Whatever was under way, with the disk as it was left.
    fn crash(&mut self) {
        self.dumped = None;
        self.model.clear();
        self.start_anew();
    }

    fn start_anew(&mut self) {
        let disk = self.engine.disk.clone();
        self.engine = start(&mut self.rng, &self.specs, &self.flash, self.now);
        self.engine.disk = disk;
        self.worker = Worker::new(self.engine.cache.clone(), 0);
        self.paused.clear();
        self.parking = Parking::new(
            self.engine.cache.clone(),
            self.folder.path().into(),
            self.now,
        );
    }

    /// The index, the log and the tenants' accounts must agree.
    fn audit(&mut self) {
        let (cache, mut reader) = (
            &self.engine.cache,
            Reader::new(self.engine.cache.store.clone()),
        );
        let (pin, mut found, mut log_bytes) = (reader.pin(), HashMap::<_, (u64, u64)>::new(), 0);
        let mut compressed = HashMap::<_, (u64, u64)>::new();
        for item in (0..cache.store.slices()).flat_map(|slice| pin.slice(slice).1) {
            let account = found.entry((item.owner(), item.class())).or_default();
            *account = (account.0 + 1, account.1 + cache.charge(item.log_bytes()));
            log_bytes += item.log_bytes();
            if item.is_compressed() {
                let (items, saved_bytes) = compressed.entry(item.owner()).or_default();
                *items += 1;
                *saved_bytes += value_bytes(item).saturating_sub(item.stored_bytes()) as u64;
            }
        }
        for Member { tenant, .. } in cache.directory().members() {
            let own = &tenant.compression;
            assert_eq!(
                (own.items(), own.saved_bytes()),
                compressed.remove(&tenant.slot).unwrap_or_default()
            );
            for class in tenant.classes() {
                let partition = tenant.partition(class);
                assert_eq!(
                    (partition.items(), partition.bytes()),
                    found.remove(&(tenant.slot, class)).unwrap_or_default()
                );
            }
        }
        assert!(found.is_empty(), "some items have no tenant");
        if let Some(flash) = &cache.flash {
            let mut held = Holdings::default();
            for member in cache.directory().members() {
                let own = member.tenant.flash.holdings();
                assert!(member.spec.flash_max.is_none_or(|max| own.bytes <= max));
                held.add(own);
            }
            let live: usize = (0..flash.index.shards())
                .map(|shard| cache.flash_entries_to_save(shard).len())
                .sum();
            assert_eq!(held.items, live as u64);
        }
        let segments = (0..cache.store.touched_segments()).map(|index| cache.store.segment(index));
        assert_eq!(
            segments.map(|segment| segment.live_bytes).sum::<usize>(),
            log_bytes
        );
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
