//! `tenure simulate`

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

use super::client::policy_source;
use super::output::{self, Progress, percent, say, say_json};
use super::{pair, parsed};
use crate::arbiter::Kind;
use crate::config::{self, Document, Programs};
use crate::input::section::{blame, choice};
use crate::input::units::{self, show_size};
use crate::policy::Compiler;
use crate::simulate::{Experiment, Format, Generator, Run, Scenario, Source, Trace, TraceOptions};

/// How to read a trace.
#[derive(clap::Args)]
pub struct Reading {
    /// The trace's format [default: detected]
    #[arg(long)]
    format: Option<Format>,
    /// Take a column from one of another name, as in key=lbn, or ignore it, as in op=
    #[arg(long, value_name = "OURS=THEIRS", value_parser = pair)]
    column: Vec<(String, String)>,
    /// The size of a value, where the trace gives none
    #[arg(long, value_name = "SIZE", default_value = "100", value_parser = parsed(units::size))]
    value_size: u64,
}

impl Reading {
    pub fn options(&self) -> Result<TraceOptions> {
        let value_bytes = self
            .value_size
            .try_into()
            .ok()
            .filter(|&bytes| bytes <= 1 << 30)
            .context("--value-size may be at most 1GiB")?;
        Ok(TraceOptions {
            format: self.format,
            columns: self.column.clone(),
            value_bytes,
            ..TraceOptions::default()
        })
    }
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
            .is_some_and(|end| end.eq_ignore_ascii_case("toml"));
        Ok(if is_scenario {
            Self::Scenario(Scenario::read(path)?.into())
        } else {
            Self::Trace(path.into(), options)
        })
    }

    pub fn seed(&self, given: Option<u64>) -> u64 {
        given.unwrap_or(if let Self::Scenario(scenario) = self {
            scenario.seed
        } else {
            1
        })
    }

    /// With `notes`, says afterwards what in a trace was passed over.
    pub fn play<T>(
        &self,
        seed: u64,
        notes: bool,
        play: impl FnOnce(&mut dyn Source) -> Result<T>,
    ) -> Result<T> {
        match self {
            Self::Scenario(scenario) => play(&mut Generator::new(scenario, seed)?),
            Self::Trace(path, options) => {
                let mut trace = Trace::open(path, options)?;
                let result = play(&mut trace);
                trace
                    .notes
                    .iter()
                    .filter(|_| notes)
                    .for_each(|note| eprintln!("note: {}: {note}", path.display()));
                result
            }
        }
    }
}

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_name = "TRACE|SCENARIO.toml")]
    input: PathBuf,
    /// Memory for everything, as in the server [default: the configuration's, or 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parsed(|text| config::memory(text.into())))]
    memory: Option<u64>,
    /// A log that holds this many items, whatever their sizes
    #[arg(long, value_name = "N", conflicts_with = "memory", value_parser = clap::value_parser!(u64).range(8..=1 << 30))]
    items: Option<u64>,
    /// A policy for every tenant. Repeat it to compare
    #[arg(long, value_name = "P")]
    policy: Vec<String>,
    /// A parameter, for each --policy that takes it
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair, requires = "policy")]
    param: Vec<(String, String)>,
    /// aet-dp, shadow-queue, idle-tax or static. Repeat it to compare
    #[arg(long, value_name = "KIND", value_parser = parsed(|text| choice(&Kind::ALL)(text.into())))]
    arbiter: Vec<Kind>,
    /// A server's configuration, for a trace. Keys reach tenants by prefix or by the `tenant` column
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Also report the figures from this virtual time on [default: the scenario's]
    #[arg(long, value_name = "TIME", value_parser = parsed(units::duration))]
    warm_up: Option<Duration>,
    /// Requests a second, where the trace gives no times
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    /// [default: the scenario's, or 1]
    #[arg(long)]
    seed: Option<u64>,
    #[command(flatten)]
    reading: Reading,
    #[arg(long)]
    json: bool,
}

impl Args {
    fn experiments(&self, input: &Input) -> Result<Vec<Experiment>> {
        let (config, warm_up) = match input {
            Input::Scenario(scenario) => {
                ensure!(
                    self.config.is_none(),
                    "a scenario is its own configuration, so it takes no --config"
                );
                (
                    blame(&self.input, scenario.config(self.memory))?,
                    scenario.warm_up,
                )
            }
            Input::Trace(..) => {
                let overrides = self
                    .memory
                    .map(|bytes| ("memory", (bytes as i64).into()))
                    .into_iter()
                    .collect();
                (
                    Document {
                        file: self.config.clone(),
                        overrides,
                        ..Document::default()
                    }
                    .config()?,
                    Duration::ZERO,
                )
            }
        };
        let (mut programs, mut policies, mut unused) = (
            Programs::new(Compiler::InProcess),
            Vec::new(),
            self.param.clone(),
        );
        for policy in &self.policy {
            let source = policy_source(policy)?;
            let module = crate::policy::Module::compile(&source.bytes, Compiler::InProcess)
                .with_context(|| policy.clone())?;
            let takes = |(name, _): &(String, String)| {
                module
                    .description
                    .parameters
                    .iter()
                    .any(|parameter| parameter.name == *name)
            };
            unused.retain(|param| !takes(param));
            policies.push(Some(
                programs.get(
                    &source,
                    &self
                        .param
                        .iter()
                        .filter(|param| takes(param))
                        .cloned()
                        .collect(),
                )?,
            ));
        }
        ensure!(
            unused.is_empty(),
            "no --policy takes the parameter {}",
            unused[0].0
        );
        policies.extend(policies.is_empty().then_some(None));
        let arbiters = if self.arbiter.is_empty() {
            &[config.arbiter.kind]
        } else {
            &self.arbiter[..]
        };
        let (items, open, warm_up, seed) = (
            self.items,
            self.config.is_none(),
            self.warm_up.unwrap_or(warm_up),
            input.seed(self.seed),
        );
        let experiment = |policy: &Option<_>| Experiment {
            config: config.clone(),
            items,
            policy: policy.clone(),
            open,
            warm_up,
            seed,
        };
        Ok(policies
            .iter()
            .flat_map(|policy| {
                arbiters
                    .iter()
                    .map(|&kind| experiment(policy).with_arbiter(kind))
            })
            .collect())
    }
}

