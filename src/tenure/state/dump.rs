//! The file that holds one tenant's items while it is parked.
//!
//! The cache keeps a hash of each key in the file, in `Tenant::parked`, and forgets it when a
//! client changes that key. Only the items that it still knows are loaded back.

use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use anyhow::Result;
use tenure_engine::cache::{Cache, SavedItem, Tenant};
use tenure_engine::time::Now;

use super::file::{self, Kind, Reader, Writer};
use super::items;
use super::transfer::Transfer;

/// The tenant's slot follows.
const FILE_PREFIX: &str = "dump-";
/// The part of a budget that is set aside for the file's header and last frame.
const CONTAINER_BYTES: u64 = 64;

pub fn path(folder: &Path, tenant: &Tenant) -> PathBuf {
    folder.join(format!("{FILE_PREFIX}{}", tenant.slot))
}

pub fn is_file_name(name: &str) -> bool {
    name.strip_prefix(FILE_PREFIX)
        .is_some_and(|slot| slot.parse::<u16>().is_ok())
}

/// Writes as many items as fit the budget, of those that have not been used after `idle_since`, a
/// tick of the tenant's clock. They count as parked, but are still in memory too.
pub fn write(
    folder: &Path,
    cache: &Cache,
    tenant: &Tenant,
    idle_since: u64,
    budget_bytes: u64,
    now: Now,
) -> Result<()> {
    let mut writer = Writer::create(path(folder, tenant), Kind::Dump)?;
    // What is still listed is in a file that this one replaces.
    tenant.parked.clear();
    let mut places = 0..;
    let mut frame = Vec::new();
    let mut room = budget_bytes.saturating_sub(CONTAINER_BYTES);
    // Items that have ever been read get the room first. One is offered again only if it has changed.
    for least_hits in [1, 0] {
        for slice in 0..cache.store.slices() {
            cache.park_slice(tenant, slice, now, |item| {
                let history = item.header.history;
                let bytes = most_bytes_on_disk(item);
                if history.last_access > idle_since || history.hits < least_hits || bytes > room {
                    return None;
                }
                room -= bytes;
                // The file's name says whose items these are, so they need no tenant id.
                items::encode(0, item, &mut frame);
                places.next()
            });
            writer.frame(&frame)?;
            frame.clear();
        }
    }
    writer.commit()
}

/// As if it had a CAS value, and a frame to itself.
fn most_bytes_on_disk(item: &SavedItem) -> u64 {
    let overhead = file::FRAME_HEADER_BYTES + items::FIXED_BYTES + items::CAS_BYTES;
    (overhead + item.key.len() + item.value.len()) as u64
}

/// Puts back the items that are still good, and returns their number. After an error, those before
/// it stay loaded.
pub fn load(
    folder: &Path,
    cache: &Cache,
    tenant: &Tenant,
    transfer: &mut dyn Transfer,
) -> Result<u64> {
    let file = File::open(path(folder, tenant))?;
    let mut reader = Reader::open(BufReader::new(file), Kind::Dump)?;
    let mut loaded = 0;
    let mut place = 0;
    while let Some(mut frame) = reader.frame()? {
        while !frame.is_empty() {
            let (_, item) = items::decode(&mut frame)?;
            if cache.with_membership_locked(|| unpark(tenant, &item, place, transfer)) {
                loaded += 1;
            }
            place += 1;
        }
    }
    Ok(loaded)
}

fn unpark(tenant: &Tenant, item: &SavedItem, place: u64, transfer: &mut dyn Transfer) -> bool {
    transfer.put(&mut |session| match session.directory.owner(tenant.slot) {
        // The tenant may have been removed since, and its slot given to another.
        Some(member) if session.directory.has(tenant) => session.unpark(member, item, place),
        _ => Ok(false),
    })
}
