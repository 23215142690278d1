//! Runs eviction policies. A policy is WebAssembly code that ranks a tenant's items, so that the
//! cleaner can evict the lowest. It is not trusted: whatever it does, it is held to limits of time
//! and memory, and while it is failing, its tenant's items are ranked by LRU.
//!
//! **This crate is internal to Tenure.** It is no public interface, and any release may change it.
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
//! 4. `supervisor` is a tenant's `Ranker`, as the engine sees it. It starts an instance when one is
//!    needed, replaces it when it fails, and holds it to its tenant's budget.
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

mod runtime;
mod sandbox;
mod supervisor;
mod system;
mod text;
mod wants;

pub use check::{CheckReport, check};
pub use compiler::{Compiler, MAX_FILE_BYTES, NoCompiler, compile_as_child, componentize};
pub use module::{Module, Program};
pub use params::Params;

pub use runtime::thread_time;
pub use sandbox::Overtime;
pub use system::machine_code::COMPILE_COMMAND;

#[allow(unsafe_code, reason = "generated bindings")]
mod bindings {
    wasmtime::component::bindgen!({ path: "wit", world: "policy", ownership: Borrowing { duplicate_if_necessary: true } });
}

pub use bindings::tenure::policy::types as wit;
