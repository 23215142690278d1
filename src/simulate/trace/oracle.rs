//! libCacheSim's binary format, oracleGeneral. Each record is one read, in little-endian fields:
//!
//! ```text
//! 0         4             12      16                       24
//! | seconds | object's id | size  | next access (not used) |
//! ```

use std::ops::Range;

use anyhow::{Result, ensure};

use crate::input::text;
use crate::simulate::request::Request;

pub const RECORD_BYTES: usize = 24;
const SECONDS: Range<usize> = 0..4;
const ID: Range<usize> = 4..12;
const SIZE: Range<usize> = 12..16;

/// Guesses from a file's name and its first bytes whether it has this format.
pub fn is_likely(name: &str, start: &[u8]) -> bool {
    if name.to_ascii_lowercase().contains("oraclegeneral") {
        return true;
    }
    // Each record has a zero byte or an all-ones field. Text may have a stray one, and UTF-16 has
    // many.
    let raw_bytes = start
        .iter()
        .filter(|&&byte| byte == 0 || byte == 0xff)
        .count();
    start.contains(&0) && raw_bytes >= start.len() / RECORD_BYTES && !text::is_utf16(start)
}

/// Fills in the request's size and its key, which must be empty. Returns its time in seconds.
#[inline]
pub fn parse(record: &[u8], request: &mut Request) -> Result<f64> {
    ensure!(
        record.len() == RECORD_BYTES,
        "it has only {} of its {RECORD_BYTES} bytes: the file is cut short, or is not \
         oracleGeneral",
        record.len()
    );
    let mut digits = itoa::Buffer::new();
    let id = digits.format(little_endian(&record[ID]));
    request.key.extend_from_slice(id.as_bytes());
    request.size = little_endian(&record[SIZE]) as u32;
    Ok(little_endian(&record[SECONDS]) as f64)
}

#[inline]
fn little_endian(field: &[u8]) -> u64 {
    let mut bytes = [0; 8];
    bytes[..field.len()].copy_from_slice(field);
    u64::from_le_bytes(bytes)
}
