//! The classic text protocol, and the framing that the meta commands share with it.

use smallvec::SmallVec;

use super::words::{Words, length, signed, unsigned, unsigned32};
use super::{
    Codec, Exchange, Flow, Frame, MAX_GET_LINE_BYTES, MAX_LINE_BYTES, MAX_LOGIN_BYTES, Pause,
    WINDOW,
};
use crate::cache::{Arithmetic, Delete, Fetch, Key, Mode, Outcome, Refusal, Write};
use crate::storage::{Item, MAX_KEY_BYTES};

pub const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
pub const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument";
pub const TOO_LARGE: &str = "SERVER_ERROR object too large for cache";

pub struct Text;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Command {
    Get { cas: bool },
    GetAndTouch { cas: bool },
    Store(Mode),
    Cas,
    Delete,
    Arithmetic { decrement: bool },
    Touch,
    Meta(u8),
    Other,
    Overlong,
}

/// The block that follows a storage command's line.
#[derive(Clone, Copy)]
pub enum Data<'i> {
    /// The line gave no usable length.
    Absent,
    Value(&'i [u8]),
    /// It does not end in CRLF.
    Unterminated,
    /// It has not been read. It has this many bytes, with its CRLF.
    TooLarge(usize),
}

pub struct Request<'i> {
    command: Command,
    name: &'i [u8],
    /// After the command's name, and after its first argument.
    arguments: Words<'i>,
    rest: Words<'i>,
    data: Data<'i>,
}

#[inline]
fn command(name: &[u8]) -> Command {
    match name {
        b"get" => Command::Get { cas: false },
        b"set" => Command::Store(Mode::Set),
        b"gets" => Command::Get { cas: true },
        [b'm', letter @ (b'g' | b's' | b'd' | b'a' | b'n' | b'e')] => Command::Meta(*letter),
        b"add" => Command::Store(Mode::Add),
        b"replace" => Command::Store(Mode::Replace),
        b"append" => Command::Store(Mode::Append),
        b"prepend" => Command::Store(Mode::Prepend),
        b"cas" => Command::Cas,
        b"gat" => Command::GetAndTouch { cas: false },
        b"gats" => Command::GetAndTouch { cas: true },
        b"delete" => Command::Delete,
        b"incr" => Command::Arithmetic { decrement: false },
        b"decr" => Command::Arithmetic { decrement: true },
        b"touch" => Command::Touch,
        _ => Command::Other,
    }
}

impl Codec for Text {
    type Request<'i> = Request<'i>;

    #[inline]
    fn frame<'i, 'p>(
        exchange: &Exchange<'_, '_, 'p>,
        input: &'i [u8],
    ) -> Result<Frame<'i, 'p, Request<'i>>, Pause> {
        let scanned = exchange.state.scanned.min(input.len());
        let end = memchr::memchr(b'\n', &input[scanned..]).map(|end| scanned + end);
        let line = &input[..end.unwrap_or(input.len())];
        let mut words = Words(line.strip_suffix(b"\r").unwrap_or(line));
        let name = Words(&words.0[..words.0.len().min(MAX_LINE_BYTES)])
            .next()
            .unwrap_or_default();
        let mut request = Request {
            command: command(name),
            name,
            arguments: words,
            rest: words,
            data: Data::Absent,
        };
        if line.len() > MAX_LINE_BYTES {
            let reads = matches!(
                request.command,
                Command::Get { .. } | Command::GetAndTouch { .. }
            );
            if !reads || line.len() > MAX_GET_LINE_BYTES || exchange.state.scope.is_none() {
                request.command = Command::Overlong;
                return Ok(Frame {
                    request,
                    key: None,
                    bytes: 0,
                    barrier: true,
                });
            }
        }
        let mut bytes = end.ok_or(Pause::Input(0))? + 1;
        words.0 = &words.0[name
            .as_ptr()
            .addr()
            .wrapping_sub(words.0.as_ptr().addr())
            .min(words.0.len())
            + name.len()..];
        request.arguments = words;
        let key = words.next().filter(|key| key.len() <= MAX_KEY_BYTES);
        request.rest = words;

