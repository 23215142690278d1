//! What one tenant's requests are like during one phase of a scenario.

use std::time::Duration;

use anyhow::{Result, ensure};
use tenure_store::MAX_KEY_BYTES;
use toml::Value;

use super::mix::Mix;
use crate::input::section::{Section, choice, count, flag, fraction, number};
use crate::input::units;

const DEFAULT_KEYS: u64 = 100_000;
const DEFAULT_KEY_BYTES: usize = 23;
const DEFAULT_VALUE_BYTES: f64 = 100.0;
/// For both `keys` and `first_key`. The generator keeps higher numbers for keys that come once.
const MAX_KEYS: u64 = 1 << 40;
const MAX_ALPHA: f64 = 10.0;
/// In requests a second.
const MAX_RATE: f64 = 1e8;

/// How each request's key is picked.
#[derive(Clone, Copy, PartialEq)]
pub enum Pattern {
    /// A few keys get most requests: the nth comes in proportion to 1 / n^alpha.
    Zipf,
    Uniform,
    /// All keys in order, over and over.
    Loop,
    /// No key comes twice.
    Scan,
}

const PATTERNS: [(&str, Pattern); 4] = [
    ("zipf", Pattern::Zipf),
    ("uniform", Pattern::Uniform),
    ("loop", Pattern::Loop),
    ("scan", Pattern::Scan),
];

#[derive(Clone)]
pub struct Traffic {
    pub duration: Duration,
    /// In requests a second.
    pub rate: f64,
    pub pattern: Pattern,
    /// The pattern picks among this many keys, numbered from `first_key`.
    pub keys: u64,
    pub first_key: u64,
    /// Whether all keys change each time that this phase begins.
    pub new_keys: bool,
    /// For [`Pattern::Zipf`].
    pub alpha: f64,
    /// Keys are padded to this many bytes.
    pub key_size: usize,
    /// Of a value, in bytes.
    pub size: Mix,
    /// In seconds.
    pub ttl: Mix,
    /// Of a miss, in microseconds.
    pub cost: Mix,
    /// Shares of the requests. A scan reads a key that comes only once. All other requests read a
    /// key of the pattern.
    pub writes: f64,
    pub deletes: f64,
    pub scans: f64,
    /// These three are uses of a key of the pattern: see [`Op`](tenure_engine::driver::Op).
    pub updates: f64,
    pub adds: f64,
    pub touches: f64,
}

impl Traffic {
    pub(super) fn defaults(duration: Duration) -> Self {
        Self {
            duration,
            rate: 0.0,
            pattern: Pattern::Zipf,
            keys: DEFAULT_KEYS,
            first_key: 0,
            new_keys: false,
            alpha: 1.0,
            key_size: DEFAULT_KEY_BYTES,
            size: Mix::always(DEFAULT_VALUE_BYTES),
            ttl: Mix::default(),
            cost: Mix::default(),
            writes: 0.0,
            deletes: 0.0,
            scans: 0.0,
            updates: 0.0,
            adds: 0.0,
            touches: 0.0,
        }
    }

    /// This traffic, with whatever the section says instead.
    pub(super) fn overridden_by(&self, section: &mut Section) -> Result<Self> {
        let size = section.take("size", sizes)?;
        let ttl = section.take("ttl", ttls)?;
        let cost = section.take("cost", costs)?;
        let rate = section.take("rate", number)?;
        let pattern = section.take("pattern", choice(&PATTERNS))?;
        let keys = section.take("keys", count(1..=MAX_KEYS))?;
        let first_key = section.take("first_key", count(0..=MAX_KEYS))?;
        let new_keys = section.take("new_keys", flag)?;
        let alpha = section.take("alpha", number)?;
        let key_size = section.take("key_size", count(1..=MAX_KEY_BYTES as u64))?;
        let writes = section.take("writes", fraction)?;
        let deletes = section.take("deletes", fraction)?;
        let scans = section.take("scans", fraction)?;
        let updates = section.take("updates", fraction)?;
        let adds = section.take("adds", fraction)?;
        let touches = section.take("touches", fraction)?;
        let traffic = Self {
            duration: self.duration,
            rate: rate.unwrap_or(self.rate),
            pattern: pattern.unwrap_or(self.pattern),
            keys: keys.unwrap_or(self.keys),
            first_key: first_key.unwrap_or(self.first_key),
            new_keys: new_keys.unwrap_or(self.new_keys),
            alpha: alpha.unwrap_or(self.alpha),
            key_size: key_size.map_or(self.key_size, |bytes| bytes as usize),
            size: size.unwrap_or_else(|| self.size.clone()),
            ttl: ttl.unwrap_or_else(|| self.ttl.clone()),
            cost: cost.unwrap_or_else(|| self.cost.clone()),
            writes: writes.unwrap_or(self.writes),
            deletes: deletes.unwrap_or(self.deletes),
            scans: scans.unwrap_or(self.scans),
            updates: updates.unwrap_or(self.updates),
            adds: adds.unwrap_or(self.adds),
            touches: touches.unwrap_or(self.touches),
        };
        traffic.check(section)?;
        Ok(traffic)
    }

    /// `section` gives the keys their paths.
    fn check(&self, section: &Section) -> Result<()> {
        ensure!(
            self.writes + self.deletes + self.scans <= 1.0,
            "{}: writes, deletes and scans add up to more than 1",
            section.path_of("writes")
        );
        let uses = self.updates + self.adds + self.touches;
        ensure!(
            uses + self.writes + self.deletes + self.scans <= 1.0,
            "{}: updates, adds, touches, writes, deletes and scans add up to more than 1",
            section.path_of("updates")
        );
        ensure!(
            self.alpha <= MAX_ALPHA,
            "{}: it may be at most 10",
            section.path_of("alpha")
        );
        ensure!(
            self.rate <= MAX_RATE,
            "{}: it may be at most 100 million a second",
            section.path_of("rate")
        );
        Ok(())
    }
}

fn sizes(value: Value) -> Result<Mix> {
    Mix::parse(value, |text| Ok(units::size(text)? as f64))
}

/// Rounded up to whole seconds, since 0 would mean no limit.
fn ttls(value: Value) -> Result<Mix> {
    Mix::parse(value, |text| {
        Ok(units::duration(text)?.as_secs_f64().ceil())
    })
}

fn costs(value: Value) -> Result<Mix> {
    Mix::parse(value, |text| Ok(units::micros(text)?.into()))
}
