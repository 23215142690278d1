//! Finds a binary request in the input, and checks that it has the parts that its command needs.

use tenure_engine::cache::Mode;
use tenure_store::MAX_KEY_BYTES;

use super::header::{self, HEADER_BYTES, REQUEST_MAGIC, Status, big_endian};
use super::opcode::{Command, is_quiet};
use crate::protocol::batch::Frame;
use crate::protocol::exchange::{Exchange, MAX_LOGIN_BYTES};
use crate::protocol::pause::Pause;

/// The extras of a touch or of a delayed flush: exptime u32.
const EXPTIME_EXTRAS_BYTES: usize = 4;
/// Client flags u32, exptime u32.
const STORE_EXTRAS_BYTES: usize = 8;
/// Delta u64, initial number u64, exptime u32.
const ARITHMETIC_EXTRAS_BYTES: usize = 20;

pub struct Request<'i> {
    pub header: &'i [u8; HEADER_BYTES],
    pub command: Command,
    pub quiet: bool,
    /// Of the length that the command takes, unless the request is `fatal`.
    pub extras: &'i [u8],
    pub key: &'i [u8],
    pub value: &'i [u8],
    /// The length of a value that is not read, since it is too large or its command is unknown.
    pub skipped_bytes: usize,
    /// Answer with this and close the connection.
    pub fatal: Option<Status>,
}

impl<'i> Request<'i> {
    /// With its body still to be filled in.
    #[inline]
    fn starting(header: &'i [u8; HEADER_BYTES]) -> Self {
        let opcode = header[header::OPCODE];
        Self {
            header,
            command: Command::of(opcode),
            quiet: is_quiet(opcode),
            extras: &[],
            key: &[],
            value: &[],
            skipped_bytes: 0,
            fatal: None,
        }
    }

    /// The CAS value that the item must have. On the wire, 0 is none.
    pub fn cas(&self) -> Option<u64> {
        match big_endian(&self.header[header::CAS]) {
            0 => None,
            cas => Some(cas),
        }
    }
}

/// Of the parts of a body, in bytes.
#[derive(Clone, Copy)]
struct Lengths {
    extras: usize,
    key: usize,
    value: usize,
}

impl Lengths {
    /// `None` if the body is too short for its extras and key.
    #[inline]
    fn of(header: &[u8; HEADER_BYTES]) -> Option<Self> {
        let extras = usize::from(header[header::EXTRAS_LENGTH]);
        let key = big_endian(&header[header::KEY_LENGTH]) as usize;
        let body = big_endian(&header[header::BODY_LENGTH]) as usize;
        let value = body.checked_sub(extras + key)?;
        Some(Self { extras, key, value })
    }

    #[inline]
    fn suit(self, command: Command) -> bool {
        let Self { extras, key, value } = self;
        let has_key_alone = key > 0 && value == 0;
        match command {
            Command::Read(read) if read.touches => extras == EXPTIME_EXTRAS_BYTES && has_key_alone,
            Command::Read(_) | Command::Delete => extras == 0 && has_key_alone,
            Command::Store(Mode::Append | Mode::Prepend) => extras == 0 && key > 0,
            Command::Store(_) => extras == STORE_EXTRAS_BYTES && key > 0,
            Command::Arithmetic { .. } => extras == ARITHMETIC_EXTRAS_BYTES && has_key_alone,
            Command::Flush => matches!(extras, 0 | EXPTIME_EXTRAS_BYTES) && key + value == 0,
            Command::Quit | Command::Noop | Command::Version | Command::ListMechanisms => {
                extras + key + value == 0
            }
            Command::Stat => extras + value == 0,
            Command::Login => extras == 0 && key > 0 && value <= MAX_LOGIN_BYTES,
            Command::Unknown => true,
        }
    }
}

#[inline]
pub fn frame<'i>(exchange: &Exchange, input: &'i [u8]) -> Result<Frame<'i, Request<'i>>, Pause> {
    if input[header::MAGIC] != REQUEST_MAGIC {
        return Err(Pause::Close);
    }
    let header = input.first_chunk().ok_or(Pause::Input(HEADER_BYTES))?;
    let mut request = Request::starting(header);
    let lengths = match check_header(exchange, &request) {
        Ok(lengths) => lengths,
        Err(status) => {
            request.fatal = Some(status);
            return Ok(Frame::fatal(request));
        }
    };

    let mut bytes = HEADER_BYTES + lengths.extras + lengths.key;
    let max_value_bytes = exchange.session.settings().max_value_bytes;
    if request.command == Command::Unknown || lengths.value > max_value_bytes {
        request.skipped_bytes = lengths.value;
    } else {
        bytes += lengths.value;
    }
    let body = input.get(HEADER_BYTES..bytes).ok_or(Pause::Input(bytes))?;
    let (extras, key_and_value) = body.split_at(lengths.extras);
    request.extras = extras;
    (request.key, request.value) = key_and_value.split_at(lengths.key);

    let key = Some(request.key).filter(|key| !key.is_empty());
    let barrier = request.command == Command::Login || request.skipped_bytes > 0;
    Ok(Frame {
        request,
        key,
        has_value: lengths.value > 0,
        bytes,
        barrier,
    })
}

/// Refuses what can be refused without waiting for the body.
#[inline]
fn check_header(exchange: &Exchange, request: &Request) -> Result<Lengths, Status> {
    let lengths = Lengths::of(request.header).ok_or(Status::UnknownCommand)?;
    if exchange.state.scope.is_none() && !request.command.is_allowed_before_login() {
        return Err(Status::AuthFailed);
    }
    if lengths.key > MAX_KEY_BYTES || !lengths.suit(request.command) {
        return Err(Status::InvalidArguments);
    }
    Ok(lengths)
}

#[inline]
pub fn likely_key(input: &[u8]) -> Option<&[u8]> {
    let lengths = Lengths::of(input.first_chunk()?)?;
    let key_at = HEADER_BYTES + lengths.extras;
    input.get(key_at..key_at + lengths.key.min(MAX_KEY_BYTES))
}
