//! What is done for flash once a second.

use std::sync::atomic::Ordering::Relaxed;

use tenure_store::PAGE_BYTES;

use super::books::FlashBooks;
use crate::cache::directory::{Directory, Member};
use crate::cache::fair_share::{Wish, water_level};
use crate::cache::memory::UNUSABLE_DIVISOR;
use crate::cache::shared::Cache;
use crate::flash::{Flash, GHOST_BYTES, MOST_BYTES_PER_ITEM, SECONDS_PER_DAY, Total};

/// This share of the budget is added to the credits in a day, and this much can be saved up. So no day can
/// spend more than the two, and the rest covers the padding of blocks.
const INCOME_SHARE: f64 = 0.95;
const SAVINGS_SHARE: f64 = 0.03;
/// This fraction of the income is shared evenly, whatever policies say of their items.
const EVEN_SHARE_DIVISOR: u64 = 4;

/// Reservations of memory hold while they leave this fraction of themselves to clean in.
const CLEANING_ROOM_DIVISOR: u64 = 8;
/// The queue to the disk may have room for far more than it ever takes. This fraction is allowed for it.
const QUEUE_ALLOWANCE_DIVISOR: u64 = 16;

impl Cache {
    /// `seconds` have passed since the last call.
    pub fn tend_flash(&self, directory: &Directory, seconds: f64) {
        let Some(flash) = &self.flash else { return };
        let most_entries = self.most_flash_index_bytes(flash, directory) / MOST_BYTES_PER_ITEM;
        flash.most_entries.store(most_entries, Relaxed);
        let tail = flash.ring.tail();
        let head = flash.ring.head();
        // A full index shortens the ring.
        let lap_bytes = if flash.has_come_round() {
            head.saturating_sub(tail).max(1)
        } else {
            flash.capacity()
        };

        for member in directory.members() {
            let account = &member.tenant.flash;
            FlashBooks { flash, directory }.keep_within_max(member, 0);
            account.release_dictionaries(tail);
            account.measure_pace(
                member.tenant.ticks(),
                head,
                lap_bytes,
                member.spec.flash_max,
            );
        }
        flash.note_slack(directory.flash_holdings().items);
        flash.ring.shed_spare_block();

        flash
            .wear
            .lock()
            .update(flash.totals.get(Total::BytesWritten), seconds);
        if let Some(budget) = flash.rules().write_budget {
            self.share_out_budget(flash, directory, budget as f64, seconds);
        }
    }

    /// What neither the log nor the reservations need. It is a 32nd of the memory even if they need all.
    fn most_flash_index_bytes(&self, flash: &Flash, directory: &Directory) -> u64 {
        let memory = self.memory();
        let reserved: u64 = directory.members().map(|member| member.spec.reserved).sum();
        let for_log = (reserved + reserved / CLEANING_ROOM_DIVISOR).max(self.least_log_bytes());
        // What buffers have borrowed comes and goes, and is no reason to drop items for good.
        let overhead = self
            .overhead_bytes()
            .saturating_sub(flash.memory_bytes() + self.lent_bytes.load(Relaxed));
        let for_all_else = overhead
            + GHOST_BYTES
            + (flash.index.shards() * PAGE_BYTES) as u64
            + flash
                .ring
                .most_memory_bytes()
                .min(memory / QUEUE_ALLOWANCE_DIVISOR);
        memory
            .saturating_sub(for_log + for_all_else)
            .max(memory / UNUSABLE_DIVISOR)
    }

    /// Some goes evenly to the tenants that have a use for it, and the rest to the best items of all.
    fn share_out_budget(&self, flash: &Flash, directory: &Directory, budget: f64, seconds: f64) {
        let most_savings = (budget * SAVINGS_SHARE) as u64;
        let most_own = most_savings / EVEN_SHARE_DIVISOR / directory.count() as u64;
        let mut income = (budget * INCOME_SHARE * seconds / SECONDS_PER_DAY) as u64;
        let wish = |member: &Member| Wish {
            bytes: member.tenant.flash.allowance.lock().wanted_bytes(most_own),
            weight: 1,
        };
        let share = water_level(
            directory.members().map(wish).collect(),
            income / EVEN_SHARE_DIVISOR,
        );
        for member in directory.members() {
            let mut allowance = member.tenant.flash.allowance.lock();
            let bytes = share.min(allowance.wanted_bytes(most_own)).min(income);
            allowance.add(bytes, most_own);
            income -= bytes;
        }
        flash
            .common_allowance
            .lock()
            .add(income, most_savings - most_savings / EVEN_SHARE_DIVISOR);
    }
}
