//! What the arbiter knows of one tenant: its rates, its curves, and how its policy compares with them.

use std::sync::{Arc, Weak};

use super::planner::{Bid, Planner};
use super::shadow::ShadowQueue;
use super::{Objective, WORTHWHILE_SAVING};
use crate::cache::{Access, AccessKind, Cache, Counter, Member, Tenant, UNPLANNED};
use crate::locality::{Curve, Event, Point, Sampler, Touch};
use crate::policy::Program;
use crate::time::Now;

/// Reuse time counts reads. A write counts for a little too, so that time passes for a tenant that only writes; it
/// cannot count in full, or a tenant's curve would stretch whenever it missed more and so wrote more.
const TIME_PER_READ: u64 = 16;
/// A fast tenant's sample is thinned to this, unless that would leave too few keys.
const MOST_SAMPLES_PER_SECOND: f64 = 30_000.0;
const LEAST_KEYS: f64 = 512.0;
const NEW_FOR_ROUNDS: u32 = 3;
const NEW_FOR_READS: u64 = 1000;
const NEW_FOR_ROUNDS_AT_MOST: u32 = 60;

/// A tenant's curves, as of the last round.
#[derive(Clone, Debug, Default)]
pub struct Insight {
    /// Under one LRU.
    pub curve: Curve,
    /// By class, if there are several.
    pub classes: Vec<Curve>,
    pub reads_per_second: f64,
    /// In the curves' units of time.
    pub time_per_second: f64,
    pub sample_rate: f64,
    /// Of the last few rounds.
    pub miss_ratio: f64,
}

pub struct Watch {
    tenant: Weak<Tenant>,
    sampler: Sampler,
    pub shadow: ShadowQueue,
    pub insight: Arc<Insight>,
    pub active_share: f64,
    hull: Curve,
    /// The tenant's figures at the last round.
    last: Totals,
    rounds_with_data: u32,
    reads_with_data: u64,
    /// Curves from before a restart stand until the window has this many reads.
    resumed_until: f64,
    /// How much of the gap between LRU's curve and its hull the policy closes, from 0 to 1.
    mastery: f64,
    disappointments: i32,
    program: Weak<Program>,
    /// How much more memory than the curve says the tenant has turned out to need.
    stretch: f64,
    rounds_short: u32,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    time: u64,
    reads: u64,
    misses: u64,
    bytes: u64,
}

fn time_of(tick: u64, reads: u64) -> u64 {
    reads * TIME_PER_READ + tick.saturating_sub(reads)
}

impl Totals {
    fn of(tenant: &Tenant) -> Self {
        let (counts, reads) = (tenant.counters.total(), tenant.reads());
        let misses = counts[Counter::GetMisses] + counts[Counter::TouchMisses];
        Self { time: time_of(tenant.ticks(), reads), reads, misses, bytes: tenant.item_bytes() }
    }
}

/// All samplers together take about a 256th of the memory. Each fills a table whose size is a power of two.
fn sampled_keys(cache: &Cache, tenants: usize) -> usize {
    let keys = (cache.memory() * cache.settings.size_scale / 256) as usize / tenants.max(1) / Sampler::BYTES_PER_KEY;
    ((keys * 8 / 7).max(128).next_power_of_two() / 8 * 7).min(Sampler::SERVER_KEYS)
}

impl Watch {
    pub fn new(cache: &Cache, member: &Member, tenants: usize) -> Self {
        Self {
            tenant: Arc::downgrade(&member.tenant),
            sampler: Sampler::new(sampled_keys(cache, tenants), 1.0),
            shadow: ShadowQueue::default(),
            insight: Arc::default(),
            active_share: 1.0,
            hull: Curve::default(),
            last: Totals::default(),
            rounds_with_data: 0,
            reads_with_data: 0,
            resumed_until: 0.0,
            mastery: 0.0,
            disappointments: 0,
            program: Weak::new(),
            stretch: 1.0,
            rounds_short: 0,
        }
    }

    pub fn is_of(&self, tenant: &Arc<Tenant>) -> bool {
        self.tenant.as_ptr() == Arc::as_ptr(tenant)
    }

    pub fn is_new(&self) -> bool {
        let unseen = self.reads_with_data < NEW_FOR_READS && self.rounds_with_data <= NEW_FOR_ROUNDS_AT_MOST;
        self.rounds_with_data <= NEW_FOR_ROUNDS || unseen
    }

    pub fn resume(&mut self, insight: Insight) {
        self.last = self.tenant.upgrade().map_or_else(Totals::default, |tenant| Totals::of(&tenant));
        self.sampler.start_at(self.last.time, self.last.reads);
        self.resumed_until = insight.curve.knee().items.max(NEW_FOR_READS as f64);
        (self.rounds_with_data, self.reads_with_data) = (NEW_FOR_ROUNDS + 1, NEW_FOR_READS);
        self.hull = insight.curve.hull();
        self.insight = Arc::new(insight);
    }

