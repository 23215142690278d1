//! `tenure bench`: turns flags into a plan and a load for the load generator, and prints the
//! report.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::value_parser;
use nix::sys::resource::Resource;

use super::daemon::raise_limit;
use super::interrupt::interruption;
use super::output::{percent, say, say_json};
use super::parsers::parsed;
use super::replay::{Input, Layout, Notes};
use crate::bench::{self, Examples, MOST_EXAMPLE_KEYS, Plan, Report, Synthetic, Values};
use crate::config::resolve;
use crate::input::section::fraction;
use crate::input::units;
use crate::simulate::TraceOptions;

const DEFAULT_DURATION: Duration = Duration::from_secs(10);
/// The most that a Tenure server can be set to take.
const MAX_VALUE_BYTES: u64 = 128 << 20;
const MAX_ZIPF_EXPONENT: f64 = 10.0;
/// Shares that add up to 1 in decimal may come to a little more in floating point.
const SHARE_ROUNDING: f64 = 1e-9;

const PRELOAD_CONNECTIONS: usize = 4;
/// A preload sends batches of about this size, so that large values do not pile up in its buffers.
const PRELOAD_BATCH_BYTES: usize = 256 << 10;
const MOST_PRELOAD_DEPTH: usize = 256;
/// Roughly what a `set` takes besides its value.
const SET_OVERHEAD_BYTES: usize = 64;

#[derive(clap::Args)]
pub struct Args {
    /// The server's address
    #[arg(short, long, value_name = "ADDR", default_value = "127.0.0.1:11211")]
    server: String,
    #[arg(
        short,
        long,
        value_name = "N",
        default_value_t = 32,
        value_parser = value_parser!(u32).range(1..=60_000)
    )]
    connections: u32,
    /// Requests in flight on each connection
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1,
        value_parser = value_parser!(u32).range(1..=10_000)
    )]
    depth: u32,
    /// [default: 10s, or the whole trace]
    #[arg(short, long, value_name = "TIME", value_parser = parsed(units::duration))]
    duration: Option<Duration>,
    /// Run the same load for this long first, unmeasured
    #[arg(
        long,
        value_name = "TIME",
        conflicts_with = "trace",
        value_parser = parsed(units::duration)
    )]
    warm_up: Option<Duration>,
    /// Send this many requests a second, and count each one's latency from when it was due
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Distinct keys
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1_000_000,
        value_parser = value_parser!(u64).range(1..=1 << 48)
    )]
    keys: u64,
    /// The exponent of the keys' popularity; 0 is uniform
    #[arg(long, value_name = "ALPHA", default_value = "1", value_parser = parsed(units::number))]
    zipf: f64,
    #[arg(
        long,
        value_name = "BYTES",
        default_value_t = 23,
        value_parser = value_parser!(u8).range(1..=250)
    )]
    key_size: u8,
    /// A size, or a range such as 100..4KiB
    #[arg(long, value_name = "SIZE", default_value = "100", value_parser = parsed(size_range))]
    value_size: RangeInclusive<u32>,
    /// Make the values of random bytes, which cannot be compressed
    #[arg(long)]
    random_values: bool,
    /// Repeat the items of this file under new keys. Each line is JSON: key, flags, and value in base64
    #[arg(long, value_name = "FILE", conflicts_with_all = ["trace", "random_values", "value_size", "key_size", "prefixes"])]
    values: Option<PathBuf>,
    /// Seconds; 0 for none
    #[arg(long, default_value_t = 0)]
    ttl: u32,
    /// The share of requests that read. What is neither a read nor a delete is a write
    #[arg(
        long,
        value_name = "SHARE",
        default_value = "0.95",
        value_parser = parsed(|text| fraction(text.into()))
    )]
    reads: f64,
    #[arg(
        long,
        value_name = "SHARE",
        default_value = "0",
        value_parser = parsed(|text| fraction(text.into()))
    )]
    deletes: f64,
    /// Keys in each read
    #[arg(
        long,
        value_name = "N",
        default_value_t = 1,
        value_parser = value_parser!(u16).range(1..=4000)
    )]
    multiget: u16,
    /// Deal the keys out among this many prefixes: t0:, t1: and so on
    #[arg(long, value_name = "N", default_value_t = 0)]
    prefixes: u64,
    /// Write every key once before measuring
    #[arg(long, conflicts_with = "trace")]
    preload: bool,
    /// Follow each miss with a write. A trace always does
    #[arg(long)]
    fill: bool,
    /// Replay a trace or a scenario instead. Use one connection to keep its order
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    #[command(flatten)]
    layout: Layout,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[arg(long)]
    json: bool,
}

fn size_range(text: &str) -> Result<RangeInclusive<u32>> {
    let (low, high) = text.split_once("..").unwrap_or((text, text));
    let low = units::size(low)?;
    let high = units::size(high)?;
    ensure!(
        low <= high && high <= MAX_VALUE_BYTES,
        "the range runs backward, or above 128MiB"
    );
    Ok(low as u32..=high as u32)
}

