//! Limits the rate of failed attempts to log in, for each guesser by itself.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use parking_lot::Mutex;

use crate::time::Now;

/// After this many failures, each further attempt waits its turn.
const FREE_FAILURES: u32 = 5;
const FAILURE_INTERVAL: Duration = Duration::from_millis(500);
/// Made-up users are without number. Past this many records, their failures are not counted.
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

impl Throttle {
    /// Runs the attempt, or says how long to wait first. A right guess waits too, or the wait would give it away.
    pub fn attempt<T>(
        &self,
        who: impl Hash,
        prospect: Prospect,
        now: Now,
        attempt: impl FnOnce() -> Option<T>,
    ) -> Result<Option<T>, Duration> {
        let records = &mut *self.0.lock();
        if now.since(records.pruned) > FAILURE_INTERVAL {
            records.paid_off.retain(|_, paid_off| *paid_off > now);
            records.pruned = now;
        }
        let who = records.paid_off.hasher().hash_one(who);
        let paid_off = records
            .paid_off
            .get(&who)
            .map_or(now, |paid_off| now.max(*paid_off));
        let wait = paid_off
            .since(now)
            .saturating_sub(FAILURE_INTERVAL * FREE_FAILURES);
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
        let (throttle, now) = (Throttle::default(), Now::SIMULATION_START);
        for made_up in 0..200_000 {
            let _ = throttle.attempt(made_up / 7, Prospect::Hopeless, now, || None::<()>);
        }
        assert_eq!(
            throttle.attempt("shop", Prospect::Possible, now, || Some(())),
            Ok(Some(()))
        );
        let answered = (0..20).filter(|_| {
            throttle
                .attempt("shop", Prospect::Possible, now, || None::<()>)
                .is_ok()
        });
        assert_eq!(answered.count(), 6);
        assert!(throttle.0.lock().paid_off.len() <= MOST_RECORDS_FOR_HOPELESS + 1);
    }
}
