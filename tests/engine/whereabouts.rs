//! What is said of keys that have met each fate. `TENURE_KEYS` sets how many meet each.

use std::time::Duration;

use tenure_engine::cache::{
    Capacity, Delete, KeyState, Scope, Settings, TenantSpec, Tuning, Write,
};
use tenure_engine::driver::Inline;
use tenure_engine::time::Now;
use tenure_wasm::{Module, Program};

use crate::support::setting;

const KEYS_PER_ROUND: u64 = 2000;
const FATES: [KeyState; 5] = [
    KeyState::Evicted,
    KeyState::Released,
    KeyState::Deleted,
    KeyState::Flushed,
    KeyState::Expired,
];

struct Site {
    engine: Inline,
    now: Now,
}

impl Site {
    fn new() -> Self {
        let lru = Program::built_in("lru").unwrap();
        let formula: std::sync::Arc<Module> = Program::built_in("formula").unwrap().module.clone();
        let picky = Program::new(formula, [("keep".into(), "flags == 0".into())].into()).unwrap();
        let settings = Settings {
            tuning: Tuning {
                remembers_removals: true,
                ..Tuning::in_line()
            },
            ..Settings::inline(
                Capacity::Memory {
                    bytes: 32 << 20,
                    ceiling: 32 << 20,
                },
                1,
            )
        };
        let site = TenantSpec {
            prefixes: vec![b"k".into()],
            max: Some(1 << 20),
            ..TenantSpec::new("site", picky)
        };
        let now = Now::SIMULATION_START;
        let engine = Inline::new(
            settings,
            vec![TenantSpec::new("default", lru), site],
            Default::default(),
            now,
        )
        .unwrap();
        Self { engine, now }
    }

    fn set(&mut self, key: &str, write: Write) {
        let set = |session: &mut tenure_engine::cache::Session| {
            let key = session.key(Scope::Shared, key.as_bytes()).unwrap();
            session.write(&key, &write, &[0; 100]).map(drop)
        };
        self.engine.request(self.now, set).unwrap();
    }

    fn is_cached(&mut self, key: &str) -> bool {
        let peek = |session: &mut tenure_engine::cache::Session| {
            Ok(session
                .peek(&session.key(Scope::Shared, key.as_bytes()).unwrap())
                .is_some())
        };
        self.engine.request(self.now, peek).unwrap()
    }

    fn wait(&mut self, seconds: u64) {
        self.now = self.now.after(Duration::from_secs(seconds));
        self.engine.advance(self.now);
    }

    /// The tenant is empty before and after, so that only the fate that is meant can befall a key.
    fn inflict(&mut self, fate: KeyState, keys: &[String], round: u64) {
        let write = Write {
            expires: if fate == KeyState::Expired {
                self.now.second() + 1
            } else {
                0
            },
            client_flags: (fate == KeyState::Released).into(),
            ..Write::default()
        };
        keys.iter().for_each(|key| self.set(key, write));
        let cache = self.engine.cache.clone();
        let tenant = cache.directory().named("site").unwrap().tenant.clone();
        match fate {
            KeyState::Deleted => keys.iter().for_each(|key| {
                let deleted = self.engine.request(self.now, |session| {
                    session.delete(
                        &session.key(Scope::Shared, key.as_bytes()).unwrap(),
                        &Delete::default(),
                    )
                });
                deleted.unwrap();
            }),
            KeyState::Flushed if round.is_multiple_of(2) => cache.flush(&tenant),
            KeyState::Flushed => _ = cache.flush_prefix(&tenant, b"k", self.now),
            KeyState::Evicted => (0..7000)
                .for_each(|number| self.set(&format!("k-filler{number}"), Write::default())),
            _ => self.wait(2),
        }
    }

    fn state_of(&self, key: &str) -> KeyState {
        let cache = &self.engine.cache;
        let directory = cache.directory();
        cache
            .whereabouts(
                directory.named("site").unwrap(),
                key.as_bytes(),
                self.now,
                &|_| None,
            )
            .state
    }

    fn empty(&mut self) {
        let cache = self.engine.cache.clone();
        cache.flush(&cache.directory().named("site").unwrap().tenant);
        self.wait(1);
        self.engine.clean(self.now);
    }
}

#[test]
fn the_answer_is_right_or_unknown_and_recent_removals_are_known() {
    let mut site = Site::new();
    let (mut right, mut unknown, mut wrong) = ([0; FATES.len()], 0, 0);
    let rounds = setting("TENURE_KEYS", 20_000) / KEYS_PER_ROUND;
    for round in 0..rounds {
        // Half of the keys have met another fate just before.
        for (number, fate) in FATES.into_iter().enumerate() {
            let first = (round * FATES.len() as u64 + number as u64) * KEYS_PER_ROUND / 2;
            let keys: Vec<String> = (first..first + KEYS_PER_ROUND)
                .map(|key| format!("k{key}"))
                .collect();
            site.inflict(fate, &keys, round);
            for key in &keys {
                let truth = if site.is_cached(key) {
                    KeyState::Cached
                } else {
                    fate
                };
                match site.state_of(key) {
                    KeyState::Unknown => unknown += 1,
                    said if said != truth => wrong += 1,
                    said => right[number] += u64::from(said == fate),
                }
            }
            site.empty();
        }
    }
    let false_memories =
        (0..20_000).filter(|key| site.state_of(&format!("k{key}")) != KeyState::Unknown);
    let asked = rounds * KEYS_PER_ROUND;
    eprintln!(
        "of {asked} keys for each of {FATES:?}: right {right:?}; in all {unknown} unknown and {wrong} wrong"
    );
    assert!(wrong * 1000 < asked && right.iter().all(|&count| count > asked * 3 / 4));
    assert!(false_memories.count() < 20, "the history has no end");
}
