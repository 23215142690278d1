//! The process's one wasmtime engine, and the ticker that lets it interrupt a call.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::Duration;

use anyhow::{Result, anyhow};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use wasmtime::{Config, Engine};

use crate::storage::guest_memory::Creator;

const TICK: Duration = Duration::from_millis(10);
const STACK_BYTES: usize = 256 << 10;
/// Each instance's address space when the process has a cap on it. Without a cap it is 4 GiB, which needs no checks.
const CAPPED_RESERVATION_BYTES: u64 = 32 << 20;

pub struct Runtime {
    pub engine: Engine,
    ticker: Thread,
    /// Set by each call, cleared by each tick. The ticker sleeps when it finds it clear.
    wanted: Arc<AtomicBool>,
}

impl Runtime {
    pub fn get() -> Result<&'static Self> {
        static RUNTIME: OnceLock<Result<Runtime, String>> = OnceLock::new();
        let runtime = RUNTIME.get_or_init(|| Self::start().map_err(|error| format!("{error:#}")));
        runtime.as_ref().map_err(|error| anyhow!("cannot start the WebAssembly runtime: {error}"))
    }

    fn start() -> Result<Self> {
        let mut config = Config::new();
        config.epoch_interruption(true).max_wasm_stack(STACK_BYTES).wasm_memory64(false);
        config.wasm_backtrace_max_frames(None);
        config.with_host_memory(Arc::new(Creator)).memory_init_cow(false).memory_may_move(false);
        config.guard_before_linear_memory(false);
        if getrlimit(Resource::RLIMIT_AS)?.0 != RLIM_INFINITY {
            config.memory_reservation(CAPPED_RESERVATION_BYTES).memory_guard_size(64 << 10);
        }
        let engine = Engine::new(&config)?;
        let wanted = Arc::new(AtomicBool::new(false));
        let (ticked, awake) = (engine.clone(), wanted.clone());
        let ticker = std::thread::Builder::new().name("policy-timer".into()).spawn(move || {
            loop {
                if !awake.swap(false, SeqCst) {
                    std::thread::park();
                    continue;
                }
                std::thread::sleep(TICK);
                ticked.increment_epoch();
            }
        })?;
        Ok(Self { engine, ticker: ticker.thread().clone(), wanted })
    }

    /// Makes sure of at least one more tick. Call after setting a deadline.
    #[inline]
    pub fn keep_ticking(&self) {
        if !self.wanted.load(SeqCst) && !self.wanted.swap(true, SeqCst) {
            self.ticker.unpark();
        }
    }
}

/// The processor time that this thread has used. Unlike the wall clock, it does not blame a policy for a busy machine.
pub fn thread_time() -> Duration {
    nix::time::clock_gettime(nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID).map(Duration::from).unwrap_or_default()
}
