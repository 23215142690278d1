//! Runs WebAssembly policies: compiling, the sandbox, and what happens when one fails.

pub mod builtin;
mod check;
mod checkpoints;
mod compiler;
mod module;
mod ration;
mod runtime;
mod sandbox;
mod supervisor;

pub use check::{CheckReport, check};
pub use compiler::{Compiler, MAX_FILE_BYTES, NoCompiler, compile_as_child, componentize};
pub use module::{Module, Params, Program};
pub use ration::TimePool;
pub use sandbox::{MAX_BATCH, Overtime};
pub use supervisor::{Health, Supervisor, Turn};

#[allow(unsafe_code, reason = "generated bindings")]
mod bindings {
    wasmtime::component::bindgen!({ path: "wit", world: "policy" });
}

pub use bindings::tenure::policy::types as wit;

impl wit::Items {
    pub fn empty() -> Self {
        Self {
            key_hash: Vec::new(),
            size: Vec::new(),
            hits: Vec::new(),
            admitted: Vec::new(),
            written: Vec::new(),
            last_access: Vec::new(),
            gap: Vec::new(),
            ttl_seconds: Vec::new(),
            cost_micros: Vec::new(),
            client_flags: Vec::new(),
            state: Vec::new(),
            key_bytes: Vec::new(),
            key_ends: Vec::new(),
        }
    }

    /// Gives every column `rows` elements, to be overwritten, and drops the keys.
    pub fn resize(&mut self, rows: usize) {
        for column in [
            &mut self.key_hash,
            &mut self.admitted,
            &mut self.written,
            &mut self.last_access,
            &mut self.gap,
        ] {
            column.resize(rows, 0);
        }
        let Self {
            size,
            hits,
            ttl_seconds,
            cost_micros,
            client_flags,
            state,
            ..
        } = self;
        for column in [size, hits, ttl_seconds, cost_micros, client_flags, state] {
            column.resize(rows, 0);
        }
        self.key_bytes.clear();
        self.key_ends.clear();
    }

    pub fn push_key(&mut self, key: &[u8]) {
        self.key_bytes.extend_from_slice(key);
        self.key_ends.push(self.key_bytes.len() as u32);
    }
}

impl wit::Accesses {
    pub fn empty(sample_rate: f64) -> Self {
        let (key_hash, time, kind, size, cost_micros) = Default::default();
        Self {
            sample_rate,
            key_hash,
            time,
            kind,
            size,
            cost_micros,
        }
    }

    pub fn push(
        &mut self,
        key_hash: u64,
        time: u64,
        kind: wit::AccessKind,
        size: u32,
        cost_micros: u32,
    ) {
        self.key_hash.push(key_hash);
        self.time.push(time);
        self.kind.push(kind);
        self.size.push(size);
        self.cost_micros.push(cost_micros);
    }
}
