//! Writes the response to a binary request.

use tenure_engine::cache::Refusal;

use super::header::{self, HEADER_BYTES, RESPONSE_MAGIC, Status};
use super::request::Request;
use crate::protocol::exchange::Exchange;
use crate::protocol::pause::{Flow, Pause};

/// All of a response but its value. The default is a success with nothing in it.
#[derive(Default)]
pub struct Response<'a> {
    pub status: Status,
    pub cas: u64,
    pub extras: &'a [u8],
    pub key: &'a [u8],
    pub value_bytes: usize,
}

impl Exchange<'_, '_, '_> {
    /// The caller must go on to put a value of `response.value_bytes`.
    #[inline]
    pub(super) fn respond(&mut self, request: &Request, response: Response) {
        let key_bytes = response.key.len();
        let body_bytes = response.extras.len() + key_bytes + response.value_bytes;

        let mut bytes = [0; HEADER_BYTES];
        bytes[header::MAGIC] = RESPONSE_MAGIC;
        bytes[header::OPCODE] = request.header[header::OPCODE];
        bytes[header::KEY_LENGTH].copy_from_slice(&(key_bytes as u16).to_be_bytes());
        bytes[header::EXTRAS_LENGTH] = response.extras.len() as u8;
        bytes[header::STATUS].copy_from_slice(&(response.status as u16).to_be_bytes());
        bytes[header::BODY_LENGTH].copy_from_slice(&(body_bytes as u32).to_be_bytes());
        bytes[header::OPAQUE].copy_from_slice(&request.header[header::OPAQUE]);
        bytes[header::CAS].copy_from_slice(&response.cas.to_be_bytes());
        self.out.put(bytes).put(response.extras).put(response.key);
    }

    /// Reports success with this value, unless the request is quiet.
    #[inline]
    pub(super) fn succeed(&mut self, request: &Request, value: &[u8]) -> Flow {
        self.succeed_with_cas(request, 0, value)
    }

    pub(super) fn succeed_with_cas(&mut self, request: &Request, cas: u64, value: &[u8]) -> Flow {
        if !request.quiet {
            let response = Response {
                cas,
                value_bytes: value.len(),
                ..Response::default()
            };
            self.respond(request, response);
            self.out.put(value);
        }
        Ok(())
    }

    /// Reports a failure, even to a quiet request. The connection goes on.
    pub(super) fn fail(&mut self, request: &Request, status: Status) -> Flow {
        let response = Response {
            status,
            value_bytes: status.message().len(),
            ..Response::default()
        };
        self.respond(request, response);
        self.out.put(status.message());
        Ok(())
    }

    /// Reports a change that the cache refused, or pauses if it only has to wait.
    pub(super) fn fail_or_wait(&mut self, request: &Request, refusal: Refusal) -> Flow {
        let status = match refusal {
            Refusal::Wait | Refusal::AwaitFlash => return Err(Pause::of(refusal)),
            Refusal::TooLarge => Status::TooLarge,
            Refusal::OutOfMemory => Status::OutOfMemory,
            Refusal::NotANumber => Status::NotANumber,
        };
        self.fail(request, status)
    }
}
