//! The binary protocol.
//!
//! ```text
//! 0 magic | 1 opcode | 2 key length | 4 extras length | 5 data type | 6 status | 8 body length | 12 opaque | 16 CAS
//! 24 extras, key, value
//! ```

use super::{Codec, Exchange, Flow, Frame, MAX_LOGIN_BYTES, Pause, VERSION};
use crate::cache::{Arithmetic, Delete, Fetch, Key, Mode, Outcome, Refusal, Write};
use crate::storage::MAX_KEY_BYTES;

pub const REQUEST: u8 = 0x80;
const RESPONSE: u8 = 0x81;
const HEADER_BYTES: usize = 24;
/// As an increment's expiry: do not create the item.
const DO_NOT_CREATE: u64 = 0xffff_ffff;

pub struct Binary;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Command {
    Get { with_key: bool, touch: bool },
    Touch,
    Store(Mode),
    Delete,
    Arithmetic { decrement: bool },
    Quit,
    Flush,
    Noop,
    Version,
    Stat,
    ListMechanisms,
    Login,
    Unknown,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Status {
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    Invalid = 0x04,
    NotStored = 0x05,
    NotANumber = 0x06,
    AuthFailed = 0x20,
    Unknown = 0x81,
    OutOfMemory = 0x82,
}

impl Status {
    fn message(self) -> &'static str {
        match self {
            Self::NotFound => "Not found",
            Self::Exists => "Data exists for key.",
            Self::TooLarge => "Too large.",
            Self::Invalid => "Invalid arguments",
            Self::NotStored => "Not stored.",
            Self::NotANumber => "Non-numeric server-side value for incr or decr",
            Self::AuthFailed => "Auth failure.",
            Self::Unknown => "Unknown command",
            Self::OutOfMemory => "Out of memory",
        }
    }

    fn of(refusal: Refusal) -> Result<Self, Pause> {
        match refusal {
            Refusal::Wait => Err(Pause::Cleaner),
            Refusal::TooLarge => Ok(Self::TooLarge),
            Refusal::OutOfMemory => Ok(Self::OutOfMemory),
            Refusal::NotANumber => Ok(Self::NotANumber),
        }
    }
}

pub struct Request<'i> {
    header: &'i [u8],
    command: Command,
    quiet: bool,
    extras: &'i [u8],
    key: &'i [u8],
    value: &'i [u8],
    /// The bytes of a body that is to be skipped unread.
    skipped: usize,
    /// Answer with this and close the connection.
    fatal: Option<Status>,
}

/// The command, and whether this is its quiet form.
#[inline]
fn command(opcode: u8) -> (Command, bool) {
    let command = match opcode {
        0x00 | 0x09 => Command::Get {
            with_key: false,
            touch: false,
        },
        0x0c | 0x0d => Command::Get {
            with_key: true,
            touch: false,
        },
        0x1d | 0x1e => Command::Get {
            with_key: false,
            touch: true,
        },
        0x23 | 0x24 => Command::Get {
            with_key: true,
            touch: true,
        },
        0x01 | 0x11 => Command::Store(Mode::Set),
        0x02 | 0x12 => Command::Store(Mode::Add),
        0x03 | 0x13 => Command::Store(Mode::Replace),
        0x0e | 0x19 => Command::Store(Mode::Append),
        0x0f | 0x1a => Command::Store(Mode::Prepend),
        0x04 | 0x14 => Command::Delete,
        0x05 | 0x15 => Command::Arithmetic { decrement: false },
        0x06 | 0x16 => Command::Arithmetic { decrement: true },
        0x07 | 0x17 => Command::Quit,
        0x08 | 0x18 => Command::Flush,
        0x0a => Command::Noop,
        0x0b => Command::Version,
        0x10 => Command::Stat,
        0x1c => Command::Touch,
        0x20 => Command::ListMechanisms,
        0x21 | 0x22 => Command::Login,
        _ => Command::Unknown,
    };
    (
        command,
        matches!(opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24),
    )
}

