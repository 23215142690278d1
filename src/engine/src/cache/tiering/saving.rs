//! What flash needs in order to go on after a clean stop: its positions, and its index. Nothing else may be
//! using the cache meanwhile.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::books::FlashBooks;
use crate::cache::shared::Cache;
use crate::flash::{Entry, Flash, PackedEntry, Purge};

/// Far more than a disk can take, and far from overflow.
const MOST_POSITION: u64 = 1 << 62;

/// All but the index. Its fields are part of the snapshot's format.
#[derive(Serialize, Deserialize)]
pub struct SavedFlash {
    pub parts: Vec<u64>,
    secret: u64,
    tail: u64,
    head: u64,
    clock_offset_seconds: i64,
    purges: Vec<Purge>,
    /// For each tenant that has any: its slot, and where its spans begin.
    spans: Vec<(u16, Vec<u64>)>,
    /// For each shard of the index, how many entries are saved.
    pub entries: Vec<usize>,
}

impl SavedFlash {
    pub fn check(&self) -> Result<()> {
        let are_spans_sound = |(_, starts): &(u16, Vec<u64>)| starts.is_sorted();
        ensure!(
            self.tail <= self.head
                && self.head < MOST_POSITION
                && self.clock_offset_seconds.unsigned_abs() <= u32::MAX.into()
                && self.spans.iter().all(are_spans_sound)
                && self.spans.is_sorted_by(|a, b| a.0 < b.0),
            "it is damaged: its flash has impossible positions"
        );
        Ok(())
    }
}

impl Cache {
    fn the_flash(&self) -> &Flash {
        self.flash.as_ref().expect("the cache has flash")
    }

    /// All that is queued must have been written. The next run's clock is ahead by `correction_seconds`.
    pub fn flash_to_save(&self, correction_seconds: i64) -> SavedFlash {
        let flash = self.the_flash();
        let directory = self.directory();
        let spans = directory
            .members()
            .map(|member| (member.slot, member.tenant.flash.span_starts()));
        SavedFlash {
            parts: self
                .settings
                .flash
                .iter()
                .flat_map(|flash| flash.parts.clone())
                .collect(),
            secret: flash.secret(),
            tail: flash.ring.tail(),
            head: flash.ring.head(),
            clock_offset_seconds: flash.clock_offset_seconds() + correction_seconds,
            purges: flash.purges.read().to_save(),
            spans: spans.filter(|(_, starts)| !starts.is_empty()).collect(),
            entries: (0..flash.index.shards())
                .map(|shard| self.flash_entries_to_save(shard).len())
                .collect(),
        }
    }

    /// In the order of their fingerprints.
    pub fn flash_entries_to_save(&self, shard: usize) -> Vec<PackedEntry> {
        let books = FlashBooks {
            flash: self.the_flash(),
            directory: &self.directory(),
        };
        let shard = books.flash.lock_shard(shard);
        shard
            .entries()
            .filter(|&entry| books.is_live(entry))
            .map(Entry::pack)
            .collect()
    }

    /// Call before anything is stored, and after the dictionaries are back. `slots` has the present slot for
    /// each saved one whose tenant is still there.
    pub fn resume_flash(&self, saved: &SavedFlash, slots: &[Option<u16>]) -> Result<()> {
        let flash = self.flash.as_ref().context("flash is off")?;
        let has_same_parts = self
            .settings
            .flash
            .as_ref()
            .is_some_and(|flash| flash.parts == saved.parts);
        ensure!(
            has_same_parts && saved.entries.len() == flash.index.shards(),
            "its sizes have changed"
        );
        flash.resume(saved.secret, saved.clock_offset_seconds);
        flash.ring.lock().resume(saved.tail, saved.head);
        for purge in &saved.purges {
            flash.purges.write().restore(purge);
        }
        let directory = self.directory();
        for (id, starts) in &saved.spans {
            if let Some(member) = slots[usize::from(*id)].and_then(|slot| directory.owner(slot)) {
                let dictionaries = member.tenant.compression.dictionaries.hold_all();
                member.tenant.flash.resume(starts, saved.head, dictionaries);
            }
        }
        Ok(())
    }

    /// Takes back a whole shard. Returns how many of its entries still have a tenant.
    pub fn restore_flash_entries(
        &self,
        shard: usize,
        entries: &[PackedEntry],
        slots: &[Option<u16>],
    ) -> u64 {
        let books = FlashBooks {
            flash: self.the_flash(),
            directory: &self.directory(),
        };
        let head = books.flash.ring.head();
        let mut shard = books.flash.lock_shard(shard);
        shard.make_room(entries.len());
        let mut restored = 0;
        for packed in entries {
            let saved = Entry::unpack(packed, head);
            if let Some(owner) = slots[usize::from(saved.owner)]
                && saved.fingerprint != 0
                && saved.position < head
            {
                restored += u64::from(books.insert(&mut shard, Entry { owner, ..saved }));
            }
        }
        drop(shard);
        self.fit_log();
        restored
    }
}
