//! `tenure bench`

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use clap::value_parser;

use super::output::{percent, say, say_json};
use super::parsed;
use super::simulate::Input;
use crate::bench::{self, Plan, Report, Synthetic};
use crate::config::resolve;
use crate::input::section::fraction;
use crate::input::units;
use crate::simulate::TraceOptions;

#[derive(clap::Args)]
pub struct Args {
    /// The server's address
    #[arg(short, long, value_name = "ADDR", default_value = "127.0.0.1:11211")]
    server: String,
    #[arg(short, long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u32).range(1..=60_000))]
    connections: u32,
    /// Requests in flight on each connection
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=10_000))]
    depth: u32,
    /// [default: 10s, or the whole trace]
    #[arg(short, long, value_name = "TIME", value_parser = parsed(units::duration))]
    duration: Option<Duration>,
    /// Run the same load for this long first, unmeasured
    #[arg(long, value_name = "TIME", conflicts_with = "trace", value_parser = parsed(units::duration))]
    warm_up: Option<Duration>,
    /// Send this many requests a second, and count each one's latency from when it was due
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Distinct keys
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..=1 << 48))]
    keys: u64,
    /// The exponent of the keys' popularity; 0 is uniform
    #[arg(long, value_name = "ALPHA", default_value = "1", value_parser = parsed(units::number))]
    zipf: f64,
    #[arg(long, value_name = "BYTES", default_value_t = 23, value_parser = value_parser!(u8).range(1..=250))]
    key_size: u8,
    /// A size, or a range such as 100..4KiB
    #[arg(long, value_name = "SIZE", default_value = "100", value_parser = parsed(sizes))]
    value_size: RangeInclusive<u32>,
    /// Seconds; 0 for none
    #[arg(long, default_value_t = 0)]
    ttl: u32,
    /// The share of requests that read. What is neither a read nor a delete is a write
    #[arg(long, value_name = "SHARE", default_value = "0.95", value_parser = parsed(|text| fraction(text.into())))]
    reads: f64,
    #[arg(long, value_name = "SHARE", default_value = "0", value_parser = parsed(|text| fraction(text.into())))]
    deletes: f64,
    /// Keys in each read
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=4000))]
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
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[arg(long)]
    json: bool,
}

fn sizes(text: &str) -> Result<RangeInclusive<u32>> {
    let (low, high) = text.split_once("..").unwrap_or((text, text));
    let (low, high) = (units::size(low)?, units::size(high)?);
    ensure!(
        low <= high && high <= 128 << 20,
        "the range runs backward, or above 128MiB"
    );
    Ok(low as u32..=high as u32)
}

pub fn run(args: &Args) -> Result<()> {
    ensure!(
        args.reads + args.deletes <= 1.0 + 1e-9,
        "--reads and --deletes add up to more than 1"
    );
    ensure!(args.zipf <= 10.0, "--zipf may be at most 10");
    super::daemon::raise_file_limit()?;
    let interrupted = super::interrupt::interruption()?;
    let plan = Plan {
        server: resolve(&args.server).context("--server")?[0],
        connections: args.connections as usize,
        depth: args.depth as usize,
        duration: args.duration.unwrap_or(if args.trace.is_some() {
            Duration::MAX
        } else {
            Duration::from_secs(10)
        }),
        rate: args.rate.map(f64::from),
        fill: args.fill || args.trace.is_some(),
        stop: &interrupted,
    };
    let report = match &args.trace {
        Some(path) => {
            let input = Input::new(
                path,
                TraceOptions {
                    value_bytes: *args.value_size.start(),
                    ..TraceOptions::default()
                },
            )?;
            input.play(args.seed, true, |mut source| bench::run(&plan, &mut source))?
        }
        None => generate(args, &plan)?,
    };
    if args.json {
        say_json(&report)?;
    } else {
        show(&report);
    }
    match report.first_error {
        Some(error) => bail!("{} requests failed, the first with {error}", report.errors),
        None => Ok(()),
    }
}

fn generate(args: &Args, plan: &Plan) -> Result<Report> {
    let Args {
        keys,
        zipf: alpha,
        ttl,
        reads,
        deletes,
        prefixes,
        ..
    } = *args;
    let (key_bytes, value_bytes, keys_per_read) = (
        args.key_size.into(),
        args.value_size.clone(),
        args.multiget.into(),
    );
    let shape = Synthetic {
        keys,
        alpha,
        key_bytes,
        value_bytes,
        ttl,
        reads,
        deletes,
        keys_per_read,
        prefixes,
    };
    if args.preload {
        let depth = ((256 << 10) / (*args.value_size.end() as usize + 64)).clamp(1, 256);
        let report = bench::run(
            &Plan {
                connections: 4,
                depth,
                duration: Duration::MAX,
                rate: None,
                ..*plan
            },
            &mut shape.preload(),
        )?;
        ensure!(
            report.errors == 0,
            "preloading failed with {}",
            report.first_error.unwrap_or_default()
        );
    }
    let mut load = shape.stream(args.seed)?;
    args.warm_up
        .map(|duration| bench::run(&Plan { duration, ..*plan }, &mut load))
        .transpose()?;
    bench::run(plan, &mut load)
}

fn show(report: &Report) {
    let Report {
        operations,
        seconds,
        operations_per_second,
        errors,
        latency_micros: latency,
        ..
    } = report;
    say(format!(
        "{operations} operations in {seconds:.2} s: {operations_per_second:.0} a second, {errors} errors"
    ));
    report
        .operations_per_cpu_second
        .inspect(|rate| say(format!("{rate:.0} for each CPU-second of the server")));
    if report.hits + report.misses > 0 {
        say(format!("hit ratio {}", percent(report.hit_ratio)));
    }
    say(format!(
        "latency in µs: p50 {:.0}, p90 {:.0}, p99 {:.0}, p99.9 {:.0}, max {:.0}",
        latency.p50, latency.p90, latency.p99, latency.p999, latency.max
    ));
}
