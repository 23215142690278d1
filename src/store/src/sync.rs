//! Locks, and the points between which threads can overtake each other.
//!
//! Under `--features shuttle`, both are swapped for shuttle's, which explores the orders
//! in which threads can run. It switches threads only at a lock or a [`switch_point`], so there is
//! one between each two steps whose order matters.

#[cfg(not(feature = "shuttle"))]
pub use parking_lot::{Mutex, MutexGuard};

/// Does nothing outside those tests.
#[cfg(not(feature = "shuttle"))]
#[inline(always)]
pub fn switch_point() {}

#[cfg(feature = "shuttle")]
pub use explored::{Mutex, MutexGuard, explore, switch_point};

#[cfg(feature = "shuttle")]
mod explored {
    pub use shuttle::sync::MutexGuard;

    const SCHEDULE_SEED: u64 = 1;
    const STACK_BYTES: usize = 256 << 10;

    /// Runs a scenario in this many random orders.
    pub fn explore(schedules: usize, scenario: fn()) {
        let mut config = shuttle::Config::new();
        config.stack_size = STACK_BYTES;
        config.max_steps = shuttle::MaxSteps::None;
        let scheduler =
            shuttle::scheduler::RandomScheduler::new_from_seed(SCHEDULE_SEED, schedules);
        shuttle::Runner::new(scheduler, config).run(scenario);
    }

    /// shuttle's mutex, with `parking_lot`'s interface.
    #[derive(Default)]
    pub struct Mutex<T>(shuttle::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub fn new(value: T) -> Self {
            Self(shuttle::sync::Mutex::new(value))
        }

        pub fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().expect("a thread panicked")
        }
    }

    pub fn switch_point() {
        // Unlike a yield, this does not lower the thread's priority.
        shuttle::thread::sleep(std::time::Duration::ZERO);
    }
}
