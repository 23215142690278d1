//! The largest tenants' figures over the last day, for the dashboard.
//!
//! Each *span* of time has the same number of samples, so a longer one has them further apart.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::Arc;

use tenure_engine::cache::{Counter, Directory, Member};
use tenure_engine::time::Now;

use crate::server::latency::{Latency, Tallies};

/// How far back the charts can go.
pub const SPANS_SECONDS: [u32; 3] = [300, 3600, 86_400];
const SAMPLES_PER_SPAN: u32 = 300;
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
        Self {
            name: tenant.name.clone(),
            bytes: tenant.bytes(),
            target_bytes: tenant.target(),
            reserved_bytes: spec.reserved,
            items: tenant.items(),
            hits: tenant.counters.total_of(Counter::GetHits),
            misses: tenant.counters.total_of(Counter::GetMisses),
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
    pub tenants: Arc<[Figures]>,
    /// Since the sample before it.
    pub latency: Latency,
}

impl Sample {
    pub fn of(&self, tenant: &str) -> Option<&Figures> {
        self.tenants.iter().find(|figures| figures.name == tenant)
    }
}

#[derive(Default)]
struct Span {
    /// Oldest first.
    samples: VecDeque<Sample>,
    /// As of the last of them.
    tallies: Tallies,
}

impl Span {
    fn offer(&mut self, seconds: u32, sample: &Sample, tallies: &Tallies) {
        let step = seconds / SAMPLES_PER_SPAN;
        if self
            .samples
            .back()
            .is_some_and(|last| sample.time < last.time + step)
        {
            return;
        }
        self.samples.retain(|old| old.time + seconds > sample.time);
        self.samples.push_back(Sample {
            latency: tallies.since(&self.tallies),
            ..sample.clone()
        });
        self.tallies = *tallies;
    }
}

#[derive(Default)]
pub struct History {
    /// In the order of `SPANS_SECONDS`.
    spans: [Span; SPANS_SECONDS.len()],
    /// Tenants that somebody is looking at, latest first. They are sampled however small they are.
    watched: VecDeque<String>,
}

impl History {
    pub fn watch(&mut self, tenant: &str) {
        self.watched.retain(|other| other != tenant);
        self.watched.push_front(tenant.into());
        self.watched.truncate(TENANTS);
    }

    /// Oldest first, of the span of that index. The latest is added, so that each span ends now.
    pub fn samples(&self, span: usize) -> Vec<Sample> {
        let mut samples = Vec::from(self.spans[span].samples.clone());
        if let Some(latest) = self.spans[0].samples.back()
            && samples.last().is_some_and(|last| last.time < latest.time)
        {
            samples.push(latest.clone());
        }
        samples
    }

    /// Call once a second.
    pub fn record(&mut self, directory: &Directory, tallies: &Tallies, now: Now) {
        let mut total = Figures::default();
        let mut by_size = Vec::with_capacity(directory.count());
        for member @ Member { tenant, .. } in directory.members() {
            total.hits += tenant.counters.total_of(Counter::GetHits);
            total.misses += tenant.counters.total_of(Counter::GetMisses);
            by_size.push((tenant.bytes(), member));
        }

        by_size.sort_by_key(|&(bytes, _)| Reverse(bytes));
        let mut smaller = by_size.split_off(TENANTS.min(by_size.len()));
        smaller.retain(|(_, member)| self.watched.contains(&member.tenant.name));
        let tenants = by_size
            .iter()
            .chain(&smaller)
            .map(|(_, member)| Figures::of(member));

        let sample = Sample {
            time: now.second(),
            total,
            tenants: tenants.collect(),
            latency: Latency::default(),
        };
        for (span, seconds) in self.spans.iter_mut().zip(SPANS_SECONDS) {
            span.offer(seconds, &sample, tallies);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn each_span_reaches_back_as_far_as_it_says_with_a_bounded_number_of_samples() {
        let mut history = History::default();
        let mut now = Now::SIMULATION_START;
        for _ in 0..100_000 {
            now = now.after(Duration::from_secs(1));
            history.record(&Directory::default(), &Tallies::default(), now);
        }
        for (span, seconds) in SPANS_SECONDS.into_iter().enumerate() {
            let samples = history.samples(span);
            assert!((300..=301).contains(&samples.len()), "{}", samples.len());
            assert_eq!(samples.last().unwrap().time, now.second());
            let reach = now.second() - samples[0].time;
            assert!(reach >= seconds * 99 / 100 && reach <= seconds, "{reach}");
        }
    }
}
