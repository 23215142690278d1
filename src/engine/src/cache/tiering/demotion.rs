//! Copies items that are about to leave memory to flash.

use std::sync::atomic::Ordering::Relaxed;

use tenure_store::Item;
use xxhash_rust::xxh3::xxh3_64;

use super::books::FlashBooks;
use crate::cache::directory::{Directory, Member};
use crate::cache::shared::Cache;
use crate::cache::tenant::envelope_of;
use crate::compression::{Hold, NO_DICTIONARY};
use crate::flash::{Admission, Description, Entry, Fingerprint, Flash, Record, Total};
use crate::time::Now;

/// Once flash is full a write pushes out as many bytes, and a budget is better saved. An item with less of a
/// chance is not worth that.
pub const LEAST_CHANCE: f32 = 0.01;
const MOST_CHANCE: f32 = 0.999;
/// Where a policy says nothing, the chance of an item that has had so many reads, or more.
const CHANCE_BY_READS: [f32; 4] = [0.1, 0.1, 0.25, 0.5];

pub struct Demoter<'c> {
    cache: &'c Cache,
    books: FlashBooks<'c>,
    now: Now,
    /// The record in hand.
    encoded: Vec<u8>,
}

impl<'c> Demoter<'c> {
    /// `None` if there is no flash.
    #[inline]
    pub fn new(cache: &'c Cache, directory: &'c Directory, now: Now) -> Option<Self> {
        let flash = cache.flash.as_deref()?;
        Some(Self {
            cache,
            books: FlashBooks { flash, directory },
            now,
            encoded: Vec::new(),
        })
    }

    /// Says whether flash has the item now. Call under its key's lock, and remove it only afterwards, so
    /// that a read always finds it in one tier. `chance` is as in `Ranking::flash_chances`.
    pub fn demote(&mut self, member: &Member, item: Item, chance: f32) -> bool {
        let flash = self.books.flash;
        let fingerprint = flash.fingerprint(&member.tenant.flash, item.key());
        if self.fall_back_on_record(member, item, fingerprint) {
            return true;
        }
        if !self.is_worth_a_write(member, item, chance) {
            flash.totals.add(Total::ItemsDeclined, 1);
            return false;
        }
        let is_written = self.write(member, item, fingerprint).is_some();
        let total = if is_written {
            Total::ItemsWritten
        } else {
            Total::ItemsDropped
        };
        flash.totals.add(total, 1);
        is_written
    }

    /// Says whether the item has been recalled, and still has its record.
    fn fall_back_on_record(&self, member: &Member, item: Item, fingerprint: Fingerprint) -> bool {
        if !was_perhaps_recalled(item) {
            return false;
        }
        let was_read = item.history(member.tenant.ticks()).was_read();
        let mut has_record = false;
        self.books.replace(member, fingerprint, |entry| {
            if !entry.is_in_memory || !self.books.is_live(entry) {
                return Some(entry);
            }
            has_record = true;
            Some(Entry {
                is_in_memory: false,
                was_read: entry.was_read || was_read,
                ..entry
            })
        });
        has_record
    }

    /// If so, it has been paid for.
    fn is_worth_a_write(&self, member: &Member, item: Item, mut chance: f32) -> bool {
        let flash = self.books.flash;
        let tenant = &member.tenant;
        let rules = flash.rules();
        let bytes = Record::most_bytes(item.key().len(), item.stored_bytes());
        let is_of_fit_size = item.stored_bytes() <= flash.most_value_bytes
            && item.key().len() + item.stored_bytes() >= rules.least_item_bytes as usize
            && member
                .spec
                .flash_max
                .is_none_or(|max| Entry::rounded(bytes) <= max);
        if !is_of_fit_size {
            return false;
        }

        if chance.is_nan() {
            chance = CHANCE_BY_READS[(item.reads() as usize).min(CHANCE_BY_READS.len() - 1)];
        }
        if flash.admission == Admission::Blind {
            let worth = random_worth(item.written(tenant.ticks()));
            return flash.pay(&tenant.flash, bytes, worth, worth);
        }
        // Who writes ahead of any miss counts on reading it some day, however long the backlog has grown.
        let is_choosy =
            rules.write_budget.is_some() || (flash.has_come_round() && item.is_refill());
        if chance <= 0.0 || (is_choosy && chance < LEAST_CHANCE) {
            return false;
        }
        let worth_if_read = tenant.costs.or_mean(item.cost()) as f32 / bytes as f32;
        let worth = expected_reads(chance) * worth_if_read;
        // Only among the tenant's own does an item come before all others.
        let own_worth = if chance > 1.0 { f32::INFINITY } else { worth };
        flash.pay(
            &tenant.flash,
            bytes,
            own_worth,
            worth * member.spec.weight as f32,
        )
    }

