//! The thread that runs trials, both those that were asked for and the autopilot's.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Control, Permit, Refused};
use crate::arbiter::Objective;
use crate::cache::{Classes, Feed, Member, Tenant};
use crate::policy::Program;
use crate::server::{Shared, Wakeup};
use crate::time::Now;
use crate::trial::{Autopilot, Comparison, Decision, Fills, Findings, Scale, Trial, Verdict};

/// For the operator, and as many again for tenants' tokens. The autopilot takes at most half of either's places.
const MOST_TRIALS: usize = 4;
const MOST_AUTOMATIC: usize = MOST_TRIALS / 2;
const LONGEST_TRIAL: Duration = Duration::from_secs(86_400);
const LONGEST_AUTOMATIC: Duration = Duration::from_secs(3600);
/// An automatic trial that has had no use of its place for this long gives it up.
const LONGEST_WARM_UP: Duration = Duration::from_secs(600);
const FEED_REQUESTS: usize = 1 << 15;
const TURN: Duration = Duration::from_millis(10);
/// The thread rests as long as it works, so all trials together take at most half a core.
const LEAST_REST: Duration = Duration::from_millis(2);
/// The autopilot leaves a policy alone for this long after a person has rolled it back.
const BAR: Duration = Duration::from_secs(86_400);
const SWITCHES_KEPT: usize = 8;

pub struct TrialRequest {
    pub candidate: Arc<Program>,
    pub duration: Duration,
    /// Defaults to what the arbiter minimises for the tenant.
    pub objective: Option<Objective>,
    /// `None` for the autopilot.
    pub permit: Option<Permit>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TrialStatus {
    pub current: String,
    pub candidate: String,
    pub automatic: bool,
    pub running: bool,
    pub elapsed_seconds: f64,
    pub duration_seconds: f64,
    /// `misses` or `cost`: which comparison the verdict is.
    pub judged_by: String,
    pub verdict: Verdict,
    pub dropped_samples: u64,
    #[serde(flatten)]
    pub findings: Findings,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Switch {
    pub time: u32,
    pub from: String,
    pub to: String,
    pub evidence: Comparison,
}

/// One tenant's trials, as others see and steer them.
struct Desk {
    tenant: Arc<Tenant>,
    requested: Option<TrialRequest>,
    /// Whether the last request came with the tenant's token.
    by_tenant: bool,
    stop: bool,
    status: Option<TrialStatus>,
    switches: Vec<Switch>,
    barred: Vec<(Arc<Program>, Now)>,
    turn: usize,
    last_automatic: Now,
}

#[derive(Default)]
pub struct Trials {
    desks: Mutex<HashMap<String, Desk>>,
    pub(super) wakeup: Wakeup,
}

struct Running {
    tenant: Arc<Tenant>,
    policies: [Arc<Program>; 2],
    objective: Objective,
    started: Now,
    duration: Duration,
    autopilot: Option<Autopilot>,
    permit: Option<Permit>,
    /// Made once the tenant has shown the size of its items.
    bench: Option<(Trial, Arc<Feed>, Fills)>,
}

fn desk<'d>(desks: &'d mut HashMap<String, Desk>, tenant: &Arc<Tenant>) -> &'d mut Desk {
    desks.entry(tenant.name.clone()).or_insert_with(|| Desk {
        tenant: tenant.clone(),
        requested: None,
        by_tenant: false,
        stop: false,
        status: None,
        switches: Vec::new(),
        barred: Vec::new(),
        turn: 0,
        last_automatic: Now::default(),
    })
}

impl Desk {
    fn bars(&self, policy: &Program, now: Now) -> bool {
        self.barred
            .iter()
            .any(|(barred, until)| *until > now && barred.same_as(policy))
    }
}

