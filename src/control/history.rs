//! The last few minutes of the largest tenants' figures, for the dashboard.

use std::cmp::Reverse;
use std::collections::VecDeque;

use crate::cache::{Counter, Directory, Member};
use crate::time::Now;

const SECONDS: usize = 300;
const TENANTS: usize = 12;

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

#[derive(Clone)]
pub struct Sample {
    pub time: u32,
    /// The hits and misses of all tenants together.
    pub total: Figures,
    pub tenants: Vec<Figures>,
}

impl Sample {
    pub fn of(&self, tenant: &str) -> Option<&Figures> {
        self.tenants.iter().find(|figures| figures.name == tenant)
    }
}

#[derive(Default)]
pub struct History {
    pub samples: VecDeque<Sample>,
    /// Smaller tenants that somebody is looking at, latest first.
    watched: VecDeque<String>,
}

impl History {
    pub fn watch(&mut self, tenant: &str) {
        self.watched.retain(|other| other != tenant);
        self.watched.push_front(tenant.into());
        self.watched.truncate(TENANTS);
    }

    pub fn record(&mut self, directory: &Directory, now: Now) {
        let figures = |Member { tenant, spec, .. }: &Member| {
            let counts = tenant.counters.total();
            let (hits, misses) = (counts[Counter::GetHits], counts[Counter::GetMisses]);
            Figures {
                name: tenant.name.clone(),
                bytes: tenant.bytes(),
                target_bytes: tenant.target(),
                reserved_bytes: spec.reserved,
                items: tenant.items(),
                hits,
                misses,
            }
        };
        let (mut tenants, mut total): (Vec<_>, _) = (
            directory.members().map(figures).collect(),
            Figures::default(),
        );
        for tenant in &tenants {
            total.hits += tenant.hits;
            total.misses += tenant.misses;
        }
        tenants.sort_by_key(|tenant| Reverse(tenant.bytes));
        let smaller = tenants.split_off(TENANTS.min(tenants.len()));
        tenants.extend(
            smaller
                .into_iter()
                .filter(|tenant| self.watched.contains(&tenant.name)),
        );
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