    fn write(&mut self, member: &Member, item: Item, fingerprint: Fingerprint) -> Option<()> {
        let FlashBooks { flash, directory } = self.books;
        let tenant = &member.tenant;
        if flash.is_index_full() {
            return None;
        }
        let dictionary = dictionary_of(member, item);
        Record::encode(
            &describe(flash, member, item, dictionary.as_ref()),
            item.key(),
            |out| item.stored_pieces(|piece| out.extend_from_slice(piece)),
            flash.secret_of(&tenant.flash),
            &mut self.encoded,
        );

        let mut ring = flash.ring.lock();
        // Under that lock, so that a flush either is seen here or finds the record before the head. The
        // flush of a stray's new tenant would not be seen.
        let is_wanted = tenant.is_valid(item, self.now.second())
            && self.cache.directory.is_current(directory)
            && !member.is_leaving()
            && (!directory.is_in_handover() || directory.belongs(member, item.key()));
        if !is_wanted {
            return None;
        }
        let position = ring.append(&mut self.encoded).ok()?;
        drop(ring);

        let entry = Entry {
            fingerprint: fingerprint.bits,
            position,
            bytes: Entry::rounded(self.encoded.len() as u64),
            owner: member.slot,
            is_in_memory: false,
            was_read: false,
        };
        flash
            .totals
            .add(Total::BytesWritten, self.encoded.len() as u64);
        tenant
            .flash
            .written_bytes
            .fetch_add(self.encoded.len() as u64, Relaxed);
        self.books.keep_within_max(member, entry.bytes);
        let is_inserted = self
            .books
            .insert(&mut flash.lock_shard(fingerprint.shard), entry);
        if let Some(hold) = dictionary {
            tenant.flash.keep_dictionary(hold, position);
        }
        is_inserted.then_some(())
    }
}

impl Cache {
    /// Call under the key's lock, for an item that leaves memory and is not to be found again.
    #[inline]
    pub(in crate::cache) fn drop_record_of(&self, item: Item) {
        if let Some(flash) = &self.flash
            && was_perhaps_recalled(item)
        {
            let directory = &self.directory();
            let Some(member) = directory.owner(item.owner()) else {
                return;
            };
            let fingerprint = flash.fingerprint(&member.tenant.flash, item.key());
            FlashBooks { flash, directory }.replace(member, fingerprint, |entry| {
                (!entry.is_in_memory).then_some(entry)
            });
        }
    }
}

/// A recalled item has a new tick, and so keeps its CAS value as one that a client has chosen.
#[inline]
fn was_perhaps_recalled(item: Item) -> bool {
    item.chosen_cas().is_some()
}

fn dictionary_of(member: &Member, item: Item) -> Option<Hold> {
    let id = Some(envelope_of(item)?.dictionary).filter(|&id| id != NO_DICTIONARY)?;
    let hold = member.tenant.compression.dictionaries.hold(id);
    Some(hold.expect("the item is still one of its users"))
}

fn describe(flash: &Flash, member: &Member, item: Item, dictionary: Option<&Hold>) -> Description {
    let history = item.history(member.tenant.ticks());
    Description {
        cas: member.tenant.cas_of(item),
        last_access: history.last_access,
        client_flags: item.client_flags(),
        expires: flash.expiry_for_record(item.expires()),
        cost: item.cost(),
        is_stale: item.is_stale(),
        is_won: item.is_won(),
        was_fetched: history.was_read(),
        dictionary: item
            .is_compressed()
            .then(|| dictionary.map_or(0, Hold::digest)),
    }
}

/// One write serves all of an item's reads for a lap. This takes them to come at random.
fn expected_reads(chance: f32) -> f32 {
    -(-chance.min(MOST_CHANCE)).ln_1p()
}

/// Spread evenly over 32 halvings, and the same in every run.
fn random_worth(tick: u64) -> f32 {
    let halvings = (xxh3_64(&tick.to_le_bytes()) % 1024) as f32 / 32.0;
    (-halvings).exp2()
}
