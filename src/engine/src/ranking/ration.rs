//! How much processor time policies may take from the threads that serve all tenants.
//!
//! Each call has an *allowance*, which is all that the built-in policies need. Time beyond it is
//! *excess*, and is paid for twice: from the tenant's own account, and from a pool that all share.
//! The account keeps one slow policy in check, and the pool keeps many from adding up.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::time::{Account, Now, Terms};

/// A call's allowance is the first of these, and the second for each row of its batch.
const ALLOWED_SECONDS_PER_CALL: f64 = 10e-6;
const ALLOWED_SECONDS_PER_ITEM: f64 = 150e-9;

/// Each tenant's own account.
const OWN: Terms = Terms {
    share: 0.1,
    most_seconds: 0.25,
};
/// What the pool can hold, its overdraft and one more call are the longest that a write can wait.
const POOL: Terms = Terms {
    share: 0.2,
    most_seconds: 0.03,
};
/// Thrifty policies may overdraw the pool by a little more than one call can take. So a slow
/// policy, which must stop as soon as the pool is empty, does not stop them too.
const POOL_OVERDRAFT_SECONDS: f64 = 0.062;
/// A policy is thrifty while its excess stays within these terms, and again this long after.
const THRIFT: Terms = Terms {
    share: 0.01,
    most_seconds: 0.005,
};
const THRIFT_REGAINED_AFTER: Duration = Duration::from_secs(300);

/// One for all of a cache's tenants.
pub struct TimePool(Mutex<Account>);

impl Default for TimePool {
    fn default() -> Self {
        Self(Mutex::new(Account::full(POOL)))
    }
}

/// Why a policy has to sit out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shortage {
    /// Its tenant's account is overdrawn.
    Own,
    /// The pool is overdrawn.
    Pool,
}

impl Shortage {
    pub fn reason(self) -> String {
        match self {
            Self::Own => format!(
                "it is too slow: it needs more than its {}% of the time",
                OWN.share * 100.0
            ),
            Self::Pool => format!(
                "it is too slow: all slow policies together get {}% of the time",
                POOL.share * 100.0
            ),
        }
    }
}

/// A tenant's, and not a policy's: loading a policy again must not cancel what it owes.
pub struct Ration {
    own: Account,
    /// Stops no call. Overdrawing it puts off `thrifty_from`.
    thrift: Account,
    /// From this time on, the tenant may use the pool's overdraft.
    thrifty_from: Now,
    pool: Arc<TimePool>,
}

impl Ration {
    pub fn new(pool: Arc<TimePool>) -> Self {
        Self {
            own: Account::full(OWN),
            thrift: Account::full(THRIFT),
            thrifty_from: Now::default(),
            pool,
        }
    }

    /// `None` if a call may begin. A built-in policy has nothing to do with the pool.
    pub fn shortage(&mut self, is_built_in: bool, now: Now) -> Option<Shortage> {
        if self.own.balance(now) < 0.0 {
            return Some(Shortage::Own);
        }
        let least_balance = if now >= self.thrifty_from {
            -POOL_OVERDRAFT_SECONDS
        } else {
            0.0
        };
        if !is_built_in && self.pool.0.lock().balance(now) < least_balance {
            return Some(Shortage::Pool);
        }
        None
    }

    /// A call that stays within its allowance earns the difference for the tenant's accounts, but
    /// never for the pool.
    pub fn pay(&mut self, took: Duration, items: usize, is_built_in: bool, now: Now) {
        let excess =
            took.as_secs_f64() - ALLOWED_SECONDS_PER_CALL - items as f64 * ALLOWED_SECONDS_PER_ITEM;
        self.own.pay(excess, now);
        if is_built_in {
            return;
        }
        self.pool.0.lock().pay(excess.max(0.0), now);
        if self.thrift.pay(excess, now) < 0.0 {
            self.thrifty_from = now.after(THRIFT_REGAINED_AFTER);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONGEST_CALL: Duration = Duration::from_millis(60);

    struct Usage {
        /// Of the whole time.
        share: f64,
        /// Of calls with no pause between them.
        longest_run: Duration,
    }

    /// A minute of one cleaner, which calls each policy whenever it may.
    fn call_for_a_minute(
        tenants: usize,
        call: Duration,
        mut between: impl FnMut(Now),
        pool: &Arc<TimePool>,
    ) -> Usage {
        let mut rations: Vec<_> = (0..tenants).map(|_| Ration::new(pool.clone())).collect();
        let start = Now::SIMULATION_START;
        let mut now = start;
        let mut busy = Duration::ZERO;
        let mut run = Duration::ZERO;
        let mut longest_run = Duration::ZERO;
        while now.since(start) < Duration::from_secs(60) {
            let ready = (0..tenants).find(|&tenant| rations[tenant].shortage(false, now).is_none());
            if let Some(tenant) = ready {
                rations[tenant].pay(call, 100, false, now);
                now = now.after(call);
                busy += call;
                run += call;
                longest_run = longest_run.max(run);
            } else {
                now = now.after(Duration::from_millis(1));
                run = Duration::ZERO;
            }
            between(now);
        }
        Usage {
            share: busy.as_secs_f64() / 60.0,
            longest_run,
        }
    }

    #[test]
    fn slow_policies_do_not_add_up() {
        for tenants in [8, 1000] {
            for call in [1, 10, 30, 45, 50, 60].map(Duration::from_millis) {
                let Usage { share, longest_run } =
                    call_for_a_minute(tenants, call, |_| (), &Arc::default());
                assert!(
                    (0.19..0.22).contains(&share),
                    "{tenants} of {call:?} took {share}"
                );
                assert!(
                    longest_run <= Duration::from_millis(200),
                    "{tenants} of {call:?} ran for {longest_run:?}"
                );
            }
        }
    }

    #[test]
    fn one_slow_policy_gets_its_tenth_and_never_stops_a_thrifty_one() {
        let pool = Arc::<TimePool>::default();
        let mut thrifty = Ration::new(pool.clone());
        let neighbour = |now| {
            assert_eq!(thrifty.shortage(false, now), None);
            thrifty.pay(Duration::from_micros(20), 500, false, now);
        };
        let Usage { share, .. } = call_for_a_minute(1, LONGEST_CALL, neighbour, &pool);
        assert!((0.09..0.11).contains(&share), "{share}");
    }
}
