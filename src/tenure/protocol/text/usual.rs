//! Frames the two requests that make up most traffic, in one pass over their bytes:
//!
//! ```text
//! get KEY
//! set KEY FLAGS EXPTIME LENGTH [noreply]
//! ```
//!
//! It takes only those that are whole and spelled just so. All else is left to `request`, which finds the same in
//! these, with about three times the work.

use tenure_engine::cache::Mode;
use tenure_store::MAX_KEY_BYTES;

use super::request::{Command, Data, Request, SetArguments};
use super::words::{Words, printable_length};
use crate::protocol::batch::Frame;

const NAME_BYTES: usize = 3;
/// A number of this many digits cannot overflow.
const MOST_DIGITS: usize = 10;

/// For a connection that has logged in, if it must.
#[inline]
pub fn frame(input: &[u8], max_value_bytes: usize) -> Option<Frame<'_, Request<'_>>> {
    let (name_and_space, after_name) = input.split_first_chunk::<{ NAME_BYTES + 1 }>()?;
    let command = match name_and_space {
        b"get " => Command::Get { with_cas: false },
        b"set " => Command::Store(Mode::Set),
        _ => return None,
    };
    let (key, after_key) = after_name.split_at(printable_length(after_name, MAX_KEY_BYTES)?);
    let mut unread = after_key;
    let mut set_arguments = None;
    let mut value_bytes = None;
    if command == Command::Store(Mode::Set) {
        let client_flags = take_number(&mut unread)?;
        let exptime = take_number(&mut unread)?;
        value_bytes = Some(take_number(&mut unread)? as usize);
        let noreply = take(&mut unread, b" noreply").is_some();
        set_arguments = Some(SetArguments {
            client_flags,
            exptime,
            noreply,
        });
    }
    let (name, arguments) = input[..input.len() - unread.len()].split_at(NAME_BYTES);
    let rest = &after_key[..after_key.len() - unread.len()];
    take(&mut unread, b"\r\n")?;

    let mut data = Data::Absent;
    if let Some(value_bytes) = value_bytes {
        if value_bytes > max_value_bytes {
            return None;
        }
        data = Data::Value(unread.split_off(..value_bytes)?);
        take(&mut unread, b"\r\n")?;
    }
    Some(Frame {
        request: Request {
            command,
            name,
            arguments: Words(arguments),
            rest: Words(rest),
            data,
            set_arguments,
        },
        key: Some(key),
        has_value: value_bytes.is_some(),
        bytes: input.len() - unread.len(),
        barrier: false,
    })
}

#[inline]
fn take<const BYTES: usize>(unread: &mut &[u8], text: &[u8; BYTES]) -> Option<()> {
    *unread = unread.strip_prefix(text)?;
    Some(())
}

/// A space, and then digits.
#[inline]
fn take_number(unread: &mut &[u8]) -> Option<u32> {
    take(unread, b" ")?;
    let mut number: u64 = 0;
    let mut digits = 0;
    while digits < MOST_DIGITS
        && let Some(digit @ b'0'..=b'9') = unread.get(digits)
    {
        number = number * 10 + u64::from(digit - b'0');
        digits += 1;
    }
    *unread = &unread[digits..];
    number.try_into().ok().filter(|_| digits > 0)
}

#[cfg(test)]
mod tests {
    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::super::request::{self, Limits};
    use super::super::words::{signed, unsigned32};
    use super::*;

    const LIMITS: Limits = Limits {
        needs_login: false,
        scanned_bytes: 0,
        max_read_line_bytes: 1 << 20,
        max_value_bytes: 12,
    };

    /// Says whether it was taken.
    fn check(input: &[u8]) -> bool {
        let Some(quick) = frame(input, LIMITS.max_value_bytes) else {
            return false;
        };
        let full = request::frame(input, LIMITS).unwrap();
        let parts = |frame: &Frame<Request>| {
            let Request {
                command,
                name,
                arguments,
                rest,
                data,
                ..
            } = &frame.request;
            format!(
                "{:?}",
                (
                    command,
                    name,
                    arguments.0,
                    rest.0,
                    data,
                    frame.key,
                    frame.has_value,
                    frame.bytes,
                    frame.barrier
                )
            )
        };
        assert_eq!(parts(&quick), parts(&full), "{}", input.escape_ascii());
        if let Some(arguments) = quick.request.set_arguments {
            let words: Vec<_> = full.request.rest.collect();
            assert_eq!(Some(arguments.client_flags), unsigned32(words[0]));
            assert_eq!(Some(arguments.exptime.into()), signed(words[1]));
            assert_eq!(arguments.noreply, words.last().unwrap() == b"noreply");
        }
        true
    }

    #[test]
    fn what_it_takes_is_framed_as_it_would_be_in_full() {
        let mut random = SmallRng::seed_from_u64(1);
        let mut taken = 0;
        for key_bytes in (1..30).chain(240..=MAX_KEY_BYTES + 1) {
            let key = "k".repeat(key_bytes);
            for request in [
                format!("get {key}\r\nget more\r\n"),
                format!("set {key} 0 0 5\r\nhello\r\n"),
                format!("set {key} 4294967295 1800000000 12 noreply\r\nhello\r\nworld\r\n"),
            ] {
                assert_eq!(
                    check(request.as_bytes()),
                    key_bytes <= MAX_KEY_BYTES,
                    "{request}"
                );
                for _ in 0..500 {
                    let mut input = request.clone().into_bytes();
                    let at = random.random_range(0..input.len());
                    let byte = b" \r\n\0\t!069-+x\x7f\x80\xa0\xff"[random.random_range(0..16)];
                    match random.random_range(0..4) {
                        0 => input[at] = byte,
                        1 => input.insert(at, byte),
                        2 => _ = input.remove(at),
                        _ => input.truncate(at),
                    }
                    taken += usize::from(check(&input));
                }
            }
        }
        assert!(taken > 10_000, "{taken}");
    }
}