pub fn run(args: &Args) -> Result<()> {
    let input = Input::new(
        &args.input,
        TraceOptions {
            requests_per_second: args.rate.into(),
            ..args.reading.options()?
        },
    )?;
    let experiments = args.experiments(&input)?;
    ensure!(
        experiments.len() == 1 || args.input.is_file() || !args.input.exists(),
        "several runs need a file that can be read again, not a pipe"
    );
    let (progress, next, finished) = (
        Progress::new(experiments.len()),
        AtomicUsize::new(0),
        Mutex::new(Vec::new()),
    );
    let work = || {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, SeqCst));
        for (number, experiment) in
            numbers.map_while(|number| Some((number, experiments.get(number)?)))
        {
            let run = input.play(experiment.seed, number == 0, |source| {
                experiment.run(source, &progress.part())
            });
            finished.lock().push((number, run));
        }
    };
    // Runs side by side each take their whole memory.
    let threads = if experiments[0].config.memory > 1 << 30 {
        1
    } else {
        std::thread::available_parallelism()
            .map_or(1, usize::from)
            .min(8)
    };
    std::thread::scope(|scope| {
        (0..threads.min(experiments.len())).for_each(|_| _ = scope.spawn(work))
    });
    drop(progress);
    let mut finished = finished.into_inner();
    finished.sort_by_key(|(number, _)| *number);
    let runs = finished
        .into_iter()
        .map(|(_, run)| run)
        .collect::<Result<Vec<Run>>>()?;
    for run in &runs {
        let faults = run
            .tenants
            .iter()
            .filter_map(|tenant| Some((tenant, tenant.policy_fault.as_ref()?)));
        faults.for_each(|(tenant, fault)| {
            eprintln!(
                "warning: LRU stood in for {} in tenant {}: {fault}",
                tenant.policy, tenant.name
            )
        });
    }
    if let Some(refused) = runs
        .iter()
        .map(|run| run.refused_writes)
        .max()
        .filter(|&refused| refused > 0)
    {
        let largest = show_size(experiments[0].config.fixed.max_value as u64);
        eprintln!(
            "note: {refused} writes were refused, as the server would refuse them: larger than max_value ({largest}) or than the tenant's max"
        );
    }
    if args.json {
        return say_json(&serde_json::json!({ "runs": runs }));
    }
    show(&runs, !experiments[0].warm_up.is_zero());
    Ok(())
}

fn show(runs: &[Run], warmed: bool) {
    let header = [
        "policy",
        "arbiter",
        "miss ratio",
        "against first",
        "miss cost",
        "copied per written",
        "outside the log",
    ];
    let (mut overall, mut tenants) = (
        output::table(header, 2..7),
        output::table(
            [
                "policy",
                "arbiter",
                "tenant",
                "miss ratio",
                "bytes",
                "target",
            ],
            3..6,
        ),
    );
    let score = |run: &Run| {
        if warmed {
            (run.after_warm_up.miss_ratio, run.after_warm_up.miss_cost)
        } else {
            (run.score.miss_ratio, run.score.miss_cost)
        }
    };
    for run in runs {
        let ((misses, cost), first) = (score(run), score(&runs[0]).0);
        let against = if first > 0.0 {
            format!("{:+.1}%", (misses / first - 1.0) * 100.0)
        } else {
            "-".into()
        };
        let (cost, copied) = (
            format!("{:.3} s", cost / 1e6),
            format!("{:.2}", run.copied_per_written),
        );
        overall.add_row([
            run.policy.clone(),
            run.arbiter.into(),
            format!("{misses:.4}"),
            against,
            cost,
            copied,
            show_size(run.overhead_bytes),
        ]);
        for tenant in run.tenants.iter().filter(|_| run.tenants.len() > 1) {
            let misses = percent(if warmed {
                tenant.after_warm_up.miss_ratio
            } else {
                tenant.score.miss_ratio
            });
            tenants.add_row([
                tenant.policy.clone(),
                run.arbiter.into(),
                tenant.name.clone(),
                misses,
                show_size(tenant.bytes),
                show_size(tenant.target_bytes),
            ]);
        }
    }
    say(format!(
        "{} requests{}\n\n{}",
        runs[0].requests,
        if warmed {
            "; misses and their cost count from the end of the warm-up"
        } else {
            ""
        },
        overall.trim_fmt()
    ));
    if !tenants.is_empty() {
        say(format!("\n{}", tenants.trim_fmt()));
    }
}
