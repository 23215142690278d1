//! The binary protocol.
//!
//! A request and its response have the same layout, which `header` draws. An *opcode* says which
//! command it is, and `opcode` names them. `request` frames a request, `commands` executes it, and
//! `response` writes the answer.

mod commands;
mod header;
mod opcode;
mod request;
mod response;

use tenure_engine::cache::{Key, Mode};

pub use header::REQUEST_MAGIC;

use super::batch::{Codec, Frame};
use super::exchange::Exchange;
use super::pause::{Flow, Pause};
use opcode::Command;
use request::Request;

pub struct Binary;

impl Codec for Binary {
    type Request<'i> = Request<'i>;

    #[inline]
    fn frame<'i>(exchange: &Exchange, input: &'i [u8]) -> Result<Frame<'i, Request<'i>>, Pause> {
        request::frame(exchange, input)
    }

    #[inline]
    fn likely_key(input: &[u8]) -> Option<&[u8]> {
        request::likely_key(input)
    }

    fn needed_keys<'i>(
        request: &Self::Request<'i>,
        _skipped_bytes: usize,
    ) -> impl Iterator<Item = &'i [u8]> {
        let needs_item = match request.command {
            Command::Store(Mode::Set) => request.cas().is_some(),
            Command::Read(_) | Command::Store(_) | Command::Delete | Command::Arithmetic { .. } => {
                true
            }
            _ => false,
        };
        needs_item.then_some(request.key).into_iter()
    }

    fn describe(request: &Request) -> String {
        let key = String::from_utf8_lossy(request.key);
        format!("opcode {:#04x} {key}", request.header[header::OPCODE])
    }

    #[inline]
    fn execute<'i, 'p>(
        exchange: &mut Exchange<'_, '_, 'p>,
        frame: &Frame<'i, Request<'i>>,
        key: Option<&Key<'i, 'p>>,
    ) -> Flow {
        exchange.execute_binary(&frame.request, key)
    }
}