    pub fn record(&mut self, accesses: &[Access], shadow_bytes: Option<u64>, now: Now) -> u64 {
        for &Access { hash, tick, reads, size, cost, expires, class, kind, .. } in accesses {
            if hash > self.sampler.threshold() {
                continue;
            }
            match (kind, shadow_bytes) {
                (AccessKind::Eviction, Some(bytes)) => {
                    self.shadow.evicted(hash, size, 1.0 / self.sampler.rate(), bytes)
                }
                (AccessKind::Miss, Some(_)) => self.shadow.missed(hash, 1.0 / self.sampler.rate()),
                _ => {}
            }
            let touch = match kind {
                AccessKind::Hit => Touch::Read,
                AccessKind::Miss => Touch::Miss,
                AccessKind::Write => Touch::Write,
                AccessKind::Delete => Touch::Delete,
                AccessKind::Eviction => continue,
            };
            let time = time_of(tick, reads);
            self.sampler.advance(time, reads, now.second());
            self.sampler.record(Event { hash, time, touch, size, cost, expires, class });
        }
        self.sampler.threshold()
    }

    pub fn update(&mut self, cache: &Cache, member: &Member, tenants: usize, seconds: f64, now: Now) {
        let (tenant, totals) = (&member.tenant, Totals::of(&member.tenant));
        let last = std::mem::replace(&mut self.last, totals);
        let reads = totals.reads - last.reads;
        (self.rounds_with_data, self.reads_with_data) = if totals.bytes == 0 {
            (0, 0)
        } else {
            (self.rounds_with_data.saturating_add(1), self.reads_with_data + reads)
        };
        self.sampler.advance(totals.time, totals.reads, now.second());

        let insight = Arc::make_mut(&mut self.insight);
        // Rates follow a rise quickly and a fall slowly, since memory is quick to lose and slow to refill.
        let follow = |rate: &mut f64, count: u64| {
            let current = count as f64 / seconds.max(0.01);
            *rate += (current - *rate) * if current > *rate * 1.5 { 0.6 } else { 0.25 };
        };
        follow(&mut insight.reads_per_second, reads);
        follow(&mut insight.time_per_second, totals.time.saturating_sub(last.time));
        let miss_ratio = (totals.misses - last.misses) as f64 / reads.max(1) as f64;
        if reads > 0 {
            insight.miss_ratio += (miss_ratio.min(1.0) - insight.miss_ratio) * if last.reads == 0 { 1.0 } else { 0.4 };
        }
        if totals.time > last.time && self.sampler.window_reads() >= self.resumed_until {
            self.resumed_until = 0.0;
            insight.curve = self.sampler.curve();
            insight.classes = if tenant.classes().count() > 1 { self.sampler.class_curves() } else { Vec::new() };
            insight.sample_rate = self.sampler.rate();
            self.hull = insight.curve.hull();
        }
        let affordable = MOST_SAMPLES_PER_SECOND / tenant.ticks_per_second().max(1.0);
        let enough = LEAST_KEYS * self.sampler.rate() / self.sampler.keys().max(1) as f64;
        self.sampler.age(reads, if cache.settings.real_time { affordable.max(enough).min(1.0) } else { 1.0 });
        // The curve reaches twice as far as the tenant could, to show what more memory would buy.
        let reach = (cache.memory() * 8 / tenants as u64).max(2 * tenant.target()).min(cache.memory());
        self.sampler.set_bounds(sampled_keys(cache, tenants), 2.0 * reach.min(member.spec.max.unwrap_or(reach)) as f64);

        let steady = totals.bytes.abs_diff(last.bytes) < totals.bytes / 16 && reads >= 200;
        self.compare_with_curve(member, steady.then_some(miss_ratio));
        let curves = [&self.insight.curve, &self.hull].into_iter().chain(&self.insight.classes);
        let curve_bytes: usize = curves.map(|curve| size_of_val(curve.points())).sum();
        tenant.set_sampling_bytes(
            (self.sampler.bytes() + self.shadow.bytes() + curve_bytes) as u64 + tenant.parked.bytes(),
        );
    }

