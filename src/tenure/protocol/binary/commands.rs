//! Executes a binary request. Framing has checked that its extras have the right length.

use tenure_engine::cache::{
    Arithmetic, Counter, Delete, Fetch, Key, Mode, Outcome, Value, Write, value_bytes,
};

use super::header::{Status, big_endian};
use super::opcode::{Command, Read};
use super::request::Request;
use super::response::Response;
use crate::protocol::VERSION;
use crate::protocol::detail::DetailReply;
use crate::protocol::exchange::{Exchange, LoginOutcome};
use crate::protocol::host::Power;
use crate::protocol::pause::{Flow, Pause};

/// As the exptime of an increment or decrement: do not create a missing item.
const DO_NOT_CREATE: u64 = 0xffff_ffff;
/// The only way to log in. SASL is the standard that names such mechanisms.
const SASL_PLAIN: &[u8] = b"PLAIN";

impl<'p> Exchange<'_, '_, 'p> {
    #[inline]
    pub(super) fn execute_binary(&mut self, request: &Request, key: Option<&Key<'_, 'p>>) -> Flow {
        if let Some(status) = request.fatal {
            self.fail(request, status)?;
            return Err(Pause::Close);
        }
        self.state.bytes_to_skip = request.skipped_bytes;
        match (request.command, key) {
            (
                Command::Read(_) | Command::Store(_) | Command::Delete | Command::Arithmetic { .. },
                Some(key),
            ) => self.admit(key)?,
            (Command::ListMechanisms | Command::Login, _) => {}
            _ => self.admit_without_key()?,
        }
        if request.command.visits_all_tenants() {
            self.count_visit_to_all_tenants();
        }
        match (request.command, key) {
            (Command::Read(read), Some(key)) => self.binary_read(request, key, read),
            (Command::Store(mode), Some(key)) => self.binary_store(request, key, mode),
            (Command::Delete, Some(key)) => self.binary_delete(request, key),
            (Command::Arithmetic { decrement }, Some(key)) => {
                self.binary_arithmetic(request, key, decrement)
            }
            (Command::Quit, _) => {
                self.succeed(request, b"")?;
                self.quit()
            }
            (Command::Flush, _) => self.binary_flush(request),
            (Command::Noop, _) => self.succeed(request, b""),
            (Command::Version, _) => self.succeed(request, VERSION.as_bytes()),
            (Command::Stat, _) => self.binary_stats(request),
            (Command::ListMechanisms, _) if self.host.has_logins() => {
                self.succeed(request, SASL_PLAIN)
            }
            (Command::Login, _) if self.host.has_logins() => self.binary_login(request),
            _ => self.fail(request, Status::UnknownCommand),
        }
    }

    #[inline]
    fn binary_read(&mut self, request: &Request, key: &Key<'_, 'p>, read: Read) -> Flow {
        let item = if read.touches {
            let exptime = big_endian(request.extras);
            let fetch = Fetch {
                touch: Some(self.expiry(exptime as i64)),
                ..Fetch::default()
            };
            match self.session.fetch(key, &fetch) {
                Ok(fetched) => fetched.map(|fetched| fetched.item),
                Err(refusal) => return self.fail_or_wait(request, refusal),
            }
        } else {
            self.session.get(key).map_err(Pause::of)?
        };
        let Some(item) = item else {
            return self.binary_miss(request, read);
        };

        let mut response = Response {
            cas: key.tenant().cas_of(item),
            extras: &item.client_flags().to_be_bytes(),
            ..Response::default()
        };
        if read.returns_key {
            response.key = request.key;
        }
        if read.returns_value {
            response.value_bytes = value_bytes(item);
        }
        self.respond(request, response);
        if read.returns_value {
            self.out.value(Value::of(item, key.tenant()));
        }
        Ok(())
    }

    #[inline]
    fn binary_miss(&mut self, request: &Request, read: Read) -> Flow {
        if request.quiet {
            return Ok(());
        }
        if !read.returns_key {
            return self.fail(request, Status::NotFound);
        }
        // The key takes the place of the message.
        let response = Response {
            status: Status::NotFound,
            key: request.key,
            ..Response::default()
        };
        self.respond(request, response);
        Ok(())
    }

