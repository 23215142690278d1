//! Streams the requests of a trace: a file in which they were recorded.
//!
//! The bytes pass through these modules, in this order:
//!
//! 1. `input::packed` undoes gzip or zstd.
//! 2. `binary` or `text` tells the file's `dialect`, within what the user's `options` allow.
//! 3. `reader` cuts the bytes into records or lines, and `binary` or `text` parses each into an
//!    `entry`.
//! 4. `unfold` turns an entry into the requests that it stands for. Most stand for one.

mod binary;

mod dialect;
mod entry;
mod lifetimes;
mod notes;
mod options;
mod reader;
mod text;
mod unfold;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use tenure_engine::driver::Op;
use tenure_store::MAX_KEY_BYTES;

pub use options::{Format, TraceOptions};

use super::request::{Request, Source};
use crate::input::packed;
use crate::input::text::{decode, peek};
use dialect::Dialect;
use entry::Entry;
use notes::Notes;
use reader::{MAX_LINE_BYTES, Reader};
use unfold::Unfolder;

/// About a century. A trace that seems longer most likely has its times in a smaller unit.
const LONGEST_TRACE_SECONDS: f64 = 3e9;

enum Parser {
    Text(Box<text::Columns>),
    Binary(binary::Layout),
}

pub struct Trace {
    /// For errors.
    name: String,
    reader: Reader,
    parser: Parser,
    dialect: Dialect,
    unfolder: Unfolder,
    options: TraceOptions,
    notes: Notes,
    /// How many have been read.
    requests: u64,
    /// The first entry's time, from which the others count.
    first_time: Option<f64>,
    /// When the last entry came, after the first. `None` in a trace without times.
    entry_seconds: Option<f64>,
    last_micros: u64,
    /// How much of the file has been read, before decompression. Only [`Counted`] writes it.
    consumed_bytes: Arc<AtomicU64>,
    /// 0 if it is not known.
    file_bytes: u64,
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

    /// Some formats are told by the file's `name`.
    pub fn new(name: String, input: impl Read + 'static, options: &TraceOptions) -> Result<Self> {
        options.check()?;
        let consumed_bytes = Arc::new(AtomicU64::new(0));
        let input = packed::decompress(Counted {
            input,
            bytes: consumed_bytes.clone(),
        })?;
        let mut notes = Notes::default();
        let (reader, parser, dialect) = recognise(&name, input, options, &mut notes)?;
        let dialect = dialect.with_time_unit(options)?;
        Ok(Self {
            name,
            reader,
            parser,
            unfolder: Unfolder::new(dialect.meaning),
            dialect,
            options: options.clone(),
            notes,
            requests: 0,
            first_time: None,
            entry_seconds: None,
            last_micros: 0,
            consumed_bytes,
            file_bytes: 0,
        })
    }

    /// How the file is read: its format, its columns, and what is assumed where it is silent.
    pub fn description(&self) -> String {
        self.dialect.describe(&self.options)
    }

    /// What has been passed over since the last call, for the user to see.
    pub fn take_notes(&mut self) -> Vec<String> {
        self.notes.take_new()
    }

    /// Fills in the request but for its time. Returns false at the end.
    fn read_request(&mut self, request: &mut Request) -> Result<bool> {
        if self.unfolder.next(request) {
            return Ok(true);
        }
        while let Some(entry) = self.read_entry(request)? {
            self.entry_seconds = entry.time.map(|time| {
                let first = *self.first_time.get_or_insert(time);
                (time - first) * self.dialect.time_unit.as_secs_f64()
            });
            if self.unfolder.begin(&entry, request, &mut self.notes)? {
                ensure!(
                    (1..=MAX_KEY_BYTES).contains(&request.key.len()),
                    "a key must have 1 to {MAX_KEY_BYTES} bytes"
                );
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn read_entry(&mut self, request: &mut Request) -> Result<Option<Entry>> {
        request.key.clear();
        request.op = Op::Read;
        request.size = self.options.value_bytes;
        request.compressed_size = None;
        request.ttl = 0;
        request.cost = None;
        request.tenant.clear();
        request.client_flags = 0;
        request.family = None;
        match &mut self.parser {
            Parser::Text(columns) => columns.read(&mut self.reader, request, &mut self.notes),
            Parser::Binary(layout) => layout.read(&mut self.reader, request, &mut self.notes),
        }
    }

    /// The file and the line or record that was read last, for an error.
    fn place(&self) -> String {
        let unit = match self.parser {
            Parser::Text(_) => "line",
            Parser::Binary(_) => "record",
        };
        format!("{}: {unit} {}", self.name, self.reader.number)
    }
}

impl Source for Trace {
    fn next(&mut self, request: &mut Request) -> Result<bool> {
        if !self.read_request(request).with_context(|| self.place())? {
            return Ok(false);
        }
        let at_steady_rate = self.requests as f64 / self.options.requests_per_second;
        let seconds = self.entry_seconds.unwrap_or(at_steady_rate);
        ensure!(
            seconds < LONGEST_TRACE_SECONDS,
            "{}: its time is a century after the first; give the times' unit with --time-unit",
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

/// Tells the format from the start of `input`, and returns what it takes to read on.
fn recognise(
    name: &str,
    input: impl Read + 'static,
    options: &TraceOptions,
    notes: &mut Notes,
) -> Result<(Reader, Parser, Dialect)> {
    let format = options.format.or_else(|| Format::of_file_name(name));
    let (start, mut input) = peek(input, binary::GUESSING_BYTES)?;
    if let Some(layout) = binary::detect(&start, format, options)? {
        io::copy(
            &mut input.by_ref().take(layout.header_bytes),
            &mut io::sink(),
        )?;
        let dialect = layout.dialect();
        let reader = Reader::new(Box::new(input));
        return Ok((reader, Parser::Binary(layout), dialect));
    }
    let (start, input) = peek(decode(input)?, MAX_LINE_BYTES as u64)?;
    let (columns, dialect) = text::detect(&start, format, options, notes)?;
    let reader = Reader::new(Box::new(input));
    Ok((reader, Parser::Text(Box::new(columns)), dialect))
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
