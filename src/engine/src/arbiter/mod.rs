//! Decides which tenants give up memory when the cleaner has to evict.
//!
//! It sets three figures, which `Claimant::apply` hands over and `cleaner/level.rs` acts on:
//!
//! - What is *due* from a partition: how many of its bytes are among the least valuable in the
//!   whole cache. While enough is due, the cleaner evicts from those that owe, and picks the items.
//! - A *target*: the memory that it should have. When little or nothing is due, the cleaner evicts
//!   from those that hold most for their targets. It is no quota, and never stops a write.
//! - A tenant's *floor*, usually its reservation, which the cleaner spares when it makes room for
//!   others. `cleaner/level.rs` has the two exceptions.
//!
//! # The default arbiter, `aet-dp`
//!
//! A *round* comes once a second, and sets the figures anew if a tenant or a setting has changed.
//! Otherwise they change only in a *study*, which comes after enough requests or, while partitions
//! compete, each time that a 64th of the memory has been written (`schedule`, `study`):
//!
//! 1. Each tenant's sample of keys is brought up to date (`watch`), and a *survey* has its policy
//!    rank a sample of what it holds.
//! 2. From those, `locality` makes each partition's curve of hits over memory, and a dynamic
//!    programme divides the memory by the curves (`horizons`). Those bytes are not the target. They
//!    are turned into a *horizon*: for each kind of item, the age until which it can be kept.
//! 3. Each surveyed item is worth the hits that it can expect within that horizon, for each byte
//!    and second (`holdings`).
//! 4. The bytes that are worth least are due (`dues`). A target is what the tenant holds, less what
//!    is due, plus an even part of the free memory and any room for a burst of writes. Those that
//!    owe nothing also share the room that the dues make. A tenant that is alone owes nothing.
//!
//! Whatever it is worth, what is small or awaited stays: a study raises floors for it (`safekeeping`).
//!
//! The other arbiters make nothing due. They set targets by rules of their own (`even_split`,
//! `idle_tax`, `shadow`), and study only for the sake of a tenant's classes and of what `status`
//! shows (`insight`, `report`).

mod basis;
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
mod safekeeping;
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
use crate::cleaner::Surveyor;
use crate::time::Now;
use basis::Basis;
use claimant::{Award, Claimant, Premises, count_holders, even_split, trade_credits};
use safekeeping::Turnover;
use schedule::Schedule;
use study::Rival;
use watch::Watch;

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
    turnover: Turnover,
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

impl Arbiter {
    pub fn new(cache: Arc<Cache>, settings: Settings, now: Now) -> Self {
        Self {
            settings,
            watches: Vec::new(),
            surveyor: Surveyor::new(&cache),
            schedule: Schedule::default(),
            turnover: Turnover::default(),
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
        let cache = &self.cache;
        let survey =
            self.surveyor
                .survey(cache, directory, segments_to_survey(self.partitions), now);
        let mut rivals = Vec::new();
        for (member, watch) in directory.members().zip(self.watches.iter_mut().flatten()) {
            rivals.push(Rival { member, watch });
        }
        let work = study::run(&mut rivals, &survey, cache, &self.settings, now);
        self.schedule.note_study(cache, self.requests, &work, now);
        if self.settings.kind == Kind::AetDp {
            let turnover_micros = self.turnover.measure(cache, now);
            safekeeping::assess(&mut rivals, &survey, cache, turnover_micros);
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
        let mut claimants = Vec::new();
        for (member, watch) in directory.members().zip(self.watches.iter_mut().flatten()) {
            claimants.push(Claimant::new(member, watch, tax_rate));
        }
        let usable = self.cache.usable_bytes();
        if self.settings.kind == Kind::AetDp && count_holders(&claimants) > 1 {
            safekeeping::raise_floors(&mut claimants, usable);
        }
        let premises = Some(Premises::of(&claimants, self.cache.memory()));
        let premises_hold = premises == self.premises;
        self.premises = premises;

        let awards = match self.settings.kind {
            // The dues of the last study are still being paid.
            Kind::AetDp if premises_hold => return,
            Kind::AetDp => dues::awards(&claimants, &self.cache),
            Kind::Static => Award::all_plain(even_split(&claimants, usable), Basis::EvenShare),
            Kind::IdleTax => idle_tax::awards(&claimants, usable, tax_rate),
            Kind::ShadowQueue => {
                let starts = if premises_hold {
                    claimants.iter().map(Claimant::target).collect()
                } else {
                    even_split(&claimants, usable)
                };
                let credit = shadow::credit_bytes(&self.settings, usable);
                let targets = trade_credits(&mut claimants, starts, credit, usable, &mut self.rng);
                Award::all_plain(targets, Basis::Credits)
            }
        };
        for (claimant, award) in claimants.iter_mut().zip(awards) {
            self.moved_bytes += award.target.saturating_sub(claimant.target());
            claimant.apply(award);
        }
    }
}

fn segments_to_survey(partitions: usize) -> usize {
    if partitions <= 1 {
        return SEGMENTS_SURVEYED_ALONE;
    }
    let wanted = partitions * SEGMENTS_SURVEYED_PER_PARTITION;
    wanted.clamp(*SEGMENTS_SURVEYED.start(), *SEGMENTS_SURVEYED.end())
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