        let value_bytes = match request.command {
            Command::Store(_) | Command::Cas => words.nth(2).and_then(length),
            Command::Meta(b's') => words.next().and_then(length),
            _ => None,
        };
        if let Some(value_bytes) = value_bytes {
            let limit = if exchange.state.scope.is_some() {
                exchange.session.cache.settings.max_value_bytes
            } else {
                MAX_LOGIN_BYTES
            };
            request.data = if value_bytes > limit {
                Data::TooLarge(value_bytes + 2)
            } else {
                let block = input
                    .get(bytes..bytes + value_bytes + 2)
                    .ok_or(Pause::Input(bytes + value_bytes + 2))?;
                bytes += block.len();
                block
                    .strip_suffix(b"\r\n")
                    .map_or(Data::Unterminated, Data::Value)
            };
        }
        let barrier = exchange.state.first_command
            || exchange.state.scope.is_none()
            || matches!(request.data, Data::TooLarge(_));
        let key = key.and_then(|key| exchange.key(key));
        key.as_ref()
            .filter(|_| value_bytes.is_some())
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
        let (request, key) = (&frame.request, frame.key.as_ref());
        if frame.barrier && exchange.before_dispatch(request)? {
            return Ok(());
        }
        match (request.command, key) {
            (Command::Get { cas }, Some(key)) if request.rest.0.is_empty() => {
                if let Some(item) = exchange.session.get(key) {
                    exchange.put_value(key, item, cas);
                }
                exchange.out.line("END");
                Ok(())
            }
            (Command::Get { cas }, _) => exchange.get_many(request.arguments, cas, None),
            (Command::GetAndTouch { cas }, _) => match request.arguments.clone().next().map(signed)
            {
                None => exchange.reply(false, "ERROR"),
                Some(None) => exchange.reply(false, BAD_EXPIRY),
                Some(Some(exptime)) => {
                    exchange.get_many(request.rest, cas, Some(exchange.expiry(exptime)))
                }
            },
            (Command::Store(mode), _) => exchange.store(request, key, mode, false),
            (Command::Cas, _) => exchange.store(request, key, Mode::Set, true),
            (Command::Delete, _) => exchange.delete(request, key),
            (Command::Arithmetic { decrement }, _) => exchange.arithmetic(request, key, decrement),
            (Command::Touch, _) => exchange.touch(request, key),
            (Command::Meta(letter), _) => {
                exchange.meta(letter, request.arguments, key, request.data)
            }
            (Command::Other | Command::Overlong, _) => {
                exchange.administer(request.name, request.arguments)
            }
        }
    }
}

pub fn refusal_text(refusal: Refusal) -> Result<&'static str, Pause> {
    match refusal {
        Refusal::Wait => Err(Pause::Cleaner),
        Refusal::TooLarge => Ok(TOO_LARGE),
        Refusal::OutOfMemory => Ok("SERVER_ERROR out of memory storing object"),
        Refusal::NotANumber => Ok("CLIENT_ERROR cannot increment or decrement non-numeric value"),
    }
}

