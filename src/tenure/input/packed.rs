//! Undoes gzip or zstd compression, which it tells by a file's first bytes.

use std::io::{self, Read};

use crate::input::text;

/// A file that is not compressed passes unchanged.
pub fn decompress(input: impl Read + 'static) -> io::Result<Box<dyn Read>> {
    let (magic, input) = text::peek(input, 4)?;
    match magic[..] {
        [0x1f, 0x8b, 8, _] => Ok(Box::new(flate2::read::MultiGzDecoder::new(input))),
        // A zstd frame with data, or a skippable one.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            Ok(Box::new(zstd::Decoder::new(input)?))
        }
        [b'P', b'K', 3, 4] | [0xfd, b'7', b'z', b'X'] | [b'B', b'Z', b'h', b'1'..=b'9'] => {
            Err(io::Error::other(
                "it is a zip, spreadsheet, xz or bzip2 file; give it as plain CSV, gzip or zstd",
            ))
        }
        _ => Ok(Box::new(input)),
    }
}
