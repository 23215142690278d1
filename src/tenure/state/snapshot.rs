//! The cache's contents, from a clean shutdown to the next start.
//!
//! The first frame is the manifest of tenants. Then comes one for each dictionary that it lists, then
//! the index of flash, and the others hold items. A shutdown calls [`save`], and a start calls [`take`] and then [`load`].

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use tenure_engine::arbiter::Arbitration;
use tenure_engine::cache::{Cache, Directory, SavedItem};
use tenure_engine::compression::{Hold, MOST_DICTIONARY_BYTES};
use tenure_engine::flash::PackedEntry;
use tenure_engine::time::Now;

use super::file::{self, Kind, Reader, Writer};
use super::items::{self, MAX_TICK};
use super::loading::load_items;
use super::manifest::{Manifest, SavedTenant, SealedFlash, patterns_left_out};
use super::transfer::Transfer;

const FILE_NAME: &str = "snapshot";
/// A frame of items is written once it has this much.
const FRAME_BYTES: usize = 1 << 20;
/// A table of this length has a place for any tenant id, even one from a damaged file.
const TENANT_IDS: usize = u16::MAX as usize + 1;

pub enum Destination<'f> {
    Folder(&'f Path),
    /// An empty one.
    File(File),
}

impl<'f> From<&'f Path> for Destination<'f> {
    fn from(folder: &'f Path) -> Self {
        Self::Folder(folder)
    }
}

/// Nothing else may be using the cache. Returns the number of items.
///
/// The next start goes by the system's clock. If that has been corrected since this one, all saved
/// times move by the same `correction_seconds`, so that each item keeps what is left of its life.
///
/// With the seal that the files of flash have just been given, their index is saved too.
pub fn save<'f>(
    destination: impl Into<Destination<'f>>,
    cache: &Cache,
    arbiter: &mut Arbitration,
    now: Now,
    correction_seconds: i64,
    flash_seal: Option<u64>,
) -> Result<u64> {
    let correct = |second: u32| {
        let corrected = i64::from(second) + correction_seconds;
        corrected.clamp(1, u32::MAX.into()) as u32
    };
    let directory = cache.directory();
    cache.flush_if_due(now.second());

    let mut writer = match destination.into() {
        Destination::Folder(folder) => Writer::create(folder.join(FILE_NAME), Kind::Snapshot)?,
        Destination::File(file) => Writer::onto(file, Kind::Snapshot)?,
    };
    let mut tenants = Vec::new();
    let mut dictionaries = Vec::new();
    for member in directory.members() {
        let own = member.tenant.compression.dictionaries.hold_all();
        let saved = SavedTenant::of(member, &arbiter.insight(member).to_save(), &own);
        tenants.push(saved.with_seconds(correct));
        dictionaries.extend(own);
    }
    let flash = flash_seal.map(|seal| SealedFlash {
        seal,
        ring: cache.flash_to_save(correction_seconds),
    });
    let manifest = Manifest { tenants, flash };
    writer.frame(&serde_json::to_vec(&manifest)?)?;
    for dictionary in &dictionaries {
        writer.frame(dictionary.content())?;
    }
    for (shard, _) in saved_shards(&manifest) {
        let entries = cache.flash_entries_to_save(shard);
        let words = entries.as_flattened().iter();
        writer.frame(
            &words
                .flat_map(|word| word.to_le_bytes())
                .collect::<Vec<u8>>(),
        )?;
    }
    let count = write_items(&mut writer, cache, &directory, now, correct)?;
    writer.commit()?;
    Ok(count)
}

/// Those of the flash index that have a frame, each with the count of its entries.
fn saved_shards(manifest: &Manifest) -> impl Iterator<Item = (usize, usize)> {
    let counts = manifest.flash.iter().flat_map(|flash| &flash.ring.entries);
    counts
        .copied()
        .enumerate()
        .filter(|&(_, entries)| entries > 0)
}

