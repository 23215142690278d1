//! Cuts a trace's bytes into lines, or into records of a fixed size.

use std::io::{BufRead, BufReader, Read};

use anyhow::{Result, ensure};

pub const MAX_LINE_BYTES: usize = 64 << 10;
const BUFFER_BYTES: usize = 64 << 10;

pub struct Reader {
    input: Box<dyn BufRead>,
    /// The line, without its ending, or the record that was read last.
    pub entry: Vec<u8>,
    /// Of that line or record, from 1.
    pub number: u64,
    /// Whether the last line ended in CR. An LF that comes next is then part of that ending.
    after_return: bool,
}

impl Reader {
    pub fn new(input: Box<dyn Read>) -> Self {
        Self {
            input: Box::new(BufReader::with_capacity(BUFFER_BYTES, input)),
            entry: Vec::new(),
            number: 0,
            after_return: false,
        }
    }

    /// Lines end in LF, CRLF or CR. Returns false at the end.
    pub fn read_line(&mut self) -> Result<bool> {
        self.entry.clear();
        self.number += 1;
        loop {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() {
                return Ok(!self.entry.is_empty());
            }
            let start = if self.after_return && buffer[0] == b'\n' {
                1
            } else {
                0
            };
            let rest = &buffer[start..];
            let ending = memchr::memchr2(b'\n', b'\r', rest);
            self.entry
                .extend_from_slice(&rest[..ending.unwrap_or(rest.len())]);
            self.after_return = ending.is_some_and(|at| rest[at] == b'\r');
            let used = ending.map_or(buffer.len(), |at| start + at + 1);
            self.input.consume(used);
            ensure!(
                self.entry.len() <= MAX_LINE_BYTES,
                "it is longer than the limit of {} KiB",
                MAX_LINE_BYTES >> 10
            );
            if ending.is_some() {
                return Ok(true);
            }
        }
    }

    /// The last record may have fewer than `bytes`. Returns false at the end.
    #[inline]
    pub fn read_record(&mut self, bytes: usize) -> Result<bool> {
        self.entry.clear();
        self.number += 1;
        let mut record = self.input.by_ref().take(bytes as u64);
        Ok(record.read_to_end(&mut self.entry)? > 0)
    }
}
