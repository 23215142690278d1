//! Keeps each tenant's plan for compression up to date, and drops the dictionaries that nothing uses.
//!
//! A step can take a tenth of a second, so a server gives it a thread of its own.

use std::sync::{Arc, Weak};
use std::time::Duration;

use hashbrown::HashMap;

use crate::cache::{Cache, Counter, Member, Tenant};
use crate::families::Table;
use crate::time::{Account, Now, Terms};

/// For the tenants that compress, and for estimating what the others would gain.
const TIME_FOR_PLANS: Terms = Terms {
    share: 0.05,
    most_seconds: 2.0,
};
const TIME_FOR_ESTIMATES: Terms = Terms {
    share: 0.002,
    most_seconds: 0.4,
};
/// A plan is made anew once its tenant has written this fraction of what it held.
const PLANS_PER_TURNOVER: u64 = 4;
/// An estimate is once it has written all of that, and has either doubled or had the last for this long.
const ESTIMATE_LIFE: Duration = Duration::from_secs(30);
/// So is either when the tenant has shrunk by this factor, or its families have changed.
const SHRINKING: u64 = 2;
/// A tenant that holds less is not worth an estimate.
const LEAST_ESTIMATED_BYTES: u64 = 256 << 10;

/// How a tenant stood when it last got a plan.
struct Basis {
    tenant: Weak<Tenant>,
    table: Weak<Table>,
    written_bytes: u64,
    held_bytes: u64,
    at: Now,
}

pub struct Trainer {
    cache: Arc<Cache>,
    /// By slot.
    bases: HashMap<u16, Basis>,
    /// The slot that was planned for last, so that all get their turns.
    last_slot: u16,
    time_for_plans: Account,
    time_for_estimates: Account,
}

impl Trainer {
    pub fn new(cache: Arc<Cache>) -> Self {
        Self {
            cache,
            bases: HashMap::new(),
            last_slot: 0,
            time_for_plans: Account::full(TIME_FOR_PLANS),
            time_for_estimates: Account::full(TIME_FOR_ESTIMATES),
        }
    }

    /// Plans for at most one tenant, and says whether it has. The caller must hold no pin.
    pub fn step(&mut self, now: Now) -> bool {
        let directory = self.cache.directory();
        let later = directory
            .members()
            .filter(|member| member.tenant.slot > self.last_slot);
        let earlier = directory
            .members()
            .filter(|member| member.tenant.slot <= self.last_slot);
        let in_turn: Vec<&Member> = later.chain(earlier).collect();
        for member in in_turn {
            self.cache.tidy_compression(member);
            if self.is_due(member, now) && self.time_for(member).balance(now) > 0.0 {
                self.plan(member, now);
                return true;
            }
        }
        false
    }

    fn time_for(&mut self, member: &Member) -> &mut Account {
        if member.spec.compress {
            &mut self.time_for_plans
        } else {
            &mut self.time_for_estimates
        }
    }

    fn is_due(&self, Member { tenant, spec, .. }: &Member, now: Now) -> bool {
        let held_bytes = tenant.item_bytes();
        let plan = tenant.compression.last_plan();
        let basis = self
            .bases
            .get(&tenant.slot)
            .filter(|basis| basis.tenant.as_ptr() == Arc::as_ptr(tenant));
        let (Some(plan), Some(basis)) = (plan.as_ref(), basis) else {
            let wants_estimate = self.cache.settings.tuning.estimates_compression
                && held_bytes >= LEAST_ESTIMATED_BYTES;
            return wants_estimate || (spec.compress && held_bytes > 0);
        };
        let written_bytes = tenant.counters.total_of(Counter::LogBytes) - basis.written_bytes;
        let has_new_families = basis.table.as_ptr() != Arc::as_ptr(&tenant.families.table());
        if has_new_families || held_bytes < basis.held_bytes / SHRINKING {
            return true;
        }
        if !spec.compress {
            let is_old = held_bytes > 2 * basis.held_bytes || now.since(basis.at) >= ESTIMATE_LIFE;
            return is_old && written_bytes > basis.held_bytes.max(LEAST_ESTIMATED_BYTES);
        }
        !plan.is_in_use || written_bytes > basis.held_bytes / PLANS_PER_TURNOVER
    }

    fn plan(&mut self, member: &Member, now: Now) {
        let tenant = &member.tenant;
        let basis = Basis {
            tenant: Arc::downgrade(tenant),
            table: Arc::downgrade(&tenant.families.table()),
            written_bytes: tenant.counters.total_of(Counter::LogBytes),
            held_bytes: tenant.item_bytes(),
            at: now,
        };
        let tuning = &self.cache.settings.tuning;
        let ((), spent) = tuning.timed(|| self.cache.replan_compression(member, now));
        self.time_for(member).pay(spent.as_secs_f64(), now);
        tenant.compression.add_time(spent);
        self.bases.insert(member.tenant.slot, basis);
        self.last_slot = member.tenant.slot;
    }
}
