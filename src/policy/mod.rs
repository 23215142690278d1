//! Runs eviction policies. A policy is WebAssembly code that ranks a tenant's items, so that the
//! cleaner can evict the lowest. It is not trusted: whatever it does, it is held to limits of time
//! and memory, and while it is failing, its tenant's items are ranked by LRU.
//!
//! From a file to a call, which is also the order in which to read:
//!
//! 1. `compiler` makes machine code of a file, after `checkpoints` has made sure that every call of
//!    it can be stopped. `builtin` has the files that are in the binary.
//! 2. `module` has that code as a [`Module`], which tenants share. With `params` it is a
//!    [`Program`]. `wants` is what it asks for. `check` tries one on made-up items.
//! 3. `sandbox` is one instance of a program, and makes the calls, each with a `batch` of rows.
//!    `guest` limits its memory and its log, `runtime` interrupts it, and `text` makes what it
//!    says safe to show.
//! 4. `supervisor` is a tenant's [`Supervisor`], which starts an instance when one is needed and
//!    replaces it when it fails. `ration` limits the share of time that its calls may take.
//!
//! The interface that a policy implements is in `wit/`, and [`wit`] has its types.

mod batch;
pub mod builtin;
mod check;
mod checkpoints;
mod compiler;
mod guest;
mod module;
mod params;
mod ration;
mod runtime;
mod sandbox;
mod supervisor;
mod text;
mod wants;

pub use batch::{MAX_BATCH, batch_rows};
pub use check::{CheckReport, check};
pub use compiler::{Compiler, MAX_FILE_BYTES, NoCompiler, compile_as_child, componentize};
pub use module::{Module, Program};
pub use params::Params;
pub use ration::TimePool;
pub use runtime::thread_time;
pub use sandbox::Overtime;
pub use supervisor::{Health, Supervisor, Turn};
pub use wants::Labels;

#[allow(unsafe_code, reason = "generated bindings")]
mod bindings {
    wasmtime::component::bindgen!({ path: "wit", world: "policy" });
}

pub use bindings::tenure::policy::batch::Extras;
pub use bindings::tenure::policy::types as wit;
