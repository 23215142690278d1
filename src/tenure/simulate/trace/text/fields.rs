//! Splits one line of CSV into its fields.

use anyhow::{Result, bail};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

/// As a separator, any run of spaces. Fields then have no quotes around them.
pub const SPACES: u8 = b' ';
const MAX_FIELDS: usize = 256;
const NO_BREAK_SPACE: &[u8] = "\u{a0}".as_bytes();
/// A message quotes no more than this much of a line.
const QUOTED_BYTES: usize = 60;

/// Keeps its buffers from line to line.
pub struct Splitter {
    /// `None` if spaces separate the fields.
    reader: Option<Reader>,
    /// The last line's fields without their quotes, one after the other, and where each ends.
    text: Vec<u8>,
    ends: Vec<usize>,
}

impl Splitter {
    pub fn new(separator: u8) -> Self {
        Self {
            reader: (separator != SPACES)
                .then(|| ReaderBuilder::new().delimiter(separator).build()),
            text: Vec::new(),
            ends: vec![0; MAX_FIELDS],
        }
    }

    /// The fields come back trimmed.
    #[inline]
    pub fn split(
        &mut self,
        line: &[u8],
    ) -> Result<impl ExactSizeIterator<Item = &[u8]> + DoubleEndedIterator + Clone> {
        self.text.resize(self.text.len().max(line.len() + 1), 0);
        let count = match &mut self.reader {
            Some(reader) => split_csv(reader, line, &mut self.text, &mut self.ends),
            None => split_at_spaces(line, &mut self.text, &mut self.ends),
        };
        let Some(count) = count else {
            bail!("it has a quote that is not closed, or more than {MAX_FIELDS} fields");
        };
        let text = &self.text;
        let ends = &self.ends[..count];
        Ok((0..ends.len()).map(move |field| {
            let start = if field == 0 { 0 } else { ends[field - 1] };
            trim(&text[start..ends[field]])
        }))
    }
}

/// Returns the number of fields.
#[inline]
fn split_csv(
    reader: &mut Reader,
    line: &[u8],
    text: &mut [u8],
    ends: &mut [usize],
) -> Option<usize> {
    let (_, _, written, ended) = reader.read_record(line, text, ends);
    // The line came without its ending, which the reader needs to finish the last field.
    let (result, _, _, ended_last) =
        reader.read_record(b"\n", &mut text[written..], &mut ends[ended..]);
    if result != ReadRecordResult::Record {
        reader.reset();
        return None;
    }
    Some(ended + ended_last)
}

/// Returns the number of fields.
fn split_at_spaces(line: &[u8], text: &mut [u8], ends: &mut [usize]) -> Option<usize> {
    let mut count = 0;
    let mut end = 0;
    for field in line.split(u8::is_ascii_whitespace) {
        if !field.is_empty() {
            text[end..end + field.len()].copy_from_slice(field);
            end += field.len();
            *ends.get_mut(count)? = end;
            count += 1;
        }
    }
    Some(count)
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
