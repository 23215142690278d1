//! What the curves say to an operator.

use serde::{Deserialize, Serialize};

use super::basis::Basis;
use super::insight::Insight;
use super::long_run::{MULTIPLES, Reading};
use super::planner::spread;
use super::sizing::{KNOWN_SHARE, Part, Saving};
use crate::cache::{Classes, Counter, Member};
use crate::locality::{Curve, Stream};

/// Enough for a smooth chart.
const CURVE_POINTS: usize = 32;
/// A chart's points lie closer together at small sizes, where curves are steep.
const POINT_SPACING_EXPONENT: f64 = 1.5;
/// A chart goes a little past where its curve levels off, and past the tenant's own memory.
const CHART_MARGIN: f64 = 1.25;
/// With the margin, a chart ends at twice the cache's memory at the latest.
const FURTHEST_KNEE_IN_MEMORIES: f64 = 1.6;
/// A change of a miss ratio that is smaller than this is not worth a mention.
const NEGLIGIBLE_MISS_RATIO: f64 = 0.005;
/// A size is out of sight if the sample has not reached it, but would in this many times as long
/// as it has been watching. Any later, and the size makes no difference for a long while.
const SIGHT_IN_WATCHING_TIMES: f64 = 4.0;

/// Miss ratios of the whole server.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outlook {
    /// At the present targets.
    pub planned: f64,
    /// Under the `static` arbiter.
    pub even_split: f64,
    /// In one LRU without partitions. memcached is not that: it has an LRU for each range of sizes.
    pub shared_lru: f64,
    /// With every target doubled.
    pub double_memory: f64,
    /// If not, `double_memory` has only the gain that has been seen so far.
    #[serde(default = "known_to_older_servers")]
    pub double_known: bool,
    /// From a long window, with its range. Only a server has it, and only once it has settled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub double_saving: Option<Saving>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TenantOutlook {
    pub reads_per_second: f64,
    /// Measured, over the last few seconds.
    pub recent_miss_ratio: f64,
    pub miss_ratio_at_half: f64,
    pub miss_ratio_at_target: f64,
    pub miss_ratio_at_double: f64,
    /// Under LRU, with the same memory. A server of release 0.1 does not send it.
    #[serde(default)]
    pub lru_miss_ratio: f64,
    /// If not, `miss_ratio_at_double` has only the gain that has been seen so far.
    #[serde(default = "known_to_older_servers")]
    pub double_known: bool,
    /// From a long window, with its range. Only a server has it, and only once it has settled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub double_saving: Option<Saving>,
    /// With the room that compression would make. `None` if it is on, or there is no estimate yet.
    #[serde(default)]
    pub miss_ratio_if_compressed: Option<f64>,
    pub sample_rate: f64,
    pub curve: Vec<CurvePoint>,
}

fn known_to_older_servers() -> bool {
    true
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct CurvePoint {
    pub bytes: u64,
    pub items: u64,
    pub miss_ratio: f64,
    /// Under LRU, which needs no overhead. A server of release 0.1 does not send it.
    #[serde(default)]
    pub lru_miss_ratio: f64,
}

/// A tenant whose curves are known.
struct Estimator<'a> {
    member: &'a Member,
    insight: &'a Insight,
    own: &'a Curve,
}

impl<'a> Estimator<'a> {
    fn of(member: &'a Member, insight: &'a Insight) -> Option<Self> {
        Some(Self {
            member,
            insight,
            own: insight.own.as_ref()?,
        })
    }

    /// Its target, or what it held at its recent reads if that is more. It may have memory on
    /// loan, or be between two bursts.
    fn memory(&self) -> u64 {
        let tenant = &self.member.tenant;
        let held = self
            .insight
            .measured
            .map_or(tenant.item_bytes(), |measured| {
                measured.item_bytes.ceil() as u64
            });
        tenant.target().max(held + tenant.overhead_bytes())
    }

