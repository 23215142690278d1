//! `tenure record`

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{RecvTimeoutError, sync_channel};
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::json;

use super::client::tenant_path;
use super::parsed;
use super::policy::Target;
use crate::input::units;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// Write the CSV here, compressed if the name ends in .gz [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Stop after this long, or at Ctrl-C
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parsed(units::duration))]
    duration: Duration,
    /// Stop at this size, before compression
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = parsed(units::size))]
    max_size: u64,
    /// The share of keys to record. Simulate with the same share of the memory
    #[arg(long, value_name = "RATE", default_value = "1", value_parser = parsed(units::number))]
    sample_rate: f64,
    /// Write the real keys, not hashes of them
    #[arg(long)]
    plain_keys: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let Args {
        sample_rate,
        max_size,
        plain_keys,
        ..
    } = *args;
    let body = json!({ "duration_seconds": args.duration.as_secs_f64(), "max_bytes": max_size, "sample_rate": sample_rate, "plain_keys": plain_keys });
    let stream = args
        .target
        .fleet
        .only()?
        .send("POST", &tenant_path(&args.target.tenant, "/record"), &body)?
        .into_reader();
    let mut output: Box<dyn Write> = match &args.output {
        None => Box::new(BufWriter::new(std::io::stdout())),
        Some(path) => {
            match BufWriter::new(
                File::create(path).with_context(|| format!("cannot write {}", path.display()))?,
            ) {
                file if path.extension().is_some_and(|end| end == "gz") => Box::new(
                    flate2::write::GzEncoder::new(file, flate2::Compression::fast()),
                ),
                file => Box::new(file),
            }
        }
    };
    eprintln!(
        "recording for up to {}",
        humantime::format_duration(args.duration)
    );
    // Read on a thread of its own, so that Ctrl-C is noticed while the tenant is quiet.
    let ((sender, lines), interrupted) = (sync_channel(1 << 16), super::interrupt::interruption()?);
    std::thread::spawn(move || {
        BufReader::with_capacity(1 << 16, stream)
            .lines()
            .try_for_each(|line| sender.send(line))
    });
    let mut requests = 0u64;
    while !interrupted.load(SeqCst) {
        let line = match lines.recv_timeout(Duration::from_millis(100)) {
            Ok(line) => line.context("the recording was cut short")?,
            Err(RecvTimeoutError::Timeout) => continue,
            Err(RecvTimeoutError::Disconnected) => break,
        };
        line.strip_prefix("# ")
            .inspect(|comment| eprintln!("warning: {comment}"));
        requests += u64::from(line.starts_with(|first: char| first.is_ascii_digit()));
        writeln!(output, "{line}").context("cannot write the trace")?;
    }
    output.flush().context("cannot write the trace")?;
    eprintln!("recorded {requests} requests");
    Ok(())
}
