//! Finds a text request in the input: its line, its command, its first key and any value.
//!
//! The other arguments are parsed only when the request is executed.

use tenure_engine::cache::Mode;
use tenure_store::MAX_KEY_BYTES;

use super::words::{Words, length};
use crate::protocol::batch::Frame;
use crate::protocol::pause::{ANY_INPUT, Pause};

/// A longer line closes the connection, unless it is a read.
const MAX_LINE_BYTES: usize = 16 << 10;
/// An unfinished line is waited for only briefly once it is longer than this, unless it is a read.
const USUAL_LINE_BYTES: usize = 2 << 10;
const CRLF: &[u8] = b"\r\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Get {
        with_cas: bool,
    },
    GetAndTouch {
        with_cas: bool,
    },
    Store(Mode),
    CompareAndSwap,
    Delete,
    Arithmetic {
        decrement: bool,
    },
    Touch,
    Meta(MetaCommand),
    /// Only replies. A client sends it after quiet commands to learn that they are all done.
    MetaNoop,
    /// An administrative command, or an unknown one.
    Other,
    /// Any line that is over its limit.
    Overlong,
}

/// The meta commands that take a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetaCommand {
    Get,
    Set,
    Delete,
    Arithmetic,
    Debug,
}

impl Command {
    #[inline]
    fn named(name: &[u8]) -> Self {
        match name {
            b"get" => Self::Get { with_cas: false },
            b"set" => Self::Store(Mode::Set),
            b"gets" => Self::Get { with_cas: true },
            b"mg" => Self::Meta(MetaCommand::Get),
            b"ms" => Self::Meta(MetaCommand::Set),
            b"md" => Self::Meta(MetaCommand::Delete),
            b"ma" => Self::Meta(MetaCommand::Arithmetic),
            b"me" => Self::Meta(MetaCommand::Debug),
            b"mn" => Self::MetaNoop,
            b"add" => Self::Store(Mode::Add),
            b"replace" => Self::Store(Mode::Replace),
            b"append" => Self::Store(Mode::Append),
            b"prepend" => Self::Store(Mode::Prepend),
            b"cas" => Self::CompareAndSwap,
            b"gat" => Self::GetAndTouch { with_cas: false },
            b"gats" => Self::GetAndTouch { with_cas: true },
            b"delete" => Self::Delete,
            b"incr" => Self::Arithmetic { decrement: false },
            b"decr" => Self::Arithmetic { decrement: true },
            b"touch" => Self::Touch,
            _ => Self::Other,
        }
    }

    #[inline]
    fn takes_many_keys(self) -> bool {
        matches!(self, Self::Get { .. } | Self::GetAndTouch { .. })
    }
}

/// What follows a command's line.
#[derive(Clone, Copy, Debug)]
pub enum Data<'i> {
    /// The command takes no value, or the line gave no usable length.
    Absent,
    Value(&'i [u8]),
    /// It does not end in CRLF.
    Unterminated,
    /// It has not been read. It has this many bytes, with its CRLF.
    TooLarge(usize),
}

/// Those of a `set` in its usual form.
#[derive(Clone, Copy)]
pub struct SetArguments {
    pub client_flags: u32,
    pub exptime: u32,
    pub noreply: bool,
}

/// What framing needs to know of the connection.
#[derive(Clone, Copy)]
pub struct Limits {
    pub needs_login: bool,
    /// So much of the input is known to have no newline.
    pub scanned_bytes: usize,
    pub max_read_line_bytes: usize,
    pub max_value_bytes: usize,
}

pub struct Request<'i> {
    pub command: Command,
    pub name: &'i [u8],
    /// The words after the name.
    pub arguments: Words<'i>,
    /// The arguments after the first, which for most commands is the key.
    pub rest: Words<'i>,
    pub data: Data<'i>,
    /// If framing has parsed them already.
    pub set_arguments: Option<SetArguments>,
}

