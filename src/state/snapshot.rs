//! The cache's contents, from a clean shutdown to the next start. The first frame is JSON; the others hold items.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::Transfer;
use super::file::{self, Kind, Reader, Writer};
use super::items::{self, FRAME_BYTES, MAX_TICK};
use crate::arbiter::{Arbiter, SavedCurve};
use crate::cache::{Cache, CasBases, Member, SavedItem};
use crate::locality::{Curve, Point};
use crate::storage;
use crate::time::Now;

const FILE_NAME: &str = "snapshot";

#[derive(Serialize, Deserialize)]
struct Manifest {
    tenants: Vec<SavedTenant>,
}

#[derive(Serialize, Deserialize)]
struct SavedTenant {
    /// What its items call it.
    id: u16,
    name: String,
    /// Whether the shared listener reached it.
    shared: bool,
    ticks: u64,
    cas_base: u64,
    /// A tick, and the base for writes after it. Release 0.1 has none.
    later_cas_base: Option<(u64, u64)>,
    flush_at: Option<u32>,
    timeline: Vec<(u32, u64)>,
    reads_per_second: f64,
    time_per_second: f64,
    /// Each point is time, items, bytes, misses and cost.
    curve: Vec<[f64; 5]>,
}

/// JSON has no way to write a number that is not finite, and a snapshot that cannot be read loses every item.
fn finite(figure: f64) -> f64 {
    if figure.is_finite() { figure } else { 0.0 }
}

impl SavedTenant {
    fn of(member: &Member, saved: &SavedCurve) -> Self {
        let tenant = &member.tenant;
        let cas_bases = tenant.cas_bases();
        Self {
            id: tenant.slot,
            name: tenant.name.clone(),
            shared: member.spec.is_shared(),
            ticks: tenant.ticks(),
            cas_base: cas_bases.first,
            later_cas_base: Some((cas_bases.first_until, cas_bases.later)),
            flush_at: tenant.pending_flush(),
            timeline: tenant.timeline().points().to_vec(),
            reads_per_second: finite(saved.reads_per_second),
            time_per_second: finite(saved.time_per_second),
            curve: saved
                .curve
                .points()
                .iter()
                .map(|p| [p.time, p.items, p.bytes, p.misses, p.cost].map(finite))
                .collect(),
        }
    }

    fn cas_bases(&self) -> CasBases {
        match self.later_cas_base {
            Some((first_until, later)) => CasBases {
                first: self.cas_base,
                first_until,
                later,
            },
            None => CasBases::renewed(self.cas_base, self.ticks),
        }
    }

    fn curve(&self) -> SavedCurve {
        let point = |&[time, items, bytes, misses, cost]: &[f64; 5]| Point {
            time,
            items,
            bytes,
            misses,
            cost,
        };
        SavedCurve {
            curve: Curve::new(self.curve.iter().map(point).collect()),
            reads_per_second: self.reads_per_second,
            time_per_second: self.time_per_second,
        }
    }
}

/// Nothing else may be using the cache. Returns the number of items.
pub fn save(folder: &Path, cache: &Cache, arbiter: &mut Arbiter, now: Now) -> Result<u64> {
    let directory = cache.directory();
    directory
        .members()
        .for_each(|member| cache.flush_if_due(&member.tenant, now.second()));
    let tenant = |member| SavedTenant::of(member, &arbiter.insight(member).to_save());
    let mut writer = Writer::create(folder.join(FILE_NAME), Kind::Snapshot)?;
    writer.frame(&serde_json::to_vec(&Manifest {
        tenants: directory.members().map(tenant).collect(),
    })?)?;

    let (mut reader, mut saved) = (
        storage::Reader::new(cache.store.clone()),
        SavedItem::default(),
    );
    let (pin, mut frame, mut count) = (reader.pin(), Vec::new(), 0);
    let records = (0..cache.store.touched_segments())
        .flat_map(|index| pin.records(cache.store.segment(index).id));
    for item in records.filter_map(|record| record.as_item()) {
        if let Some(member) = directory
            .owner(item.owner())
            .filter(|member| member.tenant.is_live(item, now.second()))
        {
            saved.copy_from(item, &member.tenant);
            items::encode(item.owner(), &saved, &mut frame);
            count += 1;
        }
        if frame.len() >= FRAME_BYTES {
            writer.frame(&frame)?;
            frame.clear();
        }
    }
    writer.frame(&frame)?;
    writer.commit().map(|()| count)
}

