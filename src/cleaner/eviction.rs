//! One eviction pass: sample many segments, rank the best few in full, evict from those, and compact them.
//!
//! The candidates are half the runners-up of the last pass and half the segments that have waited longest.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

use super::candidates::{Keep, Pass};
use super::ranking::{Candidate, Columns, Group};
use super::{Context, PREFETCH_DISTANCE};
use crate::cache::{Access, AccessKind, Counter, sample_hash};
use crate::storage::SegmentId;

const CANDIDATE_SEGMENTS: usize = 24;
/// Where ranks follow recency, the lowest items lie together, and fewer candidates find them.
const CANDIDATE_SEGMENTS_BY_RECENCY: usize = 14;
/// With these, a pass meets about one segment of any eighth of the lane.
const SCATTERED_SEGMENTS: usize = 8;
/// Freeing one segment out of three copies two bytes for each byte written.
const MOST_VICTIMS: usize = 3;
/// A pass may reach this much further up the order of eviction if it then has fewer segments to copy.
const REACH_TO_SAVE_COPIES: f64 = 1.25;
/// It evicts nothing that has more than this many segments' worth of candidates before it in the order.
const FURTHEST_REACH: f64 = 1.7;
/// With fewer live samples than this, every record of every candidate segment is ranked instead.
const LEAST_SAMPLES_PER_PASS: usize = 24;
/// After this many easy passes, segments are uniform enough to be judged by a third of their samples.
const EASY_PASSES: u8 = 4;

#[derive(Clone, Copy)]
pub enum Goal {
    /// When `desperate`, an item may be evicted even if that takes its tenant below its floor.
    /// With `dues`, the arbiter has seen items somewhere in the lane that it wants gone first.
    FreeSegment { desperate: bool, dues: bool },
    /// Take `bytes` from a tenant, whether or not that frees a segment.
    Shrink { bytes: u64, thorough: bool },
}

/// What a lane's last passes found.
#[derive(Clone, Default)]
struct Lane {
    runners_up: Vec<SegmentId>,
    /// Rises while one victim is enough, and falls quickly when it is not.
    ease: u8,
    by_recency: bool,
}

pub struct Evictor {
    lanes: Vec<Lane>,
    columns: Columns,
    samples: Vec<Access>,
}

impl Evictor {
    pub fn new(lanes: usize) -> Self {
        Self {
            lanes: vec![Lane::default(); lanes],
            columns: Columns::default(),
            samples: Vec::new(),
        }
    }

    /// Returns the bytes evicted.
    pub fn pass(
        &mut self,
        context: &Context,
        lane: usize,
        owners: u32,
        goal: Goal,
        keep: &Keep,
    ) -> u64 {
        context.totals.passes.fetch_add(1, Relaxed);
        let (store, segments) = (
            &context.cache.store,
            self.choose_segments(context, lane, owners, goal),
        );
        let mut pass = Pass::new(context, keep, segments);
        let (segment_bytes, count) = (store.geometry().segment_bytes, pass.segments.len());
        let (wanted, thorough, garbage): (usize, bool, Vec<usize>) = match goal {
            Goal::FreeSegment { desperate, .. } => (
                segment_bytes,
                desperate,
                pass.segments
                    .iter()
                    .map(|id| store.segment(id.index).garbage_bytes)
                    .collect(),
            ),
            Goal::Shrink { bytes, thorough } => {
                (segment_bytes.min(bytes as usize), thorough, vec![0; count])
            }
        };

        let mut candidates = if thorough {
            Vec::new()
        } else {
            pass.sample(self.lanes[lane].ease >= EASY_PASSES)
        };
        let victims: Vec<usize> = if candidates.len() < LEAST_SAMPLES_PER_PASS.min(count) {
            candidates.clear();
            (0..count).collect()
        } else {
            pass.rank(&mut self.columns, &mut candidates);
            let order = pass.order(&mut candidates);
            choose_victims(&candidates, &order, garbage.clone(), wanted)
        };
        let easy = &mut self.lanes[lane].ease;
        *easy = if victims.len() == 1 {
            (*easy + 1).min(4 * EASY_PASSES)
        } else {
            easy.saturating_sub(3)
        };
        candidates.retain(|candidate| !victims.contains(&candidate.segment.into()));
        let mut whole = pass.gather(&victims);
        pass.rank(&mut self.columns, &mut whole);
        candidates.append(&mut whole);
        let order = pass.order(&mut candidates);

        let out_of_turn = |pair: &&[Candidate]| {
            pair[0].group == pair[1].group && pair[0].last_access > pair[1].last_access
        };
        self.lanes[lane].by_recency =
            candidates.windows(2).filter(out_of_turn).count() * 32 <= candidates.len();

        let freed_already: usize = victims
            .iter()
            .take(MOST_VICTIMS)
            .map(|&victim| garbage[victim])
            .sum();
        let wanted = match (goal, &victims[..]) {
            (Goal::FreeSegment { .. }, &[only]) => {
                store.segment(pass.segments[only].index).live_bytes
            }
            _ => wanted.saturating_sub(freed_already).max(1),
        };
        let evicted_bytes = self.evict(&pass, &candidates, &order, &victims, wanted, goal);
        self.remember_runners_up(&pass, lane, &candidates, &order);
        compact(&pass, &candidates, &victims, goal);
        evicted_bytes
    }

