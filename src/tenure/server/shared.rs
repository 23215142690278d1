//! What all of the server's threads share, and how a write waits for the cleaners to make room.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tenure_engine::cache::{Admission, Cache, Scope};
use tenure_engine::cleaner::Totals;
use tenure_engine::driver::Keeper;
use tenure_engine::flash::Flash;
use tenure_engine::time::Now;
use tenure_wasm::Program;
use tokio::sync::Notify;

use super::audit::Audit;
use super::buffers::Budget;
use super::clock::Clock;
use super::errands::Errands;
use super::flash::FlashDisk;
use super::handshake_failures::HandshakeFailures;
use super::latency::Timings;
use super::listener_policy::ListenerPolicy;
use super::peers::Peers;
use super::phase::{Life, Upgrades};
use super::throttle::Throttle;
use super::time_slices::Stretches;
use super::wakeup::Wakeup;
use crate::config::Config;

/// The configuration in force, replaced whole by each change.
pub struct Live {
    pub config: Config,
    /// By tenant, what a login gets. They belong to this configuration's passwords, so that an old
    /// password never gets an admission that is newer than it.
    pub admissions: HashMap<String, Admission>,
    /// By tenant, the policies that its autopilot may try. Tenants with none are left out.
    pub candidates: HashMap<String, Vec<Arc<Program>>>,
    /// By tenant, what a rollback would go to, in words.
    pub earlier_policies: HashMap<String, String>,
    pub admin_tls: Option<Arc<rustls::ServerConfig>>,
    /// See [`Config::keeps_admin_private`].
    pub is_admin_private: bool,
    /// The addresses that are bound, each with its tenant, or `None` for the shared listener.
    pub listeners: Vec<(String, Option<String>)>,
    /// Of the same listeners.
    pub listener_policies: Vec<Arc<ListenerPolicy>>,
    pub certificates_read_at: Option<Instant>,
}

impl Live {
    /// What a connection to this tenant reaches.
    pub fn scope(&self, tenant: &str) -> Option<Scope> {
        self.admissions.get(tenant).map(|admission| admission.scope)
    }
}

/// How a write's wait for room has ended.
pub enum RoomWait {
    TryAgain,
    /// Meanwhile a cleaner has found that it can make no room.
    CleanerStuck,
}

pub struct Shared {
    pub cache: Arc<Cache>,
    /// Just if the cache has flash.
    pub disk: Option<Arc<FlashDisk>>,
    pub clock: Clock,
    /// Only the control plane replaces it, one change at a time.
    live: ArcSwap<Live>,
    /// The arbiter and the samplers. No worker takes this lock.
    pub keeper: Mutex<Keeper>,
    /// The cleaners' counters.
    pub cleaning: Arc<Totals>,
    pub stretches: Stretches,
    pub timings: Timings,
    pub peers: Peers,
    pub buffers: Budget,
    pub logins: Throttle,
    pub handshake_failures: HandshakeFailures,
    pub errands: Errands,
    pub audit: Audit,
    pub life: Life,
    pub upgrades: Upgrades,
    pub wake_cleaners: Wakeup,
    pub wake_keeper: Wakeup,
    pub wake_trainer: Wakeup,
    /// Tells waiting writers to try again.
    room: Notify,
    /// A writer counts itself in before it wakes the cleaners, and a cleaner looks here after each
    /// step. Both use `SeqCst`, so a cleaner that was woken for a writer sees it.
    waiting_writers: AtomicUsize,
    /// How often a write has had to wait. Workers count it, for the metrics.
    pub write_waits: AtomicU64,
    /// How often a cleaner has found that it can make no room. It adds to this before it notifies
    /// `room`, which pairs with the writers' loads before and after their wait.
    times_stuck: AtomicU64,
    /// Set once, before the threads are woken, which pairs with the load in each thread's loop.
    stopping: AtomicBool,
    /// A worker that sees it late only leaves its samples for the next batch, or the next second.
    is_keeper_dozing: AtomicBool,
}

