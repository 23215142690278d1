//! A server's life: its start, its threads and its stop.

use std::fs::File;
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
use super::upgrade::{Estate, Inheritance};
use crate::server::{
    EventLoop, HandedConnection, Mailbox, Phase, Shared, background, flash, footprint,
};
use crate::state::StateDir;
use crate::state::snapshot::{self, Destination, Loaded};
use crate::system::exec::{Descriptor, file_in_memory};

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

/// Call [`prepare`](Self::prepare), [`serve`](Self::serve) and then [`stop`](Self::stop) or [`hand_on`](Self::hand_on).
pub struct Server {
    pub shared: Arc<Shared>,
    pub control: Arc<Mutex<Control>>,
    trials: Arc<Trials>,
    history: Arc<Mutex<History>>,
    state: Option<Arc<StateDir>>,
    /// One that the last binary has left in memory.
    inherited_snapshot: Option<File>,
    /// The one that accepts connections. It also keeps the workers' timers.
    runtime: Handle,
    workers: Vec<Arc<Mailbox>>,
    threads: Vec<JoinHandle<()>>,
    /// Those that a stalled disk can keep from ending.
    flash_threads: Vec<JoinHandle<()>>,
}

impl Server {
    /// Does all that can fail, short of serving. `runtime` is to accept connections.
    pub fn prepare(
        blueprint: Blueprint,
        mut inheritance: Inheritance,
        runtime: Handle,
    ) -> Result<Self> {
        let inherited_snapshot = inheritance.snapshot.take();
        let control = Control::start(blueprint, inheritance, runtime.clone())?;
        Ok(Self {
            inherited_snapshot,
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

    /// Goes on with those of the last binary. Returns how many.
    pub fn resume_connections(&self, connections: Vec<HandedConnection>) -> usize {
        self.control
            .lock()
            .listeners
            .resume(&self.shared, connections)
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

    fn load_snapshot(&mut self, keeper: &mut Keeper) -> Result<()> {
        let shared = &self.shared;
        let state = self.state.as_ref();
        let in_folder = state
            .map(|state| snapshot::take(state.path()))
            .transpose()?;
        let file = self.inherited_snapshot.take().or(in_folder.flatten());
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
        let mut writers = background::Writer::for_snapshot(shared);
        let arbiter = &mut keeper.arbiter;
        match snapshot::load(
            file,
            &shared.cache,
            arbiter,
            shared.now(),
            seal,
            &mut writers,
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
        off_the_runtime(&Arc::new(Mutex::new(self)), Self::stop_here).await
    }

    fn stop_here(&mut self) -> Result<()> {
        self.control.lock().listeners.close();
        self.stop_threads();
        let seal = self.stop_flash(self.state.is_some());
        let Some(state) = &self.state else {
            return Ok(());
        };
        let folder = state.path();
        let saved = self.save_snapshot(folder.into(), seal);
        saved.with_context(|| {
            format!(
                "cannot save a snapshot in {}; the next start will be cold",
                folder.display()
            )
        })
    }

    /// Step 3 of an `upgrade`. It stops as [`stop`](Self::stop) does, but closes no socket.
    pub async fn hand_on(self) -> Result<Estate> {
        self.shared.life.enter(Phase::Stopping);
        let server = Arc::new(Mutex::new(self));
        let stop_accepting = |server: &mut Self| {
            server.control.lock().listeners.let_go();
            Ok(())
        };
        // This runtime is the one that accepts. So once it is back here, the workers have been sent their last connection.
        off_the_runtime(&server, stop_accepting).await?;
        off_the_runtime(&server, Self::hand_on_here).await
    }

    fn hand_on_here(&mut self) -> Result<Estate> {
        let (heir, handed) = mpsc::channel();
        self.workers
            .iter()
            .for_each(|worker| worker.ask_for_connections(heir.clone()));
        drop(heir);
        let connections = handed.into_iter().collect();
        self.stop_threads();
        let seal = self.stop_flash(true);
        let warn = |error: &anyhow::Error| {
            tracing::warn!(
                reason = format!("{error:#}"),
                "cannot save the items, which are lost"
            )
        };
        let snapshot = self
            .save_for_next_binary(seal)
            .inspect_err(warn)
            .ok()
            .flatten();
        let control = self.control.lock();
        Ok(Estate {
            listeners: control.listeners.copies()?,
            connections,
            changes: control.copy_of_changes()?,
            snapshot,
        })
    }

    /// `None` if the snapshot is in the state folder. If that is full, memory will do.
    fn save_for_next_binary(&self, flash_seal: Option<u64>) -> Result<Option<Descriptor>> {
        if let Some(state) = &self.state {
            match self.save_snapshot(state.path().into(), flash_seal) {
                Ok(()) => return Ok(None),
                Err(error) => footprint::check_room_for_copy(&self.shared).map_err(|_| error)?,
            }
        }
        let file = file_in_memory()?;
        self.save_snapshot(Destination::File(file.try_clone()?), flash_seal)?;
        Ok(Some(Descriptor::of(file)))
    }

    /// Returns the files' new seal, if they are to be kept. A stalled disk does not keep the items in
    /// memory from being saved.
    fn stop_flash(&mut self, is_kept: bool) -> Option<u64> {
        let disk = self.shared.disk.as_ref()?;
        disk.wake_for_stop();
        let threads = std::mem::take(&mut self.flash_threads);
        let shared = self.shared.clone();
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
    fn save_snapshot(&self, destination: Destination, flash_seal: Option<u64>) -> Result<()> {
        // This waits for a change that is under way. Later ones see that the server is stopping.
        let _control = self.control.lock();
        let shared = &self.shared;
        let started = Instant::now();
        let mut keeper = shared.keeper.lock();
        keeper.close_second(shared.now().second());
        let arbiter = &mut keeper.arbiter;
        let correction = shared.clock.correction_seconds();
        let items = snapshot::save(
            destination,
            &shared.cache,
            arbiter,
            shared.now(),
            correction,
            flash_seal,
        )?;
        tracing::info!(
            items,
            seconds = started.elapsed().as_secs_f32(),
            "saved a snapshot"
        );
        Ok(())
    }
}

/// So that the runtime goes on answering probes. But the items matter more, so without a thread it is done here.
async fn off_the_runtime<T: Send + 'static>(
    server: &Arc<Mutex<Server>>,
    work: fn(&mut Server) -> Result<T>,
) -> Result<T> {
    let moved = server.clone();
    match on_own_thread("stop", move || work(&mut moved.lock())).await {
        Err(error) if matches!(error.downcast_ref(), Some(Refused::Unavailable(_))) => {
            work(&mut server.lock())
        }
        done => done,
    }
}
