//! One seed drives requests, clock jumps, cleaning, tenant changes and moves, policy swaps, compression, dumps and
//! restarts against a plain map. `TENURE_SEED`, `TENURE_SEEDS` and `TENURE_STEPS` choose the run.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tenure::state::{Parking, snapshot};
use tenure_engine::arbiter::{self, Kind};
use tenure_engine::cache::Value;
use tenure_engine::cache::*;
use tenure_engine::driver::Inline;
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
}

fn start(rng: &mut Xoshiro256PlusPlus, specs: &[TenantSpec], now: Now) -> Inline {
    let bytes = rng.random_range(3..6) << 20;
    let settings = Settings {
        max_value_bytes: 160 << 10,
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
    fn new(seed: u64, policies: Vec<Arc<Program>>) -> Self {
        let (mut rng, now, folder) = (
            Xoshiro256PlusPlus::seed_from_u64(seed),
            Now::SIMULATION_START,
            tempfile::tempdir().unwrap(),
        );
        let spec = |name: &str| TenantSpec {
            prefix: Some(format!("{name}:").into()),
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
        let engine = start(&mut rng, &specs, now);
        let parking = Parking::new(engine.cache.clone(), folder.path().into(), now);
        Self {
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
        let known = self
            .model
            .get(&key)
            .filter(|stored| stored.expires == 0 || stored.expires > second)
            .cloned();
        let (choice, flags, cost) = (
            rng.random_range(0..20),
            rng.random_range(0..3),
            Some(1 << rng.random_range(0..12)),
        );
        let compare = known
            .as_ref()
            .filter(|_| choice == 0)
            .map(|stored| stored.cas + u64::from(flags));
        let parked = self
            .dumped
            .as_ref()
            .is_some_and(|tenant| tenant.name.starts_with("safe"));
        let after = self.engine.request(self.now, |session| {
            let key = session.key(Scope::Shared, &key).unwrap();
            let view = |item: tenure_store::Item| {
                let mut value = Vec::new();
                Value::of(item, key.tenant()).append_to(&mut value);
                Stored {
                    value,
                    flags: item.client_flags(),
                    expires: item.expires(),
                    cas: key.tenant().cas_of(item),
                }
            };
            let found = if choice >= 12 {
                session.get(&key)
            } else {
                session.peek(&key)
            };
            self.compressed_reads += u64::from(found.is_some_and(|item| item.is_compressed()));
            let found = found.map(view);
            assert!(
                found.is_none() || found == known,
                "a wrong value for {}",
                key.bytes().escape_ascii()
            );
            assert!(
                found.is_some() || known.is_none() || !safe || parked,
                "{} was lost inside its reservation",
                key.bytes().escape_ascii()
            );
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
            let expected = match (choice, found.clone()) {
                (12.., _) => return Ok(None),
                (0..=5, old) => {
                    session.write(&key, &write(Mode::Set), &fresh)?;
                    if compare.is_none() || old.as_ref().is_some_and(|old| compare == Some(old.cas))
                    {
                        stored(fresh.clone(), flags, expires)
                    } else {
                        old
                    }
                }
                (6, old) => session
                    .write(&key, &write(Mode::Add), &fresh)
                    .map(|_| old.or(stored(fresh.clone(), flags, expires)))?,
                (7, old) => {
                    session.write(&key, &write(Mode::Prepend), b"1")?;
                    old.and_then(|old| {
                        stored([b"1", &old.value[..]].concat(), old.flags, old.expires)
                    })
                }
                (8, old) => session
                    .fetch(
                        &key,
                        &Fetch {
                            touch: Some(expires),
                            ..Fetch::default()
                        },
                    )
                    .map(|_| old.map(|old| Stored { expires, ..old }))?,
                (9, old) => match session.arithmetic(
                    &key,
                    &Arithmetic {
                        delta: 3,
                        ..Arithmetic::default()
                    },
                ) {
                    Ok(Outcome::Done(counted)) => old.and_then(|old| {
                        stored(counted.number.to_string().into(), old.flags, old.expires)
                    }),
                    Err(Refusal::Wait) => return Err(Refusal::Wait),
                    _ => old,
                },
                _ => session.delete(&key, &Delete::default()).map(|_| None)?,
            };
            let (actual, expected) = (
                session.peek(&key).map(view),
                expected.filter(|stored| stored.expires == 0 || stored.expires > second),
            );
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
            Ok(Some(actual))
        });
        match after.unwrap() {
            Some(Some(stored)) => _ = self.model.insert(key, stored),
            Some(None) => _ = self.model.remove(&key),
            None => {}
        }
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
        match self.rng.random_range(0..28) {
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
                prefix: Some(name.into()),
                reserved: if is_safe { 512 << 10 } else { 0 },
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
            model.retain(|key, _| !tenant.name.starts_with("safe") || present(session, key));
            Ok(())
        });
        prune.unwrap();
    }

    fn restart(&mut self) {
        self.dumped.take().inspect(|dumped| self.drop_dump(dumped));
        snapshot::save(
            self.folder.path(),
            &self.engine.cache,
            &mut self.engine.keeper.arbiter,
            self.now,
            0,
        )
        .unwrap();
        self.engine = start(&mut self.rng, &self.specs, self.now);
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
            &mut (&mut self.engine, self.now),
        )
        .unwrap();
        assert!(
            snapshot::take(self.folder.path()).unwrap().is_none(),
            "the snapshot could be loaded twice"
        );
        self.parking = Parking::new(cache, self.folder.path().into(), self.now);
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
        let segments = (0..cache.store.touched_segments()).map(|index| cache.store.segment(index));
        assert_eq!(
            segments.map(|segment| segment.live_bytes).sum::<usize>(),
            log_bytes
        );
    }
}

#[test]
fn a_read_gives_the_last_write_or_a_miss_that_is_allowed() {
    let policies: Vec<_> = builtin::names()
        .map(|name| Program::built_in(name).unwrap())
        .collect();
    let first = setting("TENURE_SEED", 1);
    let (mut compressed_reads, mut dictionaries) = (0, 0);
    for seed in first..first + setting("TENURE_SEEDS", 4) {
        eprintln!("TENURE_SEED={seed} TENURE_SEEDS=1 replays what follows");
        let mut world = World::new(seed, policies.clone());
        for _ in 0..setting("TENURE_STEPS", 250_000) {
            world.now = world.now.after(Duration::from_micros(150));
            if world.rng.random_ratio(1, 1500) {
                world.disturb()
            } else {
                world.request()
            }
        }
        world.audit();
        compressed_reads += world.compressed_reads;
        dictionaries += world.dictionaries_seen.len();
    }
    eprintln!("{compressed_reads} reads of compressed items, {dictionaries} dictionaries");
    assert!(
        compressed_reads > 0 && dictionaries > 1,
        "compression was not exercised"
    );
}