impl Shared {
    pub fn new(
        cache: Arc<Cache>,
        disk: Option<FlashDisk>,
        clock: Clock,
        live: Live,
        upgrades: Upgrades,
    ) -> Self {
        let keeper = Keeper::new(cache.clone(), live.config.arbiter.clone(), clock.now());
        Self {
            keeper: Mutex::new(keeper),
            buffers: Budget::new(live.config.fixed.buffer_memory as usize, cache.clone()),
            timings: Timings::new(live.config.fixed.threads),
            live: ArcSwap::from_pointee(live),
            cache,
            disk: disk.map(Arc::new),
            clock,
            cleaning: Arc::default(),
            stretches: Stretches::default(),
            peers: Peers::default(),
            logins: Throttle::default(),
            handshake_failures: HandshakeFailures::default(),
            errands: Errands::default(),
            audit: Audit::default(),
            life: Life::default(),
            upgrades,
            wake_cleaners: Wakeup::default(),
            wake_keeper: Wakeup::default(),
            wake_trainer: Wakeup::default(),
            room: Notify::new(),
            waiting_writers: AtomicUsize::new(0),
            write_waits: AtomicU64::new(0),
            times_stuck: AtomicU64::new(0),
            stopping: AtomicBool::new(false),
            is_keeper_dozing: AtomicBool::new(false),
        }
    }

    #[inline]
    pub fn now(&self) -> Now {
        self.clock.now()
    }

    #[inline]
    pub fn flash(&self) -> Option<(&Flash, &FlashDisk)> {
        self.cache.flash.as_deref().zip(self.disk.as_deref())
    }

    /// Call after adding records.
    pub(super) fn wake_flash_writer(&self) {
        if let Some((flash, disk)) = self.flash()
            && flash.ring.unwritten_blocks() > 0
        {
            disk.wake_writer.wake();
        }
    }

    pub fn live(&self) -> Arc<Live> {
        self.live.load_full()
    }

    pub fn replace_live(&self, live: Arc<Live>) {
        self.live.store(live);
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// The caller must then wake the threads that sleep.
    pub fn begin_stopping(&self) {
        self.stopping.store(true, SeqCst);
    }

    /// Call after a batch of requests.
    #[inline]
    pub fn wake_background(&self) {
        if self.cache.needs_cleaning() {
            self.wake_cleaners.wake();
        }
        let tap = &self.cache.tap;
        if tap.is_filling() || (self.is_keeper_dozing.load(Relaxed) && tap.length() > 0) {
            self.wake_keeper.wake();
        }
    }

    /// For the keeper.
    pub(super) fn doze_until_first_sample(&self, at_most: Duration) {
        self.is_keeper_dozing.store(true, Relaxed);
        self.wake_keeper.wait(at_most);
        self.is_keeper_dozing.store(false, Relaxed);
    }

    /// Waits until a cleaner has tried to make room. The worker serves other connections meanwhile.
    pub(super) async fn await_room(&self) -> RoomWait {
        // Made first, so that it catches a notification that comes before it is awaited.
        let room = self.room.notified();
        let stuck_before = self.times_stuck();
        self.write_waits.fetch_add(1, Relaxed);
        let _waiting = WaitingWriter::count_in(&self.waiting_writers);
        self.wake_cleaners.wake();
        let began = Instant::now();
        room.await;
        self.timings.write_waits.record(began.elapsed(), 1);
        if self.times_stuck() == stuck_before {
            RoomWait::TryAgain
        } else {
            RoomWait::CleanerStuck
        }
    }

    #[inline]
    pub(super) fn has_waiting_writers(&self) -> bool {
        self.waiting_writers.load(SeqCst) > 0
    }

    pub(super) fn wake_writers(&self) {
        self.room.notify_waiters();
    }

    pub(super) fn note_cleaner_stuck(&self) {
        self.times_stuck.fetch_add(1, SeqCst);
    }

    #[inline]
    pub(super) fn times_stuck(&self) -> u64 {
        self.times_stuck.load(SeqCst)
    }
}

/// Counts a writer for as long as it lives, since a connection can be closed while it waits.
struct WaitingWriter<'s>(&'s AtomicUsize);

impl<'s> WaitingWriter<'s> {
    #[inline]
    fn count_in(count: &'s AtomicUsize) -> Self {
        count.fetch_add(1, SeqCst);
        Self(count)
    }
}

impl Drop for WaitingWriter<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}
