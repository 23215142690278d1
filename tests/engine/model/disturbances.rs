//! All that happens between requests: flushes, changes of tenants and settings, dumps, restarts and crashes.

use std::collections::HashMap;
use std::time::Duration;

use rand::RngExt;
use tenure::state::{Parking, snapshot};
use tenure_engine::arbiter::{self, Kind};
use tenure_engine::cache::*;
use tenure_engine::flash::FlashRules;
use xxhash_rust::xxh3::xxh3_64;

use super::{World, start};

impl World {
    fn forget(&mut self, tenant: &str, prefix: &str) {
        let directory = self.engine.cache.directory();
        self.model.retain(|key, _| {
            directory.route(Scope::Shared, key).unwrap().spec.name != tenant
                || !key.starts_with(prefix.as_bytes())
        });
    }

    pub fn disturb(&mut self) {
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
}