pub fn run(args: &Args) -> Result<()> {
    ensure!(
        args.reads + args.deletes <= 1.0 + SHARE_ROUNDING,
        "--reads and --deletes add up to more than 1"
    );
    ensure!(args.zipf <= MAX_ZIPF_EXPONENT, "--zipf may be at most 10");
    raise_limit(Resource::RLIMIT_NOFILE)?;
    let interrupted = interruption()?;
    let default_duration = match args.trace {
        Some(_) => Duration::MAX,
        None => DEFAULT_DURATION,
    };
    let values = values(args)?;
    let plan = Plan {
        server: resolve(&args.server).context("--server")?[0],
        connections: args.connections as usize,
        depth: args.depth as usize,
        duration: args.duration.unwrap_or(default_duration),
        rate: args.rate.map(f64::from),
        fill: args.fill || args.trace.is_some(),
        values: &values,
        stop: &interrupted,
    };
    let report = match &args.trace {
        Some(path) => run_trace(args, &plan, path)?,
        None => run_synthetic(args, &plan)?,
    };
    if args.json {
        say_json(&report)?;
    } else {
        show(&report);
    }
    if let Some(error) = report.first_error {
        bail!("{} requests failed, the first with {error}", report.errors);
    }
    Ok(())
}

fn values(args: &Args) -> Result<Values> {
    let Some(path) = &args.values else {
        return Ok(if args.random_values {
            Values::Random
        } else {
            Values::Stamped
        });
    };
    ensure!(
        args.keys <= MOST_EXAMPLE_KEYS,
        "with --values, --keys may be at most {MOST_EXAMPLE_KEYS}"
    );
    let examples = Examples::read(path).with_context(|| path.display().to_string())?;
    Ok(Values::Examples(Arc::new(examples)))
}

fn run_trace(args: &Args, plan: &Plan, path: &Path) -> Result<Report> {
    let options = TraceOptions {
        value_bytes: *args.value_size.start(),
        ..args.layout.options()
    };
    let input = Input::new(path, options)?;
    input.play(args.seed, Notes::Print, |mut source| {
        bench::run(plan, &mut source)
    })
}

fn run_synthetic(args: &Args, plan: &Plan) -> Result<Report> {
    ensure!(
        !args.layout.options().describe_a_file(),
        "--format, --column and --time-unit need --trace"
    );
    let shape = Synthetic {
        keys: args.keys,
        alpha: args.zipf,
        key_bytes: args.key_size.into(),
        value_bytes: args.value_size.clone(),
        ttl: args.ttl,
        reads: args.reads,
        deletes: args.deletes,
        keys_per_read: args.multiget.into(),
        prefixes: args.prefixes,
        examples: match plan.values {
            Values::Examples(examples) => Some(examples.clone()),
            _ => None,
        },
    };
    if args.preload {
        preload(&shape, plan)?;
    }
    // One stream serves both runs, so that the measured one does not repeat the warm-up.
    let mut load = shape.stream(args.seed)?;
    if let Some(duration) = args.warm_up {
        let report = bench::run(&Plan { duration, ..*plan }, &mut load)?;
        if let Some(error) = report.first_error {
            eprintln!("warning: a request of the warm-up failed with {error}");
        }
    }
    bench::run(plan, &mut load)
}

/// Writes every key, at full speed whatever the `measured` run is to be.
fn preload(shape: &Synthetic, measured: &Plan) -> Result<()> {
    let largest_set_bytes = *shape.value_bytes.end() as usize + SET_OVERHEAD_BYTES;
    let plan = Plan {
        connections: PRELOAD_CONNECTIONS,
        depth: (PRELOAD_BATCH_BYTES / largest_set_bytes).clamp(1, MOST_PRELOAD_DEPTH),
        duration: Duration::MAX,
        rate: None,
        ..*measured
    };
    let report = bench::run(&plan, &mut shape.preload())?;
    ensure!(
        report.errors == 0,
        "preloading failed with {}",
        report.first_error.unwrap_or_default()
    );
    Ok(())
}

fn show(report: &Report) {
    say(format!(
        "{} operations in {:.2} s: {:.0} a second, {} errors",
        report.operations, report.seconds, report.operations_per_second, report.errors
    ));
    if let Some(rate) = report.operations_per_cpu_second {
        say(format!("{rate:.0} for each CPU-second of the server"));
    }
    if report.hits + report.misses > 0 {
        say(format!("hit ratio {}", percent(report.hit_ratio)));
    }
    let latency = &report.latency_micros;
    say(format!(
        "latency in µs: p50 {:.0}, p90 {:.0}, p99 {:.0}, p99.9 {:.0}, max {:.0}",
        latency.p50, latency.p90, latency.p99, latency.p999, latency.max
    ));
}