/// Walks the log, and returns the number of live items in it.
fn write_items(
    writer: &mut Writer,
    cache: &Cache,
    directory: &Directory,
    now: Now,
    correct: impl Fn(u32) -> u32,
) -> Result<u64> {
    let mut log_reader = tenure_store::Reader::new(cache.store.clone());
    let pin = log_reader.pin();
    let records = (0..cache.store.touched_segments())
        .flat_map(|index| pin.records(cache.store.segment(index).id));

    let mut frame = Vec::new();
    let mut count = 0;
    for item in records.filter_map(|record| record.as_item()) {
        if let Some(member) = directory.owner(item.owner())
            && member.tenant.is_valid(item, now.second())
        {
            let mut saved = SavedItem::of(item, &member.tenant);
            if saved.header.expires != 0 {
                saved.header.expires = correct(saved.header.expires);
            }
            items::encode(item.owner(), &saved, &mut frame);
            count += 1;
        }
        if frame.len() >= FRAME_BYTES {
            writer.frame(&frame)?;
            frame.clear();
        }
    }
    writer.frame(&frame)?;
    Ok(count)
}

/// Opens the snapshot and removes its name for good, so that no later start can bring back what
/// has changed since. `None` if there is none that can be opened.
pub fn take(folder: &Path) -> Result<Option<File>> {
    let path = folder.join(FILE_NAME);
    let opened = match File::open(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        opened => opened,
    };
    // Even one that cannot be opened has to go, since a later start might manage to.
    fs::remove_file(&path)
        .and_then(|()| file::sync_folder_of(&path))
        .with_context(|| {
            let path = path.display();
            format!("cannot remove {path}, which must be used only once")
        })?;
    match opened {
        Ok(file) => Ok(Some(file)),
        Err(error) => {
            tracing::warn!(reason = %error, "cannot use the snapshot; starting cold");
            Ok(None)
        }
    }
}

/// What a snapshot has brought back.
pub struct Loaded {
    pub items: u64,
    /// `None` if the snapshot has no flash. An error says why that starts empty.
    pub flash_items: Option<Result<u64>>,
}

/// Loads nothing unless the whole snapshot is sound, and so reads it twice. `flash_seal` is the one that
/// the files of flash were found with. Each of `transfers` stores items on a thread of its own.
pub fn load(
    mut source: impl Read + Seek + Send,
    cache: &Cache,
    arbiter: &mut Arbitration,
    now: Now,
    flash_seal: Option<u64>,
    transfers: &mut [impl Transfer + Send],
) -> Result<Loaded> {
    let Contents {
        manifest,
        items,
        item_bytes,
    } = check(&mut source)?;
    let slots = resume_tenants(&manifest, cache, arbiter);
    source.rewind()?;
    let mut reader = Reader::open(source, Kind::Snapshot)?;
    let _manifest = reader.frame()?;
    // Held until their items are in.
    let _dictionaries = restore_dictionaries(&mut reader, &manifest, &slots, cache)?;
    let mut flash_items = manifest.flash.as_ref().map(|flash| {
        ensure!(cache.flash.is_some(), "flash is off");
        ensure!(
            flash_seal == Some(flash.seal),
            "the files are not those that it was saved with"
        );
        cache.resume_flash(&flash.ring, &slots).map(|()| 0)
    });
    for (shard, count) in saved_shards(&manifest) {
        let frame = next_shard(&mut reader, count)?;
        if let Some(Ok(items)) = &mut flash_items {
            let words: Vec<u32> = frame
                .as_chunks()
                .0
                .iter()
                .map(|&word| u32::from_le_bytes(word))
                .collect();
            *items += cache.restore_flash_entries(shard, words.as_chunks().0, &slots);
        }
    }
    resume_flushes(&manifest, &slots, cache, now);
    cache.expect_items(items, item_bytes);
    let items = load_items(reader, &slots, transfers)?;
    Ok(Loaded { items, flash_items })
}

fn next_shard<R: Read>(reader: &mut Reader<R>, entries: usize) -> Result<&[u8]> {
    let bytes = entries.checked_mul(size_of::<PackedEntry>());
    let frame = reader.frame()?.filter(|frame| Some(frame.len()) == bytes);
    frame.context("it is damaged: a part of the flash index is missing")
}

struct Contents {
    manifest: Manifest,
    items: u64,
    /// Of their keys and values.
    item_bytes: u64,
}

