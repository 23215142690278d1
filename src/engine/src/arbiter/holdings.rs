//! What a tenant holds at this moment, and what it would lose by giving up each part of that.

use super::Objective;
use super::pooling::pool;
use crate::cache::DemandPoint;
use crate::locality::{Resident, Worth};

/// The cleaner picks from a sample of segments, so it cannot aim at less than about this share of
/// a partition.
const CLEANERS_AIM: f64 = 0.125;

/// Items of one class that its policy would evict one after the other, and that are worth the same.
#[derive(Clone, Copy, Debug)]
pub struct ValuedBytes {
    pub class: u8,
    pub bytes: u64,
    /// What a byte saves in a second: misses or their cost, times the tenant's weight.
    pub worth: f64,
}

/// A tenant's parts, the first to be given up first. Their worth never falls along the way.
#[derive(Default)]
pub struct Holdings {
    parts: Vec<ValuedBytes>,
    /// By class, for a byte that is written from now on.
    worth_of_growth: Vec<f64>,
}

/// One class's sample in its policy's order, the last to be evicted first.
pub struct Appraisal<'s> {
    pub class: u8,
    pub residents: &'s [Resident],
    pub worth: Worth,
}

/// A resident with the hits that a byte of it earns in a second.
struct Valued<'s> {
    class: u8,
    resident: &'s Resident,
    hits: f64,
}

impl Valued<'_> {
    fn saves(&self, objective: Objective) -> (f64, f64) {
        let for_each_hit = match objective {
            Objective::Misses => 1.0,
            Objective::Cost => self.resident.cost.into(),
        };
        (self.resident.weight, self.hits * for_each_hit)
    }
}

/// Gives the items at the end, which would be evicted next, their mean worth. Otherwise a few
/// worthless ones would make the partition look cheap, and the cleaner would take dear ones in
/// their place, for up to 7% more misses.
fn blur_the_next_to_go(valued: &mut [Valued]) {
    let blurred = (valued.len() as f64 * CLEANERS_AIM) as usize;
    let first_blurred = valued.len() - blurred;
    let last = &mut valued[first_blurred..];
    let mean = last.iter().map(|valued| valued.hits).sum::<f64>() / blurred as f64;
    for valued in last {
        valued.hits = mean;
    }
}

impl Holdings {
    pub fn new(appraisals: &[Appraisal], objective: Objective, weight: f64) -> Self {
        // Among a tenant's classes the least cost decides, whatever decides between tenants.
        let mut by_cost: Vec<(f64, Valued)> = Vec::new();
        for Appraisal {
            class,
            residents,
            worth,
        } in appraisals
        {
            let value = |resident| Valued {
                class: *class,
                resident,
                hits: worth.of(resident),
            };
            let mut valued: Vec<Valued> = residents.iter().map(value).collect();
            blur_the_next_to_go(&mut valued);
            let costs = pool(valued.iter().map(|valued| valued.saves(Objective::Cost)));
            by_cost.extend(costs.into_iter().zip(valued));
        }
        // Stable, so that each class keeps its policy's order.
        by_cost.sort_by(|a, b| b.0.total_cmp(&a.0));

        let worths = pool(by_cost.iter().map(|(_, valued)| valued.saves(objective)));
        let mut parts: Vec<ValuedBytes> = Vec::new();
        for ((_, valued), worth) in by_cost.iter().zip(worths).rev() {
            let part = ValuedBytes {
                class: valued.class,
                bytes: valued.resident.weight as u64,
                worth: worth * weight,
            };
            match parts.last_mut() {
                Some(last) if last.class == part.class && last.worth == part.worth => {
                    last.bytes += part.bytes
                }
                _ => parts.push(part),
            }
        }
        debug_assert!(parts.is_sorted_by(|earlier, later| earlier.worth <= later.worth));
        parts.shrink_to_fit();
        let of_growth = |appraisal: &Appraisal| {
            let (hits, cost) = appraisal.worth.of_new_items();
            let own = weight
                * if objective == Objective::Cost {
                    cost
                } else {
                    hits
                };
            // To shrink by its growth, a partition must give up its next items, which may be dearer.
            let next = parts.iter().find(|part| part.class == appraisal.class);
            next.map_or(own, |next| next.worth.max(own))
        };
        let worth_of_growth = appraisals.iter().map(of_growth).collect();
        Self {
            parts,
            worth_of_growth,
        }
    }

    /// A class that has not been studied gets the benefit of the doubt.
    pub fn worth_of_growth(&self, class: u8) -> f64 {
        self.worth_of_growth
            .get(usize::from(class))
            .copied()
            .unwrap_or(f64::INFINITY)
    }

    /// The parts that make up the first `bytes` to be given up.
    pub fn cheapest(&self, mut bytes: u64) -> impl Iterator<Item = ValuedBytes> {
        self.parts.iter().map_while(move |&part| {
            let wanted = bytes;
            bytes = bytes.saturating_sub(part.bytes);
            (wanted > 0).then_some(ValuedBytes {
                bytes: part.bytes.min(wanted),
                ..part
            })
        })
    }

    /// How much of the first `bytes` to be given up belongs to one class.
    pub fn cheapest_in_class(&self, bytes: u64, class: u8) -> u64 {
        self.cheapest(bytes)
            .filter(|part| part.class == class)
            .map(|part| part.bytes)
            .sum()
    }

    /// With the demands that are made of it.
    pub fn heap_bytes(&self) -> usize {
        self.parts.capacity() * (size_of::<ValuedBytes>() + 2 * size_of::<DemandPoint>())
    }
}
