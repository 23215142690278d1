//! Tells when nothing has happened for a while, so that the keeper can leave out rounds.
//!
//! A round visits every tenant. In a lull it would find them all as they were, but for rates that fade and budgets
//! that refill, and those go by the time that has passed.

use std::time::Duration;

use crate::cache::{Cache, Directory};
use crate::time::Now;

/// A lull begins after this long, by when the keeper has finished with what came before.
const SETTLING_TIME: Duration = Duration::from_secs(3);
/// In a lull, rounds visit about this many tenants a second. So with no more than these, none is left out.
const TENANTS_PER_SECOND: usize = 100;

/// Any request, removal or change of the settings changes one of these.
#[derive(Default, PartialEq)]
struct Signs {
    ticks: u64,
    items: u64,
    directory_version: u64,
    memory: u64,
}

#[derive(Default)]
pub struct Lull {
    signs: Signs,
    changed_at: Now,
}

impl Lull {
    /// Call once a second. Says whether there is a lull.
    pub fn observe(&mut self, cache: &Cache, directory: &Directory, now: Now) -> bool {
        let mut signs = Signs {
            directory_version: directory.version(),
            memory: cache.memory(),
            ..Signs::default()
        };
        for member in directory.members() {
            signs.ticks += member.tenant.ticks();
            signs.items += member.tenant.items();
        }
        if signs != self.signs {
            self.signs = signs;
            self.changed_at = now;
        }
        now.since(self.changed_at) >= SETTLING_TIME
    }

    pub fn seconds_between_rounds(directory: &Directory) -> u32 {
        directory.count().div_ceil(TENANTS_PER_SECOND) as u32
    }
}