/// Reads the whole snapshot without changing anything.
fn check(source: impl Read) -> Result<Contents> {
    let mut reader = Reader::open(source, Kind::Snapshot)?;
    let json = reader.frame()?.unwrap_or_default();
    let manifest: Manifest = serde_json::from_slice(json).context("it is damaged")?;

    let mut clocks = vec![None; TENANT_IDS];
    for saved in &manifest.tenants {
        let largest = saved.ticks.max(saved.cas_base).max(saved.cas_bases().later);
        ensure!(
            largest < MAX_TICK,
            "it is damaged: a tenant has an impossible clock"
        );
        clocks[usize::from(saved.id)] = Some(saved.ticks);
        for _ in &saved.dictionaries {
            next_dictionary(&mut reader)?;
        }
    }

    if let Some(flash) = &manifest.flash {
        flash.ring.check()?;
    }
    for (_, entries) in saved_shards(&manifest) {
        next_shard(&mut reader, entries)?;
    }

    let mut items = 0;
    let mut item_bytes = 0;
    while let Some(mut frame) = reader.frame()? {
        while !frame.is_empty() {
            let (id, item) = items::decode(&mut frame)?;
            items += 1;
            item_bytes += (item.key.len() + item.value.len()) as u64;
            let clock = clocks[usize::from(id)];
            ensure!(
                clock.is_some_and(|clock| item.header.history.written <= clock),
                "it is damaged: an item has no tenant"
            );
        }
    }
    Ok(Contents {
        manifest,
        items,
        item_bytes,
    })
}

/// Gives each tenant that is still there its clock and curve back. Returns their present slots, by
/// their ids in the snapshot.
fn resume_tenants(
    manifest: &Manifest,
    cache: &Cache,
    arbiter: &mut Arbitration,
) -> Vec<Option<u16>> {
    let directory = cache.directory();
    let mut slots = vec![None; TENANT_IDS];
    for saved in &manifest.tenants {
        let Some(member) = directory.named(&saved.name) else {
            continue;
        };
        // Other clients reach it now than those that wrote its items.
        if member.spec.is_shared() != saved.shared {
            continue;
        }
        let tenant = &member.tenant;
        tenant.resume(saved.ticks, saved.cas_bases(), &saved.timeline);
        arbiter.resume(member, directory.count(), &saved.curve());
        slots[usize::from(saved.id)] = Some(tenant.slot);
    }
    slots
}

/// Call once all tenants have their clocks and their flash. A flush that came due meanwhile then takes that,
/// and what is about to be loaded.
fn resume_flushes(manifest: &Manifest, slots: &[Option<u16>], cache: &Cache, now: Now) {
    let directory = cache.directory();
    for saved in &manifest.tenants {
        let member = slots[usize::from(saved.id)].and_then(|slot| directory.owner(slot));
        let principal = member.and_then(|member| directory.principal(member.clients_scope()));
        if let (Some(principal), Some(second)) = (principal, saved.flush_at) {
            cache.flush_at(&principal.tenant, second, now);
        }
    }
}

fn next_dictionary<R: Read>(reader: &mut Reader<R>) -> Result<&[u8]> {
    let content = reader
        .frame()?
        .filter(|content| content.len() <= MOST_DICTIONARY_BYTES);
    content.context("it is damaged: a dictionary is missing or too long")
}

/// One that cannot be used is left out, and so are its items then.
fn restore_dictionaries(
    reader: &mut Reader<impl Read>,
    manifest: &Manifest,
    slots: &[Option<u16>],
    cache: &Cache,
) -> Result<Vec<Hold>> {
    let directory = cache.directory();
    let mut holds = Vec::new();
    for saved in &manifest.tenants {
        let member = slots[usize::from(saved.id)].and_then(|slot| directory.owner(slot));
        for dictionary in &saved.dictionaries {
            let content = next_dictionary(reader)?;
            let Some(member) = member else { continue };
            let is_current =
                dictionary.is_current && saved.compress_except == patterns_left_out(member);
            let dictionaries = &member.tenant.compression.dictionaries;
            holds.extend(dictionaries.restore(dictionary.id, content.into(), is_current));
            member.tenant.charge_for_compression();
        }
    }
    cache.fit_log();
    Ok(holds)
}
