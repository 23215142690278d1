//! One trial that is under way: it follows a tenant's requests, and says how the policies compare.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use tenure_engine::arbiter::Objective;
use tenure_engine::cache::{Classes, Feed, Member, Tenant};
use tenure_engine::time::Now;
use tenure_wasm::Program;

use super::seeding::Seeding;
use super::status::{TrialRequest, TrialStatus};
use crate::config::PolicySource;
use crate::control::Permit;
use crate::server::Shared;
use crate::trial::{Autopilot, Decision, Fills, Findings, Scale, Trial, Verdict};

/// An automatic trial with no decision by then ends, and the next candidate gets its turn.
const LONGEST_AUTOMATIC: Duration = Duration::from_secs(3600);
/// An automatic trial that has had no use of its place for this long gives it up.
const LONGEST_WARM_UP: Duration = Duration::from_secs(600);
/// How many sampled requests can wait for the trial's turn. More are dropped, and counted.
const FEED_REQUESTS: usize = 1 << 15;
/// How long a trial plays before the next has the thread.
const TURN: Duration = Duration::from_millis(10);

pub struct Running {
    pub tenant: Arc<Tenant>,
    /// The tenant's policy when the trial began.
    pub current: Arc<Program>,
    pub candidate: Arc<Program>,
    pub candidate_source: PolicySource,
    objective: Objective,
    started: Now,
    duration: Duration,
    /// The judge of an automatic trial. `None` if a person has asked for it.
    autopilot: Option<Autopilot>,
    permit: Option<Permit>,
    /// Made once the tenant has shown the size of its items.
    replay: Option<Replay>,
}

/// The way of sampled requests from the tenant into the miniature caches.
struct Replay {
    trial: Trial,
    /// `None` once it is over, which it was at `playing_since`.
    seeding: Option<Seeding>,
    playing_since: Now,
    /// Attached to the tenant from then until the [`Running`] is dropped.
    feed: Arc<Feed>,
    /// Holds a miss back until the write that fills it has shown the item's size.
    fills: Fills,
}

impl Running {
    /// It touches nothing until it is first played.
    pub fn new(shared: &Shared, member: &Member, request: &TrialRequest) -> Self {
        let usual_objective = if member.spec.classes == Classes::Off {
            shared.live().config.arbiter.objective
        } else {
            Objective::Cost
        };
        Self {
            tenant: member.tenant.clone(),
            current: Program::of(&member.spec.policy),
            candidate: request.candidate.clone(),
            candidate_source: PolicySource::of(&request.candidate),
            objective: request.objective.unwrap_or(usual_objective),
            started: shared.now(),
            duration: request.duration,
            autopilot: None,
            permit: request.permit.clone(),
            replay: None,
        }
    }

    pub fn automatic(shared: &Shared, member: &Member, candidate: Arc<Program>) -> Self {
        let request = TrialRequest {
            candidate,
            duration: LONGEST_AUTOMATIC,
            objective: None,
            permit: None,
        };
        let mut trial = Self::new(shared, member, &request);
        trial.autopilot = Some(Autopilot::default());
        trial
    }

    pub fn is_automatic(&self) -> bool {
        self.autopilot.is_some()
    }

    /// It always says `running`. Whoever ends the trial clears that.
    pub fn status(&self, now: Now) -> TrialStatus {
        let replay = self
            .replay
            .as_ref()
            .filter(|replay| replay.seeding.is_none());
        let findings = match replay {
            Some(replay) => replay.trial.findings(&self.tenant.families.table()),
            None => Findings {
                warming_up: true,
                ..Findings::default()
            },
        };
        let (judged_by, comparison) = if self.objective == Objective::Cost {
            ("cost", findings.miss_cost)
        } else {
            ("misses", findings.misses)
        };
        let verdict = if findings.fault.is_some() {
            Verdict::Worse
        } else {
            comparison.verdict
        };
        TrialStatus {
            current: self.current.name.clone(),
            candidate: self.candidate.name.clone(),
            current_params: self.current.params.clone(),
            candidate_params: self.candidate.params.clone(),
            candidate_built_in: self.candidate_source.built_in,
            seconds_needed: replay.and_then(|replay| replay.seconds_needed(now)),
            automatic: self.is_automatic(),
            running: true,
            elapsed_seconds: now.since(self.started).as_secs_f64(),
            duration_seconds: self.duration.as_secs_f64(),
            judged_by: judged_by.into(),
            verdict,
            dropped_samples: replay.map_or(0, |replay| replay.feed.dropped()),
            findings,
        }
    }

