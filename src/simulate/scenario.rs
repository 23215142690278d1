//! A scenario file: a server's configuration, with a description of each tenant's traffic.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use toml::{Table, Value};

use crate::config::{Config, Sources};
use crate::input::section::{self, Section, choice, count, fraction, normalise, string};
use crate::input::units;
use crate::storage::MAX_KEY_BYTES;

#[derive(Clone, Copy, PartialEq)]
pub enum Pattern {
    Zipf,
    Uniform,
    Loop,
    /// No key comes twice.
    Scan,
}

/// Ranges with weights. A key keeps its draw for the whole run.
#[derive(Clone, Default)]
pub struct Mix(Vec<(f64, f64, f64)>);

#[derive(Clone)]
pub struct Traffic {
    pub duration: Duration,
    pub rate: f64,
    pub pattern: Pattern,
    pub keys: u64,
    pub first_key: u64,
    /// Whether all keys change each time that this phase begins.
    pub new_keys: bool,
    pub alpha: f64,
    pub key_size: usize,
    pub size: Mix,
    pub ttl: Mix,
    pub cost: Mix,
    /// Shares of the requests. The rest read a key of the pattern.
    pub writes: f64,
    pub deletes: f64,
    pub scans: f64,
}

#[derive(Clone)]
pub struct Workload {
    pub tenant: String,
    pub prefix: String,
    /// Its keys, operations and any sizes come from here, over and over, instead of from the pattern.
    pub trace: Option<PathBuf>,
    /// They follow each other and then start again.
    pub phases: Vec<Traffic>,
}

#[derive(Clone)]
pub struct Scenario {
    /// What is left of the file once the traffic is taken out.
    pub table: Table,
    pub sources: Sources,
    pub duration: Duration,
    pub warm_up: Duration,
    pub seed: u64,
    pub workloads: Vec<Workload>,
}

impl Mix {
    /// One value, a range `"A..B"`, or a table of either with weights.
    fn parse(value: Value, unit: fn(&str) -> Result<f64>) -> Result<Self> {
        let part = |text: &str, weight: f64| {
            let (low, high) = text.split_once("..").unwrap_or((text, text));
            let (low, high) = (unit(low)?, unit(high)?);
            ensure!(
                low <= high && high <= u32::MAX.into(),
                "{text:?} runs backward or is too large"
            );
            Ok((low, high, weight))
        };
        let mut parts = match value {
            Value::Table(table) => table
                .into_iter()
                .map(|(text, weight)| part(&text, section::number(weight)?))
                .collect::<Result<Vec<_>>>()?,
            one => vec![part(&string(one)?, 1.0)?],
        };
        parts.sort_by(|a, b| a.0.total_cmp(&b.0));
        let total: f64 = parts.iter().map(|part| part.2).sum();
        ensure!(total > 0.0, "the weights add up to nothing");
        parts.iter_mut().for_each(|part| part.2 /= total);
        Ok(Self(parts))
    }

    /// The value at this point of the distribution, from 0 to 1. 0 if the mix is empty.
    pub fn at(&self, mut point: f64) -> u32 {
        for &(low, high, weight) in &self.0 {
            if point < weight {
                return (low + (high - low) * point / weight).round() as u32;
            }
            point -= weight;
        }
        self.0.last().map_or(0, |part| part.1 as u32)
    }
}

impl Traffic {
    fn base(duration: Duration) -> Self {
        Self {
            duration,
            rate: 0.0,
            pattern: Pattern::Zipf,
            keys: 100_000,
            first_key: 0,
            new_keys: false,
            alpha: 1.0,
            key_size: 23,
            size: Mix(vec![(100.0, 100.0, 1.0)]),
            ttl: Mix::default(),
            cost: Mix::default(),
            writes: 0.0,
            deletes: 0.0,
            scans: 0.0,
        }
    }

