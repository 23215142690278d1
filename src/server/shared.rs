//! What all of the server's threads share.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant, SystemTime};

use arc_swap::ArcSwap;
use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

use super::buffers::Budget;
use super::peers::Peers;
use super::throttle::Throttle;
use crate::cache::{Admission, Cache, Scope};
use crate::cleaner::Totals;
use crate::config::Config;
use crate::engine::Keeper;
use crate::policy::Program;
use crate::time::Now;

/// The wall clock as it was at the start, moved on by a steady one, so that setting the date expires nothing.
#[derive(Clone, Copy)]
pub struct Clock {
    start: Instant,
    pub started: Now,
}

impl Clock {
    pub fn start() -> Self {
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self {
            start: Instant::now(),
            started: Now::default().after(since_1970),
        }
    }

    #[inline]
    pub fn now(&self) -> Now {
        self.started.after(self.start.elapsed())
    }
}

/// Wakes sleeping threads. While they are awake it costs one load.
#[derive(Default)]
pub struct Wakeup {
    pending: AtomicBool,
    lock: Mutex<()>,
    signal: Condvar,
}

impl Wakeup {
    #[inline]
    pub fn wake(&self) {
        if !self.pending.load(SeqCst) && !self.pending.swap(true, SeqCst) {
            drop(self.lock.lock());
            self.signal.notify_all();
        }
    }

    /// Returns at once if there has been a call to `wake` since the last return.
    pub fn wait(&self, at_most: Duration) {
        let mut lock = self.lock.lock();
        if !self.pending.swap(false, SeqCst) {
            self.signal.wait_for(&mut lock, at_most);
        }
    }
}

/// The configuration in force, replaced whole by each change.
pub struct Live {
    pub config: Config,
    /// By tenant, as of this configuration, so that an old password never gets a new grant.
    pub admissions: HashMap<String, Admission>,
    pub candidates: HashMap<String, Vec<Arc<Program>>>,
    pub can_roll_back: Vec<String>,
    pub admin_tls: Option<Arc<rustls::ServerConfig>>,
    /// The addresses that are bound, with their tenants.
    pub listeners: Vec<(String, Option<String>)>,
}

impl Live {
    /// What a connection to this tenant reaches.
    pub fn scope(&self, tenant: &str) -> Option<Scope> {
        self.admissions.get(tenant).map(|admission| admission.scope)
    }
}

pub struct Shared {
    pub cache: Arc<Cache>,
    pub clock: Clock,
    pub live: ArcSwap<Live>,
    pub keeper: Mutex<Keeper>,
    pub cleaning: Arc<Totals>,
    pub peers: Peers,
    pub buffers: Budget,
    pub logins: Throttle,
    pub wake_cleaners: Wakeup,
    pub wake_keeper: Wakeup,
    /// Tells waiting writers to try again.
    pub room: Notify,
    pub waiting_writers: AtomicUsize,
    pub write_waits: AtomicU64,
    /// How often a cleaner has found that it can make no room.
    pub times_stuck: AtomicU64,
    pub stopping: AtomicBool,
}

impl Shared {
    pub fn new(cache: Arc<Cache>, clock: Clock, live: Live) -> Self {
        Self {
            keeper: Mutex::new(Keeper::new(
                cache.clone(),
                live.config.arbiter.clone(),
                clock.now(),
            )),
            buffers: Budget::new(live.config.fixed.buffer_memory as usize),
            live: ArcSwap::from_pointee(live),
            cache,
            clock,
            cleaning: Arc::default(),
            peers: Peers::default(),
            logins: Throttle::default(),
            wake_cleaners: Wakeup::default(),
            wake_keeper: Wakeup::default(),
            room: Notify::new(),
            waiting_writers: AtomicUsize::new(0),
            write_waits: AtomicU64::new(0),
            times_stuck: AtomicU64::new(0),
            stopping: AtomicBool::new(false),
        }
    }

    #[inline]
    pub fn now(&self) -> Now {
        self.clock.now()
    }

    pub fn live(&self) -> Arc<Live> {
        self.live.load_full()
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// Call after a batch of requests.
    #[inline]
    pub fn wake_background(&self) {
        if self.cache.needs_cleaning() {
            self.wake_cleaners.wake();
        }
        if self.cache.tap.is_filling() {
            self.wake_keeper.wake();
        }
    }

    /// Waits for the cleaner to have a go. Returns true if it found that it can make no room.
    pub async fn await_room(&self) -> bool {
        struct Waiting<'s>(&'s AtomicUsize);
        impl Drop for Waiting<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, SeqCst);
            }
        }
        let (room, stuck_before) = (self.room.notified(), self.times_stuck.load(SeqCst));
        self.write_waits.fetch_add(1, Relaxed);
        self.waiting_writers.fetch_add(1, SeqCst);
        let _waiting = Waiting(&self.waiting_writers);
        self.wake_cleaners.wake();
        room.await;
        self.times_stuck.load(SeqCst) != stuck_before
    }
}
