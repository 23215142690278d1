//! The text protocol.
//!
//! A request is a line of words. One that stores a value gives its length, and the value follows.
//! Every line, and every value, ends in CRLF:
//!
//! ```text
//! client: set greeting 0 60 5        key, client flags, exptime, length
//!         hello
//! server: STORED
//! client: get greeting
//! server: VALUE greeting 0 5         key, client flags, length
//!         hello
//!         END
//! ```
//!
//! `request` frames a request, with the help of `words`, and `usual` the commonest two. `screening` deals with logins and with
//! what is too long. The rest goes to one of three families of commands: `classic` (`get`, `set`
//! and so on), `meta` (`mg`, `ms` and so on) or `admin` (`stats`, `flush_all` and so on, with
//! `tuning`). `replies` has the lines that they share.

mod admin;
mod classic;
mod meta;
mod replies;
mod request;
mod screening;
mod tuning;
mod usual;
mod words;

use tenure_engine::cache::{Key, Mode};

use super::batch::{Codec, Frame};
use super::exchange::{Exchange, MAX_LOGIN_BYTES};
use super::pause::{Flow, Pause};
use replies::BAD_FORMAT;
use request::{Command, Limits, Request};
use screening::Screening;

/// Two letters and CRLF. memcached has another error for a shorter line than for an unknown command.
const LEAST_LINE_BYTES: usize = 4;

/// Of one request. A read can name any number of keys.
const MOST_LOGGED_BYTES: usize = 1024;

pub struct Text;

impl Codec for Text {
    type Request<'i> = Request<'i>;

    #[inline]
    fn frame<'i>(exchange: &Exchange, input: &'i [u8]) -> Result<Frame<'i, Request<'i>>, Pause> {
        let state = &exchange.state;
        let needs_login = state.scope.is_none();
        let may_be_login = state.first_command || needs_login;
        let max_value_bytes = exchange.session.settings().max_value_bytes;
        if !may_be_login && let Some(frame) = usual::frame(input, max_value_bytes) {
            return Ok(frame);
        }
        let limits = Limits {
            needs_login,
            scanned_bytes: state.scanned_bytes,
            max_read_line_bytes: state.terms.max_read_line_bytes,
            max_value_bytes: if needs_login {
                MAX_LOGIN_BYTES
            } else {
                max_value_bytes
            },
        };
        let mut frame = request::frame(input, limits)?;
        frame.barrier |= may_be_login;
        Ok(frame)
    }

    #[inline]
    fn likely_key(input: &[u8]) -> Option<&[u8]> {
        request::likely_key(input)
    }

    fn needed_keys<'i>(
        request: &Self::Request<'i>,
        skipped_bytes: usize,
    ) -> impl Iterator<Item = &'i [u8]> {
        request.needed_keys(skipped_bytes)
    }

    fn describe(request: &Request) -> String {
        let words = [request.name].into_iter().chain(request.arguments);
        let line = words.flat_map(|word| b" ".iter().chain(word)).skip(1);
        let line: Vec<u8> = line.copied().take(MOST_LOGGED_BYTES).collect();
        String::from_utf8_lossy(&line).into()
    }

    #[inline]
    fn execute<'i, 'p>(
        exchange: &mut Exchange<'_, '_, 'p>,
        frame: &Frame<'i, Request<'i>>,
        key: Option<&Key<'i, 'p>>,
    ) -> Flow {
        let request = &frame.request;
        // Framing makes a barrier of every request that needs screening.
        if frame.barrier && exchange.screen(request)? == Screening::Answered {
            return Ok(());
        }
        match (request.command, key) {
            // These find their keys themselves.
            (Command::Get { .. } | Command::GetAndTouch { .. } | Command::Meta(_), Some(_)) => {}
            (Command::Other | Command::MetaNoop, _) | (_, None) => exchange.admit_without_key()?,
            (_, Some(key)) => exchange.admit(key)?,
        }
        match request.command {
            Command::Get { with_cas } => exchange.get(request, key, with_cas),
            Command::GetAndTouch { with_cas } => exchange.get_and_touch(request, with_cas),
            Command::Store(mode) => exchange.store(request, key, mode),
            Command::CompareAndSwap => exchange.store(request, key, Mode::Set),
            Command::Delete => exchange.delete(request, key),
            Command::Arithmetic { decrement } => exchange.arithmetic(request, key, decrement),
            Command::Touch => exchange.touch(request, key),
            Command::Meta(command) => exchange.meta(command, request, key),
            Command::MetaNoop => exchange.reply("MN"),
            Command::Other if frame.bytes < LEAST_LINE_BYTES => exchange.reply(BAD_FORMAT),
            Command::Other | Command::Overlong => {
                exchange.administer(request.name, request.arguments)
            }
        }
    }
}
