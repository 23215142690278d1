//! Decides how much memory each partition should have. The cleaner then makes it so.
//!
//! The default arbiter, `aet-dp`, repeats a *study* each time that a little has been written:
//!
//! 1. Each tenant's sampled stays are brought up to date (`watch`), and a survey shows what it
//!    holds, in its policy's order.
//! 2. That gives each partition's curve, and the dynamic programme says how far up its curve each
//!    can go (`horizons`).
//! 3. Within that horizon, each surveyed item is worth the hits that it can expect (`holdings`).
//! 4. The items that are worth least are due to be evicted, and the targets follow (`dues`).
//!
//! The other arbiters set targets by rules of their own, and study only for reports and classes.

mod bursts;
mod claimant;
mod dues;
mod holdings;
mod horizons;
mod idle_tax;
mod insight;
mod planner;
mod pooling;
mod programme;
mod report;
mod schedule;
mod settings;
mod shadow;
mod study;
mod traffic;
mod watch;

use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::SmallRng;

pub use insight::{Insight, SavedCurve};
pub use planner::{Bid, plan};
pub use report::{Outlook, TenantOutlook, target_reason};
pub use settings::{Kind, Objective, Settings};
pub use watch::TRACKED_STAYS;

use crate::cache::{Access, Cache, Directory, Member};
use crate::cleaner::{Survey, Surveyor};
use crate::time::Now;
use claimant::{Award, Claimant, even_split};
use report::Basis;
use schedule::{Schedule, Work};
use watch::{Crowd, Watch};

/// A survey that is only for a lone partition's estimates looks at this many segments.
const SEGMENTS_SURVEYED_ALONE: usize = 128;
/// Among rivals it looks at this many for each partition, within the range.
const SEGMENTS_SURVEYED_PER_PARTITION: usize = 16;
const SEGMENTS_SURVEYED: std::ops::RangeInclusive<usize> = 1024..=16_384;

pub struct Arbiter {
    cache: Arc<Cache>,
    pub settings: Settings,
    /// By slot.
    watches: Vec<Option<Watch>>,
    surveyor: Surveyor,
    schedule: Schedule,
    /// All tenants' requests, and the partitions that held items, as of the last round.
    requests: u64,
    partitions: usize,
    rng: SmallRng,
    last_round: Now,
    /// What the present targets assumed. When any of it changes, they are set anew.
    premises: Option<Premises>,
    pub rounds: u64,
    pub moved_bytes: u64,
}

#[derive(PartialEq)]
struct Premises {
    memory: u64,
    /// Each tenant's slot and floor, and its max if it holds data.
    tenants: Vec<(u16, u64, Option<u64>)>,
}

impl Arbiter {
    pub fn new(cache: Arc<Cache>, settings: Settings, now: Now) -> Self {
        Self {
            settings,
            watches: Vec::new(),
            surveyor: Surveyor::new(&cache),
            schedule: Schedule::default(),
            requests: 0,
            partitions: 0,
            rng: SmallRng::seed_from_u64(cache.settings.seed),
            last_round: now,
            premises: None,
            rounds: 0,
            moved_bytes: 0,
            cache,
        }
    }

    pub fn set_settings(&mut self, settings: Settings) {
        if settings != self.settings {
            self.settings = settings;
            self.premises = None;
        }
    }

    fn watch(&mut self, member: &Member, tenants: usize) -> &mut Watch {
        let slot = usize::from(member.tenant.slot);
        if self.watches.len() <= slot {
            self.watches.resize_with(slot + 1, || None);
        }
        self.watches[slot].take_if(|watch| !watch.is_of(&member.tenant));
        self.watches[slot]
            .get_or_insert_with(|| Watch::new(&self.cache, member, tenants, self.last_round))
    }

    /// Leaves exactly one watch for each member, in the directory's order.
    fn match_watches_to(&mut self, directory: &Directory) {
        for (slot, watch) in (0..).zip(&mut self.watches) {
            watch.take_if(|_| {
                directory
                    .owner(slot)
                    .is_none_or(|member| !directory.has(&member.tenant))
            });
        }
        for member in directory.members() {
            self.watch(member, directory.count());
        }
    }