    fn miss_ratio(&self, bytes: u64) -> f64 {
        self.own
            .at_bytes(bytes.saturating_sub(self.member.tenant.overhead_bytes()) as f64)
            .misses
    }

    /// With so many times the memory, once the policy has had time to use it.
    ///
    /// The policy's own curve goes by how it ranks what it holds now, which says little of items that it has never had
    /// room for. On long tails that shows half of the real gain. But a policy tends to keep its lead over LRU, whose
    /// curve is known at every size. That lead can be put in misses or in memory, and the one that promises less counts.
    fn miss_ratio_once_used_to(&self, multiple: f64) -> f64 {
        let memory = self.memory();
        let own = self.miss_ratio((multiple * memory as f64) as u64);
        if multiple <= 1.0 {
            return own;
        }
        let (now, lru) = (self.miss_ratio(memory), &self.insight.lru);
        let overhead = self.member.tenant.overhead_bytes() as f64;
        let room = (memory as f64 - overhead).max(1.0);
        let growth = (multiple * memory as f64 - overhead) / room;
        let lru_ratio = |bytes: f64| lru.at_bytes(bytes).misses;

        let by_lead_in_misses =
            now * lru_ratio(room * growth) / lru_ratio(room).max(f64::MIN_POSITIVE);
        let by_lead_in_memory = lru_ratio(lru.bytes_for(now) * growth);
        own.min(by_lead_in_misses.max(by_lead_in_memory))
    }

    fn knows_double(&self) -> bool {
        self.is_in_sight(2.0)
    }

    /// Whether the sample has been watched for long enough to tell what so many times the memory would do.
    fn is_in_sight(&self, multiple: f64) -> bool {
        let wanted = multiple * self.memory() as f64;
        let oldest = self
            .insight
            .lru
            .points()
            .last()
            .copied()
            .unwrap_or_default();
        let coming = self.insight.growth_bytes_per_second * oldest.time * SIGHT_IN_WATCHING_TIMES;
        let has_nothing_to_gain = self.miss_ratio(self.memory()) < NEGLIGIBLE_MISS_RATIO;
        oldest.bytes >= wanted || oldest.bytes + coming < wanted || has_nothing_to_gain
    }

    fn reason_by_curve(&self) -> &'static str {
        let now = self.miss_ratio(self.memory());
        let best = self.own.points().last().map_or(now, |last| last.misses);
        if best > 1.0 - NEGLIGIBLE_MISS_RATIO {
            "its items are not read again"
        } else if now - best >= NEGLIGIBLE_MISS_RATIO {
            "it would gain from more, but others would lose more"
        } else if self.knows_double() {
            "it has all that it reads again"
        } else {
            NOT_KNOWN_YET
        }
    }
}

/// `None` until the tenant has read enough.
pub(super) fn reading_of(member: &Member, insight: &Insight, reads: u64) -> Option<Reading> {
    let estimator = Estimator::of(member, insight)?;
    let bytes = estimator.memory();
    let mut miss_ratios = MULTIPLES.map(|multiple| estimator.miss_ratio_once_used_to(multiple));
    // The sample may lack the hottest keys, but with no memory every read misses.
    miss_ratios[0] = 1.0;
    let is_in_sight = |multiple: &&f64| **multiple <= 1.0 || estimator.is_in_sight(**multiple);
    Some(Reading {
        reads,
        bytes,
        miss_ratios,
        in_sight: MULTIPLES.iter().take_while(is_in_sight).count(),
    })
}

/// For [`Sizing`](super::Sizing).
pub fn part_of<'t>(member: &'t Member, insight: &'t Insight) -> Part<'t> {
    Part {
        name: &member.spec.name,
        long_run: insight.long_run.as_ref(),
        bytes: member.tenant.bytes(),
        reserved: member.spec.reserved,
        max: member.spec.max,
        misses_per_second: insight.reads_per_second
            * insight.measured.map_or(0.0, |measured| measured.miss_ratio),
    }
}

