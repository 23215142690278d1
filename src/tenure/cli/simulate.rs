//! `tenure simulate`: plays one input under each policy and arbiter that was asked for.
//!
//! Each pair of a policy and an arbiter is an *experiment*, and its result is a *run*.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use serde_json::json;
use tenure_engine::arbiter::Kind;
use tenure_engine::flash::Admission;
use tenure_wasm::{Compiler, Module, Params, Program, wit};

use super::client::policy_source;
use super::output::{Progress, say_json};
use super::parsers::{pair, parsed};
use super::replay::{Input, Notes, Reading};
use super::simulate_text::{self, Period};
use crate::config::{self, Config, Document, FlashFile, Programs};
use crate::input::section::{blame, choice};
use crate::input::units;
use crate::simulate::{Experiment, Run, TraceOptions};

/// Experiments side by side each take their whole memory. These two bound the sum: caches above
/// this size run one at a time, and smaller ones on no more than this many threads.
const MOST_PARALLEL_CACHE_BYTES: u64 = 1 << 30;
const MOST_THREADS: usize = 8;

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_name = "TRACE|SCENARIO.toml")]
    input: PathBuf,
    /// Memory for everything, as in the server [default: the configuration's, or 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parsed(|text| config::memory(text.into())))]
    memory: Option<u64>,
    /// A log that holds this many items, whatever their sizes
    #[arg(
        long,
        value_name = "N",
        conflicts_with = "memory",
        value_parser = clap::value_parser!(u64).range(8..=1 << 30)
    )]
    items: Option<u64>,
    /// Flash of this size behind the memory [default: the configuration's]
    #[arg(long, value_name = "SIZE", conflicts_with = "items", value_parser = parsed(config::flash_size))]
    flash: Option<u64>,
    /// The most that is written to flash in a day of virtual time
    #[arg(long, value_name = "SIZE", value_parser = parsed(|text| config::write_budget(text.into())))]
    write_budget: Option<u64>,
    /// To compare with: write every evicted item to flash, or within a budget some at random
    #[arg(long)]
    admit_blindly: bool,
    /// A policy for every tenant. Repeat it to compare
    #[arg(long, value_name = "P")]
    policy: Vec<String>,
    /// A parameter, for each --policy that takes it
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair, requires = "policy")]
    param: Vec<(String, String)>,
    /// aet-dp, shadow-queue, idle-tax or static. Repeat it to compare
    #[arg(long, value_name = "KIND", value_parser = parsed(|text| choice(&Kind::ALL)(text.into())))]
    arbiter: Vec<Kind>,
    /// A server's configuration, for a trace. Keys reach tenants by prefix or by the `tenant`
    /// column
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Also report the figures from this virtual time on [default: the scenario's]
    #[arg(long, value_name = "TIME", value_parser = parsed(units::duration))]
    warm_up: Option<Duration>,
    /// Requests a second, where the trace gives no times
    #[arg(
        long,
        value_name = "N",
        default_value_t = 10_000,
        value_parser = clap::value_parser!(u32).range(1..)
    )]
    rate: u32,
    /// [default: the scenario's, or 1]
    #[arg(long)]
    seed: Option<u64>,
    #[command(flatten)]
    reading: Reading,
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let options = TraceOptions {
        requests_per_second: args.rate.into(),
        ..args.reading.options()?
    };
    let input = Input::new(&args.input, options)?;
    let experiments = args.experiments(&input)?;
    // A missing file gets a better message when it is opened.
    let is_pipe = !args.input.is_file() && args.input.exists();
    ensure!(
        experiments.len() == 1 || !is_pipe,
        "several runs need a file that can be read again, not a pipe"
    );
    let runs = run_all(&experiments, &input)?;

    // Experiments differ only in policy and arbiter, so the first speaks for all.
    let first = &experiments[0];
    simulate_text::warn_of_faults(&runs);
    simulate_text::note_refused_writes(&runs, first.config.fixed.max_value);
    if args.json {
        return say_json(&json!({ "runs": runs }));
    }
    let period = if first.warm_up.is_zero() {
        Period::Whole
    } else {
        Period::AfterWarmUp
    };
    simulate_text::show(&runs, period);
    Ok(())
}

