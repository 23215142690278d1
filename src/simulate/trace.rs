//! Opens a trace: undoes its compression, tells its format, and streams its requests.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, bail, ensure};

use super::columns::{self, Columns};
use super::{Request, Source};
use crate::engine::Op;
use crate::input::text;
use crate::storage::MAX_KEY_BYTES;

const MAX_LINE_BYTES: usize = 64 << 10;
const ORACLE_RECORD_BYTES: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// One key a line
    Keys,
    /// With a header
    Csv,
    Twitter,
    #[value(alias = "oracleGeneral")]
    OracleGeneral,
}

#[derive(Clone)]
pub struct TraceOptions {
    pub format: Option<Format>,
    /// Our name for a column, and the file's. An empty one ignores the column.
    pub columns: Vec<(String, String)>,
    /// For a trace without sizes, and one without times.
    pub value_bytes: u32,
    pub requests_per_second: f64,
}

impl Default for TraceOptions {
    fn default() -> Self {
        Self {
            format: None,
            columns: Vec::new(),
            value_bytes: 100,
            requests_per_second: 10_000.0,
        }
    }
}

pub struct Trace {
    name: String,
    input: Box<dyn BufRead>,
    /// `None` for oracleGeneral.
    columns: Option<Columns>,
    options: TraceOptions,
    line: Vec<u8>,
    /// Of lines, or of records.
    number: u64,
    after_return: bool,
    requests: u64,
    first_time: Option<f64>,
    last_micros: u64,
    consumed: Arc<AtomicU64>,
    file_bytes: u64,
    /// What was passed over, for the user to see.
    pub notes: Vec<String>,
}

struct Counted<R>(R, Arc<AtomicU64>);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0
            .read(buffer)
            .inspect(|&bytes| _ = self.1.fetch_add(bytes as u64, Relaxed))
    }
}

/// Files that were joined with `cat`, or compressed in parallel, have several frames.
struct Zstd {
    input: Option<Box<dyn BufRead>>,
    frame: Option<
        ruzstd::decoding::StreamingDecoder<Box<dyn BufRead>, ruzstd::decoding::FrameDecoder>,
    >,
}

impl Read for Zstd {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Some(mut input) = self.input.take() {
                match *input.fill_buf()? {
                    [] => return Ok(0),
                    [0x50..=0x5f, ..] => {
                        let mut skippable = [0; 8];
                        input.read_exact(&mut skippable)?;
                        io::copy(
                            &mut input.by_ref().take(u64::from_le_bytes(skippable) >> 32),
                            &mut io::sink(),
                        )?;
                        self.input = Some(input);
                        continue;
                    }
                    _ => {
                        self.frame = Some(
                            ruzstd::decoding::StreamingDecoder::new(input)
                                .map_err(io::Error::other)?,
                        )
                    }
                }
            }
            match self
                .frame
                .as_mut()
                .map(|frame| frame.read(buffer))
                .transpose()?
            {
                Some(0) if !buffer.is_empty() => {
                    self.input = self.frame.take().map(|frame| frame.into_inner())
                }
                read => return Ok(read.unwrap_or(0)),
            }
        }
    }
}

fn decompress(input: impl Read + 'static) -> io::Result<Box<dyn Read>> {
    let (magic, input) = text::peek(input, 4)?;
    Ok(match magic[..] {
        [0x1f, 0x8b, 8, _] => Box::new(flate2::read::MultiGzDecoder::new(input)),
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => Box::new(Zstd {
            input: Some(Box::new(BufReader::new(input))),
            frame: None,
        }),
        [b'P', b'K', 3, 4] | [0xfd, b'7', b'z', b'X'] | [b'B', b'Z', b'h', b'1'..=b'9'] => {
            return Err(io::Error::other(
                "it is a zip, spreadsheet, xz or bzip2 file; give it as plain CSV, gzip or zstd",
            ));
        }
        _ => Box::new(input),
    })
}

impl Trace {
    pub fn open(path: &Path, options: &TraceOptions) -> Result<Self> {
        let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        let file_bytes = file.metadata()?.len();
        Ok(Self {
            file_bytes,
            ..Self::new(path.display().to_string(), file, options)
                .with_context(|| path.display().to_string())?
        })
    }

