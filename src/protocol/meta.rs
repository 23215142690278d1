//! The meta commands: `mg`, `ms`, `md`, `ma`, `me` and `mn`.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::text::{BAD_FORMAT, Data, TOO_LARGE, refusal_text};
use super::words::{Words, signed, unsigned, unsigned32};
use super::{Exchange, Flow};
use crate::cache::{
    Arithmetic, Counter, Delete, Fetch, Key, Mode, Outcome, Refusal, Tenant, Write,
};
use crate::storage::{History, Item};

const MAX_FLAGS: usize = 20;
const MAX_OPAQUE_BYTES: usize = 32;
const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format";

#[derive(Default)]
struct Flags {
    /// A bit for each letter that was given.
    seen: u128,
    vivify: Option<u32>,
    touch: Option<u32>,
    recache_before: Option<u32>,
    /// Flags act in the order given.
    touch_after_vivify: bool,
    recache_after_touch: bool,
    client_flags: u32,
    compare: Option<u64>,
    new_cas: Option<u64>,
    mode: Option<u8>,
    initial: u64,
    delta: Option<u64>,
    cost: Option<u32>,
    long_opaque: bool,
    decoded_key: Option<Vec<u8>>,
}

impl Flags {
    #[inline]
    fn has(&self, letter: u8) -> bool {
        self.seen >> letter & 1 != 0
    }
}

/// A parsed command.
struct Meta<'a, 'p> {
    key: &'a Key<'a, 'p>,
    /// As the client sent it.
    key_word: &'a [u8],
    words: Words<'a>,
    flags: &'a Flags,
}

/// The item that a reply describes, and what it was like before the command.
struct Subject<'p> {
    item: Item<'p>,
    history: History,
    expired_at: u32,
    created: bool,
}

impl<'p> Exchange<'_, '_, 'p> {
    #[inline]
    pub(super) fn meta(
        &mut self,
        letter: u8,
        mut words: Words,
        key: Option<&Key<'_, 'p>>,
        data: Data,
    ) -> Flow {
        if letter == b'n' {
            return self.reply(false, "MN");
        }
        let Some(key_word) = words.next() else {
            return self.reply(false, if letter == b'e' { BAD_FORMAT } else { "ERROR" });
        };
        let Some(key) = key.filter(|_| {
            letter != b's' || (words.next().is_some() && !matches!(data, Data::Absent))
        }) else {
            return self.reply(false, BAD_FORMAT);
        };
        let mut flags = Flags::default();
        if let Err(error) = self.parse_flags(&mut flags, key_word, words) {
            let general = matches!(letter, b'd' | b'a') && !error.contains("too long");
            return self.reply(
                false,
                if general {
                    "CLIENT_ERROR invalid or duplicate flag"
                } else {
                    error
                },
            );
        }
        if flags.long_opaque {
            return self.reply(false, "CLIENT_ERROR opaque token too long");
        }
        let decoded = flags
            .decoded_key
            .as_deref()
            .and_then(|decoded| self.key(decoded));
        let meta = Meta {
            key: decoded.as_ref().unwrap_or(key),
            key_word,
            words,
            flags: &flags,
        };
        let result = match letter {
            b'g' => self.meta_get(&meta),
            b's' => self.meta_set(&meta, data),
            b'd' => self.meta_delete(&meta),
            b'a' => self.meta_arithmetic(&meta),
            _ => self.meta_debug(&meta),
        };
        if let Err(refusal) = result {
            self.out.line(refusal_text(refusal)?);
        }
        self.session
            .count(meta.key.tenant(), Counter::MetaCommands, 1);
        Ok(())
    }

