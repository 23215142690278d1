use std::ops::Range;
use std::sync::Arc;

use crate::arbiter::{self, Kind};
use crate::cache::{Capacity, Counter, Refusal, Scope, Settings, Tenant, TenantSpec, Write};
use crate::driver::Inline;
use crate::ranking::Lru;
use crate::time::Now;

pub const NOW: Now = Now::SIMULATION_START;
pub const MEMORY: u64 = 8 << 20;
/// This many values of 1,000 bytes fill the memory.
pub const FULL: u32 = 7800;

pub fn settings() -> Settings {
    Settings::inline(
        Capacity::Memory {
            bytes: MEMORY,
            ceiling: MEMORY,
        },
        1,
    )
}

/// Under the arbiter `static`, so that a test knows the targets.
pub fn engine(specs: Vec<TenantSpec>) -> Inline {
    engine_under(Kind::Static, specs)
}

/// Time stands still in these tests, so call `keeper.replan` to have the arbiter run.
pub fn engine_under(kind: Kind, specs: Vec<TenantSpec>) -> Inline {
    let arbiter = arbiter::Settings {
        kind,
        ..Default::default()
    };
    Inline::new(settings(), specs, arbiter, NOW).unwrap()
}

/// Any but the default tenant has its name and a colon as its prefix.
pub fn spec(name: &str) -> TenantSpec {
    TenantSpec {
        prefixes: Vec::from_iter((name != "default").then(|| format!("{name}:").into_bytes())),
        ..TenantSpec::new(name, Arc::new(Lru))
    }
}

pub fn tenant(engine: &Inline, name: &str) -> Arc<Tenant> {
    engine.cache.directory().named(name).unwrap().tenant.clone()
}

pub fn counted(engine: &Inline, name: &str, counter: Counter) -> u64 {
    tenant(engine, name).counters.total_of(counter)
}

pub fn set(engine: &mut Inline, key: &str, bytes: usize, expires: u32) -> Result<(), Refusal> {
    let value = vec![0; bytes];
    engine.request(NOW, |session| {
        let key = session.key(Scope::Shared, key.as_bytes()).unwrap();
        session
            .write(
                &key,
                &Write {
                    expires,
                    ..Write::default()
                },
                &value,
            )
            .map(drop)
    })
}

pub fn fill(engine: &mut Inline, prefix: &str, numbers: Range<u32>) {
    for number in numbers {
        set(engine, &format!("{prefix}{number}"), 1000, 0).unwrap();
    }
}

/// Reads the keys, and says how many it has found.
pub fn read(engine: &mut Inline, prefix: &str, numbers: Range<u32>) -> usize {
    let has = |number: &u32| {
        let key = format!("{prefix}{number}");
        let found = engine.request(NOW, |session| {
            let key = session.key(Scope::Shared, key.as_bytes()).unwrap();
            Ok(session.get(&key)?.is_some())
        });
        found.unwrap()
    };
    numbers.filter(has).count()
}
