//! Reads a scenario file: a server's configuration, in which tenants also have a `traffic` table.
//!
//! Each such table becomes a [`Workload`], which is a cycle of phases. `traffic` reads one phase,
//! and `mix` reads the distributions of its sizes, TTLs and costs.

mod mix;
mod traffic;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use toml::{Table, Value};

pub use traffic::{Pattern, Traffic};

use crate::config::{Config, Sources};
use crate::input::section::{self, Section, count, normalise};

/// Numbers are parsed as `f64`, which holds whole ones exactly up to here.
const MAX_SEED: u64 = 1 << 53;

#[derive(Clone)]
pub struct Scenario {
    /// The server's configuration: what is left of the file once the scenario's keys are taken out.
    pub table: Table,
    pub sources: Sources,
    pub duration: Duration,
    pub warm_up: Duration,
    pub seed: u64,
    pub workloads: Vec<Workload>,
}

/// One tenant's traffic.
#[derive(Clone)]
pub struct Workload {
    pub tenant: String,
    /// Every key starts with this.
    pub prefix: String,
    /// Its keys, operations and any sizes come from here, over and over, instead of from a pattern.
    pub trace: Option<PathBuf>,
    /// They follow each other and then start again. At least one has a rate above zero.
    pub phases: Vec<Traffic>,
}

impl Scenario {
    pub fn read(path: &Path) -> Result<Self> {
        let sources = Sources::relative_to(path.parent().unwrap_or(Path::new("")));
        let table = section::read_file(path)?;
        section::blame(path, Self::parse(table, sources))
    }

    pub fn parse(table: Table, sources: Sources) -> Result<Self> {
        let mut top = Section::new("", table)?;
        let duration = top.require("duration", positive_duration)?;
        let warm_up = top.take("warm_up", section::duration)?.unwrap_or_default();
        ensure!(
            warm_up < duration,
            "warm_up: it must be shorter than duration"
        );
        let seed = top.take("seed", count(0..=MAX_SEED))?.unwrap_or(1);
        let mut tenants = top.take("tenants", section::table)?.unwrap_or_default();
        let workloads = take_workloads(&mut tenants, duration, &sources)?;
        ensure!(
            !workloads.is_empty(),
            "no tenant has a `traffic` table; a server's configuration goes with --config"
        );
        let mut table = top.rest();
        table.insert("tenants".into(), tenants.into());
        Ok(Self {
            table,
            sources,
            duration,
            warm_up,
            seed,
            workloads,
        })
    }

    /// The server's configuration, with `memory` instead of the file's if it is given.
    pub fn config(&self, memory: Option<u64>) -> Result<Config> {
        let mut table = self.table.clone();
        // A `dump_budget` is refused without a `state_dir`. This one is never used: a simulation
        // keeps its dumps in a temporary folder.
        table.entry("state_dir").or_insert(".".into());
        if let Some(bytes) = memory {
            table.insert("memory".into(), (bytes as i64).into());
        }
        Config::parse(table, &mut self.sources.clone())
    }
}

/// Takes the `traffic` table out of each tenant that has one.
fn take_workloads(
    tenants: &mut Table,
    duration: Duration,
    sources: &Sources,
) -> Result<Vec<Workload>> {
    let mut workloads = Vec::new();
    for (name, tenant) in tenants.iter_mut() {
        let mut settings = section::table(tenant.clone())
            .and_then(normalise)
            .with_context(|| format!("tenants.{name}"))?;
        if let Some(traffic) = settings.remove("traffic") {
            let prefix = settings
                .get("prefix")
                .and_then(|prefix| prefix.get(0).unwrap_or(prefix).as_str())
                .unwrap_or_default();
            workloads.push(Workload::parse(name, prefix, traffic, duration, sources)?);
        }
        *tenant = settings.into();
    }
    Ok(workloads)
}

impl Workload {
    fn parse(
        tenant: &str,
        prefix: &str,
        traffic: Value,
        duration: Duration,
        sources: &Sources,
    ) -> Result<Self> {
        let path = format!("tenants.{tenant}.traffic");
        let table = section::table(traffic).with_context(|| path.clone())?;
        let mut section = Section::new(&path, table)?;
        let trace = section.take("trace", |value| sources.path(value))?;
        let base = Traffic::defaults(duration).overridden_by(&mut section)?;
        let phases = take_phases(&mut section, base)?;
        section.finish()?;
        ensure!(
            phases.iter().any(|phase| phase.rate > 0.0),
            "{path}.rate: give the requests per second"
        );
        Ok(Self {
            tenant: tenant.into(),
            prefix: prefix.into(),
            trace,
            phases,
        })
    }
}

/// Each phase says only how it differs from `base`. If there are none, `base` is the one phase.
fn take_phases(section: &mut Section, base: Traffic) -> Result<Vec<Traffic>> {
    let tables = section
        .take("phases", |value| section::list(value, section::table))?
        .unwrap_or_default();
    if tables.is_empty() {
        return Ok(vec![base]);
    }
    let mut phases = Vec::new();
    for (number, table) in (1..).zip(tables) {
        let path = section.path_of(&format!("phases[{number}]"));
        let mut phase = Section::new(&path, table)?;
        let duration = phase.require("duration", positive_duration)?;
        let traffic = base.overridden_by(&mut phase)?;
        phase.finish()?;
        phases.push(Traffic {
            duration,
            ..traffic
        });
    }
    Ok(phases)
}

fn positive_duration(value: Value) -> Result<Duration> {
    let span = section::duration(value)?;
    ensure!(span >= Duration::from_millis(1), "it must be at least 1ms");
    Ok(span)
}
