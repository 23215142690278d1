//! One study of the cache: from the samples to what each tenant's items are worth.

use super::bursts::Appetite;
use super::holdings::{Appraisal, Holdings};
use super::horizons::{self, Case};
use super::schedule::Work;
use super::watch::Watch;
use super::{Objective, Survey};
use crate::cache::Member;
use crate::locality::{Horizon, Rung, Stance};

/// Values the holdings of tenants whose partitions compete for `capacity` bytes.
pub fn appraise(
    rivals: &mut [(&Member, &mut Watch)],
    survey: &Survey,
    capacity: u64,
    objective: Objective,
    work: &mut Work,
) {
    let cases: Vec<Case> = rivals
        .iter()
        .flat_map(|(member, watch)| cases(member, watch, objective))
        .collect();
    let overhead: u64 = rivals
        .iter()
        .map(|(member, _)| member.tenant.overhead_bytes())
        .sum();
    let plan = horizons::plan(&cases, capacity.saturating_sub(overhead));
    work.partitions += cases.len();
    work.programme_steps += plan.steps;

    let mut planned = cases.iter().zip(plan.bytes);
    for (member, watch) in rivals {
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