/// Opens the snapshot and removes its name for good, so that no later start can bring back what has changed since.
pub fn take(folder: &Path) -> Result<Option<File>> {
    let path = folder.join(FILE_NAME);
    let take = || match File::open(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        opened => {
            fs::remove_file(&path).and_then(|()| file::sync_folder_of(&path))?;
            let warn = |error: &io::Error| tracing::warn!(reason = %error, "cannot use the snapshot; starting cold");
            Ok::<_, io::Error>(opened.inspect_err(warn).ok())
        }
    };
    take().with_context(|| {
        format!(
            "cannot remove {}, which must be used only once",
            path.display()
        )
    })
}

/// Loads nothing unless the whole snapshot is sound. Returns the number of items loaded.
pub fn load(
    mut source: impl Read + Seek,
    cache: &Cache,
    arbiter: &mut Arbiter,
    now: Now,
    transfer: &mut dyn Transfer,
) -> Result<u64> {
    let (mut reader, mut item) = (
        Reader::open(&mut source, Kind::Snapshot)?,
        SavedItem::default(),
    );
    let manifest: Manifest =
        serde_json::from_slice(reader.frame()?.unwrap_or_default()).context("it is damaged")?;
    let mut ticks = vec![None; usize::from(u16::MAX) + 1];
    for saved in &manifest.tenants {
        let largest = saved.ticks.max(saved.cas_base).max(saved.cas_bases().later);
        ensure!(
            largest < MAX_TICK,
            "it is damaged: a tenant has an impossible clock"
        );
        ticks[usize::from(saved.id)] = Some(saved.ticks);
    }
    while let Some(mut frame) = reader.frame()? {
        while !frame.is_empty() {
            let clock = ticks[usize::from(items::decode(&mut frame, &mut item)?)];
            ensure!(
                clock.is_some_and(|clock| item.header.history.written <= clock),
                "it is damaged: an item has no tenant"
            );
        }
    }

    let (directory, mut slots) = (cache.directory(), vec![None; ticks.len()]);
    let present = |saved: &SavedTenant| {
        directory
            .named(&saved.name)
            .filter(|member| member.spec.is_shared() == saved.shared)
    };
    for (saved, member) in manifest
        .tenants
        .iter()
        .filter_map(|saved| Some((saved, present(saved)?)))
    {
        member
            .tenant
            .resume(saved.ticks, saved.cas_bases(), &saved.timeline);
        arbiter.resume(member, directory.count(), &saved.curve());
        // A flush that came due meanwhile takes all that is about to be loaded.
        saved
            .flush_at
            .inspect(|&second| cache.flush_at(&member.tenant, second, now));
        slots[usize::from(saved.id)] = Some(member.tenant.slot);
    }
    source.rewind()?;
    let (mut reader, mut loaded) = (Reader::open(source, Kind::Snapshot)?, 0);
    reader.frame()?;
    while let Some(mut frame) = reader.frame()? {
        while !frame.is_empty() {
            let Some(slot) = slots[usize::from(items::decode(&mut frame, &mut item)?)] else {
                continue;
            };
            loaded += u64::from(transfer.put(&mut |session| {
                session
                    .directory
                    .owner(slot)
                    .map_or(Ok(false), |member| session.restore(member, &item))
            }));
        }
    }
    Ok(loaded)
}