impl<'i> Request<'i> {
    /// Reads the command's name. `rest` and `data` are still to be filled in.
    #[inline]
    fn starting(line: &'i [u8]) -> Self {
        let line = line.strip_suffix(b"\r").unwrap_or(line);
        // A name counts only within the usual limit, however much more of the line has arrived.
        let head = &line[..line.len().min(MAX_LINE_BYTES)];
        let mut words = Words(head);
        let name = words.next().unwrap_or_default();
        let name_end = head.len() - words.0.len();
        let arguments = Words(&line[name_end..]);
        Self {
            command: Command::named(name),
            name,
            arguments,
            rest: arguments,
            data: Data::Absent,
            set_arguments: None,
        }
    }

    /// As `Codec::needed_keys`. A meta `ms` is taken for a plain `set`.
    pub fn needed_keys(&self, skipped_bytes: usize) -> impl Iterator<Item = &'i [u8]> + use<'i> {
        let (words, most) = match self.command {
            Command::Get { .. } => (self.arguments, usize::MAX),
            Command::GetAndTouch { .. } => (self.rest, usize::MAX),
            Command::Store(Mode::Set)
            | Command::Meta(MetaCommand::Set)
            | Command::MetaNoop
            | Command::Other
            | Command::Overlong => (self.arguments, 0),
            _ => (self.arguments, 1),
        };
        Words(&words.0[skipped_bytes..]).take(most)
    }

    /// The length of the value that is to follow the line.
    #[inline]
    fn value_bytes(&self) -> Option<usize> {
        let mut after_key = self.rest;
        match self.command {
            // The client flags and the exptime come first.
            Command::Store(_) | Command::CompareAndSwap => length(after_key.nth(2)?),
            Command::Meta(MetaCommand::Set) => length(after_key.next()?),
            _ => None,
        }
    }
}

#[inline]
pub fn frame(input: &[u8], limits: Limits) -> Result<Frame<'_, Request<'_>>, Pause> {
    let newline = find_newline(input, limits.scanned_bytes);
    let line = &input[..newline.unwrap_or(input.len())];
    let mut request = Request::starting(line);

    // This does not wait for the line's end, or a client could make the input grow without bound.
    if line.len() > USUAL_LINE_BYTES {
        let may_be_long = request.command.takes_many_keys() && !limits.needs_login;
        let limit = if may_be_long {
            limits.max_read_line_bytes
        } else {
            MAX_LINE_BYTES
        };
        if line.len() > limit {
            request.command = Command::Overlong;
            return Ok(Frame::fatal(request));
        }
        if newline.is_none() && !may_be_long {
            return Err(Pause::LineEnd);
        }
    }
    let mut bytes = newline.ok_or(ANY_INPUT)? + 1;
    let first_argument = request.rest.next();

    let value_bytes = request.value_bytes();
    if let Some(value_bytes) = value_bytes {
        let block_bytes = value_bytes + CRLF.len();
        if value_bytes > limits.max_value_bytes {
            request.data = Data::TooLarge(block_bytes);
        } else {
            let end = bytes + block_bytes;
            let block = input.get(bytes..end).ok_or(Pause::Input(end))?;
            request.data = block
                .strip_suffix(CRLF)
                .map_or(Data::Unterminated, Data::Value);
            bytes = end;
        }
    }

    let barrier = matches!(request.data, Data::TooLarge(_));
    Ok(Frame {
        request,
        key: first_argument.filter(|word| word.len() <= MAX_KEY_BYTES),
        has_value: value_bytes.is_some(),
        bytes,
        barrier,
    })
}

#[inline]
fn find_newline(input: &[u8], scanned_bytes: usize) -> Option<usize> {
    let from = scanned_bytes.min(input.len());
    memchr::memchr(b'\n', &input[from..]).map(|offset| from + offset)
}

/// The second word of the first line.
#[inline]
pub fn likely_key(input: &[u8]) -> Option<&[u8]> {
    let head = &input[..input.len().min(USUAL_LINE_BYTES)];
    let line_bytes = memchr::memchr(b'\r', head).unwrap_or(head.len());
    Words(&head[..line_bytes]).nth(1)
}
