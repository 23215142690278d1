//! Puts the bytes of all tenants in one order, by their worth, and makes each partition's demand of
//! it.
//!
//! At level 0.9 the dearest nine tenths of the cache are kept, whoever has them. What a partition
//! writes before the next study has its place in that order too, by what its new items are usually
//! worth. So a job's burst takes room from what is cheaper, and a scan's takes none. If all growth
//! were kept, a site beside a fast scan would have two thirds more misses.

use crate::arbiter::claimant::{Claimant, count_holders};
use crate::arbiter::holdings::ValuedBytes;
use crate::cache::{Demand, DemandPoint};

/// Even the dearest growth must go in the end, should the whole cache be written between two studies.
const LOWEST_GROWTH_LEVEL: f64 = 1e-6;

/// A crowd is more tenants than this, who write this fraction of the memory between two studies.
const MOST_TENANTS_WITHOUT_CROWD: usize = 64;
const CROWDS_WRITES_DIVISOR: u64 = 8;
/// In a crowd, each tenant heads for what it would keep at this level,
const CROWDS_LEVEL: f64 = 31.0 / 32.0;
/// but for at least this share of what it holds. All the few items in its sample may be cheap by chance.
const LEAST_KEPT_IN_CROWD: f64 = 0.5;

/// Some bytes of one claimant, and the levels between which they go.
struct Placed {
    claimant: usize,
    part: ValuedBytes,
    level: f64,
    gone_at_level: f64,
}

/// By claimant, and then by class.
pub fn of(claimants: &[Claimant], memory: u64) -> Vec<Vec<Demand>> {
    let mut demands = by_worth(claimants);
    // A crowd's worths come from a few items each, and are out of date long before the next study. To
    // follow them all the way would empty tenants at random, and take the cleaner twice the time.
    let written_bytes: u64 = claimants
        .iter()
        .map(|claimant| claimant.model.written_bytes)
        .sum();
    if count_holders(claimants) > MOST_TENANTS_WITHOUT_CROWD
        && written_bytes > memory / CROWDS_WRITES_DIVISOR
    {
        for (claimant, by_class) in claimants.iter().zip(&mut demands) {
            for (class, demand) in (0..).zip(by_class) {
                let partition = claimant.member.tenant.partition(class);
                let wanted_bytes = demand.bytes_at(CROWDS_LEVEL, partition.taken_in_bytes());
                let least_bytes = partition.bytes() as f64 * LEAST_KEPT_IN_CROWD;
                *demand = Demand::in_proportion_to(wanted_bytes.max(least_bytes) as u64);
            }
        }
    }
    demands
}

fn by_worth(claimants: &[Claimant]) -> Vec<Vec<Demand>> {
    let order = cheapest_first(claimants);

    // Each demand is drawn from the top down. At level 1 a partition keeps all that it holds.
    let mut points: Vec<Vec<Vec<DemandPoint>>> = claimants.iter().map(tops).collect();
    for &Placed {
        claimant,
        part,
        level,
        gone_at_level,
    } in &order
    {
        let own = &mut points[claimant][usize::from(part.class)];
        let last = own[own.len() - 1];
        // Parts that are worth the same share their levels, and make one line.
        if last.level >= level {
            own.push(DemandPoint { level, ..last });
        } else {
            own.pop();
        }
        own.push(DemandPoint {
            level: gone_at_level,
            bytes: (last.bytes - part.bytes as f64).max(0.0),
        });
    }

    let level_of = |worth: f64| {
        let first_dearer = order.partition_point(|placed| placed.part.worth <= worth);
        order
            .get(first_dearer)
            .map_or(LOWEST_GROWTH_LEVEL, |placed| {
                placed.level.max(LOWEST_GROWTH_LEVEL)
            })
    };
    let mut demands = Vec::new();
    for (Claimant { member, model, .. }, by_class) in claimants.iter().zip(points) {
        let finish = |(class, mut points): (u8, Vec<DemandPoint>)| {
            points.push(DemandPoint {
                level: 0.0,
                ..points[points.len() - 1]
            });
            points.reverse();
            let growth_level = level_of(model.holdings.worth_of_growth(class));
            Demand::new(
                points,
                growth_level,
                member.tenant.partition(class).taken_in_bytes(),
            )
        };
        demands.push((0..).zip(by_class).map(finish).collect());
    }
    demands
}

fn cheapest_first(claimants: &[Claimant]) -> Vec<Placed> {
    let mut order = Vec::new();
    for (number, claimant) in claimants.iter().enumerate() {
        let unplaced = |part| Placed {
            claimant: number,
            part,
            level: 0.0,
            gone_at_level: 0.0,
        };
        order.extend(parts_of(claimant).into_iter().map(unplaced));
    }
    // Stable, so that each tenant's parts keep its policy's order.
    order.sort_by(|a, b| a.part.worth.total_cmp(&b.part.worth));

    let mut bytes_left: u64 = order.iter().map(|placed| placed.part.bytes).sum();
    let all_bytes = bytes_left.max(1) as f64;
    // What is worth the same goes at the same pace, whoever has it.
    for equals in order.chunk_by_mut(|a, b| a.part.worth == b.part.worth) {
        let level = bytes_left as f64 / all_bytes;
        bytes_left -= equals.iter().map(|placed| placed.part.bytes).sum::<u64>();
        for placed in equals {
            placed.level = level;
            placed.gone_at_level = bytes_left as f64 / all_bytes;
        }
    }
    order
}

/// All that a tenant holds, the first to go first.
fn parts_of(claimant: &Claimant) -> Vec<ValuedBytes> {
    let tenant = &claimant.member.tenant;
    let holdings = &claimant.model.holdings;
    let held_bytes = tenant.item_bytes();

    let mut parts: Vec<_> = holdings.cheapest(held_bytes).collect();

    // No study may have seen the rest. Unless it has a place too, no level could reach it.
    let unseen_bytes = held_bytes - parts.iter().map(|part| part.bytes).sum::<u64>();
    let dearest = parts.last().map_or(0.0, |part| part.worth);
    for class in tenant.classes() {
        let share = tenant.partition(class).bytes() as f64 / held_bytes.max(1) as f64;
        let bytes = (unseen_bytes as f64 * share) as u64;
        let worth = holdings.worth_of_growth(class).max(dearest);
        parts.push(ValuedBytes {
            class,
            bytes,
            worth,
        });
    }
    parts
}

/// For each class, the top of its demand, which is flat from level 1 up.
fn tops(claimant: &Claimant) -> Vec<Vec<DemandPoint>> {
    let tenant = &claimant.member.tenant;
    let top = |class: u8| {
        let bytes = tenant.partition(class).bytes() as f64;
        vec![
            DemandPoint { level: 2.0, bytes },
            DemandPoint { level: 1.0, bytes },
        ]
    };
    (0..=tenant.classes().max().unwrap_or(0)).map(top).collect()
}
