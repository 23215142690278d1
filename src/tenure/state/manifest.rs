//! The first frame of a snapshot: what is saved of each tenant, besides its items.
//!
//! It is stored as JSON, so the names of the fields are part of the format.

use serde::{Deserialize, Serialize};
use tenure_engine::arbiter::SavedCurve;
use tenure_engine::cache::{CasBases, Member, SavedFlash};
use tenure_engine::compression::Hold;
use tenure_engine::families::Pattern;
use tenure_engine::locality::{Curve, Point};

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub tenants: Vec<SavedTenant>,
    /// Each shard of its index that has entries has a frame, after the dictionaries. Version 1 has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub flash: Option<SealedFlash>,
}

#[derive(Serialize, Deserialize)]
pub struct SealedFlash {
    /// That of the files to which it belongs.
    pub seal: u64,
    pub ring: SavedFlash,
}

#[derive(Serialize, Deserialize)]
pub struct SavedTenant {
    /// What its items call it.
    pub id: u16,
    pub name: String,
    /// Whether the shared listener reached it.
    pub shared: bool,
    /// Its clock, which counts its requests. The times in its items are on this clock.
    pub ticks: u64,
    /// An item's CAS value is this plus the tick of its write, unless the item has its own.
    pub cas_base: u64,
    /// A tick, and the base for writes after it. Release 0.1 has none.
    later_cas_base: Option<(u64, u64)>,
    /// The Unix second of a delayed flush. That of any shared tenant is for all of them.
    pub flush_at: Option<u32>,
    /// Pairs of a Unix second and the tick at its end.
    pub timeline: Vec<(u32, u64)>,
    reads_per_second: f64,
    time_per_second: f64,
    /// Its miss-ratio curve. Each point is time, items, bytes, misses and cost.
    curve: Vec<[f64; 5]>,
    /// Each has a frame of its own after the manifest, in this order. Version 1 has none.
    #[serde(default)]
    pub dictionaries: Vec<SavedDictionary>,
    /// The patterns of the keys that those have not learned from.
    #[serde(default)]
    pub compress_except: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct SavedDictionary {
    /// What its items call it.
    pub id: u8,
    /// If not, a flush has come since it was made, and it serves only the items that it has.
    pub is_current: bool,
}

impl SavedTenant {
    pub fn of(member: &Member, saved: &SavedCurve, dictionaries: &[Hold]) -> Self {
        let tenant = &member.tenant;
        let era = tenant.compression.dictionaries.era();
        let describe = |hold: &Hold| SavedDictionary {
            id: hold.id(),
            is_current: hold.era() == era,
        };
        let cas_bases = tenant.cas_bases();
        Self {
            id: tenant.slot,
            name: tenant.name.clone(),
            shared: member.spec.is_shared(),
            ticks: tenant.ticks(),
            cas_base: cas_bases.first,
            later_cas_base: Some((cas_bases.first_until, cas_bases.later)),
            flush_at: tenant.pending_flush(),
            timeline: tenant.timeline().points().to_vec(),
            reads_per_second: finite(saved.reads_per_second),
            time_per_second: finite(saved.time_per_second),
            curve: saved.curve.points().iter().map(to_figures).collect(),
            dictionaries: dictionaries.iter().map(describe).collect(),
            compress_except: patterns_left_out(member),
        }
    }

    /// With each of its Unix seconds changed.
    pub fn with_seconds(mut self, change: impl Fn(u32) -> u32) -> Self {
        self.flush_at = self.flush_at.map(&change);
        for (second, _) in &mut self.timeline {
            *second = change(*second);
        }
        self
    }

    pub fn cas_bases(&self) -> CasBases {
        match self.later_cas_base {
            Some((first_until, later)) => CasBases {
                first: self.cas_base,
                first_until,
                later,
            },
            None => CasBases::renewed(self.cas_base, self.ticks, random_cas_base()),
        }
    }

    pub fn curve(&self) -> SavedCurve {
        SavedCurve {
            curve: Curve::new(self.curve.iter().map(to_point).collect()),
            reads_per_second: self.reads_per_second,
            time_per_second: self.time_per_second,
        }
    }
}

pub fn patterns_left_out(member: &Member) -> Vec<String> {
    member
        .spec
        .compress_except
        .iter()
        .map(Pattern::text)
        .collect()
}

fn to_figures(point: &Point) -> [f64; 5] {
    let figures = [
        point.time,
        point.items,
        point.bytes,
        point.misses,
        point.cost,
    ];
    figures.map(finite)
}

fn to_point(&[time, items, bytes, misses, cost]: &[f64; 5]) -> Point {
    Point {
        time,
        items,
        bytes,
        misses,
        cost,
    }
}

/// JSON has no way to write a number that is not finite, and a snapshot that cannot be read loses
/// every item.
fn finite(figure: f64) -> f64 {
    if figure.is_finite() { figure } else { 0.0 }
}

pub fn random_cas_base() -> u64 {
    // Some clients keep numbers as doubles, which are exact below 2^53.
    rand::random_range(1 << 32..1 << 52)
}
