//! The words of a command line, and numbers as memcached reads them.

/// In bytes. As in memcached, a value and the CRLF after it must fit an `i32`.
const MAX_LENGTH: i64 = i32::MAX as i64 - 2;
const BLOCK_BYTES: usize = 8;

/// Splits at runs of spaces. The field is the text that is left.
#[derive(Clone, Copy)]
pub struct Words<'i>(pub &'i [u8]);

impl<'i> Iterator for Words<'i> {
    type Item = &'i [u8];

    #[inline]
    fn next(&mut self) -> Option<&'i [u8]> {
        let start = self.0.iter().position(|&byte| byte != b' ')?;
        let text = &self.0[start..];
        let (word, rest) = text.split_at(word_length(text));
        self.0 = rest;
        Some(word)
    }
}

/// `text` does not start with a space. This looks at eight bytes at a time, since most words are too
/// short to repay a call to `memchr`.
#[inline]
fn word_length(text: &[u8]) -> usize {
    // The flags and the exptime are mostly 0.
    if text.get(1) == Some(&b' ') {
        return 1;
    }
    // A space becomes a zero byte.
    find_byte_below(1, b' ', text).unwrap_or(text.len())
}

/// The length of the word that `text` starts with, if that is from 1 to `most` and a space or a control character
/// follows.
#[inline]
pub fn printable_length(text: &[u8], most: usize) -> Option<usize> {
    let head = &text[..text.len().min(most + 1)];
    find_byte_below(b' ' + 1, 0, head).filter(|&length| length > 0)
}

/// The first byte that is below `limit` once the bits of `flipped` have been flipped in it.
#[inline(always)]
fn find_byte_below(limit: u8, flipped: u8, text: &[u8]) -> Option<usize> {
    let find_in = |block: &[u8; BLOCK_BYTES]| {
        first_byte_below(limit, u64::from_le_bytes(*block) ^ in_every_byte(flipped))
    };
    let Some(last_block) = text.last_chunk() else {
        return text.iter().position(|&byte| byte ^ flipped < limit);
    };
    for (number, block) in text.as_chunks().0.iter().enumerate() {
        if let Some(offset) = find_in(block) {
            return Some(number * BLOCK_BYTES + offset);
        }
    }
    // This overlaps the one before, which had no such byte.
    find_in(last_block).map(|offset| text.len() - BLOCK_BYTES + offset)
}

/// `limit` is at most 128.
#[inline]
fn first_byte_below(limit: u8, block: u64) -> Option<usize> {
    // Subtracting the limit from such a byte turns its high bit on. The borrow can mark later bytes falsely, but
    // the first mark is always right.
    let marks = block.wrapping_sub(in_every_byte(limit)) & !block & in_every_byte(0x80);
    (marks != 0).then(|| marks.trailing_zeros() as usize / 8)
}

#[inline]
fn in_every_byte(byte: u8) -> u64 {
    u64::from_le_bytes([byte; BLOCK_BYTES])
}

impl<'i> Words<'i> {
    /// The next word, without moving past it.
    #[inline]
    pub fn first(mut self) -> Option<&'i [u8]> {
        self.next()
    }
}

/// Decimal digits, perhaps after a `+`.
#[inline]
pub fn unsigned(word: &[u8]) -> Option<u64> {
    let digits = word.strip_prefix(b"+").unwrap_or(word);
    if digits.is_empty() {
        return None;
    }
    let mut number: u64 = 0;
    for &digit in digits {
        if !digit.is_ascii_digit() {
            return None;
        }
        number = number.checked_mul(10)?;
        number = number.checked_add(u64::from(digit - b'0'))?;
    }
    Some(number)
}

#[inline]
pub fn unsigned32(word: &[u8]) -> Option<u32> {
    unsigned(word)?.try_into().ok()
}

#[inline]
pub fn signed(word: &[u8]) -> Option<i64> {
    match word {
        [b'-', b'+', ..] => None,
        [b'-', digits @ ..] => Some(-i64::try_from(unsigned(digits)?).ok()?),
        _ => unsigned(word)?.try_into().ok(),
    }
}

/// The length of the value that follows a command's line.
#[inline]
pub fn length(word: &[u8]) -> Option<usize> {
    match signed(word)? {
        length @ 0..=MAX_LENGTH => Some(length as usize),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::Words;

    #[test]
    fn words_of_every_length_are_split_at_their_spaces() {
        for first in 1..40 {
            for second in 0..20 {
                // One less and one more than a space, which the search must not take for it.
                let words = [vec![b' ' + 1; first], vec![b' ' - 1; second]];
                let line = words.join(&b' ');
                let expected = words.iter().filter(|word| !word.is_empty());
                assert!(Words(&line).eq(expected), "{first} and {second}");
                assert!(Words(&words[0]).eq([&words[0]]));
            }
        }
    }
}
