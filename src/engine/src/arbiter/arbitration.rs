//! Keeps a model of each tenant, and has the chosen arbiter set targets by them.

use std::sync::Arc;

use super::claimant::{Claimant, Premises};
use super::insight::{Insight, SavedCurve};
use super::interface::Arbiter;
use super::model::TenantModel;
use super::report::reading_of;
use super::schedule::Schedule;
use super::settings::Settings;
use super::{idleness, kinds, study};
use crate::cache::{Access, Cache, Directory, Member};
use crate::cleaner::Surveyor;
use crate::time::Now;

/// A survey that is only for a lone partition's estimates looks at this many segments.
const SEGMENTS_SURVEYED_ALONE: usize = 128;
/// Among several it looks at this many for each partition, within the range.
const SEGMENTS_SURVEYED_PER_PARTITION: usize = 16;
const SEGMENTS_SURVEYED: std::ops::RangeInclusive<usize> = 1024..=16_384;

/// Each takes up to a millisecond.
const READINGS_PER_ROUND: usize = 8;

pub struct Arbitration {
    cache: Arc<Cache>,
    pub settings: Settings,
    arbiter: Box<dyn Arbiter>,
    /// By slot.
    models: Vec<Option<TenantModel>>,
    surveyor: Surveyor,
    schedule: Schedule,

    /// All tenants' requests, and the partitions that held items, as of the last round.
    requests: u64,
    partitions: usize,

    last_round: Now,
    /// What the present targets assumed. When any of it changes, they are set anew.
    premises: Option<Premises>,
    pub rounds: u64,
    pub moved_bytes: u64,
}

impl Arbitration {
    pub fn new(cache: Arc<Cache>, settings: Settings, now: Now) -> Self {
        Self {
            arbiter: kinds::new(&settings, &cache),
            settings,
            models: Vec::new(),
            surveyor: Surveyor::new(&cache),
            schedule: Schedule::default(),

            requests: 0,
            partitions: 0,

            last_round: now,
            premises: None,
            rounds: 0,
            moved_bytes: 0,
            cache,
        }
    }

    pub fn set_settings(&mut self, settings: Settings) {
        if settings != self.settings {
            self.arbiter = kinds::new(&settings, &self.cache);
            self.settings = settings;
            self.premises = None;
        }
    }

    fn model(&mut self, member: &Member, tenants: usize) -> &mut TenantModel {
        let slot = usize::from(member.tenant.slot);
        if self.models.len() <= slot {
            self.models.resize_with(slot + 1, || None);
        }
        if self.models[slot]
            .take_if(|model| !model.is_of(&member.tenant))
            .is_some()
        {
            self.arbiter.forget(member.tenant.slot);
        }
        self.models[slot]
            .get_or_insert_with(|| TenantModel::new(&self.cache, member, tenants, self.last_round))
    }

    /// Leaves exactly one model for each member, in the directory's order.
    fn match_models_to(&mut self, directory: &Directory) {
        for (slot, model) in (0..).zip(&mut self.models) {
            let has_left = directory
                .owner(slot)
                .is_none_or(|member| !directory.has(&member.tenant));
            if model.take_if(|_| has_left).is_some() {
                self.arbiter.forget(slot);
            }
        }
        for member in directory.members() {
            self.model(member, directory.count());
        }
    }

    /// Takes one tenant's samples, and returns the threshold below which it wants more.
    pub fn record(&mut self, member: &Member, tenants: usize, accesses: &[Access]) -> u64 {
        if !self.settings.measures_curves {
            return 0;
        }
        self.model(member, tenants);
        let model = self.models[usize::from(member.tenant.slot)]
            .as_mut()
            .expect("it has just been made");
        model.record(accesses, |access, stands_for| {
            self.arbiter.observe(access, stands_for)
        });
        model.tracker.threshold()
    }

    /// Gives a tenant the curve of an earlier run, which fades as new evidence comes.
    pub fn resume(&mut self, member: &Member, tenants: usize, saved: &SavedCurve) {
        if let Some((curve, reads_per_second)) = saved.per_second() {
            let model = self.model(member, tenants);
            model.tracker.resume(&curve, reads_per_second);
            member.tenant.resume_read_rate(saved.reads_per_second);
        }
    }

    pub fn insight(&mut self, member: &Member) -> Insight {
        let model = self
            .models
            .get_mut(usize::from(member.tenant.slot))
            .and_then(Option::as_mut);
        let Some(model) = model.filter(|model| model.is_of(&member.tenant)) else {
            return Insight::default();
        };
        model.tracker.catch_up();
        Insight::of(model, &member.tenant)
    }

