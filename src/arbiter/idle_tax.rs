//! Memshare's idle tax: memory that a tenant holds and does not touch lowers its claim.

use hashbrown::HashMap;

use super::Settings;
use super::claimant::{Award, Claimant, even_split};
use super::report::Basis;
use crate::cache::{Cache, Directory};
use crate::storage::Reader;
use crate::time::Now;

const SAMPLED_SEGMENTS: usize = 2048;

/// `bytes / τ`, where `τ = (1 − active × rate) / (1 − rate)`. A tenant with nothing idle is never taxed.
pub fn after_tax(bytes: u64, active: f64, rate: f64) -> u64 {
    if active >= 1.0 {
        bytes
    } else {
        (bytes as f64 * (1.0 - rate) / (1.0 - active * rate)) as u64
    }
}

/// What the tax frees goes to the others in proportion to their targets, since the cleaner goes by need.
pub fn awards(claimants: &[Claimant], capacity: u64, rate: f64) -> Vec<Award> {
    let award = |(untaxed, claimant): (u64, &Claimant)| {
        let target = after_tax(untaxed, claimant.watch.active_share, rate);
        Award::plain(
            target,
            if target < untaxed {
                Basis::Tax
            } else {
                Basis::EvenShare
            },
        )
    };
    even_split(claimants, capacity)
        .into_iter()
        .zip(claimants)
        .map(award)
        .collect()
}

/// By slot, the share of each tenant's bytes that were read or written within the idle time, from a sample of the log.
/// A tenant that is left out has nothing idle.
pub fn active_shares(
    cache: &Cache,
    directory: &Directory,
    settings: &Settings,
    now: Now,
) -> HashMap<u16, f64> {
    if settings.tax_rate() == 0.0 {
        return HashMap::new();
    }
    let since = now
        .second()
        .saturating_sub(settings.idle_time.as_secs() as u32);
    // By slot: the last tick that is idle, and the samples that were active and in all.
    let mut counts: HashMap<u16, (u64, f64, f64)> = (directory.members())
        .map(|member| {
            (
                member.tenant.slot,
                (member.tenant.timeline().tick_at(since), 0.0, 0.0),
            )
        })
        .filter(|(_, (idle_until, ..))| *idle_until > 0)
        .collect();
    let (mut reader, touched) = (
        Reader::new(cache.store.clone()),
        cache.store.touched_segments(),
    );
    for index in (0..touched)
        .step_by(touched / SAMPLED_SEGMENTS + 1)
        .take_while(|_| since > 0)
    {
        let pin = reader.pin();
        for item in pin
            .sample(cache.store.segment(index).id, false)
            .filter_map(|record| pin.item_of(record))
        {
            if let Some((member, (idle_until, active, all))) = directory
                .owner(item.owner())
                .zip(counts.get_mut(&item.owner()))
            {
                *active += f64::from(item.history(member.tenant.ticks()).last_access > *idle_until);
                *all += 1.0;
            }
        }
    }
    let share = |(slot, (idle_until, active, all)): (u16, (u64, f64, f64))| {
        let tenant = &directory.owner(slot)?.tenant;
        let asleep = tenant.ticks() <= idle_until && tenant.items() > 0;
        Some((
            slot,
            if all > 0.0 {
                active / all
            } else {
                f64::from(!asleep)
            },
        ))
    };
    counts.into_iter().filter_map(share).collect()
}

#[cfg(test)]
mod tests {
    use super::after_tax;

    #[test]
    fn the_tax_runs_from_nothing_to_everything() {
        assert_eq!(after_tax(1000, 0.0, 0.0), 1000);
        assert_eq!(after_tax(1000, 0.0, 0.5), 500);
        assert_eq!(after_tax(1000, 0.5, 0.5), 666);
        assert_eq!(after_tax(1000, 0.9, 1.0), 0);
        assert_eq!(after_tax(1000, 1.0, 1.0), 1000);
    }
}
