//! The header that starts every request and response. All numbers are big-endian.
//!
//! ```text
//!  0 magic u8          1 opcode u8       2 key length u16
//!  4 extras length u8  5 data type u8    6 status u16
//!  8 body length u32
//! 12 opaque u32
//! 16 CAS value u64
//! 24 the body: extras, key, value
//! ```
//!
//! *Extras* are a command's fixed arguments. The *opaque* field is the client's own, and comes back
//! in the response. Only a response has a status, and the data type is not used.

use std::ops::Range;

pub const HEADER_BYTES: usize = 24;
/// The first byte of a request. No text command starts with it.
pub const REQUEST_MAGIC: u8 = 0x80;
pub const RESPONSE_MAGIC: u8 = 0x81;

// Where the fields are.
pub const MAGIC: usize = 0;
pub const OPCODE: usize = 1;
pub const KEY_LENGTH: Range<usize> = 2..4;
pub const EXTRAS_LENGTH: usize = 4;
pub const STATUS: Range<usize> = 6..8;
pub const BODY_LENGTH: Range<usize> = 8..12;
pub const OPAQUE: Range<usize> = 12..16;
pub const CAS: Range<usize> = 16..24;

/// Reads a field of up to eight bytes. One that is empty reads as 0.
#[inline]
pub fn big_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |number, &byte| (number << 8) | u64::from(byte))
}

/// How a request went. The numbers and messages are memcached's.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Status {
    #[default]
    Success = 0x00,
    NotFound = 0x01,
    /// The item has another CAS value, or `add` found an item.
    Exists = 0x02,
    TooLarge = 0x03,
    InvalidArguments = 0x04,
    NotStored = 0x05,
    NotANumber = 0x06,
    AuthFailed = 0x20,
    UnknownCommand = 0x81,
    OutOfMemory = 0x82,
}

impl Status {
    /// The value of a response that reports a failure.
    pub fn message(self) -> &'static str {
        match self {
            Self::Success => "",
            Self::NotFound => "Not found",
            Self::Exists => "Data exists for key.",
            Self::TooLarge => "Too large.",
            Self::InvalidArguments => "Invalid arguments",
            Self::NotStored => "Not stored.",
            Self::NotANumber => "Non-numeric server-side value for incr or decr",
            Self::AuthFailed => "Auth failure.",
            Self::UnknownCommand => "Unknown command",
            Self::OutOfMemory => "Out of memory",
        }
    }
}
