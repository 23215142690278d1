//! The files of flash as all threads share them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use tenure_engine::driver::Disk;
use tenure_engine::flash::{Extent, ReadBytes};

use super::health::Health;
use super::pool::Pool;
use crate::config::{FlashConfig, FlashIo};
use crate::server::wakeup::Wakeup;
use crate::state::FlashFiles;
use crate::system::Uring;

/// After a failed write. Otherwise the ring would race round, and drop all that can still be read.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

pub struct FlashDisk {
    pub files: FlashFiles,
    pub health: Arc<Health>,
    /// `None` where workers use io_uring.
    pub pool: Option<Pool>,
    pub wake_writer: Wakeup,
    pub wake_reclaimer: Wakeup,
}

impl FlashDisk {
    pub fn open(config: &FlashConfig) -> Result<Self> {
        let files = FlashFiles::open(config)?;
        let try_uring = || Uring::<()>::new(1, files.files()).map(drop);
        let uses_uring = match config.io {
            FlashIo::Threads => false,
            FlashIo::Uring => try_uring().map(|()| true).context("flash.io: this system does not allow io_uring")?,
            FlashIo::Auto => try_uring()
                .inspect_err(|error| tracing::info!(%error, "io_uring is not allowed, so threads read from flash"))
                .is_ok(),
        };
        Ok(Self {
            files,
            health: Arc::default(),
            pool: (!uses_uring).then(Pool::default),
            wake_writer: Wakeup::default(),
            wake_reclaimer: Wakeup::default(),
        })
    }

    /// Call once the server is stopping.
    pub fn wake_for_stop(&self) {
        self.wake_writer.wake();
        self.wake_reclaimer.wake();
        self.pool.iter().for_each(Pool::close);
    }

    pub fn way_of_reading(&self) -> &'static str {
        if self.pool.is_some() {
            "threads"
        } else {
            "uring"
        }
    }
}

impl Disk for FlashDisk {
    fn read(&self, extent: Extent) -> Option<ReadBytes> {
        self.files
            .read(extent)
            .inspect_err(|error| self.health.note_failed_read(error))
            .ok()
    }

    fn write(&self, extent: Extent, blocks: &[&[u8]]) {
        if let Err(error) = self.files.write(extent, blocks) {
            self.health.note_failed_write(&error);
            std::thread::sleep(PAUSE_AFTER_FAILURE);
        }
    }
}
