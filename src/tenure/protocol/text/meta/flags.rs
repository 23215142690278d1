//! Parses the flags of a meta request. `letter` says what each one means.

use base64::prelude::{BASE64_STANDARD, Engine};
use tenure_engine::cache::Key;

use super::letter;
use crate::protocol::exchange::Exchange;
use crate::protocol::text::replies::BAD_FORMAT;
use crate::protocol::text::request::MetaCommand;
use crate::protocol::text::words::{Words, signed, unsigned, unsigned32};

/// In one request.
const MAX_FLAGS: usize = 20;
const MAX_OPAQUE_BYTES: usize = 32;
/// Every letter that has a bit in `Flags::seen` is below this.
const LETTER_LIMIT: u8 = 127;

/// A request that is ready to be executed.
pub struct MetaRequest<'a, 'p> {
    pub key: &'a Key<'a, 'p>,
    /// The key as the client sent it, which may be in base64.
    pub key_word: &'a [u8],
    /// The flags as the client sent them. The reply keeps their order.
    pub flag_words: Words<'a>,
    pub flags: &'a Flags,
    /// Of the value that came with `ms`.
    pub sent_bytes: usize,
}

/// Expiries are in Unix seconds.
#[derive(Default)]
pub struct Flags {
    /// A bit for each letter that was given.
    seen: u128,
    pub vivify: Option<u32>,
    pub touch: Option<u32>,
    pub recache_before: Option<u32>,
    /// Flags act in the order given, so only then does the touch apply to a created item.
    pub touch_after_vivify: bool,
    /// Likewise, only then is it the new expiry that is compared with `recache_before`.
    pub recache_after_touch: bool,
    pub client_flags: u32,
    pub compare: Option<u64>,
    pub new_cas: Option<u64>,
    pub mode: Option<u8>,
    pub initial: u64,
    pub delta: Option<u64>,
    /// Of a miss, in microseconds.
    pub cost: Option<u32>,
    pub opaque_is_too_long: bool,
    /// The key, if it was sent in base64.
    pub decoded_key: Option<Vec<u8>>,
}

impl Flags {
    #[inline]
    pub fn has(&self, letter: u8) -> bool {
        ((self.seen >> letter) & 1) != 0
    }
}

/// memcached checks this of every flag before it reads any. It lets pass the signs that ASCII has
/// between its two alphabets.
pub fn starts_like_a_flag(word: &[u8]) -> bool {
    matches!(word, [b'A'..=b'z' | b'0'..=b'9', ..])
}

#[derive(Clone, Copy)]
pub enum FlagError {
    LongKey,
    TooMany,
    Duplicate,
    UnknownLetter,
    BadKey,
    BadToken,
    BadClientFlags,
    BadInitial,
    BadDelta,
}

impl FlagError {
    pub fn text(self, command: MetaCommand) -> &'static str {
        match self {
            // As in memcached, this command does not say what is wrong.
            _ if command == MetaCommand::Arithmetic => "CLIENT_ERROR invalid or duplicate flag",
            Self::TooMany => "CLIENT_ERROR options flags are too long",
            Self::Duplicate => "CLIENT_ERROR duplicate flag",
            Self::UnknownLetter => "CLIENT_ERROR invalid flag",
            Self::BadKey => "CLIENT_ERROR error decoding key",
            Self::BadToken => "CLIENT_ERROR bad token in command line format",
            Self::LongKey | Self::BadClientFlags => BAD_FORMAT,
            Self::BadInitial => "CLIENT_ERROR invalid numeric initial value",
            Self::BadDelta => "CLIENT_ERROR invalid numeric delta value",
        }
    }
}

