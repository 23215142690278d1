//! Executes a meta request: turns its flags into a cache operation, and the outcome into a reply.

use tenure_engine::cache::{
    Arithmetic, Counter, Delete, Fetch, Key, Mode, Outcome, Refusal, Write,
};

use super::flags::{FlagError, Flags, MetaRequest, starts_like_a_flag};
use super::letter;
use super::reply::{Offered, Subject, code, mark};
use crate::protocol::exchange::Exchange;
use crate::protocol::expiry::NEVER;
use crate::protocol::pause::Flow;
use crate::protocol::text::replies::{BAD_DATA, BAD_FORMAT, TOO_LARGE, refusal_text};
use crate::protocol::text::request::{Data, MetaCommand, Request};

impl<'p> Exchange<'_, '_, 'p> {
    /// `key` is `None` if the request's first argument is missing or too long.
    #[inline]
    pub(in crate::protocol::text) fn meta(
        &mut self,
        command: MetaCommand,
        request: &Request,
        key: Option<&Key<'_, 'p>>,
    ) -> Flow {
        let mut words = request.arguments;
        let Some(key_word) = words.next() else {
            return self.reply(BAD_FORMAT);
        };
        let Some(key) = key else {
            return self.reply(FlagError::LongKey.text(command));
        };
        if command == MetaCommand::Set {
            // The value's length comes before the flags. Framing has parsed it.
            let length = words.next();
            if length.is_none() || matches!(request.data, Data::Absent) {
                return self.reply(BAD_FORMAT);
            }
        }

        let mut flags = Flags::default();
        if let Err(error) = self.parse_flags(&mut flags, key_word, words) {
            if !words.all(starts_like_a_flag) {
                return self.reply(BAD_FORMAT);
            }
            return self.reply(error.text(command));
        }
        if flags.opaque_is_too_long {
            return self.reply("CLIENT_ERROR opaque token too long");
        }
        // Framing took the key as it was sent. Once decoded, it may belong to another tenant.
        let decoded_key = flags.decoded_key.as_deref().and_then(|key| self.key(key));
        let meta = MetaRequest {
            key: decoded_key.as_ref().unwrap_or(key),
            key_word,
            flag_words: words,
            flags: &flags,
            sent_bytes: match request.data {
                Data::Value(value) => value.len(),
                _ => 0,
            },
        };

        self.admit(meta.key)?;
        let result = match command {
            MetaCommand::Get => self.meta_get(&meta),
            MetaCommand::Set => self.meta_set(&meta, request.data),
            MetaCommand::Delete => self.meta_delete(&meta),
            MetaCommand::Arithmetic => self.meta_arithmetic(&meta),
            MetaCommand::Debug => self.meta_debug(&meta),
        };
        if let Err(refusal) = result {
            self.out.line(refusal_text(refusal)?);
        }
        let tenant = meta.key.tenant();
        self.session.count(tenant, Counter::MetaCommands, 1);
        Ok(())
    }

    /// `mg <key> <flag>...`
    #[inline]
    fn meta_get(&mut self, request: &MetaRequest<'_, 'p>) -> Result<(), Refusal> {
        let flags = request.flags;
        let fetch = Fetch {
            touch: flags.touch,
            vivify: flags.vivify,
            touch_created: flags.touch_after_vivify,
            recache_before: flags.recache_before,
            recache_touched: flags.recache_after_touch,
            claim_stale: true,
            leave_no_trace: flags.has(letter::LEAVE_NO_TRACE),
            new_cas: flags.new_cas,
        };
        let Some(fetched) = self.session.fetch(request.key, &fetch)? else {
            if !flags.has(letter::QUIET) {
                self.put_reply(code::MISS, request, None, Offered::NOTHING);
            }
            return Ok(());
        };

        let item = fetched.item;
        let subject = Subject {
            item,
            history: fetched.history,
            expiry_before: fetched.old_expiry,
            created: fetched.created,
        };
        // A client that names the item's CAS value has the value already.
        let is_current = |cas| cas == request.key.tenant().cas_of(item);
        let with_value = flags.has(letter::RETURN_VALUE) && !flags.compare.is_some_and(is_current);
        let returned = with_value.then_some(item);

        self.start_success(returned);
        self.put_flags(request, Some(&subject), Offered::BY_GET);
        if fetched.already_won {
            self.out.put(mark::ALREADY_WON);
        }
        if item.is_stale() {
            self.out.put(mark::STALE);
        }
        if fetched.won {
            self.out.put(mark::WON);
        }
        self.end_success(request.key, returned);
        Ok(())
    }