    fn choose_segments(
        &mut self,
        context: &Context,
        lane: usize,
        owners: u32,
        goal: Goal,
    ) -> Vec<SegmentId> {
        let (store, mut segments) = (
            &context.cache.store,
            std::mem::take(&mut self.lanes[lane].runners_up),
        );
        segments.retain(|&id| {
            let segment = store.segment(id.index);
            segment.id == id && segment.sealed && segment.owners & owners != 0
        });
        let count = if self.lanes[lane].by_recency {
            CANDIDATE_SEGMENTS_BY_RECENCY
        } else {
            CANDIDATE_SEGMENTS
        };
        segments.truncate(count / 2);
        store.next_in_lane(lane, owners, count, &mut segments);
        let is_small = segments.len() < count;
        // Segments that were written together wait together, so those whose turn it is may all be of one burst.
        if matches!(goal, Goal::FreeSegment { dues: true, .. }) {
            store.scattered_in_lane(lane, owners, SCATTERED_SEGMENTS, &mut segments);
        }
        // Open segments cannot be compacted, but in a small partition they hold too much to be spared.
        if is_small || matches!(goal, Goal::Shrink { thorough: true, .. }) {
            let open: Vec<_> = store
                .open_in_lane(lane)
                .filter(|id| !segments.contains(id))
                .take(64)
                .collect();
            segments.extend(open);
        }
        segments
    }

    /// Evicts from the victims, in order, until `wanted` bytes of them have gone.
    fn evict(
        &mut self,
        pass: &Pass,
        candidates: &[Candidate],
        order: &[u32],
        victims: &[usize],
        wanted: usize,
        goal: Goal,
    ) -> u64 {
        let Context { cache, pin, .. } = pass.context;
        let doomed = || {
            order
                .iter()
                .map(|&index| &candidates[index as usize])
                .filter(|c| victims.contains(&c.segment.into()))
        };
        let (mut ahead, mut evicted) = (
            doomed().skip(PREFETCH_DISTANCE),
            Vec::with_capacity(candidates.len()),
        );
        let (mut gained, mut evicted_bytes) = (0, 0);
        // Samples can mislead, and the victims may have less to give than they seemed to. Then the pass settles for less.
        let mut reach = (cache.store.geometry().segment_bytes as f64 * FURTHEST_REACH) as i64;
        let within_reach = order
            .iter()
            .map(|&index| &candidates[index as usize])
            .take_while(|candidate| {
                reach -= i64::from(candidate.weight);
                reach > 0
            });
        let last_doom = within_reach.last().map_or(0.0, |candidate| candidate.doom);
        for candidate in doomed() {
            if gained >= wanted || candidate.doom > last_doom && gained > 0 {
                break;
            }
            ahead.next().inspect(|ahead| pin.prefetch_index(ahead.hash));
            let (group, charge) = (
                &pass.groups[usize::from(candidate.group)],
                cache.charge(candidate.item.log_bytes()),
            );
            let tenant = &group.member.tenant;
            let breaks_floor = || {
                let strict = matches!(
                    goal,
                    Goal::FreeSegment {
                        desperate: false,
                        ..
                    }
                ) && tenant.floor() > 0;
                strict && (tenant.floor()..tenant.floor() + charge).contains(&tenant.bytes())
            };
            if tenant.partition(group.class).bytes() > group.keep
                && !breaks_floor()
                && pin
                    .lock(candidate.hash)
                    .remove(candidate.hash, candidate.item)
            {
                tenant.debit(group.class, charge, 1);
                // Its chunks in other segments become garbage too.
                gained += candidate.item.log_bytes();
                evicted_bytes += charge;
                evicted.push(*candidate);
            }
        }
        if pass.groups.len() > 1 {
            evicted.sort_by_key(|candidate| candidate.group);
        }
        for evicted in evicted.chunk_by(|a, b| a.group == b.group) {
            self.report(
                pass.context,
                &pass.groups[usize::from(evicted[0].group)],
                evicted,
            );
        }
        if !self.samples.is_empty() {
            cache.tap.push(&mut self.samples);
        }
        evicted_bytes
    }

