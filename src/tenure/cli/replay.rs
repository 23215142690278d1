//! Opens the requests that `simulate`, `mrc` and `bench` play. A *trace* is a file of recorded
//! requests, and a *scenario* is a TOML file that describes traffic to generate.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};

use super::parsers::{pair, parsed};
use crate::input::units;
use crate::simulate::{Format, Generator, Scenario, Source, Trace, TraceOptions};

const MAX_VALUE_BYTES: u64 = 1 << 30;
/// A trace, unlike a scenario, has no seed of its own.
const DEFAULT_SEED: u64 = 1;

/// What a trace's columns or fields mean.
#[derive(clap::Args)]
pub struct Layout {
    /// The trace's format [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// Take a column by its name or number, as in key=lbn or key=2, or ignore it, as in op=
    #[arg(long, value_name = "OURS=THEIRS", value_parser = pair)]
    column: Vec<(String, String)>,
    /// What 1 means in the time column, such as 1ms [default: the format's, or 1s]
    #[arg(long, value_name = "TIME", value_parser = parsed(time_unit))]
    time_unit: Option<Duration>,
}

impl Layout {
    pub fn options(&self) -> TraceOptions {
        TraceOptions {
            format: self.format,
            columns: self.column.clone(),
            time_unit: self.time_unit,
            ..TraceOptions::default()
        }
    }
}

/// `ms` is as good as `1ms`.
fn time_unit(text: &str) -> Result<Duration> {
    units::duration(text).or_else(|error| units::duration(&format!("1{text}")).or(Err(error)))
}

/// How to read a trace.
#[derive(clap::Args)]
pub struct Reading {
    #[command(flatten)]
    layout: Layout,
    /// The size of a value, where the trace gives none
    #[arg(long, value_name = "SIZE", default_value = "100", value_parser = parsed(units::size))]
    value_size: u64,
}

impl Reading {
    pub fn options(&self) -> Result<TraceOptions> {
        ensure!(
            self.value_size <= MAX_VALUE_BYTES,
            "--value-size may be at most 1GiB"
        );
        Ok(TraceOptions {
            value_bytes: self.value_size as u32,
            ..self.layout.options()
        })
    }
}

/// Whether to say how a trace is read, and what in it was passed over.
#[derive(Clone, Copy, PartialEq)]
pub enum Notes {
    Print,
    Omit,
}

/// A trace or a scenario, which can be played many times.
pub enum Input {
    Trace(PathBuf, TraceOptions),
    Scenario(Box<Scenario>),
}

impl Input {
    pub fn new(path: &Path, options: TraceOptions) -> Result<Self> {
        let is_scenario = path
            .extension()
            .is_some_and(|extension| extension.eq_ignore_ascii_case("toml"));
        if is_scenario {
            ensure!(
                !options.describe_a_file(),
                "--format, --column and --time-unit are for traces, and {} is a scenario",
                path.display()
            );
            Ok(Self::Scenario(Box::new(Scenario::read(path)?)))
        } else {
            Ok(Self::Trace(path.into(), options))
        }
    }

    /// The seed that was given on the command line, or else the input's own.
    pub fn seed(&self, given: Option<u64>) -> u64 {
        given.unwrap_or(match self {
            Self::Scenario(scenario) => scenario.seed,
            Self::Trace(..) => DEFAULT_SEED,
        })
    }

    /// Hands `play` the requests from their start.
    pub fn play<T>(
        &self,
        seed: u64,
        notes: Notes,
        play: impl FnOnce(&mut dyn Source) -> Result<T>,
    ) -> Result<T> {
        match self {
            Self::Scenario(scenario) => play(&mut Generator::new(scenario, seed)?),
            Self::Trace(path, options) => {
                let mut trace = Trace::open(path, options)?;
                let print = |lines: Vec<String>| {
                    for line in lines.iter().filter(|_| notes == Notes::Print) {
                        eprintln!("note: {}: {line}", path.display());
                    }
                };
                print(vec![trace.description()]);
                print(trace.take_notes());
                let result = play(&mut trace);
                print(trace.take_notes());
                result
            }
        }
    }
}