impl Command {
    #[inline]
    fn accepts(self, extras: usize, key: usize, value: usize) -> bool {
        match self {
            Self::Get { touch: false, .. } | Self::Delete => extras == 0 && key > 0 && value == 0,
            Self::Get { touch: true, .. } | Self::Touch => extras == 4 && key > 0 && value == 0,
            Self::Store(Mode::Append | Mode::Prepend) => extras == 0 && key > 0,
            Self::Store(_) => extras == 8 && key > 0,
            Self::Arithmetic { .. } => extras == 20 && key > 0 && value == 0,
            Self::Flush => matches!(extras, 0 | 4) && key + value == 0,
            Self::Quit | Self::Noop | Self::Version | Self::ListMechanisms => {
                extras + key + value == 0
            }
            Self::Stat => extras + value == 0,
            Self::Login => extras == 0 && key > 0 && value <= MAX_LOGIN_BYTES,
            Self::Unknown => true,
        }
    }
}

#[inline]
fn big_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .fold(0, |number, &byte| number << 8 | u64::from(byte))
}

impl Codec for Binary {
    type Request<'i> = Request<'i>;

    #[inline]
    fn frame<'i, 'p>(
        exchange: &Exchange<'_, '_, 'p>,
        input: &'i [u8],
    ) -> Result<Frame<'i, 'p, Request<'i>>, Pause> {
        if input[0] != REQUEST {
            return Err(Pause::Close);
        }
        let header = input
            .get(..HEADER_BYTES)
            .ok_or(Pause::Input(HEADER_BYTES))?;
        let (command, quiet) = command(header[1]);
        let (extras, key, body) = (
            usize::from(header[4]),
            big_endian(&header[2..4]) as usize,
            big_endian(&header[8..12]) as usize,
        );
        let mut request = Request {
            header,
            command,
            quiet,
            extras: &[],
            key: &[],
            value: &[],
            skipped: 0,
            fatal: None,
        };
        let allowed = exchange.state.scope.is_some()
            || matches!(
                command,
                Command::Version | Command::ListMechanisms | Command::Login
            );
        let value = body.saturating_sub(extras + key);
        request.fatal = match () {
            () if body < extras + key => Some(Status::Unknown),
            () if !allowed => Some(Status::AuthFailed),
            () if key > MAX_KEY_BYTES || !command.accepts(extras, key, value) => {
                Some(Status::Invalid)
            }
            () => None,
        };
        if request.fatal.is_some() {
            return Ok(Frame {
                request,
                key: None,
                bytes: 0,
                barrier: true,
            });
        }
        if command == Command::Unknown || value > exchange.session.cache.settings.max_value_bytes {
            request.skipped = value;
        }
        let bytes = HEADER_BYTES + body - request.skipped;
        let rest;
        (request.extras, rest) = input
            .get(HEADER_BYTES..bytes)
            .ok_or(Pause::Input(bytes))?
            .split_at(extras);
        (request.key, request.value) = rest.split_at(key);
        let barrier = command == Command::Login || request.skipped > 0;
        let key = exchange.key(request.key).filter(|_| key > 0);
        key.as_ref()
            .filter(|_| value > 0)
            .inspect(|key| key.prefetch_for_write());
        Ok(Frame {
            key,
            request,
            bytes,
            barrier,
        })
    }

    #[inline]
    fn execute<'i, 'p>(
        exchange: &mut Exchange<'_, '_, 'p>,
        frame: &Frame<'i, 'p, Request<'i>>,
    ) -> Flow {
        let request = &frame.request;
        if let Some(status) = request.fatal {
            return exchange.fail(request, status).and(Err(Pause::Close));
        }
        exchange.state.swallow = request.skipped;
        if matches!(
            request.command,
            Command::Flush | Command::Stat | Command::ListMechanisms | Command::Login
        ) {
            exchange.count_visit_to_all_tenants();
        }
        match (request.command, &frame.key) {
            (Command::Get { with_key, touch }, Some(key)) => {
                exchange.binary_get(request, key, with_key, touch)
            }
            (Command::Touch, Some(key)) => exchange.binary_get(request, key, false, true),
            (Command::Store(mode), Some(key)) => exchange.binary_store(request, key, mode),
            (Command::Delete, Some(key)) => {
                match exchange.session.delete(
                    key,
                    &Delete {
                        compare: request.cas(),
                        ..Delete::default()
                    },
                ) {
                    Ok(Outcome::Done(())) => exchange.succeed(request, 0, b""),
                    Ok(Outcome::Exists) => exchange.fail(request, Status::Exists),
                    _ => exchange.fail(request, Status::NotFound),
                }
            }
            (Command::Arithmetic { decrement }, Some(key)) => {
                exchange.binary_arithmetic(request, key, decrement)
            }
            (Command::Quit, _) => exchange.succeed(request, 0, b"").and(Err(Pause::Close)),
            (Command::Flush, _) if !exchange.host.allows_flush() => {
                exchange.fail(request, Status::AuthFailed)
            }
            (Command::Flush, _) => exchange
                .flush(big_endian(request.extras) as i64)
                .and_then(|()| exchange.succeed(request, 0, b"")),
            (Command::Noop, _) => exchange.succeed(request, 0, b""),
            (Command::Version, _) => exchange.succeed(request, 0, VERSION.as_bytes()),
            (Command::Stat, _) => exchange.binary_stats(request),
            (Command::ListMechanisms, _) if exchange.host.has_logins() => {
                exchange.succeed(request, 0, b"PLAIN")
            }
            (Command::Login, _) if exchange.host.has_logins() => exchange.binary_login(request),
            _ => exchange.fail(request, Status::Unknown),
        }
    }
}

