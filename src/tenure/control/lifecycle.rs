//! A server's life: its start, its threads and its stop.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tenure_engine::driver::Keeper;
use tokio::runtime::Handle;

use super::apply::Control;
use super::blueprint::Blueprint;
use super::history::History;
use super::refusal::Refused;
use super::threads::{on_own_thread, spawn};
use super::trials::{self, Trials};
use crate::server::{EventLoop, Mailbox, Phase, Shared, background, flash};
use crate::state::StateDir;
use crate::state::snapshot::{self, Loaded};

/// For the disk to take what is queued, which is at most a few hundred MiB.
const FLASH_STOP_PATIENCE: Duration = Duration::from_secs(10);

/// The handles by which a running server is watched and changed.
#[derive(Clone)]
pub struct ControlPlane {
    pub shared: Arc<Shared>,
    pub control: Arc<Mutex<Control>>,
    pub trials: Arc<Trials>,
    pub history: Arc<Mutex<History>>,
}

/// Call [`prepare`](Self::prepare), [`serve`](Self::serve) and [`stop`](Self::stop), in that order.
pub struct Server {
    pub shared: Arc<Shared>,
    pub control: Arc<Mutex<Control>>,
    trials: Arc<Trials>,
    history: Arc<Mutex<History>>,
    state: Option<Arc<StateDir>>,
    /// The one that accepts connections. It also keeps the workers' timers.
    runtime: Handle,
    workers: Vec<Arc<Mailbox>>,
    threads: Vec<JoinHandle<()>>,
    /// Those that a stalled disk can keep from ending.
    flash_threads: Vec<JoinHandle<()>>,
}

impl Server {
    /// Does all that can fail, short of serving. `runtime` is to accept connections.
    pub fn prepare(blueprint: Blueprint, runtime: Handle) -> Result<Self> {
        let control = Control::start(blueprint, runtime.clone())?;
        Ok(Self {
            shared: control.shared.clone(),
            state: control.state.clone(),
            trials: control.trials.clone(),
            history: Arc::default(),
            control: Arc::new(Mutex::new(control)),
            runtime,
            workers: Vec::new(),
            threads: Vec::new(),
            flash_threads: Vec::new(),
        })
    }

    pub fn control_plane(&self) -> ControlPlane {
        ControlPlane {
            shared: self.shared.clone(),
            control: self.control.clone(),
            trials: self.trials.clone(),
            history: self.history.clone(),
        }
    }

    /// Loads the snapshot, if there is one, and starts serving.
    pub fn serve(&mut self) -> Result<()> {
        let shared = self.shared.clone();
        let fixed = shared.live().config.fixed.clone();
        // The threads come first: the machine may refuse one, and a snapshot can be loaded only
        // once. This lock holds the keeper's and the dumps' threads back until the snapshot is in.
        let mut keeper = shared.keeper.lock();
        self.start_background_threads(fixed.cleaners)?;
        self.start_flash_threads()?;
        for number in 0..fixed.threads {
            self.start_worker(number)?;
        }
        self.load_snapshot(&mut keeper)?;
        drop(keeper);

        let mut control = self.control.lock();
        control.finish_start();
        control.listeners.open(self.workers.clone());
        shared.life.enter(Phase::Serving);
        Ok(())
    }

    fn start_background_threads(&mut self, cleaners: usize) -> Result<()> {
        for number in 0..cleaners {
            self.start_thread(format!("cleaner-{number}"), move |shared| {
                background::clean(shared, number);
            })?;
        }

        let history = self.history.clone();
        self.start_thread("keeper".into(), move |shared| {
            background::keep(shared, |directory, now| {
                history
                    .lock()
                    .record(directory, &shared.timings.tallies(), now);
            });
        })?;

        self.start_thread("trainer".into(), background::train)?;

        let board = self.trials.clone();
        let control = self.control.clone();
        self.start_thread("trials".into(), move |shared| {
            trials::run(shared, &board, &control);
        })?;

        if let Some(state) = self.state.clone() {
            self.start_thread("dumps".into(), move |shared| {
                background::park(shared, state.path());
            })?;
        }
        Ok(())
    }

    fn start_flash_threads(&mut self) -> Result<()> {
        let Some(disk) = &self.shared.disk else {
            return Ok(());
        };
        let readers = if disk.pool.is_some() {
            flash::POOL_THREADS
        } else {
            0
        };
        let read: fn(&Shared) = flash::threads::read;
        let mut loops = vec![("flash-reader", read); readers];
        loops.push(("flash-writer", flash::threads::write));
        loops.push(("flash-reclaimer", flash::threads::reclaim));
        for (name, work) in loops {
            let shared = self.shared.clone();
            self.flash_threads
                .push(spawn(name.into(), move || work(&shared))?);
        }
        Ok(())
    }

    fn start_worker(&mut self, number: usize) -> Result<()> {
        let event_loop = EventLoop::new(&self.shared, self.runtime.clone())?;
        self.workers.push(event_loop.mailbox());
        self.start_thread(format!("worker-{number}"), move |shared| {
            event_loop.run(shared, number);
        })
    }

