//! Sends items that have gone unused for long to flash, even while no room is needed. This is off unless
//! `FlashRules::idle_seconds` is set.

use super::candidate::Candidate;
use super::columns::Columns;
use super::context::Context;
use crate::cache::{Cause, LEAST_CHANCE, Urgency};

/// It goes round the log at most once a second, and looks at no more than this.
const MOST_BYTES_PER_SECOND: usize = 64 << 20;

#[derive(Default)]
pub struct Ager {
    columns: Columns,
    /// How many segments it has yet to visit in the Unix second `second`.
    due: usize,
    second: u32,
    /// The index of the last one.
    cursor: usize,
}

impl Ager {
    /// Visits one segment, and says whether any was due. `patrols` is for one cleaner only.
    pub fn step(&mut self, context: &Context, patrols: bool) -> bool {
        let flash = context.cache.flash.as_ref().filter(|_| patrols);
        let Some(idle_seconds) = flash.and_then(|flash| flash.rules().idle_seconds) else {
            return false;
        };
        let segments = context.cache.store.touched_segments();
        if self.second != context.now.second() {
            self.second = context.now.second();
            self.due = segments.min(MOST_BYTES_PER_SECOND / context.segment_bytes());
        }
        if self.due == 0 {
            return false;
        }
        self.due -= 1;
        self.cursor = (self.cursor + 1) % segments;
        self.demote_idle_items(context, idle_seconds);
        true
    }

    fn demote_idle_items(&mut self, context: &Context, idle_seconds: u32) {
        let Context {
            cache, pin, now, ..
        } = *context;
        let Some(mut demoter) = context.demoter() else {
            return;
        };
        let id = cache.store.segment(self.cursor).id;
        let items = context.valid_items_by_partition(id);
        let mut emptied_segments = Vec::new();
        for of_group in items.chunk_by(|a, b| (a.owner(), a.class()) == (b.owner(), b.class())) {
            let Some(member) = context.directory.owner(of_group[0].owner()) else {
                continue;
            };
            let group = context.view(member, of_group[0].class());
            let mut idle: Vec<_> = of_group
                .iter()
                .map(|&item| Candidate::new(item, pin.key_of(item).hash(), group.tick, 0))
                .filter(|candidate| {
                    member.tenant.seconds_since(candidate.last_access, now) > idle_seconds
                })
                .collect();
            if idle.is_empty() {
                continue;
            }
            self.columns.rank(&group, &mut idle);
            for Candidate {
                item,
                hash,
                flash_chance,
                ..
            } in idle.into_iter().filter(|candidate| !candidate.is_protected)
            {
                context.yield_point.offer();
                let mut locked = pin.lock(hash);
                // The operator wants it out of memory, however unlikely it is to be read.
                let chance = if flash_chance > 0.0 {
                    flash_chance.max(LEAST_CHANCE)
                } else {
                    flash_chance
                };
                if !item.record().is_dead() && demoter.demote(member, item, chance) {
                    cache.remove(&mut locked, &member.tenant, hash, item, Cause::Demoted);
                    emptied_segments.extend(item.segments());
                }
            }
        }
        context.compact_those_worth_it(emptied_segments, Urgency::None);
    }
}
