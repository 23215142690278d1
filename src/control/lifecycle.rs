//! A server's life: its start, its threads and its stop.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Instant;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::threads::spawn;
use super::{Blueprint, Control, History, Trials, trials};
use crate::engine::Keeper;
use crate::server::{Shared, background, become_worker};
use crate::state::{StateDir, snapshot};

/// The handles by which a running server is watched and changed.
#[derive(Clone)]
pub struct ControlPlane {
    pub shared: Arc<Shared>,
    pub control: Arc<Mutex<Control>>,
    pub trials: Arc<Trials>,
    pub history: Arc<Mutex<History>>,
}

pub struct Server {
    pub shared: Arc<Shared>,
    pub control: Arc<Mutex<Control>>,
    trials: Arc<Trials>,
    history: Arc<Mutex<History>>,
    state: Option<Arc<StateDir>>,
    stop_workers: watch::Sender<bool>,
    threads: Vec<JoinHandle<()>>,
}

impl Server {
    /// Does all that can fail, short of serving. Call inside the runtime that is to accept connections.
    pub fn prepare(blueprint: Blueprint) -> Result<Self> {
        let (control, state) = Control::start(blueprint)?;
        let shared = control.shared.clone();
        Ok(Self {
            shared,
            trials: control.trials.clone(),
            history: Arc::default(),
            control: Arc::new(Mutex::new(control)),
            state,
            stop_workers: watch::Sender::new(false),
            threads: Vec::new(),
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
        let fixed = self.shared.live().config.fixed.clone();
        // The threads come first, since the machine may refuse one. Until the snapshot is in, the keeper waits here.
        let shared = self.shared.clone();
        let mut keeper = shared.keeper.lock();
        for number in 0..fixed.cleaners {
            let shared = self.shared.clone();
            self.threads
                .push(spawn(format!("cleaner-{number}"), move || {
                    background::clean(&shared, number)
                })?);
        }
        let shared = self.shared.clone();
        let history = self.history.clone();
        self.threads.push(spawn("keeper".into(), move || {
            background::keep(&shared, |directory, now| {
                history.lock().record(directory, now)
            })
        })?);
        let board = self.trials.clone();
        let (shared, control) = (self.shared.clone(), self.control.clone());
        self.threads.push(spawn("trials".into(), move || {
            trials::run(&shared, &board, &control)
        })?);
        if let Some(state) = self.state.clone() {
            let shared = self.shared.clone();
            self.threads.push(spawn("dumps".into(), move || {
                background::park(&shared, state.path())
            })?);
        }
        let mut workers = Vec::new();
        for number in 0..fixed.threads {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            workers.push(runtime.handle().clone());
            let (shared, mut stop) = (self.shared.clone(), self.stop_workers.subscribe());
            self.threads
                .push(spawn(format!("worker-{number}"), move || {
                    become_worker(&shared, number);
                    let _ = runtime.block_on(stop.wait_for(|&stop| stop));
                })?);
        }
        self.restore(&mut keeper)?;
        drop(keeper);
        let mut control = self.control.lock();
        control.settle_in();
        control.listeners.open(workers);
        Ok(())
    }

    fn restore(&self, keeper: &mut Keeper) -> Result<()> {
        let Some(file) = self
            .state
            .as_ref()
            .map(|state| snapshot::take(state.path()))
            .transpose()?
            .flatten()
        else {
            return Ok(());
        };
        let (shared, started) = (&self.shared, Instant::now());
        let mut writer = background::Writer::new(shared);
        match snapshot::load(
            file,
            &shared.cache,
            &mut keeper.arbiter,
            shared.now(),
            &mut writer,
        ) {
            Ok(items) => tracing::info!(
                items,
                seconds = started.elapsed().as_secs_f32(),
                "loaded the snapshot"
            ),
            Err(error) => tracing::warn!(
                reason = format!("{error:#}"),
                "cannot use the snapshot; starting cold"
            ),
        }
        keeper.replan(shared.now());
        Ok(())
    }

    /// Closes every connection, stops the threads, and saves a snapshot if there is a state folder.
    pub fn stop(self) -> Result<()> {
        let shared = &self.shared;
        self.control.lock().listeners.close();
        shared.begin_stopping();
        self.stop_workers.send_replace(true);
        [
            &shared.wake_cleaners,
            &shared.wake_keeper,
            &self.trials.wakeup,
        ]
        .into_iter()
        .for_each(|wake| wake.wake());
        self.threads
            .into_iter()
            .for_each(|thread| _ = thread.join());
        let Some(state) = &self.state else {
            return Ok(());
        };
        let _control = self.control.lock();
        let started = Instant::now();
        let mut keeper = shared.keeper.lock();
        keeper.close_second(shared.now().second());
        let items = snapshot::save(
            state.path(),
            &shared.cache,
            &mut keeper.arbiter,
            shared.now(),
        );
        let items = items.with_context(|| {
            format!(
                "cannot save a snapshot in {}; the next start will be cold",
                state.path().display()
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
