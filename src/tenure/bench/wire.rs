//! The client's side of the text protocol.
//!
//! ```text
//! get KEY KEY ...           VALUE KEY FLAGS BYTES, and the value, for each hit; then END
//! set KEY 0 TTL BYTES       STORED
//! delete KEY                DELETED or NOT_FOUND
//! ```

use tenure_engine::driver::Op;

use super::values::Values;
use crate::simulate::Request;

const LINE_END: &[u8] = b"\r\n";
/// The protocol takes a larger number for a Unix time.
const LONGEST_TTL_SECONDS: u32 = 30 * 86_400;
/// An error message quotes no more of a reply than this.
const QUOTED_BYTES: usize = 200;

#[derive(Clone, Copy, PartialEq)]
pub enum Command {
    Get,
    Set,
    Delete,
}

impl Command {
    /// Other operations are sent as the nearest of the three, which keeps values checkable.
    #[inline]
    pub fn of(op: Op) -> Self {
        match op {
            Op::Read | Op::Probe | Op::Touch => Self::Get,
            Op::Write | Op::Update | Op::Add => Self::Set,
            Op::Delete => Self::Delete,
        }
    }
}

#[inline]
pub fn encode(request: &Request, values: &Values, out: &mut Vec<u8>) {
    let command = Command::of(request.op);
    out.extend_from_slice(match command {
        Command::Get => b"get ",
        Command::Set => b"set ",
        Command::Delete => b"delete ",
    });
    out.extend_from_slice(&request.key);
    if command == Command::Set {
        encode_value(request, values, out);
    }
    out.extend_from_slice(LINE_END);
}

/// What follows the key of a `set`.
#[inline]
fn encode_value(request: &Request, values: &Values, out: &mut Vec<u8>) {
    let (flags, value_bytes) = values.flags_and_bytes(&request.key, request.size);
    let ttl = request.ttl.min(LONGEST_TTL_SECONDS);
    let mut digits = itoa::Buffer::new();
    for number in [flags, ttl, value_bytes] {
        out.push(b' ');
        out.extend_from_slice(digits.format(number).as_bytes());
    }
    out.extend_from_slice(LINE_END);

    values.append(&request.key, value_bytes as usize, out);
}

/// The line that announces a hit. A *block* follows it: the value and a line end.
pub struct ValueHeader<'a> {
    pub key: &'a [u8],
    value_bytes: usize,
}

impl<'a> ValueHeader<'a> {
    /// Takes the `KEY FLAGS BYTES` that follow `VALUE`.
    #[inline]
    pub fn parse(fields: &'a [u8]) -> Option<Self> {
        let key_end = memchr::memchr(b' ', fields).unwrap_or(0);
        let last_field = fields.rsplit(|&byte| byte == b' ').next()?;
        let value_bytes: u32 = str::from_utf8(last_field).ok()?.parse().ok()?;
        Some(Self {
            key: &fields[..key_end],
            value_bytes: value_bytes as usize,
        })
    }

    #[inline]
    pub fn block_bytes(&self) -> usize {
        self.value_bytes + LINE_END.len()
    }

    /// Whether the block has this key's value, and ends where it should.
    #[inline]
    pub fn matches(&self, block: &[u8], values: &Values) -> bool {
        (block.strip_suffix(LINE_END)).is_some_and(|value| values.belongs_to(self.key, value))
    }
}

/// Names a reply in an error message.
pub fn quote_reply(line: &[u8]) -> String {
    let start = &line[..line.len().min(QUOTED_BYTES)];
    format!("the reply \"{}\"", start.escape_ascii())
}
