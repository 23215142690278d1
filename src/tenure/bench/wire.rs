//! The client's side of the text protocol.
//!
//! ```text
//! get KEY KEY ...           VALUE KEY FLAGS BYTES, and the value, for each hit; then END
//! set KEY 0 TTL BYTES       STORED
//! delete KEY                DELETED or NOT_FOUND
//! ```
//!
//! Every value starts with a *stamp*, which is the end of its key, and is padded with dots. So a
//! value that belongs to another key shows, with no record kept of what was written.

use tenure_engine::driver::Op;

use crate::simulate::Request;

const LINE_END: &[u8] = b"\r\n";
/// A stamp is shorter only where the key or the value is.
const STAMP_BYTES: usize = 16;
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
pub fn encode(request: &Request, out: &mut Vec<u8>) {
    let command = Command::of(request.op);
    out.extend_from_slice(match command {
        Command::Get => b"get ",
        Command::Set => b"set ",
        Command::Delete => b"delete ",
    });
    out.extend_from_slice(&request.key);
    if command == Command::Set {
        encode_value(request, out);
    }
    out.extend_from_slice(LINE_END);
}

/// What follows the key of a `set`.
#[inline]
fn encode_value(request: &Request, out: &mut Vec<u8>) {
    let flags = 0;
    let ttl = request.ttl.min(LONGEST_TTL_SECONDS);
    let mut digits = itoa::Buffer::new();
    for number in [flags, ttl, request.size] {
        out.push(b' ');
        out.extend_from_slice(digits.format(number).as_bytes());
    }
    out.extend_from_slice(LINE_END);

    let value_bytes = request.size as usize;
    let value_end = out.len() + value_bytes;
    out.extend_from_slice(stamp(&request.key, value_bytes));
    out.resize(value_end, b'.');
}

#[inline]
fn stamp(key: &[u8], value_bytes: usize) -> &[u8] {
    let stamp_bytes = STAMP_BYTES.min(value_bytes);
    &key[key.len().saturating_sub(stamp_bytes)..]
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

    /// Whether the block has this key's stamp, and ends where it should.
    #[inline]
    pub fn matches(&self, block: &[u8]) -> bool {
        block.starts_with(stamp(self.key, self.value_bytes)) && block.ends_with(LINE_END)
    }
}

/// Names a reply in an error message.
pub fn quote_reply(line: &[u8]) -> String {
    let start = &line[..line.len().min(QUOTED_BYTES)];
    format!("the reply \"{}\"", start.escape_ascii())
}
