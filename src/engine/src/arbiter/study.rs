//! One study of the cache: from the samples to what each tenant's items are worth.

use super::claimant::Claimant;
use super::holdings::{Appraisal, Holdings};
use super::long_view::{self, Case};
use super::model::{Crowd, TenantModel};
use super::schedule::Work;
use super::settings::Objective;
use crate::cache::{Cache, Member};
use crate::cleaner::Survey;
use crate::locality::{CurveStep, Estimate, EvictionAges};
use crate::time::Now;

/// Leaves what it finds in each tenant's model.
pub fn run(
    claimants: &mut [Claimant],
    survey: &Survey,
    cache: &Cache,
    objective: Objective,
    compares_tenants: bool,
    now: Now,
) -> Work {
    let holders = claimants
        .iter()
        .filter(|claimant| claimant.member.tenant.items() > 0);
    let crowd = Crowd {
        tenants: claimants.len(),
        holders: holders.count(),
    };
    let mut work = Work::default();
    for Claimant { member, model, .. } in claimants.iter_mut() {
        model.advance(cache, member, crowd, now);
        work.intervals += model.tracker.intervals();
        for class in member.tenant.classes() {
            if let Some(residents) = survey.get(&(member.tenant.slot, class)) {
                model.tracker.profile(class).learn_order(residents);
                work.residents += residents.len();
            }
        }
    }

    if compares_tenants && crowd.holders > 1 {
        let capacity = cache.attainable_bytes();
        appraise(claimants, survey, capacity, objective, &mut work);
    } else {
        // Only a tenant's own classes compete, for what the tenant has.
        for alone in claimants.chunks_mut(1) {
            let tenant = &alone[0].member.tenant;
            if tenant.classes().count() > 1 {
                let capacity = tenant.target().max(tenant.bytes());
                appraise(alone, survey, capacity, objective, &mut work);
            }
        }
    }

    work
}

/// Values the holdings of tenants whose partitions compete for `capacity` bytes.
fn appraise(
    claimants: &mut [Claimant],
    survey: &Survey,
    capacity: u64,
    objective: Objective,
    work: &mut Work,
) {
    let cases: Vec<Case> = claimants
        .iter()
        .flat_map(|claimant| cases(claimant.member, claimant.model, objective))
        .collect();
    let overhead: u64 = claimants
        .iter()
        .map(|claimant| claimant.member.tenant.overhead_bytes())
        .sum();
    let plan = long_view::plan(&cases, capacity.saturating_sub(overhead));
    work.partitions += cases.len();
    work.programme_steps += plan.steps;

    let mut planned = plan.bytes.into_iter();
    for Claimant { member, model, .. } in claimants {
        let mut appraisals = Vec::new();

        // Made again, because the forecasts of a thousand tenants together would be large.
        for (class, forecast) in (0..).zip(model.tracker.forecasts(Estimate::WithPrior)) {
            let bytes = planned.next().expect("there was a case for each class");
            let ages = EvictionAges::reached_with(bytes as f64, &forecast.steps());
            let residents = survey.get(&(member.tenant.slot, class));
            appraisals.push(Appraisal {
                class,
                residents: residents.map_or(&[], Vec::as_slice),
                worth: forecast.worth(&ages),
            });
        }
        model.holdings = Holdings::new(&appraisals, objective, member.spec.weight);
    }
}

/// One for each class of the tenant.
fn cases(member: &Member, model: &TenantModel, objective: Objective) -> Vec<Case> {
    let tenant = &member.tenant;
    let forecasts = model.tracker.forecasts(Estimate::WithPrior);
    let has_classes = forecasts.len() > 1;
    let mean_cost = f64::from(tenant.costs.mean());
    let saving = |step: &CurveStep| {
        let saved = match objective {
            Objective::Cost => step.cost,
            // Classes exist to save cost. Between tenants, that counts as so many average misses.
            Objective::Misses if has_classes => step.cost / mean_cost,
            Objective::Misses => step.hits,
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
        cases.push(Case::new(&forecast.steps(), saving, least, most));
    }
    cases
}