    /// This traffic, with whatever the section says instead.
    fn with(&self, section: &mut Section) -> Result<Self> {
        let patterns = [
            ("zipf", Pattern::Zipf),
            ("uniform", Pattern::Uniform),
            ("loop", Pattern::Loop),
            ("scan", Pattern::Scan),
        ];
        let mut mix = |key, unit, old: &Mix| {
            anyhow::Ok(
                section
                    .take(key, |value| Mix::parse(value, unit))?
                    .unwrap_or_else(|| old.clone()),
            )
        };
        let size = mix("size", |text| Ok(units::size(text)? as f64), &self.size)?;
        let ttl = mix(
            "ttl",
            |text| Ok(units::duration(text)?.as_secs_f64().ceil()),
            &self.ttl,
        )?;
        let cost = mix("cost", |text| Ok(units::micros(text)?.into()), &self.cost)?;
        let traffic = Self {
            duration: self.duration,
            rate: section.take("rate", section::number)?.unwrap_or(self.rate),
            pattern: section
                .take("pattern", choice(&patterns))?
                .unwrap_or(self.pattern),
            keys: section
                .take("keys", count(1..=1 << 40))?
                .unwrap_or(self.keys),
            first_key: section
                .take("first_key", count(0..=1 << 40))?
                .unwrap_or(self.first_key),
            new_keys: section
                .take("new_keys", section::flag)?
                .unwrap_or(self.new_keys),
            alpha: section
                .take("alpha", section::number)?
                .unwrap_or(self.alpha),
            key_size: section
                .take("key_size", count(1..=MAX_KEY_BYTES as u64))?
                .map_or(self.key_size, |bytes| bytes as usize),
            writes: section.take("writes", fraction)?.unwrap_or(self.writes),
            deletes: section.take("deletes", fraction)?.unwrap_or(self.deletes),
            scans: section.take("scans", fraction)?.unwrap_or(self.scans),
            size,
            ttl,
            cost,
        };
        ensure!(
            traffic.writes + traffic.deletes + traffic.scans <= 1.0,
            "{}: writes, deletes and scans add up to more than 1",
            section.path_of("writes")
        );
        ensure!(
            traffic.alpha <= 10.0,
            "{}: it may be at most 10",
            section.path_of("alpha")
        );
        ensure!(
            traffic.rate <= 1e8,
            "{}: it may be at most 100 million a second",
            section.path_of("rate")
        );
        Ok(traffic)
    }
}

fn positive_duration(value: Value) -> Result<Duration> {
    section::duration(value).and_then(|span| {
        (span >= Duration::from_millis(1))
            .then_some(span)
            .context("it must be at least 1ms")
    })
}

impl Scenario {
    pub fn read(path: &Path) -> Result<Self> {
        let sources = Sources::relative_to(path.parent().unwrap_or(Path::new("")));
        section::blame(path, Self::parse(section::read_file(path)?, sources))
    }

    pub fn parse(table: Table, sources: Sources) -> Result<Self> {
        let (mut top, mut workloads) = (Section::new("", table)?, Vec::new());
        let duration = top.require("duration", positive_duration)?;
        let warm_up = top.take("warm_up", section::duration)?.unwrap_or_default();
        ensure!(
            warm_up < duration,
            "warm_up: it must be shorter than duration"
        );
        let seed = top.take("seed", count(0..=1 << 53))?.unwrap_or(1);
        let mut tenants = top.take("tenants", section::table)?.unwrap_or_default();
        for (name, tenant) in tenants.iter_mut() {
            let path = format!("tenants.{name}");
            let mut settings = section::table(tenant.clone())
                .and_then(normalise)
                .with_context(|| path.clone())?;
            if let Some(traffic) = settings.remove("traffic") {
                let path = format!("{path}.traffic");
                let prefix = settings
                    .get("prefix")
                    .and_then(Value::as_str)
                    .unwrap_or_default()
                    .into();
                let (trace, phases) = parse_traffic(
                    Section::new(&path, section::table(traffic).context(path.clone())?)?,
                    duration,
                    &sources,
                )?;
                workloads.push(Workload {
                    tenant: name.clone(),
                    prefix,
                    trace,
                    phases,
                });
            }
            *tenant = settings.into();
        }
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

    /// A simulation keeps its dumps in a folder of its own, so it needs no `state_dir`.
    pub fn config(&self, memory: Option<u64>) -> Result<Config> {
        let mut table = self.table.clone();
        table.entry("state_dir").or_insert(".".into());
        table.extend(memory.map(|bytes| ("memory".into(), (bytes as i64).into())));
        Config::parse(table, &mut self.sources.clone())
    }
}

fn parse_traffic(
    mut section: Section,
    duration: Duration,
    sources: &Sources,
) -> Result<(Option<PathBuf>, Vec<Traffic>)> {
    let (trace, base) = (
        section.take("trace", |value| sources.path(value))?,
        Traffic::base(duration).with(&mut section)?,
    );
    let mut phases = Vec::new();
    for (number, table) in (1..).zip(
        section
            .take("phases", |value| section::list(value, section::table))?
            .unwrap_or_default(),
    ) {
        let mut phase = Section::new(&section.path_of(&format!("phases[{number}]")), table)?;
        phases.push(Traffic {
            duration: phase.require("duration", positive_duration)?,
            ..base.with(&mut phase)?
        });
        phase.finish()?;
    }
    phases.extend(phases.is_empty().then_some(base));
    let rate_key = section.path_of("rate");
    section.finish()?;
    ensure!(
        phases.iter().any(|phase| phase.rate > 0.0),
        "{rate_key}: give the requests per second"
    );
    Ok((trace, phases))
}