    fn report(&mut self, context: &Context, group: &Group, evicted: &[Candidate]) {
        let tenant = &group.member.tenant;
        let unread = evicted
            .iter()
            .filter(|c| c.last_access == c.item.written(group.tick))
            .count();
        tenant
            .counters
            .add(Counter::Evictions, evicted.len() as u64);
        tenant.counters.add(Counter::EvictedUnread, unread as u64);
        let charges = evicted
            .iter()
            .map(|candidate| context.cache.charge(candidate.item.log_bytes()));
        tenant.partition(group.class).pay(charges.sum());
        let threshold = tenant.tap_threshold();
        for candidate in evicted
            .iter()
            .filter(|candidate| sample_hash(candidate.hash) < threshold)
        {
            self.samples.push(Access {
                hash: sample_hash(candidate.hash),
                tick: group.tick,
                at: context.now,
                size: context.cache.charge(candidate.item.log_bytes()) as u32,
                cost: 0,
                expires: 0,
                slot: tenant.slot,
                class: group.class,
                reads: 0,
                kind: AccessKind::Eviction,
            });
        }
        self.columns.report_evictions(group, evicted);
    }

    /// Scores each segment by its garbage and by how much of it is early in the order.
    fn remember_runners_up(
        &mut self,
        pass: &Pass,
        lane: usize,
        candidates: &[Candidate],
        order: &[u32],
    ) {
        let store = &pass.context.cache.store;
        let mut scores: Vec<(f64, SegmentId)> = pass
            .segments
            .iter()
            .map(|&id| (store.segment(id.index).garbage_bytes as f64, id))
            .collect();
        let (horizon, mut passed) = (
            (store.geometry().segment_bytes * pass.segments.len() / 2) as f64,
            0.0,
        );
        for candidate in order.iter().map(|&index| &candidates[index as usize]) {
            if !candidate.item.record().is_dead() {
                passed += f64::from(candidate.weight);
                let earliness = (1.0 - passed / horizon).max(0.0);
                scores[usize::from(candidate.segment)].0 +=
                    f64::from(candidate.weight) * earliness * earliness;
            }
        }
        scores.sort_unstable_by(|a, b| b.0.total_cmp(&a.0));
        self.lanes[lane].runners_up = scores
            .into_iter()
            .filter(|&(score, _)| score > 0.0)
            .map(|(_, id)| id)
            .collect();
    }
}

/// Survivors are written in order of partition and rank, so that later passes find nearly uniform segments.
fn compact<'p>(pass: &Pass<'_, 'p>, candidates: &[Candidate<'p>], victims: &[usize], goal: Goal) {
    let Context { cache, pin, .. } = *pass.context;
    let least_garbage = cache.store.geometry().segment_bytes
        / if matches!(goal, Goal::Shrink { .. }) {
            2
        } else {
            5
        };
    let worthwhile = |&&victim: &&usize| {
        let segment = cache.store.segment(pass.segments[victim].index);
        segment.garbage_bytes >= least_garbage.max(1) || segment.live_bytes == 0
    };
    let emptied: Vec<usize> = victims.iter().filter(worthwhile).copied().collect();
    let survivors = || {
        candidates
            .iter()
            .filter(|c| emptied.contains(&c.segment.into()) && !c.item.record().is_dead())
    };
    let mut ahead = survivors().skip(PREFETCH_DISTANCE);
    let items = survivors().map(|candidate| {
        ahead.next().inspect(|ahead| pin.prefetch_index(ahead.hash));
        candidate.item
    });
    pass.context.compact(
        &emptied
            .iter()
            .map(|&victim| pass.segments[victim])
            .collect::<Vec<_>>(),
        items,
    );
}

/// The fewest segments that together give up `wanted` bytes, without reaching far up the order.
fn choose_victims(
    samples: &[Candidate],
    order: &[u32],
    mut gains: Vec<usize>,
    wanted: usize,
) -> Vec<usize> {
    let mut best: Vec<usize> = (0..gains.len()).collect();
    let (mut passed, mut reach) = (0.0, f64::INFINITY);
    best.sort_by_key(|&segment| Reverse(gains[segment]));
    for sample in order.iter().map(|&index| &samples[index as usize]) {
        passed += f64::from(sample.weight);
        if passed > reach {
            break;
        }
        let segment = usize::from(sample.segment);
        gains[segment] += sample.weight as usize;
        let mut place = best.iter().position(|&other| other == segment).unwrap_or(0);
        while place > 0 && gains[best[place - 1]] < gains[segment] {
            best.swap(place - 1, place);
            place -= 1;
        }
        if reach.is_infinite()
            && best
                .iter()
                .take(MOST_VICTIMS)
                .map(|&segment| gains[segment])
                .sum::<usize>()
                >= wanted
        {
            reach = passed * REACH_TO_SAVE_COPIES;
        }
    }
    let (mut victims, mut gained) = (Vec::new(), 0);
    for segment in best.into_iter().take(MOST_VICTIMS) {
        if gained * 16 < wanted * 15 && gains[segment] > 0 {
            victims.push(segment);
            gained += gains[segment];
        }
    }
    victims
}