    pub fn new(name: String, input: impl Read + 'static, options: &TraceOptions) -> Result<Self> {
        let consumed = Arc::new(AtomicU64::new(0));
        let (start, input) = text::peek(decompress(Counted(input, consumed.clone()))?, 4096)?;
        let utf16 = text::is_utf16(&start);
        // Each record has a zero byte or an all-ones field. Text may have a stray one.
        let raw_bytes = start
            .iter()
            .filter(|&&byte| byte == 0 || byte == 0xff)
            .count();
        let records = start.contains(&0) && raw_bytes >= start.len() / ORACLE_RECORD_BYTES;
        let binary = name.to_ascii_lowercase().contains("oraclegeneral") || records && !utf16;
        let (mut notes, mut columns) = (Vec::new(), None);
        let input: Box<dyn Read> = if options
            .format
            .map_or(binary, |format| format == Format::OracleGeneral)
        {
            Box::new(input)
        } else {
            let (start, input) = text::peek(text::decode(input)?, MAX_LINE_BYTES as u64)?;
            columns = Some(columns::detect(&start, options, &mut notes)?);
            Box::new(input)
        };
        Ok(Self {
            name,
            input: Box::new(BufReader::with_capacity(1 << 16, input)),
            columns,
            options: options.clone(),
            line: Vec::new(),
            number: 0,
            after_return: false,
            requests: 0,
            first_time: None,
            last_micros: 0,
            consumed,
            file_bytes: 0,
            notes,
        })
    }

    /// Lines end in LF, CRLF or CR.
    fn read_line(&mut self) -> Result<bool> {
        self.line.clear();
        self.number += 1;
        loop {
            let buffer = self.input.fill_buf()?;
            let Some(&first) = buffer.first() else {
                return Ok(!self.line.is_empty());
            };
            let skip = usize::from(std::mem::take(&mut self.after_return) && first == b'\n');
            let end = memchr::memchr2(b'\n', b'\r', &buffer[skip..]).map(|end| skip + end);
            self.line
                .extend_from_slice(&buffer[skip..end.unwrap_or(buffer.len())]);
            self.after_return = end.is_some_and(|end| buffer[end] == b'\r');
            let used = end.map_or(buffer.len(), |end| end + 1);
            self.input.consume(used);
            ensure!(
                self.line.len() <= MAX_LINE_BYTES,
                "it is longer than the limit of {} KiB",
                MAX_LINE_BYTES >> 10
            );
            if end.is_some() {
                return Ok(true);
            }
        }
    }

    /// Fills in the request but for its time, which it returns if the trace has one. `None` at the end.
    fn read(&mut self, request: &mut Request) -> Result<Option<Option<f64>>> {
        (request.op, request.size, request.ttl, request.cost) =
            (Op::Read, self.options.value_bytes, 0, None);
        request.key.clear();
        request.tenant.clear();
        while self.columns.is_some() {
            if !self.read_line()? {
                return Ok(None);
            }
            let Some(columns) = self
                .columns
                .as_mut()
                .filter(|columns| self.number > columns.header_lines)
            else {
                continue;
            };
            if let Some(time) = columns.parse(&self.line, request, &mut self.notes)? {
                ensure!(
                    (1..=MAX_KEY_BYTES).contains(&request.key.len()),
                    "a key must have 1 to {MAX_KEY_BYTES} bytes"
                );
                return Ok(Some(time));
            }
        }
        self.line.clear();
        self.number += 1;
        match self
            .input
            .by_ref()
            .take(ORACLE_RECORD_BYTES as u64)
            .read_to_end(&mut self.line)?
        {
            0 => return Ok(None),
            ORACLE_RECORD_BYTES => {}
            bytes => bail!(
                "it has only {bytes} of its {ORACLE_RECORD_BYTES} bytes: the file is cut short, or is not oracleGeneral"
            ),
        }
        let field = |range: std::ops::Range<usize>| {
            self.line[range]
                .iter()
                .rev()
                .fold(0, |sum, &byte| sum << 8 | u64::from(byte))
        };
        request
            .key
            .extend_from_slice(itoa::Buffer::new().format(field(4..12)).as_bytes());
        request.size = field(12..16) as u32;
        Ok(Some(Some(field(0..4) as f64)))
    }
}

impl Source for Trace {
    fn next(&mut self, request: &mut Request) -> Result<bool> {
        let unit = if self.columns.is_some() {
            "line"
        } else {
            "record"
        };
        let Some(time) = self
            .read(request)
            .with_context(|| format!("{}: {unit} {}", self.name, self.number))?
        else {
            return Ok(false);
        };
        let seconds = match time {
            Some(time) => time - *self.first_time.get_or_insert(time),
            None => self.requests as f64 / self.options.requests_per_second,
        };
        ensure!(
            seconds < 3e9,
            "{}: {unit} {}: its time is a century after the first; times are in seconds",
            self.name,
            self.number
        );
        // A request that was logged late happens when it comes.
        self.last_micros = self.last_micros.max((seconds * 1e6) as u64);
        request.micros = self.last_micros;
        self.requests += 1;
        Ok(true)
    }

    fn progress(&self) -> f64 {
        (self.consumed.load(Relaxed) as f64 / self.file_bytes.max(1) as f64).min(1.0)
    }
}
