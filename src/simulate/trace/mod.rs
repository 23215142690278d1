//! Streams the requests of a trace: a file in which they were recorded.
//!
//! The bytes pass through these modules, in this order:
//!
//! 1. `compression` undoes gzip or zstd.
//! 2. `oracle` tells whether they are its binary records. If not, `detect` tells the text format,
//!    within what the user's `options` allow.
//! 3. `reader` cuts them into records or lines.
//! 4. `oracle` parses a record. `columns` parses a line, once `fields` has split it.

mod columns;
mod compression;
mod detect;
mod fields;
mod options;
mod oracle;
mod reader;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};

pub use options::{Format, TraceOptions};

use super::request::{Request, Source};
use crate::engine::Op;
use crate::input::text;
use crate::storage::MAX_KEY_BYTES;
use columns::{Columns, Timestamp};
use reader::{MAX_LINE_BYTES, Reader};

/// Whether a file is binary is guessed from this much of its start.
const GUESSING_BYTES: u64 = 4096;
/// About a century. A trace that seems longer most likely has its times in a smaller unit.
const LONGEST_TRACE_SECONDS: f64 = 3e9;

pub struct Trace {
    /// For errors.
    name: String,
    reader: Reader,
    /// `None` for oracleGeneral.
    columns: Option<Columns>,
    options: TraceOptions,
    /// How many have been read.
    requests: u64,
    /// The first request's timestamp, from which the others count.
    first_seconds: Option<f64>,
    last_micros: u64,
    /// How much of the file has been read, before decompression. Only [`Counted`] writes it.
    consumed_bytes: Arc<AtomicU64>,
    /// 0 if it is not known.
    file_bytes: u64,
    /// What was passed over, for the user to see.
    pub notes: Vec<String>,
}

impl Trace {
    pub fn open(path: &Path, options: &TraceOptions) -> Result<Self> {
        let name = path.display().to_string();
        let file = File::open(path).with_context(|| format!("cannot read {name}"))?;
        let file_bytes = file.metadata()?.len();
        let trace = Self::new(name.clone(), file, options).context(name)?;
        Ok(Self {
            file_bytes,
            ..trace
        })
    }

    pub fn new(name: String, input: impl Read + 'static, options: &TraceOptions) -> Result<Self> {
        let consumed_bytes = Arc::new(AtomicU64::new(0));
        let input = compression::decompress(Counted {
            input,
            bytes: consumed_bytes.clone(),
        })?;
        let (start, input) = text::peek(input, GUESSING_BYTES)?;
        let is_binary = match options.format {
            Some(format) => format == Format::OracleGeneral,
            None => oracle::is_likely(&name, &start),
        };
        let mut notes = Vec::new();
        let mut columns = None;
        let reader = if is_binary {
            Reader::new(Box::new(input))
        } else {
            let (start, input) = text::peek(text::decode(input)?, MAX_LINE_BYTES as u64)?;
            columns = Some(detect::detect(&start, options, &mut notes)?);
            Reader::new(Box::new(input))
        };
        Ok(Self {
            name,
            reader,
            columns,
            options: options.clone(),
            requests: 0,
            first_seconds: None,
            last_micros: 0,
            consumed_bytes,
            file_bytes: 0,
            notes,
        })
    }

    /// Fills in the request but for its time, which it returns. `None` at the end.
    fn read(&mut self, request: &mut Request) -> Result<Option<Timestamp>> {
        request.key.clear();
        request.op = Op::Read;
        request.size = self.options.value_bytes;
        request.ttl = 0;
        request.cost = None;
        request.tenant.clear();
        request.client_flags = 0;
        request.family = None;
        match &mut self.columns {
            Some(columns) => read_text(&mut self.reader, columns, request, &mut self.notes),
            None => read_binary(&mut self.reader, request),
        }
    }

    /// The file and the line or record that was read last, for an error.
    fn place(&self) -> String {
        let unit = if self.columns.is_some() {
            "line"
        } else {
            "record"
        };
        format!("{}: {unit} {}", self.name, self.reader.number)
    }
}

impl Source for Trace {
    fn next(&mut self, request: &mut Request) -> Result<bool> {
        let Some(timestamp) = self.read(request).with_context(|| self.place())? else {
            return Ok(false);
        };
        let seconds = match timestamp {
            Timestamp::Seconds(seconds) => seconds - *self.first_seconds.get_or_insert(seconds),
            Timestamp::Missing => self.requests as f64 / self.options.requests_per_second,
        };
        ensure!(
            seconds < LONGEST_TRACE_SECONDS,
            "{}: its time is a century after the first; times are in seconds",
            self.place()
        );
        // Time never runs backward: a request that was logged late happens when it comes.
        self.last_micros = self.last_micros.max((seconds * 1e6) as u64);
        request.micros = self.last_micros;
        self.requests += 1;
        Ok(true)
    }

    fn progress(&self) -> f64 {
        (self.consumed_bytes.load(Relaxed) as f64 / self.file_bytes.max(1) as f64).min(1.0)
    }
}

/// Reads on to the next line that holds a request.
#[inline]
fn read_text(
    reader: &mut Reader,
    columns: &mut Columns,
    request: &mut Request,
    notes: &mut Vec<String>,
) -> Result<Option<Timestamp>> {
    while reader.read_line()? {
        if reader.number <= columns.header_lines {
            continue;
        }
        if let Some(timestamp) = columns.parse(&reader.entry, request, notes)? {
            ensure!(
                (1..=MAX_KEY_BYTES).contains(&request.key.len()),
                "a key must have 1 to {MAX_KEY_BYTES} bytes"
            );
            return Ok(Some(timestamp));
        }
    }
    Ok(None)
}

#[inline]
fn read_binary(reader: &mut Reader, request: &mut Request) -> Result<Option<Timestamp>> {
    if !reader.read_record(oracle::RECORD_BYTES)? {
        return Ok(None);
    }
    let seconds = oracle::parse(&reader.entry, request)?;
    Ok(Some(Timestamp::Seconds(seconds)))
}

/// Counts the bytes that are read through it. The decoders take it over, so the count is shared.
struct Counted<R> {
    input: R,
    bytes: Arc<AtomicU64>,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.input.read(buffer)?;
        self.bytes.fetch_add(bytes as u64, Relaxed);
        Ok(bytes)
    }
}