    /// Takes one tenant's samples, and returns the threshold below which it wants more.
    pub fn record(&mut self, member: &Member, tenants: usize, accesses: &[Access]) -> u64 {
        if !self.settings.measures_curves {
            return 0;
        }
        let shadowing = self.settings.kind == Kind::ShadowQueue;
        let shadow_bytes =
            shadowing.then(|| shadow::queue_bytes(&self.settings, self.cache.memory()));
        let watch = self.watch(member, tenants);
        watch.record(accesses, shadow_bytes);
        watch.tracker.threshold()
    }

    /// Gives a tenant the curve of an earlier run, which fades as new evidence comes.
    pub fn resume(&mut self, member: &Member, tenants: usize, saved: &SavedCurve) {
        if let Some((curve, reads_per_second)) = saved.per_second() {
            let watch = self.watch(member, tenants);
            watch.tracker.resume(&curve, reads_per_second);
            watch.traffic.reads_per_second = saved.reads_per_second;
        }
    }

    pub fn insight(&mut self, member: &Member) -> Insight {
        let watch = self
            .watches
            .get_mut(usize::from(member.tenant.slot))
            .and_then(Option::as_mut);
        let Some(watch) = watch.filter(|watch| watch.is_of(&member.tenant)) else {
            return Insight::default();
        };
        watch.tracker.catch_up();
        Insight::of(watch, &member.tenant)
    }

    /// Whether so much has been written that the plan should not wait for the next round.
    #[inline]
    pub fn is_outrun(&self, now: Now) -> bool {
        self.partitions > 1 && self.schedule.is_due_by_writes(&self.cache, now)
    }

    /// Call about once a second.
    pub fn round(&mut self, directory: &Directory, now: Now) {
        self.match_watches_to(directory);
        let seconds = now.since(self.last_round).as_secs_f64();
        self.last_round = now;
        self.rounds += 1;
        self.requests = 0;
        for (member, watch) in directory.members().zip(self.watches.iter_mut().flatten()) {
            watch.traffic.update(&member.tenant, seconds);
            self.requests += member.tenant.ticks();
        }
        self.assess_idleness(directory, now);
        let is_due = self.is_outrun(now) || self.schedule.is_due_by_requests(self.requests, now);
        if is_due && self.settings.measures_curves {
            self.study(directory, now);
        } else {
            self.set_targets(directory);
        }
    }

    fn assess_idleness(&mut self, directory: &Directory, now: Now) {
        let active = idle_tax::active_shares(&self.cache, directory, &self.settings, now);
        for (member, watch) in directory.members().zip(self.watches.iter_mut().flatten()) {
            watch.active_share = active.get(&member.tenant.slot).copied().unwrap_or(1.0);
        }
    }

    /// Renews the curves and the worth of what each tenant holds, and sets the targets by them.
    pub fn study(&mut self, directory: &Directory, now: Now) {
        self.match_watches_to(directory);
        self.partitions = count_partitions(directory);
        let segments = match self.partitions {
            0 | 1 => SEGMENTS_SURVEYED_ALONE,
            rivals => (rivals * SEGMENTS_SURVEYED_PER_PARTITION)
                .clamp(*SEGMENTS_SURVEYED.start(), *SEGMENTS_SURVEYED.end()),
        };
        let cache = &self.cache;
        let survey = self.surveyor.survey(cache, directory, segments, now);
        let holders = directory
            .members()
            .filter(|member| member.tenant.items() > 0)
            .count();
        let crowd = Crowd {
            tenants: directory.count(),
            holders,
        };

        let mut work = Work::default();
        let mut tenants: Vec<_> = directory
            .members()
            .zip(self.watches.iter_mut().flatten())
            .collect();
        for (member, watch) in &mut tenants {
            watch.advance(cache, member, crowd, now);
            work.stays += watch.tracker.stays();
            for class in member.tenant.classes() {
                if let Some(residents) = survey.get(&(member.tenant.slot, class)) {
                    watch.tracker.profile(class).learn_order(residents);
                    work.residents += residents.len();
                }
            }
        }
        let objective = self.settings.objective;
        if self.settings.kind == Kind::AetDp && holders > 1 {
            study::appraise(
                &mut tenants,
                &survey,
                cache.attainable_bytes(),
                objective,
                &mut work,
            );
        } else {
            // Only a tenant's own classes compete, for what the tenant has.
            for tenant in tenants
                .chunks_mut(1)
                .filter(|tenant| tenant[0].0.tenant.classes().count() > 1)
            {
                let capacity = tenant[0].0.tenant.target().max(tenant[0].0.tenant.bytes());
                study::appraise(tenant, &survey, capacity, objective, &mut work);
            }
        }
        for (member, watch) in &tenants {
            watch.charge(&member.tenant);
        }
        self.schedule.note_study(cache, self.requests, &work, now);
        if self.settings.kind == Kind::AetDp {
            self.premises = None;
        }
        self.set_targets(directory);
    }