impl Args {
    /// Every policy with every arbiter. There is always at least one.
    fn experiments(&self, input: &Input) -> Result<Vec<Experiment>> {
        let mut config = self.read_config(input)?;
        if let Some(bytes) = self.flash {
            // A simulation opens no file.
            config.flash.files = vec![FlashFile {
                path: PathBuf::new(),
                bytes,
            }];
        }
        config.flash.rules.write_budget = self.write_budget.or(config.flash.rules.write_budget);
        ensure!(
            config.flash.is_on() || (self.write_budget.is_none() && !self.admit_blindly),
            "there is no flash; give --flash SIZE"
        );
        if let Some(conflict) = config.conflicts(&|_, _| false).first() {
            bail!("{}", conflict.reason);
        }
        let policies = self.policies()?;
        let arbiters = if self.arbiter.is_empty() {
            &[config.arbiter.kind]
        } else {
            &self.arbiter[..]
        };
        let default_warm_up = match input {
            Input::Scenario(scenario) => scenario.warm_up,
            Input::Trace(..) => Duration::ZERO,
        };

        let mut experiments = Vec::new();
        for policy in &policies {
            for &arbiter in arbiters {
                let experiment = Experiment {
                    config: config.clone(),
                    items: self.items,
                    policy: policy.clone(),
                    admission: if self.admit_blindly {
                        Admission::Blind
                    } else {
                        Admission::ByPolicy
                    },
                    admits_new_tenants: self.config.is_none(),
                    warm_up: self.warm_up.unwrap_or(default_warm_up),
                    seed: input.seed(self.seed),
                };
                experiments.push(experiment.with_arbiter(arbiter));
            }
        }
        Ok(experiments)
    }

    fn read_config(&self, input: &Input) -> Result<Config> {
        if let Input::Scenario(scenario) = input {
            ensure!(
                self.config.is_none(),
                "a scenario is its own configuration, so it takes no --config"
            );
            return blame(&self.input, scenario.config(self.memory));
        }
        let mut document = Document {
            file: self.config.clone(),
            ..Document::default()
        };
        if let Some(bytes) = self.memory {
            document.overrides.push(("memory", (bytes as i64).into()));
        }
        if let Some(bytes) = self.flash {
            // So that the file's reservations have something to reserve.
            document
                .overrides
                .push(("flash.files", format!("simulated:{bytes}").into()));
        }
        document.config()
    }

    /// Each `--policy`, with those of the parameters that it takes. If none was given, a single
    /// `None`, which leaves each tenant the policy of its configuration.
    fn policies(&self) -> Result<Vec<Option<Arc<Program>>>> {
        let mut programs = Programs::new(Compiler::InProcess);
        let mut policies = Vec::new();
        let mut unused = self.param.clone();
        for policy in &self.policy {
            let source = policy_source(policy)?;
            let module = Module::compile(&source.bytes, Compiler::InProcess)
                .with_context(|| policy.clone())?;
            let params = self.params_taken_by(&module.code()?.description);
            unused.retain(|(name, _)| !params.contains_key(name));
            policies.push(Some(programs.get(&source, &params)?));
        }
        if let Some((name, _)) = unused.first() {
            bail!("no --policy takes the parameter {name}");
        }
        if policies.is_empty() {
            policies.push(None);
        }
        Ok(policies)
    }

    fn params_taken_by(&self, policy: &wit::Description) -> Params {
        let declared = &policy.parameters;
        self.param
            .iter()
            .filter(|(name, _)| declared.iter().any(|parameter| parameter.name == *name))
            .cloned()
            .collect()
    }
}

/// Runs the experiments side by side, and returns their runs in the same order.
fn run_all(experiments: &[Experiment], input: &Input) -> Result<Vec<Run>> {
    let progress = Progress::new(experiments.len());
    // A plain counter, from which each thread takes the number of its next experiment.
    let next = AtomicUsize::new(0);
    let finished = Mutex::new(Vec::new());
    let work = || {
        loop {
            let number = next.fetch_add(1, SeqCst);
            let Some(experiment) = experiments.get(number) else {
                break;
            };
            // All read the same trace, so they would all print the same notes.
            let notes = if number == 0 {
                Notes::Print
            } else {
                Notes::Omit
            };
            let run = input.play(experiment.seed, notes, |source| {
                experiment.run(source, &progress.part())
            });
            finished.lock().push((number, run));
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..thread_count(experiments) {
            scope.spawn(work);
        }
    });

    let mut finished = finished.into_inner();
    finished.sort_by_key(|(number, _)| *number);
    finished.into_iter().map(|(_, run)| run).collect()
}

fn thread_count(experiments: &[Experiment]) -> usize {
    if experiments[0].config.memory > MOST_PARALLEL_CACHE_BYTES {
        return 1;
    }
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    cores.min(MOST_THREADS).min(experiments.len())
}
