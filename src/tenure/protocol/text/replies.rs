//! The reply lines that several text commands share. Their wording is memcached's.

use tenure_engine::cache::Refusal;

use crate::protocol::exchange::Exchange;
use crate::protocol::pause::{Flow, Pause};

/// For an unknown command.
pub const BAD_COMMAND: &str = "ERROR";
pub const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format";
pub const BAD_EXPIRY: &str = "CLIENT_ERROR invalid exptime argument";
/// For a value that does not end where its length says.
pub const BAD_DATA: &str = "CLIENT_ERROR bad data chunk";
pub const TOO_LARGE: &str = "SERVER_ERROR object too large for cache";

/// As a command's last word, this asks for no reply, even to most errors.
pub const NOREPLY: &[u8] = b"noreply";

/// The line for a change that the cache refused, or a pause if it only has to wait.
pub fn refusal_text(refusal: Refusal) -> Result<&'static str, Pause> {
    match refusal {
        Refusal::Wait | Refusal::AwaitFlash => Err(Pause::of(refusal)),
        Refusal::TooLarge => Ok(TOO_LARGE),
        Refusal::OutOfMemory => Ok("SERVER_ERROR out of memory storing object"),
        Refusal::NotANumber => Ok("CLIENT_ERROR cannot increment or decrement non-numeric value"),
    }
}

impl Exchange<'_, '_, '_> {
    /// Ends a request with this line.
    #[inline]
    pub(super) fn reply(&mut self, line: &str) -> Flow {
        self.out.line(line);
        Ok(())
    }

    #[inline]
    pub(super) fn reply_unless(&mut self, noreply: bool, line: &str) -> Flow {
        if !noreply {
            self.out.line(line);
        }
        Ok(())
    }
}
