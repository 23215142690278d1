//! The process's one wasmtime engine, and the ticker that lets it interrupt a call.
//!
//! At each tick, running code stops at its next check and the sandbox looks at its time. The ticker
//! sleeps while no call is running, so that an idle server is not woken for it.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use wasmtime::{Config, Engine};

use crate::system::guest_memory::Creator;

/// A call can overrun its time limit by about this much.
const TICK: Duration = Duration::from_millis(10);
/// Several short calls of policies fit in this, and hardly any turn of another thread.
const READING_LASTS: Duration = Duration::from_micros(25);
/// What a call may use of its thread's own stack.
const STACK_BYTES: usize = 256 << 10;
/// Each instance's address space, and the guard after it, when the process has a cap on address
/// space. Without a cap it is 4 GiB, which needs no bounds checks.
const CAPPED_RESERVATION_BYTES: u64 = 32 << 20;
const CAPPED_GUARD_BYTES: u64 = 64 << 10;

pub struct Runtime {
    pub engine: Engine,
    ticker: Thread,
    activity: Arc<Activity>,
}

/// The ticker says that it is asleep and then looks for calls. A call counts itself and then looks
/// at the ticker. So one of them always sees the other, however the threads are scheduled.
/// That takes `SeqCst` for the write and the read on both sides.
#[derive(Default)]
struct Activity {
    /// Written by the threads that make calls.
    running_calls: AtomicUsize,
    /// Written only by the ticker.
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

fn engine_config() -> Result<Config> {
    let mut config = Config::new();
    config.epoch_interruption(true);
    config.max_wasm_stack(STACK_BYTES);
    config.wasm_memory64(false);
    config.wasm_backtrace_max_frames(None);
    // Linear memories are our own mappings, so that the pages that are touched can be counted.
    config.with_host_memory(Arc::new(Creator));
    config.memory_init_cow(false);
    config.memory_may_move(false);
    config.guard_before_linear_memory(false);
    let (address_space_limit, _) = getrlimit(Resource::RLIMIT_AS)?;
    if address_space_limit != RLIM_INFINITY {
        config.memory_reservation(CAPPED_RESERVATION_BYTES);
        config.memory_guard_size(CAPPED_GUARD_BYTES);
    }
    Ok(config)
}

impl Runtime {
    /// Starts it on first use. If that fails, it is not tried again.
    pub fn get() -> Result<&'static Self> {
        static RUNTIME: OnceLock<Result<Runtime, String>> = OnceLock::new();
        let runtime = RUNTIME.get_or_init(|| Self::start().map_err(|error| format!("{error:#}")));
        runtime
            .as_ref()
            .map_err(|error| anyhow!("cannot start the WebAssembly runtime: {error}"))
    }

    fn start() -> Result<Self> {
        let engine = Engine::new(&engine_config()?)?;
        let activity = Arc::<Activity>::default();
        let ticked_engine = engine.clone();
        let watched = activity.clone();
        let ticker = std::thread::Builder::new()
            .name("policy-timer".into())
            .spawn(move || tick_for_ever(&ticked_engine, &watched))?;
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

/// The processor time that this thread has used. Unlike the wall clock, it does not blame a policy
/// for a busy machine.
pub fn thread_time() -> Duration {
    nix::time::clock_gettime(nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID)
        .map(Duration::from)
        .unwrap_or_default()
}

/// [`thread_time`] without a system call, if it was read only a moment ago. The thread is taken to
/// have run since, so this is too high by less than [`READING_LASTS`].
pub fn rough_thread_time() -> Duration {
    thread_local! {
        static LAST_READING: Cell<Option<(Instant, Duration)>> = const { Cell::new(None) };
    }
    let now = Instant::now();
    match LAST_READING.get() {
        Some((read_at, time)) if now - read_at < READING_LASTS => time + (now - read_at),
        _ => {
            let time = thread_time();
            LAST_READING.set(Some((Instant::now(), time)));
            time
        }
    }
}

#[cfg(test)]
mod tests {
    use wasmtime::{Instance, Module, Store, UpdateDeadline};

    use super::*;

    /// Seconds of work, so that a ticker that has stopped fails the test and does not hang it.
    const LONG_LOOP: &str = r#"(module (func (export "run") (local $left i32)
        (loop (br_if 0 (local.tee $left (i32.sub (local.get $left) (i32.const 1)))))))"#;

    #[test]
    fn rough_thread_time_leaves_out_a_sleep_and_counts_work() {
        let before = rough_thread_time();
        std::thread::sleep(TICK);
        assert!(rough_thread_time() <= thread_time() + READING_LASTS);
        while thread_time() < before + TICK {
            assert!(rough_thread_time() <= thread_time() + READING_LASTS);
        }
        std::thread::sleep(READING_LASTS);
        assert!(rough_thread_time() >= before + TICK);
    }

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
