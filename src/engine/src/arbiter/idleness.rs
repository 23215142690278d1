//! How much of each tenant's memory lies idle, for the arbiters that tax it.

use std::time::Duration;

use hashbrown::HashMap;
use tenure_store::Density;

use crate::cache::{Cache, Directory, LogSample};
use crate::time::Now;

/// Bounds the work of a round, however large the log is.
const SAMPLED_SEGMENTS: usize = 2048;

/// One tenant's part of a sample of the log.
struct Activity {
    /// An item that was last used at or before this tick is idle.
    last_idle_tick: u64,
    active_items: u64,
    all_items: u64,
}

/// By slot, the share of each tenant's bytes that were read or written within the idle time.
/// A tenant that is left out has nothing idle.
pub fn active_shares(
    cache: &Cache,
    directory: &Directory,
    idle_time: Duration,
    now: Now,
) -> HashMap<u16, f64> {
    let last_idle_second = now.second().saturating_sub(idle_time.as_secs() as u32);
    let mut activities = HashMap::new();
    for member in directory.members() {
        let last_idle_tick = member.tenant.timeline().tick_at(last_idle_second);
        if last_idle_tick > 0 {
            activities.insert(
                member.tenant.slot,
                Activity {
                    last_idle_tick,
                    active_items: 0,
                    all_items: 0,
                },
            );
        }
    }
    if last_idle_second > 0 {
        sample_the_log(cache, directory, &mut activities);
    }

    let mut shares = HashMap::new();
    for (slot, activity) in activities {
        let Some(member) = directory.owner(slot) else {
            continue;
        };
        // A tenant that is too small for the sample is judged by its last request.
        let is_asleep =
            member.tenant.ticks() <= activity.last_idle_tick && member.tenant.items() > 0;
        let share = match activity.all_items {
            0 if is_asleep => 0.0,
            0 => 1.0,
            all_items => activity.active_items as f64 / all_items as f64,
        };
        shares.insert(slot, share);
    }
    shares
}

/// Items are sampled by their size, so a share of the sampled items is a share of the bytes.
fn sample_the_log(cache: &Cache, directory: &Directory, activities: &mut HashMap<u16, Activity>) {
    let sample = LogSample::of_log(&cache.store, SAMPLED_SEGMENTS, 0, Density::Full);
    sample.for_each(&cache.store, |item, _| {
        if let Some(member) = directory.owner(item.owner())
            && let Some(activity) = activities.get_mut(&item.owner())
        {
            let last_access = item.history(member.tenant.ticks()).last_access;
            activity.active_items += u64::from(last_access > activity.last_idle_tick);
            activity.all_items += 1;
        }
    });
}
