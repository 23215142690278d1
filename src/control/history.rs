//! The last few minutes of the largest tenants' figures, for the dashboard.

use std::cmp::Reverse;
use std::collections::VecDeque;

use crate::cache::{Counter, Directory, Member};
use crate::time::Now;

/// How far back the charts go. There is a sample for each second.
const SECONDS: usize = 300;
/// A sample has this many of the largest tenants, and at most as many that are watched.
const TENANTS: usize = 12;

/// One tenant at one moment. The hits and misses are running totals.
#[derive(Clone, Default)]
pub struct Figures {
    pub name: String,
    pub bytes: u64,
    pub target_bytes: u64,
    pub reserved_bytes: u64,
    pub items: u64,
    pub hits: u64,
    pub misses: u64,
}

impl Figures {
    fn of(Member { tenant, spec, .. }: &Member) -> Self {
        let counts = tenant.counters.total();
        Self {
            name: tenant.name.clone(),
            bytes: tenant.bytes(),
            target_bytes: tenant.target(),
            reserved_bytes: spec.reserved,
            items: tenant.items(),
            hits: counts[Counter::GetHits],
            misses: counts[Counter::GetMisses],
        }
    }
}

#[derive(Clone)]
pub struct Sample {
    /// In Unix seconds.
    pub time: u32,
    /// The hits and misses of all tenants together.
    pub total: Figures,
    /// Largest first.
    pub tenants: Vec<Figures>,
}

impl Sample {
    pub fn of(&self, tenant: &str) -> Option<&Figures> {
        self.tenants.iter().find(|figures| figures.name == tenant)
    }
}

#[derive(Default)]
pub struct History {
    /// Oldest first.
    pub samples: VecDeque<Sample>,
    /// Tenants that somebody is looking at, latest first. They are sampled however small they are.
    watched: VecDeque<String>,
}

impl History {
    pub fn watch(&mut self, tenant: &str) {
        self.watched.retain(|other| other != tenant);
        self.watched.push_front(tenant.into());
        self.watched.truncate(TENANTS);
    }

    /// Call once a second.
    pub fn record(&mut self, directory: &Directory, now: Now) {
        let mut tenants: Vec<Figures> = directory.members().map(Figures::of).collect();
        let mut total = Figures::default();
        for tenant in &tenants {
            total.hits += tenant.hits;
            total.misses += tenant.misses;
        }

        tenants.sort_by_key(|tenant| Reverse(tenant.bytes));
        let mut smaller = tenants.split_off(TENANTS.min(tenants.len()));
        smaller.retain(|tenant| self.watched.contains(&tenant.name));
        tenants.extend(smaller);
        tenants.shrink_to_fit();

        if self.samples.len() == SECONDS {
            self.samples.pop_front();
        }
        self.samples.push_back(Sample {
            time: now.second(),
            total,
            tenants,
        });
    }
}