const NOT_KNOWN_YET: &str = "its needs are not known yet";

/// Why a tenant has its target, in a few words.
pub fn target_reason(member: &Member, insight: &Insight) -> &'static str {
    match insight.basis {
        Basis::Max => "its max",
        Basis::Reservation => "its reservation",
        Basis::Dump => "its items are moving to or from disk",
        Basis::Tax => "taxed for idle memory",
        _ if member.tenant.items() == 0 => "it holds nothing",
        Basis::Safekeeping => "what is small or not read yet stays",
        Basis::Alone => "no other tenant holds anything",
        Basis::Spare => "there is memory to spare",
        Basis::Rule(reason) => reason,
        Basis::Curve => match Estimator::of(member, insight) {
            Some(estimator) => estimator.reason_by_curve(),
            None if member.tenant.reads() == 0 => "it has read nothing yet",
            None => NOT_KNOWN_YET,
        },
    }
}

impl Outlook {
    /// Has the figures for twice the memory go by the long run.
    pub fn with_double_saving(self, saving: Option<Saving>) -> Self {
        Self {
            double_memory: saving.map_or(self.double_memory, |saving| {
                self.planned * (1.0 - saving.estimate)
            }),
            double_known: saving.is_some(),
            double_saving: saving,
            ..self
        }
    }

    /// `None` without traffic.
    pub fn of(tenants: &[(&Member, Insight)], capacity: u64) -> Option<Self> {
        const LEAST_READS_PER_SECOND: f64 = 0.5;
        let readers: Vec<Estimator> = tenants
            .iter()
            .filter_map(|(member, insight)| Estimator::of(member, insight))
            .collect();
        if readers
            .iter()
            .map(|reader| reader.insight.reads_per_second)
            .sum::<f64>()
            < LEAST_READS_PER_SECOND
        {
            return None;
        }
        let reads: f64 = readers
            .iter()
            .map(|reader| reader.insight.mean_reads_per_second)
            .sum();
        let share_of_misses = |reader: &Estimator, bytes: u64| {
            reader.miss_ratio(bytes) * reader.insight.mean_reads_per_second / reads
        };
        let with_times_the_memory = |times: u64| -> f64 {
            readers
                .iter()
                .map(|reader| share_of_misses(reader, times * reader.memory()))
                .sum()
        };
        let planned = with_times_the_memory(1);
        let known: f64 = (readers.iter().filter(|reader| reader.knows_double()))
            .map(|reader| share_of_misses(reader, reader.memory()))
            .sum();
        let even_split = (tenants.iter().zip(even_sizes(tenants, capacity)))
            .filter_map(|((member, insight), bytes)| {
                Some(share_of_misses(&Estimator::of(member, insight)?, bytes))
            })
            .sum();
        // A tenant that only writes has no miss ratio, but takes room in a shared LRU all the same.
        let streams: Vec<Stream> = (tenants.iter())
            .map(|(_, insight)| Stream {
                curve: &insight.lru,
                time_rate: 1.0,
                read_rate: insight.mean_reads_per_second,
            })
            .collect();
        // Two estimates of the same cache would differ by the sample's error, and pass for a gain.
        let members = || tenants.iter().map(|(member, _)| *member);
        let has_lost_nothing = members().all(has_lost_nothing);
        let holders: Vec<_> = members()
            .filter(|member| member.tenant.items() > 0)
            .collect();
        let is_undivided = matches!(holders[..], [only] if only.spec.max.is_none());
        let shared_lru = if has_lost_nothing || (is_undivided && evicts_by_lru(holders[0])) {
            planned
        } else {
            Curve::compose(&streams, reads)
                .at_bytes(capacity as f64)
                .misses
        };
        Some(Self {
            planned,
            even_split: if has_lost_nothing || is_undivided {
                planned
            } else {
                even_split
            },
            shared_lru,
            double_memory: with_times_the_memory(2),
            double_known: known >= planned * KNOWN_SHARE,
            double_saving: None,
        })
    }
}

