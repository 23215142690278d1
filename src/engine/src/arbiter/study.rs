//! One study of the cache: from the samples to what each tenant's items are worth.

use super::bursts::Appetite;
use super::holdings::{Appraisal, Holdings};
use super::horizons::{self, Case};
use super::schedule::Work;
use super::watch::{Crowd, Watch};
use super::{Kind, Objective, Settings};
use crate::cache::{Cache, Member};
use crate::cleaner::Survey;
use crate::locality::{Horizon, Rung, Stance};
use crate::time::Now;

/// A tenant in a study.
pub struct Rival<'a> {
    pub member: &'a Member,
    pub watch: &'a mut Watch,
}

/// Leaves what it finds in each tenant's watch.
pub fn run(
    rivals: &mut [Rival],
    survey: &Survey,
    cache: &Cache,
    settings: &Settings,
    now: Now,
) -> Work {
    let holders = rivals
        .iter()
        .filter(|rival| rival.member.tenant.items() > 0);
    let crowd = Crowd {
        tenants: rivals.len(),
        holders: holders.count(),
    };
    let mut work = Work::default();
    for Rival { member, watch } in rivals.iter_mut() {
        watch.advance(cache, member, crowd, now);
        work.stays += watch.tracker.stays();
        for class in member.tenant.classes() {
            if let Some(residents) = survey.get(&(member.tenant.slot, class)) {
                watch.tracker.profile(class).learn_order(residents);
                work.residents += residents.len();
            }
        }
    }

    let objective = settings.objective;
    if settings.kind == Kind::AetDp && crowd.holders > 1 {
        let capacity = cache.attainable_bytes();
        appraise(rivals, survey, capacity, objective, &mut work);
    } else {
        // Only a tenant's own classes compete, for what the tenant has.
        for alone in rivals.chunks_mut(1) {
            let tenant = &alone[0].member.tenant;
            if tenant.classes().count() > 1 {
                let capacity = tenant.target().max(tenant.bytes());
                appraise(alone, survey, capacity, objective, &mut work);
            }
        }
    }
    for rival in rivals {
        rival.watch.charge(&rival.member.tenant);
    }
    work
}

/// Values the holdings of tenants whose partitions compete for `capacity` bytes.
fn appraise(
    rivals: &mut [Rival],
    survey: &Survey,
    capacity: u64,
    objective: Objective,
    work: &mut Work,
) {
    let cases: Vec<Case> = rivals
        .iter()
        .flat_map(|rival| cases(rival.member, rival.watch, objective))
        .collect();
    let overhead: u64 = rivals
        .iter()
        .map(|rival| rival.member.tenant.overhead_bytes())
        .sum();
    let plan = horizons::plan(&cases, capacity.saturating_sub(overhead));
    work.partitions += cases.len();
    work.programme_steps += plan.steps;

    let mut planned = cases.iter().zip(plan.bytes);
    for Rival { member, watch } in rivals {
        let mut appraisals = Vec::new();
        watch.horizons.clear();
        watch.appetite = Appetite::default();
        // Made again, because the forecasts of a thousand tenants together would be large.
        for (class, forecast) in (0..).zip(watch.tracker.forecasts(Stance::Hopeful)) {
            let (case, bytes) = planned.next().expect("there was a case for each class");
            watch.appetite.add(watch.bursts.appetite(
                case,
                bytes,
                member.tenant.partition(class).bytes(),
            ));
            let horizon = Horizon::reached_with(bytes as f64, &forecast.rungs());
            if let Some(residents) = survey.get(&(member.tenant.slot, class)) {
                appraisals.push(Appraisal {
                    class,
                    residents,
                    worth: forecast.worth(&horizon),
                });
            }
            watch.horizons.push(horizon);
        }
        watch.holdings = Holdings::new(&appraisals, objective, member.spec.weight);
    }
}

/// One for each class of the tenant.
fn cases(member: &Member, watch: &Watch, objective: Objective) -> Vec<Case> {
    let tenant = &member.tenant;
    let forecasts = watch.tracker.forecasts(Stance::Hopeful);
    let has_classes = forecasts.len() > 1;
    let mean_cost = f64::from(tenant.costs.mean());
    let saving = |rung: &Rung| {
        let saved = match objective {
            Objective::Cost => rung.cost,
            // Classes exist to save cost. Between tenants, that counts as so many average misses.
            Objective::Misses if has_classes => rung.cost / mean_cost,
            Objective::Misses => rung.hits,
        };
        saved * member.spec.weight
    };
    let mut cases = Vec::new();
    for (class, forecast) in (0..).zip(&forecasts) {
        let share = if has_classes {
            tenant.partition(class).bytes() as f64 / tenant.item_bytes().max(1) as f64
        } else {
            1.0
        };
        let least = (tenant.floor() as f64 * share) as u64;
        let most = member.spec.max.unwrap_or(u64::MAX);
        let incumbent = watch
            .horizons
            .get(usize::from(class))
            .cloned()
            .unwrap_or_default();
        cases.push(Case::new(
            &forecast.rungs(),
            saving,
            &incumbent,
            least,
            most,
        ));
    }
    cases
}
