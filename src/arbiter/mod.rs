//! Decides how much memory each partition should have. The cleaner then makes it so.

mod idle_tax;
mod planner;
mod programme;
mod report;
mod shadow;
mod watch;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::SmallRng;

pub use planner::{Bid, plan};
pub use report::{Outlook, TenantOutlook};
pub use watch::Insight;

use crate::cache::{Access, Cache, Directory, Member, UNPLANNED};
use crate::time::Now;
use watch::Watch;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    AetDp,
    ShadowQueue,
    IdleTax,
    Static,
}

impl Kind {
    pub const ALL: [(&str, Self); 4] = [
        ("aet-dp", Self::AetDp),
        ("shadow-queue", Self::ShadowQueue),
        ("idle-tax", Self::IdleTax),
        ("static", Self::Static),
    ];

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].0
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Objective {
    #[default]
    Misses,
    Cost,
}

impl Objective {
    pub const ALL: [(&str, Self); 2] = [("misses", Self::Misses), ("cost", Self::Cost)];
}

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub kind: Kind,
    pub objective: Objective,
    /// Defaults to 0.5 under `idle-tax` and to 0 under `aet-dp`.
    pub tax_rate: Option<f64>,
    pub idle_time: Duration,
    /// Both default to a share of the memory.
    pub credit_bytes: Option<u64>,
    pub shadow_bytes: Option<u64>,
}

impl Default for Settings {
    fn default() -> Self {
        let (kind, objective, idle_time) = (Kind::default(), Objective::default(), Duration::from_secs(5 * 3600));
        Self { kind, objective, tax_rate: None, idle_time, credit_bytes: None, shadow_bytes: None }
    }
}

impl Settings {
    fn tax_rate(&self) -> f64 {
        match self.kind {
            Kind::IdleTax => self.tax_rate.unwrap_or(0.5),
            Kind::AetDp => self.tax_rate.unwrap_or(0.0),
            Kind::ShadowQueue | Kind::Static => 0.0,
        }
    }
}

/// A new plan must save this share of the misses to replace the old, so that noise moves no memory.
const WORTHWHILE_SAVING: f64 = 0.005;
/// Planning takes about a hundredth of the time: a round for every so many steps of the programme.
const STEPS_PER_ROUND: usize = 10_000_000;

pub struct Arbiter {
    cache: Arc<Cache>,
    pub settings: Settings,
    /// By slot.
    watches: Vec<Option<Watch>>,
    rng: SmallRng,
    last_round: Now,
    /// The share of the usable memory that tenants really hold when the log is full.
    fill: f64,
    /// What the present plan assumed. When any of it changes, the plan is made anew.
    premises: Vec<(u16, u64, u64)>,
    planned_bytes: u64,
    rounds_to_skip: usize,
    pub rounds: u64,
    pub moved_bytes: u64,
}

/// A tenant in one round.
struct Claimant<'a> {
    member: &'a Member,
    watch: &'a mut Watch,
    /// Its reservation, less any idle tax.
    floor: u64,
    max: u64,
    holds_data: bool,
}

impl Arbiter {
    pub fn new(cache: Arc<Cache>, settings: Settings, now: Now) -> Self {
        let rng = SmallRng::seed_from_u64(cache.settings.seed);
        Self {
            cache,
            settings,
            watches: Vec::new(),
            rng,
            last_round: now,
            fill: 0.98,
            premises: Vec::new(),
            planned_bytes: 0,
            rounds_to_skip: 0,
            rounds: 0,
            moved_bytes: 0,
        }
    }

    pub fn set_settings(&mut self, settings: Settings) {
        if settings != self.settings {
            self.settings = settings;
            self.premises.clear();
        }
    }

    fn watch(&mut self, member: &Member, tenants: usize) -> &mut Watch {
        let slot = usize::from(member.tenant.slot);
        if self.watches.len() <= slot {
            self.watches.resize_with(slot + 1, || None);
        }
        self.watches[slot].take_if(|watch| !watch.is_of(&member.tenant));
        self.watches[slot].get_or_insert_with(|| Watch::new(&self.cache, member, tenants))
    }

