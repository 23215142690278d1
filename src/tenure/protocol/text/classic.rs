//! The classic text commands, which read and change keys.
//!
//! A `key` parameter is the request's first argument, and is `None` if that is missing or too long.

use smallvec::SmallVec;
use tenure_engine::cache::{
    Arithmetic, Delete, Fetch, Key, Mode, Outcome, PREFETCHED_KEYS, Value, Write, value_bytes,
};
use tenure_store::{Item, MAX_KEY_BYTES};

use super::replies::{
    BAD_COMMAND, BAD_DATA, BAD_EXPIRY, BAD_FORMAT, NOREPLY, TOO_LARGE, refusal_text,
};
use super::request::{Command, Data, Request};
use super::words::{Words, signed, unsigned, unsigned32};
use crate::protocol::exchange::Exchange;
use crate::protocol::pause::{Flow, Pause};

/// The key, a delay and `noreply`.
const MOST_DELETE_ARGUMENTS: usize = 3;

/// `cas` has the most arguments after its key.
const MOST_ARGUMENTS: usize = 4;

/// The words after the key. As in memcached, those that a command has no use for are ignored.
struct Arguments<'i> {
    /// The first few, padded with empty ones.
    words: [&'i [u8]; MOST_ARGUMENTS],
    /// Whether the last one asks for no reply.
    noreply: bool,
}

impl<'i> Arguments<'i> {
    #[inline]
    fn of(request: &Request<'i>) -> Self {
        let mut words: [&[u8]; MOST_ARGUMENTS] = Default::default();
        let mut last: &[u8] = &[];
        for (number, word) in request.rest.enumerate() {
            if let Some(place) = words.get_mut(number) {
                *place = word;
            }
            last = word;
        }
        let noreply = last == NOREPLY;
        Self { words, noreply }
    }
}

impl<'p> Exchange<'_, '_, 'p> {
    /// `get <key>...`, or `gets` for CAS values too. A miss is left out of the reply.
    #[inline]
    pub(super) fn get(
        &mut self,
        request: &Request,
        key: Option<&Key<'_, 'p>>,
        with_cas: bool,
    ) -> Flow {
        // The usual case is a single key, which framing has prepared already.
        if let Some(key) = key
            && request.rest.0.is_empty()
        {
            self.admit(key)?;
            if let Some(item) = self.session.get(key).map_err(Pause::of)? {
                self.put_value(key, item, with_cas);
            }
            return self.reply("END");
        }
        self.get_many(request.arguments, with_cas, None)
    }

    /// `gat <exptime> <key>...`, or `gats` for CAS values too.
    pub(super) fn get_and_touch(&mut self, request: &Request, with_cas: bool) -> Flow {
        let (Some(exptime), Some(_key)) = (request.arguments.first(), request.rest.first()) else {
            return self.reply(BAD_FORMAT);
        };
        let Some(exptime) = signed(exptime) else {
            return self.reply(BAD_EXPIRY);
        };
        self.get_many(request.rest, with_cas, Some(self.expiry(exptime)))
    }

    /// May pause between keys, and go on from there when the request is repeated.
    fn get_many(&mut self, all_keys: Words, with_cas: bool, touch: Option<u32>) -> Flow {
        let is_first_attempt = self.state.resume_at == 0;
        if is_first_attempt && (all_keys.first().is_none() || has_overlong_key(all_keys)) {
            return self.reply(BAD_FORMAT);
        }

        let mut unread = Words(&all_keys.0[self.state.resume_at..]);
        let mut window = SmallVec::<[Key; PREFETCHED_KEYS]>::new();
        loop {
            window.clear();
            for word in unread.by_ref().take(PREFETCHED_KEYS) {
                if let Some(key) = self.key(word) {
                    window.push(key);
                }
            }
            if window.is_empty() {
                self.state.resume_at = 0;
                return self.reply("END");
            }
            self.session.prefetch(window.iter());
            for key in &window {
                // The key is a slice of `all_keys`, so this is its offset there.
                self.state.resume_at = key.bytes().as_ptr().addr() - all_keys.0.as_ptr().addr();
                if self.must_yield() {
                    return Err(Pause::Output);
                }
                self.admit(key)?;
                if let Some(item) = self.read_one_of_many(key, touch)? {
                    self.put_value(key, item, with_cas);
                }
            }
        }
    }

