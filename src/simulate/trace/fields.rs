//! Splits one line of CSV into its fields.

use anyhow::{Result, bail};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

const MAX_FIELDS: usize = 256;
const NO_BREAK_SPACE: &[u8] = "\u{a0}".as_bytes();
/// A message quotes no more than this much of a line.
const QUOTED_BYTES: usize = 60;

/// Keeps its buffers from line to line.
pub struct Splitter {
    reader: Reader,
    /// The last line's fields without their quotes, one after the other, and where each ends.
    text: Vec<u8>,
    ends: Vec<usize>,
}

impl Splitter {
    pub fn new(separator: u8) -> Self {
        Self {
            reader: ReaderBuilder::new().delimiter(separator).build(),
            text: Vec::new(),
            ends: vec![0; MAX_FIELDS],
        }
    }

    /// The fields come back trimmed.
    #[inline]
    pub fn split(&mut self, line: &[u8]) -> Result<impl ExactSizeIterator<Item = &[u8]> + Clone> {
        self.text.resize(self.text.len().max(line.len() + 1), 0);
        let (_, _, written, ended) = self
            .reader
            .read_record(line, &mut self.text, &mut self.ends);
        // The line came without its ending, which the reader needs to finish the last field.
        let (result, _, _, ended_last) =
            self.reader
                .read_record(b"\n", &mut self.text[written..], &mut self.ends[ended..]);
        if result != ReadRecordResult::Record {
            self.reader.reset();
            bail!("it has a quote that is not closed, or more than {MAX_FIELDS} fields");
        }
        let text = &self.text;
        let ends = &self.ends[..ended + ended_last];
        Ok((0..ends.len()).map(move |field| {
            let start = if field == 0 { 0 } else { ends[field - 1] };
            trim(&text[start..ends[field]])
        }))
    }
}

/// Also takes off no-break spaces, and the quotes that the CSV reader leaves when they come after a
/// space.
#[inline]
pub fn trim(field: &[u8]) -> &[u8] {
    let field = field.trim_ascii();
    let field = field.strip_prefix(NO_BREAK_SPACE).unwrap_or(field);
    let field = field.strip_suffix(NO_BREAK_SPACE).unwrap_or(field);
    match field {
        [b'"', inner @ .., b'"'] => inner,
        _ => field,
    }
}

/// The start of a field or a line, in quotes, for a message.
pub fn quoted(text: &[u8]) -> String {
    let start = &text[..text.len().min(QUOTED_BYTES)];
    format!("{:?}", String::from_utf8_lossy(start))
}
