//! `tenure record`: saves the CSV trace of a tenant's requests that a server streams.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::time::Duration;

use anyhow::{Context, Result};
use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::json;

use super::interrupt::interruption;
use super::parsers::parsed;
use super::selection::Target;
use crate::input::units;

/// How far the reading thread may get ahead of a slow output.
const MOST_QUEUED_LINES: usize = 1 << 16;
const READ_BUFFER_BYTES: usize = 64 << 10;
/// How long Ctrl-C may go unnoticed while no line comes.
const INTERRUPT_CHECK_INTERVAL: Duration = Duration::from_millis(100);

const CANNOT_WRITE: &str = "cannot write the trace";

type Lines = Receiver<io::Result<String>>;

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
    let body = json!({
        "duration_seconds": args.duration.as_secs_f64(),
        "max_bytes": args.max_size,
        "sample_rate": args.sample_rate,
        "plain_keys": args.plain_keys,
    });
    let node = args.target.fleet.only()?;
    let answer = node.send("POST", &args.target.path("/record"), &body)?;
    let mut output = BufWriter::new(open_output(args.output.as_deref())?);
    eprintln!(
        "recording for up to {}",
        humantime::format_duration(args.duration)
    );
    let interrupted = interruption()?;
    let lines = read_in_background(answer.into_reader());
    let extension = args.output.as_deref().and_then(Path::extension);
    let requests = if extension.is_some_and(|extension| extension == "gz") {
        let mut encoder = GzEncoder::new(&mut output, Compression::fast());
        let requests = copy_lines(&lines, &mut encoder, &interrupted)?;
        encoder.finish().context(CANNOT_WRITE)?;
        requests
    } else {
        copy_lines(&lines, &mut output, &interrupted)?
    };
    output.flush().context(CANNOT_WRITE)?;
    eprintln!("recorded {requests} requests");
    Ok(())
}

fn open_output(path: Option<&Path>) -> Result<Box<dyn Write>> {
    let Some(path) = path else {
        return Ok(Box::new(io::stdout()));
    };
    let file = File::create(path).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(Box::new(file))
}

/// Reads on a thread of its own, so that Ctrl-C is noticed while the tenant is quiet.
fn read_in_background(stream: impl Read + Send + 'static) -> Lines {
    let (sender, lines) = sync_channel(MOST_QUEUED_LINES);
    std::thread::spawn(move || {
        for line in BufReader::with_capacity(READ_BUFFER_BYTES, stream).lines() {
            if sender.send(line).is_err() {
                break;
            }
        }
    });
    lines
}

/// Copies until the server or the user ends the recording. Returns the number of requests.
fn copy_lines(lines: &Lines, output: &mut dyn Write, interrupted: &AtomicBool) -> Result<u64> {
    let mut requests = 0;
    // Pairs with the store in `interruption`.
    while !interrupted.load(SeqCst) {
        let line = match lines.recv_timeout(INTERRUPT_CHECK_INTERVAL) {
            Ok(line) => line.context("the recording was cut short")?,
            Err(RecvTimeoutError::Timeout) => continue,
            Err(RecvTimeoutError::Disconnected) => break,
        };
        if let Some(comment) = line.strip_prefix("# ") {
            eprintln!("warning: {comment}");
        }
        // A request starts with its time, unlike the header and the server's comments.
        if line.starts_with(|first: char| first.is_ascii_digit()) {
            requests += 1;
        }
        writeln!(output, "{line}").context(CANNOT_WRITE)?;
    }
    Ok(requests)
}
