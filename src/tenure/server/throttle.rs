//! Limits the rate of failed attempts to log in, for each guesser by itself.
//!
//! Each failure adds a fixed time to the guesser's debt, which runs down with the clock. An attempt
//! waits while the debt is more than that of a few failures.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use parking_lot::Mutex;
use tenure_engine::time::Now;

/// After this many failures, each further attempt waits its turn.
const FREE_FAILURES: u32 = 5;
/// What one failure adds to the debt, and so the time between those turns.
const FAILURE_INTERVAL: Duration = Duration::from_millis(500);
/// There is no end of made-up users. Past this many records, their failures are not counted.
const MOST_RECORDS_FOR_HOPELESS: usize = 16_384;

/// Whether some guess could succeed, as it cannot for an unknown user.
#[derive(Clone, Copy, PartialEq)]
pub enum Prospect {
    Possible,
    Hopeless,
}

#[derive(Default)]
pub struct Throttle(Mutex<Records>);

#[derive(Default)]
struct Records {
    /// By a hash of who it is, the time at which their failures will have been paid off.
    paid_off: HashMap<u64, Now>,
    pruned: Now,
}

impl Records {
    /// Drops the debts that are paid off. That visits them all, so it is done once in an interval.
    fn prune(&mut self, now: Now) {
        if now.since(self.pruned) > FAILURE_INTERVAL {
            self.paid_off.retain(|_, paid_off| *paid_off > now);
            self.pruned = now;
        }
    }
}

impl Throttle {
    /// Runs the attempt, which fails by giving `None`, or says how long to wait first. A right
    /// guess waits too, or the lack of a wait would give it away.
    pub fn attempt<T>(
        &self,
        who: impl Hash,
        prospect: Prospect,
        now: Now,
        attempt: impl FnOnce() -> Option<T>,
    ) -> Result<Option<T>, Duration> {
        let records = &mut *self.0.lock();
        records.prune(now);
        let who = records.paid_off.hasher().hash_one(who);
        let paid_off = records
            .paid_off
            .get(&who)
            .map_or(now, |paid_off| now.max(*paid_off));
        let debt = paid_off.since(now);
        let wait = debt.saturating_sub(FAILURE_INTERVAL * FREE_FAILURES);
        if !wait.is_zero() {
            return Err(wait);
        }
        let result = attempt();
        let is_counted =
            prospect == Prospect::Possible || records.paid_off.len() < MOST_RECORDS_FOR_HOPELESS;
        if result.is_none() && is_counted {
            records
                .paid_off
                .insert(who, paid_off.after(FAILURE_INTERVAL));
        }
        Ok(result)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_failures_neither_delays_others_nor_frees_a_guesser() {
        let throttle = Throttle::default();
        let now = Now::SIMULATION_START;
        let right = || Some(());
        let wrong = || None::<()>;
        for made_up in 0..200_000 {
            let _ = throttle.attempt(made_up / 7, Prospect::Hopeless, now, wrong);
        }

        let login = throttle.attempt("shop", Prospect::Possible, now, right);
        assert_eq!(login, Ok(Some(())));

        let guesses = (0..20).map(|_| throttle.attempt("shop", Prospect::Possible, now, wrong));
        assert_eq!(guesses.filter(Result::is_ok).count(), 6);
        assert!(throttle.0.lock().paid_off.len() <= MOST_RECORDS_FOR_HOPELESS + 1);
    }
}