    fn binary_store(&mut self, request: &Request, key: &Key<'_, 'p>, mode: Mode) -> Flow {
        if request.skipped_bytes > 0 {
            self.session.refuse_large_value(key, mode == Mode::Set);
            return self.fail(request, Status::TooLarge);
        }
        // An append or prepend has no extras, so both halves are empty.
        let (client_flags, exptime) = request.extras.split_at(request.extras.len() / 2);
        let compare = request.cas();
        // With a CAS value, memcached takes an add for a compare-and-swap.
        let is_swap = mode == Mode::Add && compare.is_some();
        let write = Write {
            mode: if is_swap { Mode::Set } else { mode },
            client_flags: big_endian(client_flags) as u32,
            expires: self.expiry(big_endian(exptime) as i64),
            compare,
            ..Write::default()
        };
        match self.session.write(key, &write, request.value) {
            Ok(Outcome::Done(item)) => {
                self.succeed_with_cas(request, key.tenant().cas_of(item), b"")
            }
            Ok(Outcome::Exists) => self.fail(request, Status::Exists),
            Ok(Outcome::NotFound) => self.fail(request, Status::NotFound),
            Ok(Outcome::NotStored) => match mode {
                Mode::Add => self.fail(request, Status::Exists),
                Mode::Replace => self.fail(request, Status::NotFound),
                _ => self.fail(request, Status::NotStored),
            },
            Err(refusal) => self.fail_or_wait(request, refusal),
        }
    }

    fn binary_delete(&mut self, request: &Request, key: &Key<'_, 'p>) -> Flow {
        let delete = Delete {
            compare: request.cas(),
            ..Delete::default()
        };
        match self.session.delete(key, &delete) {
            Ok(Outcome::Done(())) => self.succeed(request, b""),
            Ok(Outcome::Exists) => self.fail(request, Status::Exists),
            Ok(_) => self.fail(request, Status::NotFound),
            Err(refusal) => self.fail_or_wait(request, refusal),
        }
    }

    fn binary_arithmetic(&mut self, request: &Request, key: &Key<'_, 'p>, decrement: bool) -> Flow {
        let delta = big_endian(&request.extras[0..8]);
        let initial = big_endian(&request.extras[8..16]);
        let create = match big_endian(&request.extras[16..20]) {
            DO_NOT_CREATE => None,
            exptime => Some((initial, self.expiry(exptime as i64))),
        };
        let arithmetic = Arithmetic {
            decrement,
            delta,
            compare: request.cas(),
            create,
            ..Arithmetic::default()
        };
        match self.session.arithmetic(key, &arithmetic) {
            Ok(Outcome::Done(counted)) => {
                let cas = key.tenant().cas_of(counted.item);
                self.succeed_with_cas(request, cas, &counted.number.to_be_bytes())
            }
            Ok(Outcome::Exists) => self.fail(request, Status::Exists),
            Ok(_) => self.fail(request, Status::NotFound),
            Err(refusal) => self.fail_or_wait(request, refusal),
        }
    }

    fn binary_flush(&mut self, request: &Request) -> Flow {
        if !self.host.allows(Power::Flush) {
            return self.fail(request, Status::AuthFailed);
        }
        let delay = big_endian(request.extras);
        self.flush(delay as i64)?;
        self.count(Counter::Flushes, 1);
        self.succeed(request, b"")
    }

    /// The request's key names the group. Each row is a response, and an empty one ends them.
    fn binary_stats(&mut self, request: &Request) -> Flow {
        if let Some(action) = request.key.strip_prefix(b"detail ") {
            return self.binary_detail(request, action);
        }
        let Some(rows) = self.stats(request.key)? else {
            return self.fail(request, Status::NotFound);
        };
        for (name, value) in rows {
            self.put_row(request, &name, value.as_bytes());
        }
        self.succeed(request, b"")
    }

    fn binary_detail(&mut self, request: &Request, action: &[u8]) -> Flow {
        if !self.host.allows(Power::Listing) {
            return self.fail(request, Status::NotFound);
        }
        match self.stats_detail(action)? {
            DetailReply::Done => {}
            DetailReply::Dump(text) => self.put_row(request, "detailed", &text),
            DetailReply::BadUsage => return self.fail(request, Status::NotFound),
        }
        self.succeed(request, b"")
    }

    fn put_row(&mut self, request: &Request, name: &str, value: &[u8]) {
        let response = Response {
            key: name.as_bytes(),
            value_bytes: value.len(),
            ..Response::default()
        };
        self.respond(request, response);
        self.out.put(value);
    }

    /// The request's key names the mechanism. Its value has three parts, with a zero byte between:
    /// an identity to act as, which is ignored, the user and the password.
    fn binary_login(&mut self, request: &Request) -> Flow {
        let mut parts = request.value.splitn(3, |&byte| byte == 0).skip(1);
        let outcome = if request.key == SASL_PLAIN
            && let Some(user) = parts.next()
            && let Some(password) = parts.next()
        {
            self.login(user, password)?
        } else {
            LoginOutcome::Refused
        };
        if outcome == LoginOutcome::Granted {
            return self.succeed(request, b"Authenticated");
        }

        // Whoever tried to log in must not go on as somebody else.
        self.state.scope = None;
        self.fail(request, Status::AuthFailed)?;
        if outcome == LoginOutcome::Full {
            return Err(Pause::Close);
        }
        Ok(())
    }
}