    /// Takes one tenant's samples, and returns the threshold below which it wants more.
    pub fn record(&mut self, member: &Member, tenants: usize, accesses: &[Access], now: Now) -> u64 {
        let shadowing = self.settings.kind == Kind::ShadowQueue;
        let shadow_bytes = shadowing.then(|| self.settings.shadow_bytes.unwrap_or(self.cache.memory() / 64));
        self.watch(member, tenants).record(accesses, shadow_bytes, now)
    }

    /// Gives a tenant the curves of an earlier run, to use until it has shown new ones.
    pub fn resume(&mut self, member: &Member, tenants: usize, insight: Insight) {
        self.watch(member, tenants).resume(insight);
    }

    pub fn insight(&self, member: &Member) -> Option<Arc<Insight>> {
        let watch = self.watches.get(usize::from(member.tenant.slot))?.as_ref()?;
        watch.is_of(&member.tenant).then(|| watch.insight.clone())
    }

    /// Updates the curves and sets every target. Call about once a second.
    pub fn round(&mut self, directory: &Directory, now: Now) {
        let seconds = now.since(std::mem::replace(&mut self.last_round, now)).as_secs_f64();
        self.rounds += 1;
        let cache = self.cache.clone();
        for member in directory.members() {
            self.watch(member, directory.count()).update(&cache, member, directory.count(), seconds, now);
        }
        self.measure_fill(directory);
        self.set_targets(directory, now);
    }

    pub fn set_targets(&mut self, directory: &Directory, now: Now) {
        for (slot, watch) in self.watches.iter_mut().enumerate() {
            watch.take_if(|watch| {
                directory
                    .owner(slot as u16)
                    .is_none_or(|member| !directory.has(&member.tenant) || !watch.is_of(&member.tenant))
            });
        }
        directory.members().for_each(|member| _ = self.watch(member, directory.count()));
        let cache = self.cache.clone();
        let active = idle_tax::active_shares(&cache, directory, &self.settings, now);

        let mut watches = std::mem::take(&mut self.watches);
        let mut claimants: Vec<Claimant> = (directory.members().zip(watches.iter_mut().flatten()))
            .map(|(member, watch)| {
                watch.active_share = active.get(&member.tenant.slot).copied().unwrap_or(1.0);
                let floor = idle_tax::after_tax(member.spec.reserved, watch.active_share, self.settings.tax_rate());
                let max = member.spec.max.unwrap_or(u64::MAX);
                let floor = floor.max(member.tenant.held_bytes.load(Relaxed)).min(max);
                Claimant { member, watch, floor, max, holds_data: member.tenant.items() > 0 }
            })
            .collect();
        let targets = match self.settings.kind {
            Kind::Static => even_split(&claimants, cache.usable_bytes()),
            Kind::IdleTax => idle_tax::targets(&claimants, cache.usable_bytes(), self.settings.tax_rate()),
            Kind::ShadowQueue => self.trade_credits(&mut claimants),
            Kind::AetDp => self.optimise(&claimants),
        };
        for (claimant, target) in claimants.iter_mut().zip(targets) {
            self.moved_bytes += target.saturating_sub(claimant.member.tenant.target());
            claimant.apply(target);
        }
        self.watches = watches;
    }

    fn measure_fill(&mut self, directory: &Directory) {
        if self.cache.store.free_segments() <= 2 * self.cache.reserve_segments() {
            let held: u64 = directory.members().map(|member| member.tenant.bytes()).sum();
            let fill = (held as f64 / self.cache.usable_bytes() as f64).clamp(0.6, 1.0);
            self.fill += (fill - self.fill) * 0.2;
        }
    }

    /// Notes the round's premises, and says whether they are the last round's.
    fn premises_hold(&mut self, claimants: &[Claimant], least: impl Fn(&Claimant) -> u64) -> bool {
        let premise = |c: &Claimant| (c.member.tenant.slot, least(c), if c.holds_data { c.max } else { 0 });
        let premises: Vec<_> = claimants.iter().map(premise).collect();
        std::mem::replace(&mut self.premises, premises) == self.premises
    }