/// If so, it has had every hit that any policy and any division of the memory could give.
fn has_lost_nothing(member: &Member) -> bool {
    let counters = &member.tenant.counters;
    counters.total_of(Counter::Evictions) + counters.total_of(Counter::Released) == 0
}

fn evicts_by_lru(member: &Member) -> bool {
    let spec = &member.spec;
    spec.policy.is_lru() && spec.classes == Classes::Off && spec.protect.is_empty()
}

/// Under any arbiter, what a tenant has no use for goes to the others.
fn even_sizes(tenants: &[(&Member, Insight)], capacity: u64) -> Vec<u64> {
    let most = |(member, insight): &(&Member, Insight)| {
        let tenant = &member.tenant;
        let seen = insight
            .lru
            .points()
            .last()
            .map_or(0, |last| last.bytes as u64);
        (seen + tenant.overhead_bytes())
            .max(tenant.bytes())
            .min(member.spec.max.unwrap_or(u64::MAX))
    };
    let most: Vec<u64> = tenants.iter().map(most).collect();
    let mut sizes: Vec<u64> = tenants
        .iter()
        .zip(&most)
        .map(|((member, _), &most)| member.spec.reserved.min(most))
        .collect();
    spread(&mut sizes, &most, capacity);
    sizes
}

impl TenantOutlook {
    /// As for [`Outlook`].
    pub fn with_double_saving(self, saving: Option<Saving>) -> Self {
        let at_double = saving.map(|saving| self.miss_ratio_at_target * (1.0 - saving.estimate));
        Self {
            miss_ratio_at_double: at_double.unwrap_or(self.miss_ratio_at_double),
            double_known: saving.is_some(),
            double_saving: saving,
            ..self
        }
    }

    /// `None` until the tenant has read enough.
    pub fn of(member: &Member, insight: &Insight, cache_memory: u64) -> Option<Self> {
        let estimator = Estimator::of(member, insight)?;
        let memory = estimator.memory();
        let own = estimator.own;
        let overhead = member.tenant.overhead_bytes();
        let knee = own
            .knee()
            .bytes
            .min(FURTHEST_KNEE_IN_MEMORIES * cache_memory as f64);
        let reach = CHART_MARGIN * knee.max(memory as f64);
        let point = |step: usize| {
            let part = (step as f64 / CURVE_POINTS as f64).powf(POINT_SPACING_EXPONENT);
            let bytes = (reach * part) as u64;
            let items = own.at_bytes(bytes.saturating_sub(overhead) as f64).items as u64;
            let mut point = CurvePoint {
                bytes,
                items,
                miss_ratio: estimator.miss_ratio(bytes),
                lru_miss_ratio: insight.lru.at_bytes(bytes as f64).misses,
            };
            // The sample may lack the hottest keys, but with no memory every read misses.
            if step == 0 {
                point.miss_ratio = 1.0;
                point.lru_miss_ratio = 1.0;
            }
            point
        };
        Some(Self {
            reads_per_second: insight.reads_per_second,
            recent_miss_ratio: insight.measured.map_or(0.0, |measured| measured.miss_ratio),
            miss_ratio_at_half: estimator.miss_ratio(memory / 2),
            miss_ratio_at_target: estimator.miss_ratio(memory),
            miss_ratio_at_double: estimator.miss_ratio(memory * 2),
            lru_miss_ratio: if has_lost_nothing(member) || evicts_by_lru(member) {
                estimator.miss_ratio(memory)
            } else {
                insight.lru.at_bytes(memory as f64).misses
            },
            double_known: estimator.knows_double(),
            double_saving: None,
            miss_ratio_if_compressed: member
                .unused_compression_gain()
                .map(|gain| estimator.miss_ratio((memory as f64 * gain) as u64)),
            sample_rate: insight.sample_rate,
            curve: (0..=CURVE_POINTS).map(point).collect(),
        })
    }
}