impl Trials {
    /// Takes the place of any trial that the tenant has.
    pub fn start(
        &self,
        shared: &Shared,
        member: &Member,
        request: TrialRequest,
    ) -> Result<TrialStatus> {
        ensure!(
            !request.duration.is_zero() && request.duration <= LONGEST_TRIAL,
            "a trial must last between a moment and a day"
        );
        let desks = &mut *self.desks.lock();
        desks.retain(|_, desk| shared.cache.directory().has(&desk.tenant));
        let others = desks
            .values()
            .filter(|desk| desk.tenant.name != member.spec.name);
        let by_tenant = request.permit.as_ref().and_then(Permit::tenant).is_some();
        let takes_a_place = |desk: &&Desk| {
            let running = desk.status.as_ref().filter(|status| status.running);
            running.is_some_and(|status| status.automatic || desk.by_tenant == by_tenant)
        };
        let busy = others.filter(takes_a_place).count();
        ensure!(
            busy < MOST_TRIALS,
            Refused::Busy(format!(
                "{MOST_TRIALS} trials are running already, which is the limit"
            ))
        );
        let status = Running::new(shared, member, &request, false).status(shared.now(), true);
        let desk = desk(desks, &member.tenant);
        desk.by_tenant = by_tenant;
        (desk.requested, desk.stop, desk.status) = (Some(request), false, Some(status.clone()));
        self.wakeup.wake();
        Ok(status)
    }

    pub fn stop(&self, tenant: &str) {
        self.desks
            .lock()
            .get_mut(tenant)
            .into_iter()
            .for_each(|desk| desk.stop = true);
    }

    pub fn report(&self, tenant: &Arc<Tenant>) -> (Option<TrialStatus>, Vec<Switch>) {
        let desks = self.desks.lock();
        let desk = desks
            .get(&tenant.name)
            .filter(|desk| Arc::ptr_eq(&desk.tenant, tenant));
        desk.map_or_else(Default::default, |desk| {
            (desk.status.clone(), desk.switches.clone())
        })
    }

    /// Keeps the autopilot from bringing back a policy that has been rolled back.
    pub fn bar(&self, tenant: &str, policy: &Arc<Program>, now: Now) {
        if let Some(desk) = self
            .desks
            .lock()
            .get_mut(tenant)
            .filter(|desk| !desk.switches.is_empty())
        {
            desk.barred
                .retain(|(other, until)| *until > now && !other.same_as(policy));
            desk.barred
                .drain(..desk.barred.len().saturating_sub(SWITCHES_KEPT));
            desk.barred.push((policy.clone(), now.after(BAR)));
        }
    }

    /// Starts the trials that were asked for, and automatic ones if there is room.
    fn admit(&self, shared: &Shared, running: &mut Vec<Running>) {
        let (desks, directory, live, now) = (
            &mut *self.desks.lock(),
            shared.cache.directory(),
            shared.live(),
            shared.now(),
        );
        desks.retain(|_, desk| directory.has(&desk.tenant));
        running.retain(|trial| {
            desks
                .get(&trial.tenant.name)
                .is_some_and(|desk| desk.requested.is_none() && directory.has(&trial.tenant))
        });
        for desk in desks.values_mut() {
            if let Some((request, member)) =
                desk.requested.take().zip(directory.owner(desk.tenant.slot))
            {
                running.push(Running::new(shared, member, &request, false));
            }
        }
        if running.len() >= MOST_TRIALS
            || running
                .iter()
                .filter(|trial| trial.autopilot.is_some())
                .count()
                >= MOST_AUTOMATIC
        {
            return;
        }
        let members = live
            .candidates
            .keys()
            .filter_map(|name| directory.named(name));
        let free = members.filter(|member| {
            member.tenant.ticks_per_second() >= 1.0
                && running
                    .iter()
                    .all(|trial| trial.tenant.slot != member.tenant.slot)
        });
        let Some(member) = free.min_by_key(|member| desk(desks, &member.tenant).last_automatic)
        else {
            return;
        };
        let desk = desk(desks, &member.tenant);
        // A person's finished trial stays on show for a while.
        if now < desk.last_automatic {
            return;
        }
        let allowed = |candidate: &&Arc<Program>| {
            !candidate.same_as(&member.spec.policy) && !desk.bars(candidate, now)
        };
        let candidates: Vec<_> = live.candidates[&member.spec.name]
            .iter()
            .filter(allowed)
            .collect();
        if let Some(&candidate) = candidates.get(desk.turn % candidates.len().max(1)) {
            let request = TrialRequest {
                candidate: candidate.clone(),
                duration: LONGEST_AUTOMATIC,
                objective: None,
                permit: None,
            };
            running.push(Running::new(shared, member, &request, true));
        }
        (desk.turn, desk.last_automatic, desk.stop) = (desk.turn + 1, now, false);
    }
}