    /// Adds to the long runs of a few tenants, each in its turn. Call once a second, after the round.
    pub fn read_curves(&mut self, directory: &Directory, now: Now) {
        let turns = directory.count().div_ceil(READINGS_PER_ROUND);
        let members = directory
            .members()
            .skip(self.rounds as usize % turns)
            .step_by(turns);
        let cache = self.cache.clone();
        for member in members {
            let reads = self
                .model(member, directory.count())
                .begin_reading(&cache, member, now);
            if reads > 0
                && let Some(reading) = reading_of(member, &self.insight(member), reads)
            {
                self.model(member, directory.count())
                    .readings
                    .add(&reading, now);
            }
        }
    }

    /// Whether so much has been written that the plan should not wait for the next round.
    #[inline]
    pub fn is_outrun(&self, now: Now) -> bool {
        self.partitions > 1 && self.schedule.is_due_by_writes(&self.cache, now)
    }

    /// Call about once a second.
    pub fn round(&mut self, directory: &Directory, now: Now) {
        self.match_models_to(directory);

        self.last_round = now;
        self.rounds += 1;
        self.requests = directory
            .members()
            .map(|member| member.tenant.ticks())
            .sum();
        self.assess_idleness(directory, now);
        let is_due = self.is_outrun(now) || self.schedule.is_due_by_requests(self.requests, now);
        if is_due && self.settings.measures_curves {
            self.study(directory, now);
        } else {
            self.set_targets(directory);
        }
    }

    fn assess_idleness(&mut self, directory: &Directory, now: Now) {
        if self.arbiter.tax_rate() == 0.0 {
            return;
        }
        let active = idleness::active_shares(&self.cache, directory, self.settings.idle_time, now);
        for (member, model) in directory.members().zip(self.models.iter_mut().flatten()) {
            model.active_share = active.get(&member.tenant.slot).copied().unwrap_or(1.0);
        }
    }

    /// Renews the curves and the worth of what each tenant holds, and sets the targets by them.
    pub fn study(&mut self, directory: &Directory, now: Now) {
        self.match_models_to(directory);
        self.partitions = count_partitions(directory);
        let cache = &self.cache;
        let survey =
            self.surveyor
                .survey(cache, directory, segments_to_survey(self.partitions), now);
        let mut claimants = claimants(directory, &mut self.models, self.arbiter.tax_rate());
        let work = study::run(
            &mut claimants,
            &survey,
            cache,
            self.settings.objective,
            self.arbiter.compares_tenants(),
            now,
        );
        for Claimant { member, model, .. } in &claimants {
            model.charge(&member.tenant, self.arbiter.heap_bytes(member.tenant.slot));
        }
        self.schedule.note_study(cache, self.requests, &work, now);
        self.arbiter
            .after_study(&mut claimants, &survey, cache, now);
        self.set_targets(directory);
    }

    /// Sets the targets anew, after a change to the tenants or the settings.
    pub fn replan(&mut self, directory: &Directory, now: Now) {
        self.match_models_to(directory);
        self.assess_idleness(directory, now);
        self.set_targets(directory);
    }

    fn set_targets(&mut self, directory: &Directory) {
        self.partitions = count_partitions(directory);
        let mut claimants = claimants(directory, &mut self.models, self.arbiter.tax_rate());
        self.arbiter.raise_floors(&mut claimants, &self.cache);
        let premises = Some(Premises::of(&claimants, self.cache.memory()));
        let has_changed = premises != self.premises;
        self.premises = premises;

        let Some(awards) = self.arbiter.awards(&claimants, &self.cache, has_changed) else {
            return;
        };
        debug_assert_eq!(awards.len(), claimants.len());
        for (claimant, award) in claimants.iter_mut().zip(awards) {
            self.moved_bytes += award.target.saturating_sub(claimant.target());
            claimant.apply(award);
        }
    }
}

fn claimants<'a>(
    directory: &'a Directory,
    models: &'a mut [Option<TenantModel>],
    tax_rate: f64,
) -> Vec<Claimant<'a>> {
    let pairs = directory.members().zip(models.iter_mut().flatten());
    pairs
        .inspect(|(member, model)| debug_assert!(model.is_of(&member.tenant)))
        .map(|(member, model)| Claimant::new(member, model, tax_rate))
        .collect()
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
