//! The words of a command line, and numbers as memcached reads them.

/// Splits at runs of spaces.
#[derive(Clone, Copy)]
pub struct Words<'i>(pub &'i [u8]);

impl<'i> Iterator for Words<'i> {
    type Item = &'i [u8];

    #[inline]
    fn next(&mut self) -> Option<&'i [u8]> {
        let start = self.0.iter().position(|&byte| byte != b' ')?;
        let (word, rest) = self.0[start..].split_at(word_length(&self.0[start..]));
        self.0 = rest;
        Some(word)
    }
}

/// Looks at eight bytes at a time. Most words are too short to repay a call to `memchr`.
#[inline]
fn word_length(text: &[u8]) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let (blocks, tail) = text.as_chunks::<8>();
    for (number, block) in blocks.iter().enumerate() {
        let differences = u64::from_le_bytes(*block) ^ (ONES * u64::from(b' '));
        let spaces = differences.wrapping_sub(ONES) & !differences & (ONES << 7);
        if spaces != 0 {
            return number * 8 + spaces.trailing_zeros() as usize / 8;
        }
    }
    blocks.len() * 8
        + tail
            .iter()
            .position(|&byte| byte == b' ')
            .unwrap_or(tail.len())
}

impl<'i> Words<'i> {
    /// The words, if there are no more than `N`, and their number.
    #[inline]
    pub fn at_most<const N: usize>(mut self) -> Option<([&'i [u8]; N], usize)> {
        let (mut words, mut count) = ([&[][..]; N], 0);
        for word in &mut self {
            *words.get_mut(count)? = word;
            count += 1;
        }
        Some((words, count))
    }
}

#[inline]
pub fn unsigned(word: &[u8]) -> Option<u64> {
    let digits = word.strip_prefix(b"+").unwrap_or(word);
    let next = |number: u64, digit: &u8| {
        number
            .checked_mul(10)?
            .checked_add(digit.is_ascii_digit().then(|| digit - b'0')?.into())
    };
    digits
        .iter()
        .try_fold(0, next)
        .filter(|_| !digits.is_empty())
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

/// The length of a data block.
#[inline]
pub fn length(word: &[u8]) -> Option<usize> {
    signed(word)
        .filter(|length| (0..=i64::from(i32::MAX) - 2).contains(length))
        .map(|length| length as usize)
}
