//! The thread that runs trials, both those that were asked for and the autopilot's.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tenure_engine::cache::Directory;
use tenure_engine::time::Now;
use tenure_wasm::Program;

use super::board::{Board, MOST_TRIALS, Trials};
use super::running::Running;
use super::status::Switch;
use crate::control::Control;
use crate::server::{Live, Shared};
use crate::trial::{Comparison, Decision};

/// The autopilot leaves half of the places for people.
const MOST_AUTOMATIC: usize = MOST_TRIALS / 2;
/// A tenant with less traffic gets no automatic trial, which would have nothing to learn from.
const LEAST_REQUESTS_PER_SECOND: f64 = 1.0;
/// Between these bounds the thread rests as long as it has worked, so all trials together take
/// about half a core at most.
const LEAST_REST: Duration = Duration::from_millis(2);
const LONGEST_REST: Duration = Duration::from_secs(1);

/// Returns when the server stops.
pub fn run(shared: &Shared, trials: &Trials, control: &Mutex<Control>) {
    let runner = Runner {
        shared,
        trials,
        control,
    };
    let mut running = Vec::new();
    while !shared.is_stopping() {
        runner.admit(&mut running);
        let began = Instant::now();
        running.retain_mut(|trial| runner.give_turn(trial));
        if running.is_empty() {
            trials.wait(LONGEST_REST);
        } else {
            std::thread::sleep(began.elapsed().clamp(LEAST_REST, LONGEST_REST));
        }
    }
}

struct Runner<'s> {
    shared: &'s Shared,
    trials: &'s Trials,
    control: &'s Mutex<Control>,
}

impl Runner<'_> {
    /// Starts the trials that were asked for, and an automatic one if there is room.
    fn admit(&self, running: &mut Vec<Running>) {
        let mut board = self.trials.lock();
        let directory = self.shared.cache.directory();
        let live = self.shared.live();
        let now = self.shared.now();

        // A trial ends when its tenant has gone, or has asked for another.
        board.forget_removed_tenants(&directory);
        running.retain(|trial| {
            let entry = board.get(&trial.tenant.name);
            entry.is_some_and(|entry| !entry.has_request()) && directory.has(&trial.tenant)
        });

        for entry in board.entries() {
            if let Some(request) = entry.take_request()
                && let Some(member) = directory.owner(entry.tenant.slot)
            {
                running.push(Running::new(self.shared, member, &request));
            }
        }

        if has_room_for_automatic(running)
            && let Some(trial) = self.next_automatic(&mut board, running, &directory, &live, now)
        {
            running.push(trial);
        }
    }

    /// A trial for the busy tenant that has candidates, and has waited longest.
    fn next_automatic(
        &self,
        board: &mut Board,
        running: &[Running],
        directory: &Directory,
        live: &Live,
        now: Now,
    ) -> Option<Running> {
        let has_trial = |slot| running.iter().any(|trial| trial.tenant.slot == slot);
        let member = live
            .candidates
            .keys()
            .filter_map(|name| directory.named(name))
            .filter(|member| member.tenant.ticks_per_second() >= LEAST_REQUESTS_PER_SECOND)
            .filter(|member| !has_trial(member.tenant.slot))
            .min_by_key(|member| board.entry(&member.tenant).autopilot_due)?;
        let entry = board.entry(&member.tenant);
        if now < entry.autopilot_due {
            return None;
        }
        let listed = &live.candidates[&member.spec.name];
        let candidate =
            entry.take_autopilot_turn(listed, &Program::of(&member.spec.policy), now)?;
        Some(Running::automatic(self.shared, member, candidate))
    }

    /// Plays a trial, judges it and posts its status. Says whether it goes on.
    fn give_turn(&self, trial: &mut Running) -> bool {
        let directory = self.shared.cache.directory();
        let Some(member) = directory.named(&trial.tenant.name) else {
            return false;
        };
        if !directory.has(&trial.tenant) {
            return false;
        }

        let played = trial.play(self.shared, member);
        if let Err(error) = &played {
            tracing::warn!(tenant = trial.tenant.name, "cannot run a trial: {error:#}");
        }
        let now = self.shared.now();
        let mut status = trial.status(now);
        let mut goes_on =
            played.is_ok() && trial.may_go_on(self.shared, member, &status.findings, now);

        let mut switch = None;
        if goes_on {
            match trial.judge() {
                Decision::KeepTrying => {}
                Decision::Reject => goes_on = false,
                Decision::Switch(evidence) => {
                    goes_on = false;
                    switch = self.switch_policy(trial, evidence);
                }
            }
        }

        let mut board = self.trials.lock();
        let entry = board.entry(&trial.tenant);
        if let Some(switch) = switch {
            entry.post_switch(switch);
        }
        if entry.is_called_off(trial, now) {
            goes_on = false;
        }
        status.running = goes_on;
        entry.post_status(status, now);
        goes_on
    }

    /// Loads a candidate that has won, as the API would.
    fn switch_policy(&self, trial: &Running, evidence: Comparison) -> Option<Switch> {
        let name = &trial.tenant.name;
        let from = &trial.current;
        let to = &trial.candidate;
        let mut control = self.control.lock();

        // A person may have got in first, and has the last word. The candidate must still be
        // listed, the policy unchanged, and the candidate not barred.
        let live = self.shared.live();
        let mut listed = live.config.tenants.get(name)?.autopilot.iter();
        let source = listed.find(|source| *source.bytes == *to.module.bytes)?;
        if !self.still_has_its_policy(trial) {
            return None;
        }
        if self
            .trials
            .lock()
            .get(name)?
            .is_barred(to, self.shared.now())
        {
            return None;
        }

        if let Err(error) = control.load_policy(name, source, &to.params) {
            tracing::warn!(tenant = name, "autopilot cannot switch: {error:#}");
            return None;
        }
        tracing::info!(
            tenant = name,
            from = from.name,
            to = to.name,
            current = evidence.current,
            candidate = evidence.candidate,
            change = evidence.change,
            uncertainty = evidence.uncertainty,
            "autopilot switched policy"
        );
        Some(Switch {
            time: self.shared.now().second(),
            from: from.name.clone(),
            to: to.name.clone(),
            evidence,
        })
    }

    fn still_has_its_policy(&self, trial: &Running) -> bool {
        let directory = self.shared.cache.directory();
        let member = directory.named(&trial.tenant.name);
        member.is_some_and(|member| Program::of(&member.spec.policy).same_as(&trial.current))
    }
}

fn has_room_for_automatic(running: &[Running]) -> bool {
    let automatic = running.iter().filter(|trial| trial.is_automatic()).count();
    running.len() < MOST_TRIALS && automatic < MOST_AUTOMATIC
}