impl Running {
    fn new(shared: &Shared, member: &Member, request: &TrialRequest, automatic: bool) -> Self {
        let usual = if member.spec.classes == Classes::Off {
            shared.live().config.arbiter.objective
        } else {
            Objective::Cost
        };
        Self {
            tenant: member.tenant.clone(),
            policies: [member.spec.policy.clone(), request.candidate.clone()],
            objective: request.objective.unwrap_or(usual),
            started: shared.now(),
            duration: request.duration,
            autopilot: automatic.then(Autopilot::default),
            permit: request.permit.clone(),
            bench: None,
        }
    }

    fn status(&self, now: Now, running: bool) -> TrialStatus {
        let findings = self.bench.as_ref().map_or(
            Findings {
                warming_up: true,
                ..Findings::default()
            },
            |(trial, ..)| trial.findings(),
        );
        let (judged_by, comparison) = if self.objective == Objective::Cost {
            ("cost", findings.miss_cost)
        } else {
            ("misses", findings.misses)
        };
        TrialStatus {
            current: self.policies[0].name.clone(),
            candidate: self.policies[1].name.clone(),
            automatic: self.autopilot.is_some(),
            running,
            elapsed_seconds: now.since(self.started).as_secs_f64(),
            duration_seconds: self.duration.as_secs_f64(),
            judged_by: judged_by.into(),
            verdict: if findings.fault.is_some() {
                Verdict::Worse
            } else {
                comparison.verdict
            },
            dropped_samples: self.bench.as_ref().map_or(0, |(_, feed, _)| feed.dropped()),
            findings,
        }
    }

    /// Plays samples for one turn.
    fn play(&mut self, shared: &Shared, member: &Member) -> Result<()> {
        if self.bench.is_none()
            && let Some(scale) = Scale::of(member, shared.cache.usable_bytes())
        {
            let trial = Trial::new(
                self.policies.clone(),
                scale,
                rand::random(),
                true,
                shared.now(),
            )?;
            let feed = Arc::new(Feed::new(scale.sample_rate, FEED_REQUESTS));
            self.tenant.attach(&feed);
            self.bench = Some((trial, feed, Fills::default()));
        }
        let Some((trial, feed, fills)) = &mut self.bench else {
            return Ok(());
        };
        let (began, mut heard_until) = (Instant::now(), Now::default());
        while began.elapsed() < TURN {
            if let Some(step) = fills.pop(Some(heard_until)) {
                trial.play(&step);
            } else if let Some(request) = feed.next() {
                heard_until = request.access.at;
                fills.push(request);
            } else if let Some(step) = fills.pop(Some(shared.now())) {
                trial.play(&step);
            } else {
                break;
            }
        }
        Ok(())
    }

