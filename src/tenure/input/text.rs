//! Reads text files as editors and spreadsheets save them: in UTF-8 or UTF-16, with or without a
//! byte-order mark, and with any kind of line ending.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::system::identity::as_either_user;

pub const MAX_TEXT_BYTES: usize = 8 << 20;
/// The encoding is guessed from this much of a file's start.
const GUESSING_BYTES: usize = 128;
const UTF16_MARKS: [[u8; 2]; 2] = [[0xff, 0xfe], [0xfe, 0xff]];
const UTF32_MARKS: [[u8; 4]; 2] = [[0xff, 0xfe, 0, 0], [0, 0, 0xfe, 0xff]];
/// Files that were joined have one in the middle too.
const BYTE_ORDER_MARK: char = '\u{feff}';
/// Ctrl-Z, with which some DOS and Windows tools end a file.
pub const END_OF_FILE: u8 = 0x1a;

/// Reads a whole file. One that has more than `limit` bytes is refused, and is not read to its end.
pub fn read_bounded(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let cannot_read = || format!("cannot read {}", path.display());
    let file = as_either_user(|| File::open(path)).with_context(cannot_read)?;
    let mut bytes = Vec::new();
    file.take(limit as u64 + 1)
        .read_to_end(&mut bytes)
        .with_context(cannot_read)?;
    ensure!(
        bytes.len() <= limit,
        "{} is larger than the limit of {} MiB",
        path.display(),
        limit >> 20
    );
    Ok(bytes)
}

/// The first bytes of a stream, and the whole stream again.
pub fn peek<R: Read>(mut reader: R, bytes: u64) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut start = Vec::new();
    reader.by_ref().take(bytes).read_to_end(&mut start)?;
    Ok((start.clone(), Cursor::new(start).chain(reader)))
}

/// Whether a file that starts so is UTF-16, with a byte-order mark or without.
pub fn is_utf16(start: &[u8]) -> bool {
    UTF16_MARKS.iter().any(|mark| start.starts_with(mark)) || unmarked_utf16(start).is_some()
}

/// UTF-16 without a byte-order mark shows as a zero beside each ASCII character. More than three
/// quarters of the characters must look so.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let pairs = start[..start.len().min(GUESSING_BYTES)].chunks_exact(2);
    let most = pairs.len() * 3 / 4;
    let zero_last = pairs
        .clone()
        .filter(|pair| matches!(pair, [1..=255, 0]))
        .count();
    let zero_first = pairs.filter(|pair| matches!(pair, [0, 1..=255])).count();
    if zero_last > most {
        Some(UTF_16LE)
    } else if zero_first > most {
        Some(UTF_16BE)
    } else {
        None
    }
}

/// Strips a byte-order mark and turns UTF-16 into UTF-8. Other bytes pass unchanged.
pub fn decode(reader: impl Read) -> io::Result<impl Read> {
    let (start, reader) = peek(reader, GUESSING_BYTES as u64)?;
    if UTF32_MARKS.iter().any(|mark| start.starts_with(mark)) {
        return Err(io::Error::other("the file is UTF-32; save it as UTF-8"));
    }
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder
        .encoding(unmarked_utf16(&start))
        .bom_override(true)
        .utf8_passthru(true)
        .strip_bom(true);
    Ok(decoder.build(reader))
}

/// Reads a small text file, with `\n` for every kind of line ending.
pub fn read(path: &Path) -> Result<String> {
    let raw = read_bounded(path, MAX_TEXT_BYTES)?;
    let mut decoded = Vec::new();
    decode(&raw[..])
        .and_then(|mut reader| reader.read_to_end(&mut decoded))
        .with_context(|| path.display().to_string())?;
    let text = String::from_utf8(decoded).map_err(|error| {
        let line = line_at(error.as_bytes(), error.utf8_error().valid_up_to());
        anyhow!(
            "{}: line {line} is not UTF-8; save the file as UTF-8",
            path.display()
        )
    })?;
    let text = text.trim_end_matches(char::from(END_OF_FILE));
    Ok(with_line_feeds(text).replace(BYTE_ORDER_MARK, ""))
}

/// Turns CRLF and CR into LF.
pub fn with_line_feeds(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// The number of the line, from 1, that has the byte at `offset`.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + memchr::memchr_iter(b'\n', &text[..offset]).count()
}