    fn start_thread(
        &mut self,
        name: String,
        work: impl FnOnce(&Shared) + Send + 'static,
    ) -> Result<()> {
        let shared = self.shared.clone();
        self.threads.push(spawn(name, move || work(&shared))?);
        Ok(())
    }

    fn load_snapshot(&self, keeper: &mut Keeper) -> Result<()> {
        let shared = &self.shared;
        let state = self.state.as_ref();
        let file = state
            .map(|state| snapshot::take(state.path()))
            .transpose()?
            .flatten();
        if let Some(disk) = &shared.disk
            && let Err(error) = disk.files.unseal()
        {
            disk.health.note_failed_write(&error);
        }
        let Some(file) = file else {
            return Ok(());
        };
        let seal = shared.disk.as_ref().and_then(|disk| disk.files.seal);
        let started = Instant::now();
        let mut writer = background::Writer::new(shared);
        let arbiter = &mut keeper.arbiter;
        match snapshot::load(
            file,
            &shared.cache,
            arbiter,
            shared.now(),
            seal,
            &mut writer,
        ) {
            Ok(Loaded { items, flash_items }) => {
                if let Some(Err(reason)) = &flash_items {
                    tracing::warn!(%reason, "cannot use the saved index of flash, which starts empty");
                }
                let flash_items = flash_items.and_then(Result::ok);
                tracing::info!(
                    items,
                    flash_items,
                    seconds = started.elapsed().as_secs_f32(),
                    "loaded the snapshot"
                );
            }
            Err(error) => tracing::warn!(
                reason = format!("{error:#}"),
                "cannot use the snapshot; starting cold"
            ),
        }
        keeper.replan(shared.now());
        Ok(())
    }

    /// Closes every connection, stops the threads, and saves a snapshot if there is a state folder.
    pub async fn stop(self) -> Result<()> {
        self.shared.life.enter(Phase::Stopping);
        let server = Arc::new(Mutex::new(self));
        let stopping = server.clone();
        let stopped = on_own_thread("stop", move || stopping.lock().stop_here()).await;
        match stopped {
            // The items matter more than the answers to probes meanwhile.
            Err(error) if matches!(error.downcast_ref(), Some(Refused::Unavailable(_))) => {
                server.lock().stop_here()
            }
            stopped => stopped,
        }
    }

    fn stop_here(&mut self) -> Result<()> {
        self.control.lock().listeners.close();
        self.stop_threads();
        let seal = self.stop_flash();
        match &self.state {
            Some(state) => self.save_snapshot(state, seal),
            None => Ok(()),
        }
    }

    /// Returns the files' new seal, if they are worth keeping. A stalled disk does not keep the items in
    /// memory from being saved.
    fn stop_flash(&mut self) -> Option<u64> {
        let disk = self.shared.disk.as_ref()?;
        disk.wake_for_stop();
        let threads = std::mem::take(&mut self.flash_threads);
        let shared = self.shared.clone();
        let is_kept = self.state.is_some();
        let (sender, finished) = mpsc::channel();
        let finish = move || {
            threads.into_iter().for_each(|thread| drop(thread.join()));
            let _ = sender.send(if is_kept {
                flash::threads::finish(&shared)
            } else {
                Ok(None)
            });
        };
        let sealed = spawn("flash-stop".into(), finish).and_then(|_| {
            Ok(finished
                .recv_timeout(FLASH_STOP_PATIENCE)
                .context("the disk does not answer")??)
        });
        let warn = |error: &anyhow::Error| tracing::warn!(reason = %error, "cannot finish flash, which will start empty");
        sealed.inspect_err(warn).ok().flatten()
    }

    fn stop_threads(&mut self) {
        self.shared.begin_stopping();
        for worker in &self.workers {
            worker.ring();
        }
        self.shared.wake_cleaners.wake();
        self.shared.wake_keeper.wake();
        self.shared.wake_trainer.wake();
        self.trials.wake();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }

    /// The threads must have stopped.
    fn save_snapshot(&self, state: &StateDir, flash_seal: Option<u64>) -> Result<()> {
        // This waits for a change that is under way. Later ones see that the server is stopping.
        let _control = self.control.lock();
        let shared = &self.shared;
        let folder = state.path();
        let started = Instant::now();
        let mut keeper = shared.keeper.lock();
        keeper.close_second(shared.now().second());
        let arbiter = &mut keeper.arbiter;
        let correction = shared.clock.correction_seconds();
        let saved = snapshot::save(
            folder,
            &shared.cache,
            arbiter,
            shared.now(),
            correction,
            flash_seal,
        );
        let items = saved.with_context(|| {
            format!(
                "cannot save a snapshot in {}; the next start will be cold",
                folder.display()
            )
        })?;
        tracing::info!(
            items,
            seconds = started.elapsed().as_secs_f32(),
            "saved a snapshot"
        );
        Ok(())
    }
}