    /// Takes a turn, and says whether the trial goes on.
    fn turn(&mut self, shared: &Shared, trials: &Trials, control: &Mutex<Control>) -> bool {
        let (directory, name) = (shared.cache.directory(), self.tenant.name.clone());
        let Some(member) = directory
            .named(&name)
            .filter(|_| directory.has(&self.tenant))
        else {
            return false;
        };
        let played = self
            .play(shared, member)
            .inspect_err(|error| tracing::warn!(tenant = name, "cannot run a trial: {error:#}"));
        let (now, mut switch) = (shared.now(), None);
        let mut status = self.status(
            now,
            played.is_ok() && now.since(self.started) < self.duration,
        );
        status.running &= status.findings.fault.is_none();
        status.running &= self
            .permit
            .as_ref()
            .is_none_or(|permit| permit.holds(&shared.live().config));
        if let Some(autopilot) = &mut self.autopilot {
            let listed = shared
                .live()
                .candidates
                .get(&name)
                .is_some_and(|all| all.iter().any(|one| one.same_as(&self.policies[1])));
            let stalled = status.findings.warming_up && now.since(self.started) > LONGEST_WARM_UP;
            status.running &= listed && !stalled && member.spec.policy.same_as(&self.policies[0]);
            match self
                .bench
                .as_mut()
                .filter(|_| status.running)
                .map(|(trial, ..)| autopilot.judge(trial, self.objective))
            {
                Some(Decision::Switch(evidence)) => {
                    (status.running, switch) =
                        (false, self.switch(shared, trials, control, evidence))
                }
                Some(Decision::Reject) => status.running = false,
                Some(Decision::KeepTrying) | None => {}
            }
        }
        let desks = &mut *trials.desks.lock();
        let desk = desk(desks, &self.tenant);
        desk.switches.extend(switch);
        desk.switches
            .drain(..desk.switches.len().saturating_sub(SWITCHES_KEPT));
        status.running &= !(desk.stop || status.automatic && desk.bars(&self.policies[1], now));
        if self.autopilot.is_none() {
            desk.last_automatic = now.after(Duration::from_secs(10));
        }
        let running = status.running;
        if desk.requested.is_none() {
            desk.status = Some(status);
        }
        running
    }

    fn switch(
        &self,
        shared: &Shared,
        trials: &Trials,
        control: &Mutex<Control>,
        evidence: Comparison,
    ) -> Option<Switch> {
        let (mut control, name, [from, to]) = (control.lock(), &self.tenant.name, &self.policies);
        let live = shared.live();
        let source = live
            .config
            .tenants
            .get(name)?
            .autopilot
            .iter()
            .find(|source| *source.bytes == *to.module.bytes)?;
        shared
            .cache
            .directory()
            .named(name)
            .filter(|member| member.spec.policy.same_as(from))?;
        trials
            .desks
            .lock()
            .get(name)
            .filter(|desk| !desk.bars(to, shared.now()))?;
        let loaded = control.load_policy(name, source, &to.params);
        loaded
            .inspect_err(|error| {
                tracing::warn!(tenant = name, "autopilot cannot switch: {error:#}")
            })
            .ok()?;
        let Comparison {
            current,
            candidate,
            change,
            uncertainty,
            ..
        } = evidence;
        tracing::info!(
            tenant = name,
            from = from.name,
            to = to.name,
            current,
            candidate,
            change,
            uncertainty,
            "autopilot switched policy"
        );
        Some(Switch {
            time: shared.now().second(),
            from: from.name.clone(),
            to: to.name.clone(),
            evidence,
        })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.bench
            .as_ref()
            .inspect(|(_, feed, _)| self.tenant.detach(feed));
    }
}

pub fn run(shared: &Shared, trials: &Trials, control: &Mutex<Control>) {
    let mut running = Vec::new();
    while !shared.is_stopping() {
        trials.admit(shared, &mut running);
        let began = Instant::now();
        running.retain_mut(|trial| trial.turn(shared, trials, control));
        if running.is_empty() {
            trials.wakeup.wait(Duration::from_secs(1));
        } else {
            std::thread::sleep(began.elapsed().clamp(LEAST_REST, Duration::from_secs(1)));
        }
    }
}
