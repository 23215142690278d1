//! The fuzz targets, in one binary. `TENURE_FUZZ_TARGET` chooses one.
#![no_main]

mod formulas;
mod protocols;
mod stored;
mod traces;

use std::sync::{Arc, LazyLock};

use tenure_engine::cache::{Capacity, Settings, TenantSpec};
use tenure_engine::driver::Inline;
use tenure_engine::time::Now;
use tenure_wasm::Program;

const NOW: Now = Now::SIMULATION_START;

static TARGET: LazyLock<fn(&[u8])> =
    LazyLock::new(|| match std::env::var("TENURE_FUZZ_TARGET").as_deref() {
        Ok("text") => protocols::text,
        Ok("meta") => protocols::meta,
        Ok("binary") => protocols::binary,
        Ok("trace") => traces::trace,
        Ok("state") => stored::state,
        Ok("formula") => formulas::formula,
        _ => panic!("TENURE_FUZZ_TARGET must be text, meta, binary, trace, state or formula"),
    });

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));

fn tenant(name: &str) -> TenantSpec {
    static LRU: LazyLock<Arc<Program>> = LazyLock::new(|| Program::built_in("lru").unwrap());
    TenantSpec::new(name, LRU.clone())
}

fn engine(tenants: Vec<TenantSpec>) -> Inline {
    let settings = Settings::inline(
        Capacity::Memory {
            bytes: 1 << 20,
            ceiling: 1 << 20,
        },
        1,
    );
    Inline::new(
        Settings {
            max_value_bytes: 3000,
            ..settings
        },
        tenants,
        Default::default(),
        NOW,
    )
    .unwrap()
}