    fn trade_credits(&mut self, claimants: &mut [Claimant]) -> Vec<u64> {
        let usable = self.cache.usable_bytes();
        let same = self.premises_hold(claimants, |claimant| claimant.floor);
        let mut targets = if same & (std::mem::replace(&mut self.planned_bytes, usable) == usable) {
            claimants.iter().map(|claimant| claimant.member.tenant.target()).collect()
        } else {
            even_split(claimants, usable)
        };
        let credit = self.settings.credit_bytes.unwrap_or((usable >> 14).clamp(64, 64 << 10));
        shadow::trade(claimants, &mut targets, credit, usable, &mut self.rng);
        targets
    }

    fn optimise(&mut self, claimants: &[Claimant]) -> Vec<u64> {
        let (usable, capacity) = (self.cache.usable_bytes(), (self.cache.usable_bytes() as f64 * self.fill) as u64);
        let holders = claimants.iter().filter(|claimant| claimant.holds_data).count().max(1) as u64;
        // A newcomer gets an even share while its curve takes shape. The others keep a sliver, to stay visible.
        let pool = (usable * 7 / 8).saturating_sub(claimants.iter().map(|claimant| claimant.floor).sum());
        let least = |claimant: &Claimant| match (claimant.holds_data, claimant.watch.is_new()) {
            (false, _) => claimant.floor,
            (true, true) => (claimant.floor + pool / holders).min(claimant.max),
            (true, false) => claimant.floor.max(pool / holders / 128).min(claimant.max),
        };
        let same = self.premises_hold(claimants, least) && self.planned_bytes.abs_diff(capacity) < capacity / 64;
        let current: Vec<u64> = claimants.iter().map(|claimant| claimant.member.tenant.target()).collect();
        if self.rounds_to_skip > 0 && (same || self.rounds_to_skip > 2) {
            self.rounds_to_skip -= 1;
            if !same {
                self.premises.clear();
            }
            return claimants
                .iter()
                .zip(current)
                .map(|(claimant, target)| target.clamp(least(claimant), claimant.max))
                .collect();
        }
        let bids: Vec<Bid> = (claimants.iter())
            .map(|claimant| {
                let most = if claimant.holds_data { claimant.max } else { least(claimant) };
                claimant.watch.bid(claimant.member, least(claimant), most, capacity, self.settings.objective)
            })
            .collect();
        let plan = plan(&bids, capacity);
        self.rounds_to_skip = plan.steps / STEPS_PER_ROUND;
        let loss = |targets: &[u64]| bids.iter().zip(targets).map(|(bid, &bytes)| (bid.loss)(bytes)).sum::<f64>();
        if same && loss(&plan.bytes) >= loss(&current) * (1.0 - WORTHWHILE_SAVING) {
            return current;
        }
        self.planned_bytes = capacity;
        plan.bytes
    }
}

impl Claimant<'_> {
    /// Sets the tenant's target, and divides it among its classes.
    fn apply(&mut self, target: u64) {
        let tenant = &self.member.tenant;
        tenant.set_target(target, self.floor);
        // However much its policy takes, a tenant keeps some room for items.
        let for_items = target.saturating_sub(tenant.overhead_bytes()).max(target / 4);
        let classes: Vec<u8> = tenant.classes().filter(|&class| tenant.partition(class).items() > 0).collect();
        let shares = if classes.len() > 1 { self.watch.divide(tenant, &classes, for_items) } else { vec![for_items] };
        for class in tenant.classes() {
            let share = classes.iter().position(|&used| used == class).map(|index| shares[index]);
            tenant.partition(class).set_target(share.unwrap_or(UNPLANNED));
        }
    }
}

/// Each tenant's reservation, and the rest evenly among those that hold data.
fn even_split(claimants: &[Claimant], capacity: u64) -> Vec<u64> {
    let mut targets: Vec<u64> = claimants.iter().map(|claimant| claimant.member.spec.reserved).collect();
    let most: Vec<u64> = claimants.iter().map(|claimant| if claimant.holds_data { claimant.max } else { 0 }).collect();
    planner::spread(&mut targets, &most, capacity);
    targets
}