/// The arguments after the key, if there are `count` and perhaps one more, and whether the last is `noreply`.
#[inline]
fn arguments<'i>(request: &Request<'i>, count: usize) -> Option<([&'i [u8]; 5], bool)> {
    let (words, found) = request
        .rest
        .at_most::<5>()
        .filter(|(_, found)| (count..=count + 1).contains(found))?;
    Some((words, words[found - 1] == b"noreply"))
}

impl<'p> Exchange<'_, '_, 'p> {
    #[inline]
    pub(super) fn reply(&mut self, silent: bool, line: &str) -> Flow {
        if !silent {
            self.out.line(line);
        }
        Ok(())
    }

    /// Deals with overlong lines, oversized values and logins. Says whether the request has been answered.
    #[cold]
    fn before_dispatch(&mut self, request: &Request) -> Result<bool, Pause> {
        if request.command == Command::Overlong {
            self.out.line("CLIENT_ERROR line too long");
            return Err(Pause::Close);
        }
        if let Data::TooLarge(bytes) = request.data {
            self.state.swallow = bytes;
        }
        let credentials = match (request.command, request.data) {
            (Command::Store(Mode::Set), Data::Value(value)) => {
                Some(memchr::memchr(b' ', value).map(|at| (&value[..at], &value[at + 1..])))
            }
            _ => None,
        };
        let anonymous =
            self.state.first_command && self.state.scope == Some(crate::cache::Scope::Shared);
        let line = match (credentials, self.state.scope) {
            (Some(Some((user, password))), scope)
                if scope.is_none() || anonymous && self.host.has_user(user) =>
            {
                match self.login(user, password)? {
                    Some(true) => "STORED",
                    Some(false) => {
                        // Whoever tried to log in must not go on as somebody else.
                        self.state.scope = None;
                        "CLIENT_ERROR authentication failure"
                    }
                    None => {
                        self.out.line("ERROR Too many open connections");
                        return Err(Pause::Close);
                    }
                }
            }
            (_, Some(_)) => return Ok(false),
            (Some(_), None) => "CLIENT_ERROR bad authentication token format",
            (None, None) if request.name == b"quit" => return Err(Pause::Close),
            (None, None) => "CLIENT_ERROR unauthenticated",
        };
        self.out.line(line);
        Ok(true)
    }

    #[inline]
    fn put_value(&mut self, key: &Key<'_, 'p>, item: Item<'p>, cas: bool) {
        self.out
            .put(b"VALUE ")
            .put(key.bytes())
            .put(b" ")
            .number(item.client_flags().into());
        self.out.put(b" ").number(item.value_bytes() as u64);
        if cas {
            self.out.put(b" ").number(key.tenant().cas_of(item));
        }
        self.out.put(b"\r\n").value(item).put(b"\r\n");
    }

    /// May stop between keys, and go on from there when the request is repeated.
    fn get_many(&mut self, line: Words, cas: bool, touch: Option<u32>) -> Flow {
        if self.state.resume_at == 0 {
            if touch.is_none() && line.clone().next().is_none() {
                return self.reply(false, "ERROR");
            }
            // A key that is too long covers a whole aligned block of half its length.
            let suspect = line
                .0
                .chunks_exact(MAX_KEY_BYTES / 2)
                .any(|block| !block.contains(&b' '));
            if suspect && line.clone().any(|key| key.len() > MAX_KEY_BYTES) {
                return self.reply(false, BAD_FORMAT);
            }
        }
        let (mut words, mut keys) = (
            Words(&line.0[self.state.resume_at..]),
            SmallVec::<[Key; WINDOW]>::new(),
        );
        loop {
            keys.clear();
            keys.extend(words.by_ref().take(WINDOW).filter_map(|key| self.key(key)));
            if keys.is_empty() {
                self.state.resume_at = 0;
                return self.reply(false, "END");
            }
            self.session.prefetch(keys.iter());
            for key in &keys {
                self.state.resume_at = key.bytes().as_ptr().addr() - line.0.as_ptr().addr();
                let item = match touch {
                    _ if self.must_yield() => return Err(Pause::Output),
                    None => self.session.get(key),
                    Some(_) => match self.session.fetch(
                        key,
                        &Fetch {
                            touch,
                            ..Fetch::default()
                        },
                    ) {
                        Err(Refusal::Wait) => return Err(Pause::Cleaner),
                        fetched => fetched.ok().flatten().map(|fetched| fetched.item),
                    },
                };
                item.inspect(|&item| self.put_value(key, item, cas));
            }
        }
    }

    #[inline]
    fn store(
        &mut self,
        request: &Request,
        key: Option<&Key<'_, 'p>>,
        mode: Mode,
        cas: bool,
    ) -> Flow {
        let Some(([flags, exptime, _, token, _], silent)) =
            arguments(request, 3 + usize::from(cas))
        else {
            return self.reply(false, "ERROR");
        };
        let compare = if cas {
            unsigned(token).map(Some)
        } else {
            Some(None)
        };
        let (Some(key), Some(client_flags), Some(exptime), Some(compare)) =
            (key, unsigned32(flags), signed(exptime), compare)
        else {
            return self.reply(silent, BAD_FORMAT);
        };
        let write = Write {
            mode,
            client_flags,
            expires: self.expiry(exptime),
            compare,
            ..Write::default()
        };
        let line = match request.data {
            Data::Value(value) => match self.session.write(key, &write, value) {
                Ok(Outcome::Done(_)) => "STORED",
                Ok(Outcome::NotStored) => "NOT_STORED",
                Ok(Outcome::Exists) => "EXISTS",
                Ok(Outcome::NotFound) => "NOT_FOUND",
                Err(refusal) => refusal_text(refusal)?,
            },
            Data::Absent => BAD_FORMAT,
            Data::Unterminated => "CLIENT_ERROR bad data chunk",
            Data::TooLarge(_) => {
                self.session
                    .refuse_large_value(key, mode == Mode::Set && !cas);
                TOO_LARGE
            }
        };
        self.reply(silent, line)
    }

    fn delete(&mut self, request: &Request, key: Option<&Key<'_, 'p>>) -> Flow {
        let Some((words, count)) = request
            .arguments
            .at_most::<3>()
            .filter(|(_, count)| *count > 0)
        else {
            return self.reply(false, "ERROR");
        };
        let silent = count > 1 && words[count - 1] == b"noreply";
        let line = match (&words[1..count - usize::from(silent)], key) {
            ([] | [b"0"], Some(key)) => match self.session.delete(key, &Delete::default()) {
                Ok(Outcome::Done(())) => "DELETED",
                _ => "NOT_FOUND",
            },
            ([] | [b"0"], None) => BAD_FORMAT,
            _ => "CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]",
        };
        self.reply(silent, line)
    }

    fn arithmetic(
        &mut self,
        request: &Request,
        key: Option<&Key<'_, 'p>>,
        decrement: bool,
    ) -> Flow {
        let Some(([delta, ..], silent)) = arguments(request, 1) else {
            return self.reply(false, "ERROR");
        };
        let Some(key) = key else {
            return self.reply(silent, BAD_FORMAT);
        };
        let Some(delta) = unsigned(delta) else {
            return self.reply(silent, "CLIENT_ERROR invalid numeric delta argument");
        };
        match self.session.arithmetic(
            key,
            &Arithmetic {
                decrement,
                delta,
                ..Arithmetic::default()
            },
        ) {
            Ok(Outcome::Done(counted)) => {
                self.reply(silent, itoa::Buffer::new().format(counted.number))
            }
            Ok(_) => self.reply(silent, "NOT_FOUND"),
            Err(refusal) => self.reply(silent, refusal_text(refusal)?),
        }
    }

    fn touch(&mut self, request: &Request, key: Option<&Key<'_, 'p>>) -> Flow {
        let Some(([exptime, ..], silent)) = arguments(request, 1) else {
            return self.reply(false, "ERROR");
        };
        let Some(key) = key else {
            return self.reply(silent, BAD_FORMAT);
        };
        let Some(exptime) = signed(exptime) else {
            return self.reply(silent, BAD_EXPIRY);
        };
        match self.session.fetch(
            key,
            &Fetch {
                touch: Some(self.expiry(exptime)),
                ..Fetch::default()
            },
        ) {
            Ok(found) => self.reply(
                silent,
                if found.is_some() {
                    "TOUCHED"
                } else {
                    "NOT_FOUND"
                },
            ),
            Err(refusal) => self.reply(silent, refusal_text(refusal)?),
        }
    }
}
