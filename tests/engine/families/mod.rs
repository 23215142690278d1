//! Key families. This file has the cache and the keys that the tests share.

mod eviction;
mod finding;
mod state;

use std::collections::BTreeSet;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus as Random;
use rand::{RngExt, SeedableRng};
use tenure_engine::cache::{Capacity, Scope, Settings, TenantSpec, Write};
use tenure_engine::driver::{Inline, Miniature, Op, Sizing};
use tenure_engine::families::{Family, FamilyReport, Pattern};
use tenure_engine::time::Now;
use tenure_wasm::Program;

const HEX: &[u8] = b"0123456789abcdef";
const SMALL: &[u8] = b"abcdefghijklmnopqrstuvwxyz0123456789";
const MIXED: &[u8] = b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";

/// The same for the same number.
fn token(number: u64, alphabet: &[u8], length: usize) -> String {
    let mut random = Random::seed_from_u64(number);
    (0..length)
        .map(|_| alphabet[random.random_range(0..alphabet.len())] as char)
        .collect()
}

/// Can be pronounced, so that nothing but its company shows it to be a name.
fn word(number: u64) -> String {
    let syllable = |place| {
        token(number * 8 + place, b"bdklmnprst", 1) + &token(number * 8 + place + 4, b"aeiou", 1)
    };
    (0..3).map(syllable).collect()
}

struct Bench {
    cache: Miniature,
    random: Random,
    now: Now,
    /// The time that each request takes.
    pace: Duration,
}

impl Bench {
    fn new(policy: &str, mebibytes: u64) -> Self {
        Self::protecting(policy, mebibytes, &[])
    }

    fn protecting(policy: &str, mebibytes: u64, patterns: &[&str]) -> Self {
        let bytes = mebibytes << 20;
        let settings = Settings::inline(
            Capacity::Memory {
                bytes,
                ceiling: bytes,
            },
            1,
        );
        let tenants = vec![TenantSpec {
            protect: patterns.iter().map(|text| Pattern::new(text)).collect(),
            ..TenantSpec::new("default", Program::built_in(policy).unwrap())
        }];
        let now = Now::SIMULATION_START;
        let engine = Inline::new(settings, tenants, Default::default(), now).unwrap();
        Self {
            cache: Miniature::new(engine, Sizing::Real),
            random: Random::seed_from_u64(7),
            now,
            pace: Duration::from_micros(100),
        }
    }

    /// At the usual pace, ten thousand of these take a second. Says whether it was a read that missed.
    fn play(&mut self, op: Op, key: impl AsRef<[u8]>, size: u32, ttl: u32) -> bool {
        self.now = self.now.after(self.pace);
        let write = Write {
            expires: if ttl == 0 { 0 } else { self.now.second() + ttl },
            ..Write::default()
        };
        self.cache.play(self.now, 0, op, key.as_ref(), size, &write)
    }

    fn read(&mut self, key: impl AsRef<[u8]>, size: u32) -> bool {
        self.play(Op::Read, key, size, 0)
    }

    /// Small numbers are far commoner than large ones.
    fn popular(&mut self, keys: u64) -> u64 {
        (keys as f64).powf(self.random.random()) as u64
    }

    /// What the key's item is charged, or 0.
    fn held(&mut self, key: &str) -> u64 {
        let look = self.cache.engine.request(self.now, |session| {
            let item = session.peek(&session.key(Scope::Shared, key.as_bytes()).unwrap());
            Ok(item.map_or(0, |item| session.charge_of(item)))
        });
        look.unwrap()
    }

    fn report(&self) -> Vec<FamilyReport> {
        let cache = &self.cache.engine.cache;
        let directory = cache.directory();
        cache.report_families(
            &directory,
            &directory.members().collect::<Vec<_>>(),
            self.now,
        )
    }

    fn patterns(&self) -> BTreeSet<String> {
        self.report()
            .into_iter()
            .map(|family| family.pattern)
            .collect()
    }

    fn family_of(&self, key: &str) -> Family {
        let directory = self.cache.engine.cache.directory();
        directory
            .named("default")
            .unwrap()
            .tenant
            .families
            .of(key.as_bytes())
    }
}