    #[inline]
    fn read_one_of_many(
        &mut self,
        key: &Key<'_, 'p>,
        touch: Option<u32>,
    ) -> Result<Option<Item<'p>>, Pause> {
        if touch.is_none() {
            return self.session.get(key).map_err(Pause::of);
        }
        let fetch = Fetch {
            touch,
            ..Fetch::default()
        };
        match self.session.fetch(key, &fetch) {
            Ok(fetched) => Ok(fetched.map(|fetched| fetched.item)),
            Err(refusal) if refusal.is_for_now() => Err(Pause::of(refusal)),
            // The reply has no place for an error about one key, so that is a miss.
            Err(_) => Ok(None),
        }
    }

    /// `VALUE <key> <client flags> <length> [<CAS value>]`, and then the value.
    #[inline]
    fn put_value(&mut self, key: &Key<'_, 'p>, item: Item<'p>, with_cas: bool) {
        self.out.put(b"VALUE ").put(key.bytes());
        match item.client_flags() {
            0 => self.out.put(b" 0 "),
            flags => self.out.put(b" ").number(flags.into()).put(b" "),
        };
        self.out.number(value_bytes(item) as u64);
        if with_cas {
            self.out.put(b" ").number(key.tenant().cas_of(item));
        }
        self.out
            .put(b"\r\n")
            .value(Value::of(item, key.tenant()))
            .put(b"\r\n");
    }

    /// `set <key> <client flags> <exptime> <length> [noreply]`, and likewise `add`, `replace`,
    /// `append` and `prepend`. `cas` has a CAS value after the length.
    #[inline]
    pub(super) fn store(
        &mut self,
        request: &Request,
        key: Option<&Key<'_, 'p>>,
        mode: Mode,
    ) -> Flow {
        let compares = request.command == Command::CompareAndSwap;
        if matches!(request.data, Data::Absent) {
            // Even a client that wants no reply must hear of this: its value will be misread.
            return self.reply(BAD_FORMAT);
        }
        let (write, noreply) = self.write_of(request, mode);
        let (Some(key), Some(write)) = (key, write) else {
            return self.reply_unless(noreply, BAD_FORMAT);
        };

        let line = match request.data {
            Data::Value(value) => match self.session.write(key, &write, value) {
                Ok(Outcome::Done(_)) => "STORED",
                Ok(Outcome::NotStored) => "NOT_STORED",
                Ok(Outcome::Exists) => "EXISTS",
                Ok(Outcome::NotFound) => "NOT_FOUND",
                Err(refusal) => refusal_text(refusal)?,
            },
            Data::Absent | Data::Unterminated => BAD_DATA,
            Data::TooLarge(_) => {
                let is_plain_set = mode == Mode::Set && !compares;
                self.session.refuse_large_value(key, is_plain_set);
                TOO_LARGE
            }
        };
        self.reply_unless(noreply, line)
    }

    /// With whether the client wants no reply.
    #[inline]
    fn write_of(&self, request: &Request, mode: Mode) -> (Option<Write>, bool) {
        if let Some(arguments) = request.set_arguments {
            let write = Write {
                client_flags: arguments.client_flags,
                expires: self.expiry(arguments.exptime.into()),
                ..Write::default()
            };
            return (Some(write), arguments.noreply);
        }
        let Arguments { words, noreply } = Arguments::of(request);
        let [client_flags, exptime, _length, cas] = words;
        let cas = (request.command == Command::CompareAndSwap).then_some(cas);
        (self.parse_write(mode, client_flags, exptime, cas), noreply)
    }

    /// `None` if a word is not a number in its range.
    #[inline]
    fn parse_write(
        &self,
        mode: Mode,
        client_flags: &[u8],
        exptime: &[u8],
        cas: Option<&[u8]>,
    ) -> Option<Write> {
        let compare = match cas {
            Some(word) => Some(unsigned(word)?),
            None => None,
        };
        Some(Write {
            mode,
            client_flags: unsigned32(client_flags)?,
            expires: self.expiry(signed(exptime)?),
            compare,
            ..Write::default()
        })
    }

    /// `delete <key> [noreply]`. Old clients add a delay, which is ignored.
    pub(super) fn delete(&mut self, request: &Request, key: Option<&Key<'_, 'p>>) -> Flow {
        let noreply = Arguments::of(request).noreply;
        // These are most likely keys. Deleting only the first would leave stale values in silence.
        if request.arguments.count() > MOST_DELETE_ARGUMENTS {
            return self.reply(BAD_COMMAND);
        }
        let Some(key) = key else {
            return self.reply_unless(noreply, BAD_FORMAT);
        };
        let line = match self.session.delete(key, &Delete::default()) {
            Ok(Outcome::Done(())) => "DELETED",
            Ok(_) => "NOT_FOUND",
            Err(refusal) => refusal_text(refusal)?,
        };
        self.reply_unless(noreply, line)
    }

    /// `incr <key> <delta> [noreply]`, or `decr`, on a value that is a decimal number.
    pub(super) fn arithmetic(
        &mut self,
        request: &Request,
        key: Option<&Key<'_, 'p>>,
        decrement: bool,
    ) -> Flow {
        let Arguments { words, noreply } = Arguments::of(request);
        let Some(key) = key.filter(|_| !words[0].is_empty()) else {
            return self.reply_unless(noreply, BAD_FORMAT);
        };
        let Some(delta) = unsigned(words[0]) else {
            return self.reply_unless(noreply, "CLIENT_ERROR invalid numeric delta argument");
        };
        let arithmetic = Arithmetic {
            decrement,
            delta,
            ..Arithmetic::default()
        };
        let mut digits = itoa::Buffer::new();
        let line = match self.session.arithmetic(key, &arithmetic) {
            Ok(Outcome::Done(counted)) => digits.format(counted.number),
            Ok(_) => "NOT_FOUND",
            Err(refusal) => refusal_text(refusal)?,
        };
        self.reply_unless(noreply, line)
    }

    /// `touch <key> <exptime> [noreply]`
    pub(super) fn touch(&mut self, request: &Request, key: Option<&Key<'_, 'p>>) -> Flow {
        let Arguments { words, noreply } = Arguments::of(request);
        let Some(key) = key.filter(|_| !words[0].is_empty()) else {
            return self.reply_unless(noreply, BAD_FORMAT);
        };
        let Some(exptime) = signed(words[0]) else {
            return self.reply_unless(noreply, BAD_EXPIRY);
        };
        let fetch = Fetch {
            touch: Some(self.expiry(exptime)),
            ..Fetch::default()
        };
        let line = match self.session.fetch(key, &fetch) {
            Ok(Some(_)) => "TOUCHED",
            Ok(None) => "NOT_FOUND",
            Err(refusal) => refusal_text(refusal)?,
        };
        self.reply_unless(noreply, line)
    }
}

#[inline]
fn has_overlong_key(mut keys: Words) -> bool {
    // A key that is too long covers a whole aligned block of half the limit. Few lines have such a
    // block without a space, so few have to be split into words for this.
    let mut blocks = keys.0.chunks_exact(MAX_KEY_BYTES / 2);
    let has_long_word = blocks.any(|block| memchr::memchr(b' ', block).is_none());
    has_long_word && keys.any(|key| key.len() > MAX_KEY_BYTES)
}