    /// Sets the targets anew, after a change to the tenants or the settings.
    pub fn replan(&mut self, directory: &Directory, now: Now) {
        self.match_watches_to(directory);
        self.assess_idleness(directory, now);
        self.set_targets(directory);
    }

    fn set_targets(&mut self, directory: &Directory) {
        self.partitions = count_partitions(directory);
        let tax_rate = self.settings.tax_rate();
        let mut claimants: Vec<Claimant> = (directory
            .members()
            .zip(self.watches.iter_mut().flatten()))
        .map(|(member, watch)| {
            let max = member.spec.max.unwrap_or(u64::MAX);
            let reserved = idle_tax::after_tax(member.spec.reserved, watch.active_share, tax_rate);
            let floor = reserved.max(member.tenant.transfer_floor()).min(max);
            Claimant {
                member,
                watch,
                floor,
                max,
                holds_data: member.tenant.items() > 0,
            }
        })
        .collect();
        let premises = Some(Premises::of(&claimants, self.cache.memory()));
        let premises_hold = premises == self.premises;
        self.premises = premises;

        let usable = self.cache.usable_bytes();
        let holders = claimants
            .iter()
            .filter(|claimant| claimant.holds_data)
            .count();
        let plain = |targets: Vec<u64>, basis| {
            targets
                .into_iter()
                .map(|target| Award::plain(target, basis))
                .collect()
        };
        let awards: Vec<Award> = match self.settings.kind {
            // The dues of the last study are still being paid.
            Kind::AetDp if premises_hold => return,
            Kind::AetDp => dues::awards(&claimants, &self.cache, holders),
            Kind::Static => plain(even_split(&claimants, usable), Basis::EvenShare),
            Kind::IdleTax => idle_tax::awards(&claimants, usable, tax_rate),
            Kind::ShadowQueue => {
                let mut targets = if premises_hold {
                    claimants
                        .iter()
                        .map(|claimant| claimant.member.tenant.target())
                        .collect()
                } else {
                    even_split(&claimants, usable)
                };
                let credit = shadow::credit_bytes(&self.settings, usable);
                shadow::trade(&mut claimants, &mut targets, credit, usable, &mut self.rng);
                plain(targets, Basis::Credits)
            }
        };
        for (claimant, award) in claimants.iter_mut().zip(awards) {
            self.moved_bytes += award.target.saturating_sub(claimant.member.tenant.target());
            claimant.apply(award);
        }
    }
}

impl Premises {
    fn of(claimants: &[Claimant], memory: u64) -> Self {
        let of_tenant = |claimant: &Claimant| {
            (
                claimant.member.tenant.slot,
                claimant.floor,
                claimant.holds_data.then_some(claimant.max),
            )
        };
        Self {
            memory,
            tenants: claimants.iter().map(of_tenant).collect(),
        }
    }
}

/// Those that hold items.
fn count_partitions(directory: &Directory) -> usize {
    let in_use = |Member { tenant, .. }: &Member| {
        tenant
            .classes()
            .filter(|&class| tenant.partition(class).items() > 0)
            .count()
    };
    directory.members().map(in_use).sum()
}
