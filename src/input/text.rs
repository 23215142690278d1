//! Text files as editors and spreadsheets save them.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

pub const MAX_TEXT_BYTES: usize = 8 << 20;

/// Reads a whole file, but no more than `limit` bytes of one that is longer.
pub fn read_bounded(path: &Path, limit: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(limit as u64 + 1).read_to_end(&mut bytes));
    read.with_context(|| format!("cannot read {}", path.display()))?;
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

/// UTF-16 without a byte-order mark shows as a zero beside each ASCII character.
pub fn unmarked_utf16(start: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    let pairs = || start.chunks_exact(2).take(64);
    let mostly = |zero: usize| {
        pairs()
            .filter(|pair| pair[zero] == 0 && pair[1 - zero] != 0)
            .count()
            * 4
            > pairs().count() * 3
    };
    [(1, UTF_16LE), (0, UTF_16BE)]
        .into_iter()
        .find(|(zero, _)| mostly(*zero))
        .map(|(_, encoding)| encoding)
}

/// Strips a byte-order mark and turns UTF-16 into UTF-8. Other bytes pass unchanged.
pub fn decode(reader: impl Read) -> io::Result<impl Read> {
    let (start, reader) = peek(reader, 128)?;
    if start.starts_with(&[0xff, 0xfe, 0, 0]) || start.starts_with(&[0, 0, 0xfe, 0xff]) {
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

/// A small text file, with `\n` for every kind of line ending.
pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let raw = read_bounded(path, MAX_TEXT_BYTES)?;
    decode(&raw[..])
        .and_then(|mut text| text.read_to_end(&mut bytes))
        .with_context(|| path.display().to_string())?;
    match String::from_utf8(bytes) {
        Ok(text) => Ok(text
            .trim_end_matches('\x1a')
            .replace("\r\n", "\n")
            .replace('\r', "\n")
            .replace('\u{feff}', "")),
        Err(error) => {
            let line = 1 + memchr::memchr_iter(
                b'\n',
                &error.as_bytes()[..error.utf8_error().valid_up_to()],
            )
            .count();
            bail!(
                "{}: line {line} is not UTF-8; save the file as UTF-8",
                path.display()
            )
        }
    }
}