    /// `ms <key> <length> <flag>...`, and then the value.
    fn meta_set(&mut self, request: &MetaRequest<'_, 'p>, data: Data) -> Result<(), Refusal> {
        let flags = request.flags;
        let mode = match flags.mode {
            None | Some(b'S') => Mode::Set,
            Some(b'E') => Mode::Add,
            Some(b'R') => Mode::Replace,
            Some(b'A') => Mode::Append,
            Some(b'P') => Mode::Prepend,
            Some(_) => {
                self.out.line("CLIENT_ERROR invalid mode for ms M token");
                return Ok(());
            }
        };
        let value = match data {
            Data::Value(value) => value,
            Data::TooLarge(_) => {
                // Whatever the mode, this counts as a failed `set`, which drops the old value.
                self.session.refuse_large_value(request.key, true);
                self.out.line(TOO_LARGE);
                return Ok(());
            }
            Data::Absent | Data::Unterminated => {
                self.out.line(BAD_DATA);
                return Ok(());
            }
        };

        let write = Write {
            mode,
            client_flags: flags.client_flags,
            expires: flags.touch.unwrap_or(NEVER),
            compare: flags.compare,
            invalidate: flags.has(letter::INVALIDATE),
            new_cas: flags.new_cas,
            cost: flags.cost,
            vivify: flags.vivify,
        };
        match self.session.write(request.key, &write, value)? {
            Outcome::Done(_) if flags.has(letter::QUIET) => {}
            Outcome::Done(item) => {
                let subject = Subject::written(item);
                self.put_reply(code::DONE, request, Some(&subject), Offered::BY_SET);
            }
            failure => self.put_failure(&failure, request, Offered::BY_SET),
        }
        Ok(())
    }

    /// `md <key> <flag>...`
    fn meta_delete(&mut self, request: &MetaRequest<'_, 'p>) -> Result<(), Refusal> {
        let flags = request.flags;
        let delete = Delete {
            compare: flags.compare,
            invalidate: flags.has(letter::INVALIDATE),
            empty: flags.has(letter::EMPTY_VALUE).then_some(flags.client_flags),
            expires: flags.touch,
            new_cas: flags.new_cas,
            is_meta: true,
        };
        match self.session.delete(request.key, &delete)? {
            Outcome::Done(()) if flags.has(letter::QUIET) => {}
            Outcome::Done(()) => self.put_reply(code::DONE, request, None, Offered::NOTHING),
            failure => self.put_failure(&failure, request, Offered::NOTHING),
        }
        Ok(())
    }

    /// `ma <key> <flag>...`, on a value that is a decimal number.
    fn meta_arithmetic(&mut self, request: &MetaRequest<'_, 'p>) -> Result<(), Refusal> {
        let flags = request.flags;
        let decrement = match flags.mode {
            None | Some(b'I' | b'+') => false,
            Some(b'D' | b'-') => true,
            Some(_) => {
                self.out.line("CLIENT_ERROR invalid mode for ma M token");
                return Ok(());
            }
        };
        let expiry_if_created = if flags.touch_after_vivify {
            flags.touch
        } else {
            flags.vivify
        };
        let arithmetic = Arithmetic {
            decrement,
            delta: flags.delta.unwrap_or(1),
            compare: flags.compare,
            create: expiry_if_created.map(|expires| (flags.initial, expires)),
            touch: flags.touch,
            new_cas: flags.new_cas,
        };
        match self.session.arithmetic(request.key, &arithmetic)? {
            Outcome::Done(_) if flags.has(letter::QUIET) => {}
            Outcome::Done(counted) => {
                let subject = Subject {
                    expiry_before: counted.old_expiry,
                    created: counted.created,
                    ..Subject::written(counted.item)
                };
                let returned = flags.has(letter::RETURN_VALUE).then_some(counted.item);
                self.start_success(returned);
                self.put_flags(request, Some(&subject), Offered::BY_ARITHMETIC);
                self.end_success(request.key, returned);
            }
            failure => self.put_failure(&failure, request, Offered::NOTHING),
        }
        Ok(())
    }

    /// `me <key>` describes an item for a person to read, and does not count as a use of it.
    fn meta_debug(&mut self, request: &MetaRequest<'_, 'p>) -> Result<(), Refusal> {
        let Some((item, history)) = self.session.inspect(request.key)? else {
            self.out.line(code::MISS);
            return Ok(());
        };
        let tenant = request.key.tenant();

        let ttl = match item.expires() {
            NEVER => -1,
            // `inspect` finds only live items, so this is in the future.
            expires => i64::from(expires - self.session.second),
        };
        let idle = self.idle_seconds(tenant, history);
        let common = self.describe(tenant, item);
        let hits = history.hits;
        let cost = tenant.costs.or_mean(item.cost());
        let fields = format!(" exp={ttl} la={idle} {common} hits={hits} cost={cost}");
        self.out.put(code::DEBUG).put(request.key_word).line(fields);
        Ok(())
    }
}