    /// Plays samples for one turn.
    pub fn play(&mut self, shared: &Shared, member: &Member) -> Result<()> {
        if self.replay.is_none()
            && let Some(scale) = Scale::of(member, shared.cache.usable_bytes())
        {
            self.start_replay(member, scale, shared.now())?;
        }
        if let Some(replay) = &mut self.replay {
            replay.play_one_turn(shared, member);
        }
        Ok(())
    }

    fn start_replay(&mut self, member: &Member, scale: Scale, now: Now) -> Result<()> {
        let policies = [self.current.clone(), self.candidate.clone()];
        // One thread runs all tenants' trials, so no policy may keep it to itself.
        let ration_policies = true;
        let protect = member.spec.protect.clone();
        let trial = Trial::new(
            policies,
            protect,
            scale,
            rand::random(),
            ration_policies,
            now,
        )?;
        let feed = Arc::new(Feed::new(scale.sample_rate, FEED_REQUESTS));
        self.replay = Some(Replay {
            trial,
            seeding: Some(Seeding::new(feed.threshold)),
            playing_since: now,
            feed,
            fills: Fills::default(),
        });
        Ok(())
    }

    /// Whether it has time left, no policy has failed, and the reasons for it still hold.
    pub fn may_go_on(
        &self,
        shared: &Shared,
        member: &Member,
        findings: &Findings,
        now: Now,
    ) -> bool {
        let elapsed = now.since(self.started);
        if elapsed >= self.duration || findings.fault.is_some() {
            return false;
        }
        let live = shared.live();
        if let Some(permit) = &self.permit
            && !permit.holds(&live)
        {
            return false;
        }
        if !self.is_automatic() {
            return true;
        }
        let mut listed = live.candidates.get(&self.tenant.name).into_iter().flatten();
        let is_listed = listed.any(|candidate| candidate.same_as(&self.candidate));
        let is_stalled = findings.warming_up && elapsed > LONGEST_WARM_UP;
        is_listed && !is_stalled && Program::of(&member.spec.policy).same_as(&self.current)
    }

    /// What the autopilot makes of it so far. A person's trial is never decided.
    pub fn judge(&mut self) -> Decision {
        if let Some(autopilot) = &mut self.autopilot
            && let Some(replay) = &mut self.replay
            && replay.seeding.is_none()
        {
            autopilot.judge(
                &mut replay.trial,
                &self.tenant.families.table(),
                self.objective,
            )
        } else {
            Decision::KeepTrying
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(replay) = &self.replay {
            self.tenant.detach(&replay.feed);
        }
    }
}

impl Replay {
    fn seconds_needed(&self, now: Now) -> Option<f64> {
        self.trial
            .seconds_needed(now.since(self.playing_since).as_secs_f64())
    }

    fn play_one_turn(&mut self, shared: &Shared, member: &Member) {
        let began = Instant::now();
        while let Some(seeding) = self.seeding.as_mut().filter(|_| began.elapsed() < TURN) {
            if !seeding.step(shared, member, &mut self.trial) {
                self.seeding = None;
                self.playing_since = shared.now();
                member.tenant.attach(&self.feed);
            }
        }
        // While requests are queued, a miss's fill may be among them. So its wait is measured by
        // their times, and by the clock only once the feed is empty.
        let mut heard_until = Now::default();
        while began.elapsed() < TURN {
            if let Some(step) = self.fills.pop(Some(heard_until)) {
                self.trial.play(&step);
            } else if let Some(request) = self.feed.next() {
                heard_until = request.access.at;
                self.fills.push(request);
            } else if let Some(step) = self.fills.pop(Some(shared.now())) {
                self.trial.play(&step);
            } else {
                break;
            }
        }
    }
}
