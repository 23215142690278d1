//! The process's one wasmtime engine, and the ticker that lets it interrupt a call.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::Duration;

use anyhow::{Result, anyhow};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use wasmtime::{Config, Engine};

use crate::system::guest_memory::Creator;

const TICK: Duration = Duration::from_millis(10);
const STACK_BYTES: usize = 256 << 10;
/// Each instance's address space when the process has a cap on it. Without a cap it is 4 GiB, which needs no checks.
const CAPPED_RESERVATION_BYTES: u64 = 32 << 20;

pub struct Runtime {
    pub engine: Engine,
    ticker: Thread,
    activity: Arc<Activity>,
}

/// The ticker says that it is asleep and then looks for calls. A call counts itself and then looks
/// at the ticker. So one of them always sees the other, however the threads are scheduled.
#[derive(Default)]
struct Activity {
    running_calls: AtomicUsize,
    ticker_asleep: AtomicBool,
}

/// The ticker runs for as long as any of these exists.
pub struct RunningCall<'r>(&'r Activity);

impl Drop for RunningCall<'_> {
    fn drop(&mut self) {
        self.0.running_calls.fetch_sub(1, SeqCst);
    }
}

fn tick_for_ever(engine: &Engine, activity: &Activity) {
    loop {
        activity.ticker_asleep.store(true, SeqCst);
        if activity.running_calls.load(SeqCst) == 0 {
            std::thread::park();
        }
        activity.ticker_asleep.store(false, SeqCst);
        std::thread::sleep(TICK);
        engine.increment_epoch();
    }
}

impl Runtime {
    pub fn get() -> Result<&'static Self> {
        static RUNTIME: OnceLock<Result<Runtime, String>> = OnceLock::new();
        let runtime = RUNTIME.get_or_init(|| Self::start().map_err(|error| format!("{error:#}")));
        runtime
            .as_ref()
            .map_err(|error| anyhow!("cannot start the WebAssembly runtime: {error}"))
    }

    fn start() -> Result<Self> {
        let mut config = Config::new();
        config
            .epoch_interruption(true)
            .max_wasm_stack(STACK_BYTES)
            .wasm_memory64(false);
        config.wasm_backtrace_max_frames(None);
        config
            .with_host_memory(Arc::new(Creator))
            .memory_init_cow(false)
            .memory_may_move(false);
        config.guard_before_linear_memory(false);
        if getrlimit(Resource::RLIMIT_AS)?.0 != RLIM_INFINITY {
            config
                .memory_reservation(CAPPED_RESERVATION_BYTES)
                .memory_guard_size(64 << 10);
        }
        let engine = Engine::new(&config)?;
        let activity = Arc::<Activity>::default();
        let ticked_engine = engine.clone();
        let watched = activity.clone();
        let ticker = std::thread::Builder::new().name("policy-timer".into());
        let ticker = ticker.spawn(move || tick_for_ever(&ticked_engine, &watched))?;
        Ok(Self {
            engine,
            ticker: ticker.thread().clone(),
            activity,
        })
    }

    pub fn begin_call(&self) -> RunningCall<'_> {
        self.activity.running_calls.fetch_add(1, SeqCst);
        if self.activity.ticker_asleep.load(SeqCst) {
            self.ticker.unpark();
        }
        RunningCall(&self.activity)
    }
}

/// The processor time that this thread has used. Unlike the wall clock, it does not blame a policy for a busy machine.
pub fn thread_time() -> Duration {
    nix::time::clock_gettime(nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID)
        .map(Duration::from)
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use wasmtime::{Instance, Module, Store, UpdateDeadline};

    use super::*;

    /// Seconds of work, so that a ticker that has stopped fails the test and does not hang it.
    const LONG_LOOP: &str = r#"(module (func (export "run") (local $left i32)
        (loop (br_if 0 (local.tee $left (i32.sub (local.get $left) (i32.const 1)))))))"#;

    #[test]
    fn the_ticker_outlasts_a_call_whose_thread_is_held_up_between_ticks() {
        let runtime = Runtime::get().unwrap();
        let module = Module::new(&runtime.engine, wat::parse_str(LONG_LOOP).unwrap()).unwrap();
        let mut store = Store::new(&runtime.engine, 0);
        store.epoch_deadline_callback(|mut store| {
            *store.data_mut() += 1;
            wasmtime::ensure!(*store.data() < 4, "stopped");
            std::thread::sleep(5 * TICK);
            Ok(UpdateDeadline::Continue(1))
        });
        store.set_epoch_deadline(1);
        let run = Instance::new(&mut store, &module, &[])
            .unwrap()
            .get_typed_func::<(), ()>(&mut store, "run")
            .unwrap();
        let _running = runtime.begin_call();
        assert!(run.call(&mut store, ()).is_err());
        assert_eq!(*store.data(), 4);
    }
}
