//! A pattern of keys: literal text, with `*` for any run of bytes.

use memchr::memmem;

pub const WILDCARD: u8 = b'*';

/// One that was learned is printable ASCII, and has at least one wildcard and one letter.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pattern {
    text: Box<[u8]>,
    /// The literal text before the first wildcard, and after the last.
    prefix_bytes: usize,
    suffix_bytes: usize,
}

impl Pattern {
    /// Leaves out separators that have no word with them, so `user:*:*` becomes `user:*`. `None` if
    /// what is left would match one key only, or has no word to know it by.
    pub fn from_draft(draft: &[u8]) -> Option<Self> {
        let mut pieces = draft.split(|&byte| byte == WILDCARD);
        let mut text = pieces.next()?.to_vec();
        for piece in pieces {
            if text.last() != Some(&WILDCARD) {
                text.push(WILDCARD);
            }
            if piece.iter().any(u8::is_ascii_alphanumeric) {
                text.extend_from_slice(piece);
            }
        }
        if !text.iter().any(u8::is_ascii_alphabetic) {
            return None;
        }
        Some(Self {
            prefix_bytes: text.iter().position(|&byte| byte == WILDCARD)?,
            suffix_bytes: text.iter().rev().position(|&byte| byte == WILDCARD)?,
            text: text.into(),
        })
    }

    /// A pattern that a user has written. Without a wildcard it matches one key.
    pub fn new(text: &str) -> Self {
        let is_wildcard = |byte: u8| byte == WILDCARD;
        Self {
            prefix_bytes: text.bytes().position(is_wildcard).unwrap_or(text.len()),
            suffix_bytes: text.bytes().rev().position(is_wildcard).unwrap_or(0),
            text: text.as_bytes().into(),
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.text).into_owned()
    }

    /// What every key of the pattern starts with.
    #[inline]
    pub fn prefix(&self) -> &[u8] {
        &self.text[..self.prefix_bytes]
    }

    /// Of two patterns that match a key, the one with more literal bytes gets it.
    pub fn literal_bytes(&self) -> usize {
        self.text.iter().filter(|&&byte| byte != WILDCARD).count()
    }

    pub fn has_digit(&self) -> bool {
        self.text.iter().any(u8::is_ascii_digit)
    }

    #[inline]
    pub fn matches(&self, key: &[u8]) -> bool {
        let Some(rest) = key.strip_prefix(self.prefix()) else {
            return false;
        };
        let is_only_a_prefix = self.text.len() == self.prefix_bytes + 1;
        is_only_a_prefix || self.matches_after_prefix(rest)
    }

    fn matches_after_prefix(&self, rest: &[u8]) -> bool {
        if self.prefix_bytes == self.text.len() {
            return rest.is_empty();
        }
        let suffix_at = self.text.len() - self.suffix_bytes;
        let Some(mut rest) = rest.strip_suffix(&self.text[suffix_at..]) else {
            return false;
        };
        let middle = self.text[self.prefix_bytes..suffix_at].split(|&byte| byte == WILDCARD);
        // The earliest place for each piece leaves the most room for those after it.
        for piece in middle.filter(|piece| !piece.is_empty()) {
            match memmem::find(rest, piece) {
                Some(at) => rest = &rest[at + piece.len()..],
                None => return false,
            }
        }
        true
    }

    /// Whether this is `general` with something filled in that is not at its end, as
    /// `user:alice:post:*` is of `user:*:post:*`.
    pub fn is_instance_of(&self, general: &Self) -> bool {
        let inner = general.text.strip_suffix(&[WILDCARD]);
        let inner = inner.unwrap_or(&general.text);
        let Some(last_inner_wildcard) = inner.iter().rposition(|&byte| byte == WILDCARD) else {
            return false;
        };
        let ending = &general.text[last_inner_wildcard + 1..];
        self != general && general.matches(&self.text) && self.text.ends_with(ending)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pattern(text: &str) -> Pattern {
        Pattern::from_draft(text.as_bytes()).unwrap()
    }

    #[test]
    fn a_draft_loses_separators_that_say_nothing() {
        assert_eq!(pattern("feed:*.*-*").text(), "feed:*");
        assert_eq!(pattern("a/*/*/summary").text(), "a/*/summary");
        assert_eq!(pattern("*:posts:*:").text(), "*:posts:*");
        for useless in ["*", "*:*", ":1:*", "one:key"] {
            assert_eq!(Pattern::from_draft(useless.as_bytes()), None);
        }
    }

    #[test]
    fn pieces_match_in_order_and_do_not_overlap() {
        let both = pattern("ab*bc*cd");
        assert!(both.matches(b"abbccd") && both.matches(b"ab-bc-bc-cd"));
        for key in ["abcd", "abbcd", "ab-cd-bc", "xabbccd", ""] {
            assert!(!both.matches(key.as_bytes()), "{key}");
        }
    }

    #[test]
    fn a_refinement_at_the_end_is_no_instance() {
        let general = pattern("user:*:post:*");
        assert!(pattern("user:alice:post:*").is_instance_of(&general));
        assert!(!pattern("user:*:post:likes:*").is_instance_of(&general));
        assert!(!general.is_instance_of(&pattern("user:*")));
        assert!(!general.is_instance_of(&general));
    }
}