    /// As in memcached, a bad letter is reported at once and a bad token only if no later one is bad too.
    #[inline]
    fn parse_flags(
        &self,
        flags: &mut Flags,
        key_word: &[u8],
        words: Words,
    ) -> Result<(), &'static str> {
        let mut error = None;
        for (number, word) in words.enumerate() {
            let (letter, token) = (word[0], &word[1..]);
            if number == MAX_FLAGS {
                return Err("CLIENT_ERROR options flags are too long");
            } else if letter >= 127 || flags.has(letter) {
                return Err("CLIENT_ERROR duplicate flag");
            }
            let expiry = || signed(token).map(|exptime| self.expiry(exptime));
            let mut check = |parsed: Option<()>, message: &'static str| {
                error = parsed.map_or(Some(message), |()| error)
            };
            match letter {
                b'v' | b'k' | b's' | b't' | b'c' | b'f' | b'l' | b'h' | b'u' | b'q' | b'I'
                | b'x' | b'P' => {}
                b'O' => flags.long_opaque = token.len() > MAX_OPAQUE_BYTES,
                b'L' => {
                    flags.cost = token
                        .strip_prefix(b"cost=")
                        .and_then(unsigned)
                        .map(|cost| cost.min(u32::MAX.into()) as u32)
                }
                b'b' => {
                    flags.decoded_key = BASE64_STANDARD
                        .decode(key_word)
                        .ok()
                        .filter(|key| !key.is_empty());
                    check(
                        flags.decoded_key.as_ref().map(drop),
                        "CLIENT_ERROR error decoding key",
                    );
                }
                b'N' => check(expiry().map(|at| flags.vivify = Some(at)), BAD_TOKEN),
                b'T' => check(
                    expiry().map(|at| {
                        (flags.touch, flags.touch_after_vivify) = (Some(at), flags.has(b'N'))
                    }),
                    BAD_TOKEN,
                ),
                b'R' => check(
                    expiry().map(|at| {
                        (flags.recache_before, flags.recache_after_touch) =
                            (Some(at), flags.has(b'T'))
                    }),
                    BAD_TOKEN,
                ),
                b'F' => check(
                    unsigned32(token).map(|value| flags.client_flags = value),
                    BAD_FORMAT,
                ),
                b'C' => check(
                    unsigned(token).map(|cas| flags.compare = Some(cas)),
                    BAD_TOKEN,
                ),
                b'E' => check(
                    unsigned(token).map(|cas| flags.new_cas = Some(cas)),
                    BAD_TOKEN,
                ),
                b'M' => check(
                    (token.len() == 1).then(|| flags.mode = Some(token[0])),
                    "CLIENT_ERROR incorrect length for M token",
                ),
                b'J' => check(
                    unsigned(token).map(|value| flags.initial = value),
                    "CLIENT_ERROR invalid numeric initial value",
                ),
                b'D' => check(
                    unsigned(token).map(|value| flags.delta = Some(value)),
                    "CLIENT_ERROR invalid numeric delta value",
                ),
                _ => return Err("CLIENT_ERROR invalid flag"),
            }
            flags.seen |= 1 << letter;
        }
        error.map_or(Ok(()), Err)
    }

    /// Appends the flags that were asked for, in order. Of those about the item, only the letters in `offered` count.
    #[inline]
    fn put_flags(&mut self, meta: &Meta<'_, 'p>, subject: Option<&Subject<'p>>, offered: &[u8]) {
        let (tenant, mut expires): (&Tenant, _) = (
            meta.key.tenant(),
            subject.map_or(0, |subject| subject.expired_at),
        );
        for word in meta.words {
            let number = match (word[0], subject) {
                (b'O', _) => {
                    self.out.put(" ").put(word);
                    continue;
                }
                (b'k', _) => {
                    self.out
                        .put(" k")
                        .put(meta.key_word)
                        .put(if meta.flags.has(b'b') { " b" } else { "" });
                    continue;
                }
                (b'T', _) => {
                    expires = meta.flags.touch.unwrap_or(expires);
                    continue;
                }
                (b'N', Some(Subject { created: true, .. })) => {
                    expires = meta.flags.vivify.unwrap_or(expires);
                    continue;
                }
                (letter, _) if !offered.contains(&letter) => continue,
                (b'c', None) => 0,
                (b'c', Some(subject)) => tenant.cas_of(subject.item),
                (b's', Some(subject)) => subject.item.value_bytes() as u64,
                (b'f', Some(subject)) => subject.item.client_flags().into(),
                (b'h', Some(subject)) => {
                    (subject.history.last_access > subject.history.written).into()
                }
                (b'l', Some(subject)) => self.idle_seconds(tenant, subject.history),
                (b't', Some(_)) if expires == 0 => {
                    self.out.put(" t-1");
                    continue;
                }
                (b't', Some(_)) => expires.saturating_sub(self.session.second).into(),
                _ => continue,
            };
            self.out.put([b' ', word[0]]).number(number);
        }
    }

    fn idle_seconds(&self, tenant: &Tenant, history: History) -> u64 {
        self.session
            .second
            .saturating_sub(tenant.second_of(history.last_access, self.session.now))
            .into()
    }

    /// A reply of a code and flags alone.
    fn put_code(
        &mut self,
        code: &str,
        meta: &Meta<'_, 'p>,
        subject: Option<&Subject<'p>>,
        offered: &[u8],
    ) {
        self.out.put(code);
        self.put_flags(meta, subject, offered);
        self.out.put("\r\n");
    }

    fn put_failure<T>(&mut self, outcome: &Outcome<T>, meta: &Meta<'_, 'p>, offered: &[u8]) {
        let code = match outcome {
            Outcome::Exists => "EX",
            Outcome::NotFound => "NF",
            Outcome::NotStored | Outcome::Done(_) => "NS",
        };
        self.put_code(code, meta, None, offered);
    }

    #[inline]
    fn meta_get(&mut self, meta: &Meta<'_, 'p>) -> Result<(), Refusal> {
        let flags = meta.flags;
        let fetch = Fetch {
            touch: flags.touch,
            vivify: flags.vivify,
            touch_created: flags.touch_after_vivify,
            recache_before: flags.recache_before,
            recache_touched: flags.recache_after_touch,
            claim_stale: true,
            leave_no_trace: flags.has(b'u'),
            new_cas: flags.new_cas,
        };
        let Some(fetched) = self.session.fetch(meta.key, &fetch)? else {
            if !flags.has(b'q') {
                self.put_code("EN", meta, None, b"");
            }
            return Ok(());
        };
        let item = fetched.item;
        let with_value = flags.has(b'v')
            && flags
                .compare
                .is_none_or(|known| known != meta.key.tenant().cas_of(item));
        if with_value {
            self.out.put("VA ").number(item.value_bytes() as u64)
        } else {
            self.out.put("HD")
        };
        let subject = Subject {
            item,
            history: fetched.history,
            expired_at: fetched.expired_at,
            created: fetched.created,
        };
        self.put_flags(meta, Some(&subject), b"csfhlt");
        for (applies, flag) in [
            (fetched.already_won, " Z"),
            (item.is_stale(), " X"),
            (fetched.won, " W"),
        ] {
            if applies {
                self.out.put(flag);
            }
        }
        self.out.put("\r\n");
        if with_value {
            self.out.value(item).put("\r\n");
        }
        Ok(())
    }

    fn meta_set(&mut self, meta: &Meta<'_, 'p>, data: Data) -> Result<(), Refusal> {
        let flags = meta.flags;
        let mode = match flags.mode {
            None | Some(b'S') => Some(Mode::Set),
            Some(b'E') => Some(Mode::Add),
            Some(b'R') => Some(Mode::Replace),
            Some(b'A') => Some(Mode::Append),
            Some(b'P') => Some(Mode::Prepend),
            Some(_) => None,
        };
        let (Some(mode), Data::Value(value)) = (mode, data) else {
            self.out.line(match (mode, data) {
                (None, _) => "CLIENT_ERROR invalid mode for ms M token",
                (_, Data::TooLarge(_)) => {
                    self.session.refuse_large_value(meta.key, true);
                    TOO_LARGE
                }
                _ => "CLIENT_ERROR bad data chunk",
            });
            return Ok(());
        };
        let Flags {
            client_flags,
            compare,
            new_cas,
            cost,
            vivify,
            ..
        } = *flags;
        let write = Write {
            mode,
            client_flags,
            expires: flags.touch.unwrap_or(0),
            compare,
            invalidate: flags.has(b'I'),
            new_cas,
            cost,
            vivify,
        };
        match self.session.write(meta.key, &write, value)? {
            Outcome::Done(_) if flags.has(b'q') => {}
            Outcome::Done(item) => {
                self.put_code("HD", meta, Some(&Subject::written(item, false)), b"cs")
            }
            failure => self.put_failure(&failure, meta, b"c"),
        }
        Ok(())
    }

    fn meta_delete(&mut self, meta: &Meta<'_, 'p>) -> Result<(), Refusal> {
        let Flags {
            compare,
            new_cas,
            touch: expires,
            client_flags,
            ..
        } = *meta.flags;
        let (invalidate, empty) = (
            meta.flags.has(b'I'),
            meta.flags.has(b'x').then_some(client_flags),
        );
        match self.session.delete(
            meta.key,
            &Delete {
                compare,
                invalidate,
                empty,
                expires,
                new_cas,
            },
        )? {
            Outcome::Done(()) if meta.flags.has(b'q') => {}
            Outcome::Done(()) => self.put_code("HD", meta, None, b""),
            failure => self.put_failure(&failure, meta, b""),
        }
        Ok(())
    }

    fn meta_arithmetic(&mut self, meta: &Meta<'_, 'p>) -> Result<(), Refusal> {
        let Flags {
            compare,
            new_cas,
            touch,
            vivify,
            initial,
            delta,
            mode,
            touch_after_vivify,
            ..
        } = *meta.flags;
        if !matches!(mode, None | Some(b'I' | b'+' | b'D' | b'-')) {
            self.out.line("CLIENT_ERROR invalid mode for ma M token");
            return Ok(());
        }
        let create = vivify.map(|expires| {
            (
                initial,
                touch.filter(|_| touch_after_vivify).unwrap_or(expires),
            )
        });
        let sum = Arithmetic {
            decrement: matches!(mode, Some(b'D' | b'-')),
            delta: delta.unwrap_or(1),
            compare,
            create,
            touch,
            new_cas,
        };
        match self.session.arithmetic(meta.key, &sum)? {
            Outcome::Done(_) if meta.flags.has(b'q') => {}
            Outcome::Done(counted) => {
                let (item, with_value) = (counted.item, meta.flags.has(b'v'));
                let subject = Subject {
                    expired_at: counted.expired_at,
                    ..Subject::written(item, counted.created)
                };
                if with_value {
                    self.out.put("VA ").number(item.value_bytes() as u64)
                } else {
                    self.out.put("HD")
                };
                self.put_code("", meta, Some(&subject), b"ct");
                if with_value {
                    self.out.value(item).put("\r\n");
                }
            }
            failure => self.put_failure(&failure, meta, b""),
        }
        Ok(())
    }

    fn meta_debug(&mut self, meta: &Meta<'_, 'p>) -> Result<(), Refusal> {
        let Some(item) = self.session.peek(meta.key) else {
            self.out.line("EN");
            return Ok(());
        };
        let (tenant, history) = (meta.key.tenant(), item.history(meta.key.tenant().ticks()));
        let ttl = if item.expires() == 0 {
            -1
        } else {
            i64::from(item.expires() - self.session.second)
        };
        let (idle, shared, cost) = (
            self.idle_seconds(tenant, history),
            self.describe(tenant, item),
            tenant.costs.or_mean(item.cost()),
        );
        self.out.put("ME ").put(meta.key_word).line(format!(
            " exp={ttl} la={idle} {shared} hits={} cost={cost}",
            history.hits
        ));
        Ok(())
    }
}

impl<'p> Subject<'p> {
    fn written(item: Item<'p>, created: bool) -> Self {
        Self {
            item,
            history: History::default(),
            expired_at: 0,
            created,
        }
    }
}