impl Request<'_> {
    fn cas(&self) -> Option<u64> {
        Some(big_endian(&self.header[16..24])).filter(|&cas| cas != 0)
    }
}

impl<'p> Exchange<'_, '_, 'p> {
    /// A response up to its value, which will have `value_bytes`.
    #[inline]
    fn respond(
        &mut self,
        request: &Request,
        status: u16,
        cas: u64,
        extras: &[u8],
        key: &[u8],
        value_bytes: usize,
    ) {
        let mut header = [0; HEADER_BYTES];
        (header[0], header[1], header[4]) = (RESPONSE, request.header[1], extras.len() as u8);
        header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
        header[6..8].copy_from_slice(&status.to_be_bytes());
        header[8..12]
            .copy_from_slice(&((extras.len() + key.len() + value_bytes) as u32).to_be_bytes());
        header[12..16].copy_from_slice(&request.header[12..16]);
        header[16..].copy_from_slice(&cas.to_be_bytes());
        self.out.put(header).put(extras).put(key);
    }

    fn succeed(&mut self, request: &Request, cas: u64, value: &[u8]) -> Flow {
        if !request.quiet {
            self.respond(request, 0, cas, b"", b"", value.len());
            self.out.put(value);
        }
        Ok(())
    }

    fn fail(&mut self, request: &Request, status: Status) -> Flow {
        self.respond(request, status as u16, 0, b"", b"", status.message().len());
        self.out.put(status.message());
        Ok(())
    }

    #[inline]
    fn binary_get(
        &mut self,
        request: &Request,
        key: &Key<'_, 'p>,
        with_key: bool,
        touch: bool,
    ) -> Flow {
        let item = if touch {
            let fetch = Fetch {
                touch: Some(self.expiry(big_endian(request.extras) as i64)),
                ..Fetch::default()
            };
            match self.session.fetch(key, &fetch) {
                Ok(fetched) => fetched.map(|fetched| fetched.item),
                Err(refusal) => return self.fail(request, Status::of(refusal)?),
            }
        } else {
            self.session.get(key)
        };
        let (echoed, with_value) = (
            if with_key { request.key } else { &[] },
            request.command != Command::Touch,
        );
        match item {
            Some(item) => {
                let value_bytes = if with_value { item.value_bytes() } else { 0 };
                self.respond(
                    request,
                    0,
                    key.tenant().cas_of(item),
                    &item.client_flags().to_be_bytes(),
                    echoed,
                    value_bytes,
                );
                if with_value {
                    self.out.value(item);
                }
            }
            None if request.quiet => {}
            None if with_key => self.respond(request, Status::NotFound as u16, 0, b"", echoed, 0),
            None => return self.fail(request, Status::NotFound),
        }
        Ok(())
    }

