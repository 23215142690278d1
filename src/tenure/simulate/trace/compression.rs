//! Undoes gzip or zstd compression, which it tells by a file's first bytes.

use std::io::{self, BufRead, BufReader, Read};

use ruzstd::decoding::{FrameDecoder, StreamingDecoder};

use crate::input::text;

/// A file that is not compressed passes unchanged.
pub fn decompress(input: impl Read + 'static) -> io::Result<Box<dyn Read>> {
    let (magic, input) = text::peek(input, 4)?;
    match magic[..] {
        [0x1f, 0x8b, 8, _] => Ok(Box::new(flate2::read::MultiGzDecoder::new(input))),
        // A zstd frame with data, or a skippable one.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            let input = Box::new(BufReader::new(input));
            Ok(Box::new(Zstd::BetweenFrames(input)))
        }
        [b'P', b'K', 3, 4] | [0xfd, b'7', b'z', b'X'] | [b'B', b'Z', b'h', b'1'..=b'9'] => {
            Err(io::Error::other(
                "it is a zip, spreadsheet, xz or bzip2 file; give it as plain CSV, gzip or zstd",
            ))
        }
        _ => Ok(Box::new(input)),
    }
}

/// Reads zstd frame after frame, since the decoder stops after one. Files that were joined with
/// `cat`, or compressed in parallel, have several.
enum Zstd {
    BetweenFrames(Box<dyn BufRead>),
    InFrame(Box<StreamingDecoder<Box<dyn BufRead>, FrameDecoder>>),
    Ended,
}

impl Zstd {
    fn start_frame(mut input: Box<dyn BufRead>) -> io::Result<Self> {
        match input.fill_buf()?.first() {
            None => Ok(Self::Ended),
            Some(0x50..=0x5f) => {
                skip_frame(&mut input)?;
                Ok(Self::BetweenFrames(input))
            }
            Some(_) => {
                let decoder = StreamingDecoder::new(input).map_err(io::Error::other)?;
                Ok(Self::InFrame(Box::new(decoder)))
            }
        }
    }
}

impl Read for Zstd {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Self::InFrame(decoder) = self {
                let bytes = decoder.read(buffer)?;
                if bytes > 0 || buffer.is_empty() {
                    return Ok(bytes);
                }
            }
            *self = match std::mem::replace(self, Self::Ended) {
                Self::InFrame(finished) => {
                    let (input, frame) = finished.into_parts();
                    verify_checksum(&frame)?;
                    Self::BetweenFrames(input)
                }
                Self::BetweenFrames(input) => Self::start_frame(input)?,
                Self::Ended => return Ok(0),
            };
        }
    }
}

/// The decoder only works it out. A frame need not have one.
fn verify_checksum(frame: &FrameDecoder) -> io::Result<()> {
    match frame.get_checksum_from_data() {
        Some(stored) if Some(stored) != frame.get_calculated_checksum() => Err(io::Error::other(
            "it is damaged: the content does not match its zstd checksum",
        )),
        _ => Ok(()),
    }
}

/// A skippable frame has four bytes of magic, four of length, and then that many of metadata.
fn skip_frame(input: &mut impl Read) -> io::Result<()> {
    let mut header = [0; 8];
    input.read_exact(&mut header)?;
    let length = u64::from_le_bytes(header) >> 32;
    io::copy(&mut input.take(length), &mut io::sink())?;
    Ok(())
}
