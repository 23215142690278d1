//! Why a batch of requests ends, and so what the connection does next.

use std::time::Duration;

use tenure_engine::cache::Refusal;

/// Why [`Conversation::process`](super::Conversation::process) stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pause {
    /// For more input. The unread bytes are the start of a request of this length, or of unknown
    /// length if 0.
    Input(usize),
    /// For the end of a line that is already longer than any sound command's. If it does not come
    /// soon, the client is not speaking this protocol.
    LineEnd,
    /// For the output to be sent and other connections to have a turn.
    Output,
    /// For the cleaner to make room.
    Cleaner,
    /// For records to be read from flash.
    Flash,
    /// For events to gather for a watcher, or for it to hang up.
    Events,
    /// For a turn within its tenant's rate limits, or for something that the server has yet to decide.
    Sleep(Duration),
    /// For good, once the output has been sent.
    Close,
}

impl Pause {
    /// For a refusal that is only for now.
    #[inline]
    pub(super) fn of(refusal: Refusal) -> Self {
        debug_assert!(refusal.is_for_now());
        if refusal == Refusal::AwaitFlash {
            Self::Flash
        } else {
            Self::Cleaner
        }
    }
}

/// Waits for more input, without knowing how much.
pub const ANY_INPUT: Pause = Pause::Input(0);

/// The result of executing a request. `Ok` means that it has been dealt with, even if the reply
/// is an error. `Err` leaves it unread, to be repeated after the pause.
pub type Flow = Result<(), Pause>;