    /// Learns from the misses that the tenant really had at its present size.
    fn compare_with_curve(&mut self, member: &Member, miss_ratio: Option<f64>) {
        let (tenant, program) = (&member.tenant, &member.spec.policy);
        let is_lru = program.name == "lru";
        if self.program.as_ptr() != Arc::as_ptr(program) {
            // Any other policy gets the benefit of the doubt: it cannot show what it does without some memory.
            (self.program, self.mastery, self.disappointments) = (Arc::downgrade(program), f64::from(!is_lru), 0);
        }
        let (bytes, margin) = (tenant.item_bytes() as f64, self.margin());
        let (lru, hull) =
            (self.insight.curve.at_bytes(bytes / margin).misses, self.hull.at_bytes(bytes / margin).misses);
        match miss_ratio {
            Some(observed) if lru - hull > 0.05 && !is_lru => {
                let before = self.mastery;
                self.mastery += (((lru - observed) / (lru - hull)).clamp(0.0, 1.0) - self.mastery) * 0.15;
                self.disappointments += i32::from(before >= 0.3 && self.mastery < 0.3);
            }
            // Where it cannot be seen, hope returns, more slowly each time that it was let down.
            _ if !is_lru => self.mastery = (self.mastery + 0.05 * 0.25f64.powi(self.disappointments)).min(1.0),
            _ => {}
        }
        let at_target = tenant.bytes() as f64 > tenant.target() as f64 * 0.95;
        let promised =
            self.insight.curve.at_bytes(tenant.target().saturating_sub(tenant.overhead_bytes()) as f64 / margin);
        let short = at_target && miss_ratio.is_some_and(|observed| observed > promised.misses + 0.1);
        self.rounds_short = if short { self.rounds_short + 1 } else { 0 };
        self.stretch = (self.stretch * if self.rounds_short >= 2 { 1.03 } else { 0.9999 }).clamp(1.0, 1.25);
    }

    /// A cliff missed by a hair is missed entirely, so sizes allow for the sample's error. What a tenant does not use
    /// of its target goes to the others.
    fn margin(&self) -> f64 {
        let error = ((1.0 - self.sampler.rate()) / self.sampler.keys().max(100) as f64).sqrt();
        (1.02 + 1.5 * error) * self.stretch
    }

    /// What the tenant's policy is expected to do with this many bytes of items.
    fn expect(&self, bytes: f64) -> Point {
        let (lru, hull) =
            (self.insight.curve.at_bytes(bytes / self.margin()), self.hull.at_bytes(bytes / self.margin()));
        let blend = |lru: f64, hull: f64| lru + (hull - lru).min(0.0) * self.mastery;
        Point { misses: blend(lru.misses, hull.misses), cost: blend(lru.cost, hull.cost), ..lru }
    }

    pub fn bid(&self, member: &Member, least: u64, most: u64, capacity: u64, objective: Objective) -> Bid<'_> {
        let (overhead, scale) = (member.tenant.overhead_bytes(), self.insight.reads_per_second * member.spec.weight);
        let measure = move |point: Point| scale * if objective == Objective::Cost { point.cost } else { point.misses };
        let useful = (self.insight.curve.knee().bytes * self.margin()) as u64 + overhead;
        let classes: Vec<u8> = (0..self.insight.classes.len() as u8).collect();
        if classes.len() <= 1 {
            let loss = move |bytes: u64| measure(self.expect(bytes.saturating_sub(overhead) as f64));
            return Bid { least, most, useful, loss: Box::new(loss) };
        }
        // With classes, the tenant's loss at any size is that of the split with the least penalty.
        let planner = Planner::new(&self.class_bids(&classes, 0), capacity.min(useful));
        let loss = move |bytes: u64| {
            let split = planner.split(bytes.saturating_sub(overhead));
            self.insight
                .classes
                .iter()
                .zip(split)
                .map(|(curve, bytes)| measure(curve.at_bytes(bytes as f64 / self.margin())))
                .sum()
        };
        Bid { least, most, useful, loss: Box::new(loss) }
    }

    fn class_bids(&self, classes: &[u8], least: u64) -> Vec<Bid<'_>> {
        let bid = |&class: &u8| {
            let (curve, margin) = (self.insight.classes.get(usize::from(class)), self.margin());
            let useful = curve.map_or(0, |curve| (curve.knee().bytes * margin) as u64);
            let loss = move |bytes: u64| curve.map_or(0.0, |curve| curve.at_bytes(bytes as f64 / margin).cost);
            Bid { least, most: u64::MAX, useful, loss: Box::new(loss) }
        };
        classes.iter().map(bid).collect()
    }

    /// pRedis's split of a tenant's bytes among its classes, for the least total penalty.
    pub fn divide(&self, tenant: &Tenant, classes: &[u8], bytes: u64) -> Vec<u64> {
        let bids = self.class_bids(classes, bytes / classes.len() as u64 / 128);
        let planned = Planner::new(&bids, bytes).split(bytes);
        let current: Vec<u64> = classes.iter().map(|&class| tenant.partition(class).target()).collect();
        if current.contains(&UNPLANNED) {
            return planned;
        }
        let scale = bytes as f64 / current.iter().sum::<u64>().max(1) as f64;
        let current: Vec<u64> = current.into_iter().map(|share| (share as f64 * scale) as u64).collect();
        let loss = |split: &[u64]| bids.iter().zip(split).map(|(bid, &bytes)| (bid.loss)(bytes)).sum::<f64>();
        if loss(&planned) < loss(&current) * (1.0 - WORTHWHILE_SAVING) { planned } else { current }
    }
}