impl Exchange<'_, '_, '_> {
    /// Fills in `flags`. As in memcached, a bad letter is reported at once, and a bad token only
    /// if nothing after it is bad too.
    #[inline]
    pub(super) fn parse_flags(
        &self,
        flags: &mut Flags,
        key_word: &[u8],
        words: Words,
    ) -> Result<(), FlagError> {
        let mut result = Ok(());
        for (number, word) in words.enumerate() {
            // A word is never empty.
            let letter = word[0];
            if number == MAX_FLAGS {
                return Err(FlagError::TooMany);
            }
            if letter >= LETTER_LIMIT || flags.has(letter) {
                return Err(FlagError::Duplicate);
            }
            match self.parse_flag(flags, letter, &word[1..], key_word) {
                Ok(()) => {}
                Err(FlagError::UnknownLetter) => return Err(FlagError::UnknownLetter),
                // This has no message of its own, and so replaces none.
                Err(FlagError::BadClientFlags) if result.is_err() => {}
                Err(bad_token) => result = Err(bad_token),
            }
            flags.seen |= 1 << letter;
        }
        result
    }

    #[inline]
    fn parse_flag(
        &self,
        flags: &mut Flags,
        letter: u8,
        token: &[u8],
        key_word: &[u8],
    ) -> Result<(), FlagError> {
        match letter {
            // For these, the bit in `seen` says all.
            letter::RETURN_VALUE
            | letter::RETURN_KEY
            | letter::RETURN_SIZE
            | letter::RETURN_TIME_TO_LIVE
            | letter::RETURN_CAS
            | letter::RETURN_CLIENT_FLAGS
            | letter::RETURN_IDLE_SECONDS
            | letter::RETURN_WAS_READ
            | letter::LEAVE_NO_TRACE
            | letter::QUIET
            | letter::INVALIDATE
            | letter::EMPTY_VALUE
            | letter::PROXY_PATH => {}
            letter::OPAQUE => flags.opaque_is_too_long = token.len() > MAX_OPAQUE_BYTES,
            letter::HINT => flags.cost = cost_in_hint(token),
            letter::BASE64_KEY => flags.decoded_key = Some(decode_key(key_word)?),
            letter::VIVIFY => flags.vivify = Some(self.parse_expiry(token)?),
            letter::TOUCH => {
                flags.touch = Some(self.parse_expiry(token)?);
                flags.touch_after_vivify = flags.has(letter::VIVIFY);
            }
            letter::RECACHE => {
                flags.recache_before = Some(self.parse_expiry(token)?);
                flags.recache_after_touch = flags.has(letter::TOUCH);
            }
            letter::SET_CLIENT_FLAGS => {
                flags.client_flags = unsigned32(token).ok_or(FlagError::BadClientFlags)?;
            }
            letter::COMPARE_CAS => {
                flags.compare = Some(unsigned(token).ok_or(FlagError::BadToken)?);
            }
            letter::SET_CAS => flags.new_cas = Some(unsigned(token).ok_or(FlagError::BadToken)?),
            // Only the first letter counts, so `MAppend` is `MA`.
            letter::MODE => flags.mode = Some(token.first().copied().unwrap_or(b' ')),
            letter::INITIAL => flags.initial = unsigned(token).ok_or(FlagError::BadInitial)?,
            letter::DELTA => flags.delta = Some(unsigned(token).ok_or(FlagError::BadDelta)?),
            _ => return Err(FlagError::UnknownLetter),
        }
        Ok(())
    }

    #[inline]
    fn parse_expiry(&self, token: &[u8]) -> Result<u32, FlagError> {
        let exptime = signed(token).ok_or(FlagError::BadToken)?;
        Ok(self.expiry(exptime))
    }
}

/// Any other hint is meant for a proxy, and is no error.
#[inline]
fn cost_in_hint(token: &[u8]) -> Option<u32> {
    let cost = unsigned(token.strip_prefix(b"cost=")?)?;
    Some(cost.min(u32::MAX.into()) as u32)
}

fn decode_key(key_word: &[u8]) -> Result<Vec<u8>, FlagError> {
    match BASE64_STANDARD.decode(key_word) {
        Ok(key) if !key.is_empty() => Ok(key),
        _ => Err(FlagError::BadKey),
    }
}
