//! The loops of the threads that may block on the disk.

use std::time::Duration;

use tenure_engine::driver::{Reclaimed, Reclaimer, write_next};
use tenure_engine::flash::Total;

use crate::server::shared::Shared;

/// They are woken when there is work. This is for what the keeper finds.
const IDLE_PERIOD: Duration = Duration::from_secs(1);

/// Hands full blocks to the disk.
pub fn write(shared: &Shared) {
    let Some((flash, disk)) = shared.flash() else {
        return;
    };
    let mut damaged_records = 0;

    while !shared.is_stopping() {
        if write_next(flash, disk) {
            if flash.needs_reclaiming() {
                disk.wake_reclaimer.wake();
            }
            continue;
        }
        if flash.totals.get(Total::DamagedRecords) > damaged_records {
            damaged_records = flash.totals.get(Total::DamagedRecords);
            disk.health.note_damage();
        }
        disk.wake_writer.wait(IDLE_PERIOD);
    }
}

pub fn reclaim(shared: &Shared) {
    let Some((_, disk)) = shared.flash() else {
        return;
    };

    // Until the snapshot is in, the index lacks entries that the tail must not pass.
    drop(shared.keeper.lock());
    let mut reclaimer = Reclaimer::new(shared.cache.clone());
    while !shared.is_stopping() {
        match reclaimer.step(shared.now(), disk) {
            Reclaimed::Worked => shared.wake_flash_writer(),
            Reclaimed::AwaitingDisk | Reclaimed::Idle => disk.wake_reclaimer.wait(IDLE_PERIOD),
        }
    }
}

/// One of the pool's.
pub fn read(shared: &Shared) {
    if let Some((_, disk)) = shared.flash()
        && let Some(pool) = &disk.pool
    {
        pool.work(&disk.files);
    }
}

/// Writes all that is queued, once nothing else can add to that. Returns the files' new seal.
pub fn finish(shared: &Shared) -> std::io::Result<Option<u64>> {
    let Some((flash, disk)) = shared.flash() else {
        return Ok(None);
    };
    flash.ring.lock().close_block();
    while write_next(flash, disk) {}
    disk.files.seal().map(Some)
}