    fn binary_store(&mut self, request: &Request, key: &Key<'_, 'p>, mode: Mode) -> Flow {
        if request.skipped > 0 {
            self.session.refuse_large_value(key, mode == Mode::Set);
            return self.fail(request, Status::TooLarge);
        }
        let (flags, exptime) = request.extras.split_at(request.extras.len() / 2);
        let write = Write {
            // With a CAS value, memcached takes an add for a compare-and-swap.
            mode: if mode == Mode::Add && request.cas().is_some() {
                Mode::Set
            } else {
                mode
            },
            client_flags: big_endian(flags) as u32,
            expires: self.expiry(big_endian(exptime) as i64),
            compare: request.cas(),
            ..Write::default()
        };
        let status = match (self.session.write(key, &write, request.value), mode) {
            (Ok(Outcome::Done(item)), _) => {
                return self.succeed(request, key.tenant().cas_of(item), b"");
            }
            (Ok(Outcome::Exists), _) | (Ok(Outcome::NotStored), Mode::Add) => Status::Exists,
            (Ok(Outcome::NotFound), _) | (Ok(Outcome::NotStored), Mode::Replace) => {
                Status::NotFound
            }
            (Ok(Outcome::NotStored), _) => Status::NotStored,
            (Err(refusal), _) => Status::of(refusal)?,
        };
        self.fail(request, status)
    }

    fn binary_arithmetic(&mut self, request: &Request, key: &Key<'_, 'p>, decrement: bool) -> Flow {
        let [delta, initial, exptime] =
            [0..8, 8..16, 16..20].map(|field| big_endian(&request.extras[field]));
        let create = (exptime != DO_NOT_CREATE).then(|| (initial, self.expiry(exptime as i64)));
        match self.session.arithmetic(
            key,
            &Arithmetic {
                decrement,
                delta,
                compare: request.cas(),
                create,
                ..Arithmetic::default()
            },
        ) {
            Ok(Outcome::Done(counted)) => self.succeed(
                request,
                key.tenant().cas_of(counted.item),
                &counted.number.to_be_bytes(),
            ),
            Ok(Outcome::Exists) => self.fail(request, Status::Exists),
            Ok(_) => self.fail(request, Status::NotFound),
            Err(refusal) => self.fail(request, Status::of(refusal)?),
        }
    }

    fn binary_stats(&mut self, request: &Request) -> Flow {
        let Some(rows) = self.stats(request.key)? else {
            return self.fail(request, Status::NotFound);
        };
        for (name, value) in rows {
            self.respond(request, 0, 0, b"", name.as_bytes(), value.len());
            self.out.put(value);
        }
        self.succeed(request, 0, b"")
    }

    /// SASL PLAIN: an identity to act as, which is ignored, the user and the password, with a zero byte between.
    fn binary_login(&mut self, request: &Request) -> Flow {
        let mut parts = request.value.splitn(3, |&byte| byte == 0).skip(1);
        let granted = match (request.key, parts.next(), parts.next()) {
            (b"PLAIN", Some(user), Some(password)) => self.login(user, password)?,
            _ => Some(false),
        };
        if granted == Some(true) {
            return self.succeed(request, 0, b"Authenticated");
        }
        // Whoever tried to log in must not go on as somebody else.
        self.state.scope = None;
        self.fail(request, Status::AuthFailed)
            .and(granted.map(drop).ok_or(Pause::Close))
    }
}
