//! Cuts a key into words, ids and separators, by their looks alone.
//!
//! Only a word, a separator or a lone digit can get into a pattern. So whatever could be an id or a
//! secret must not pass for a word here.

use super::pattern::WILDCARD;

/// These part the fields of a key. Other separators, such as `-`, also occur within a field.
const STRONG_SEPARATORS: &[u8] = b":/|#!=;,?";

/// Letters are taken for an id if there are more than this many,
const MOST_LETTERS: usize = 32;
/// or more than this many with no capital, which would mark a new word in a class name.
const MOST_SMALL_LETTERS: usize = 24;
/// Fewer letters than this are taken for a word, whatever they are.
const LEAST_RANDOM_LETTERS: usize = 8;
/// Random letters of both cases go from small to capital once in four; a class name, less often.
const LETTERS_PER_RANDOM_HUMP: usize = 5;
/// Words that are run together seldom have this many consonants in a row.
const RANDOM_CONSONANTS: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    End,
    Separator,
    Word,
    /// The letters of a run such as `user42`. Its number is the next token.
    WordBeforeNumber,
    Number,
    /// Any other run of bytes between separators.
    Id,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Token<'k> {
    pub kind: Kind,
    pub text: &'k [u8],
}

impl<'k> Token<'k> {
    /// The token that `text` starts with.
    pub fn first_of(text: &'k [u8]) -> Self {
        let token = |kind, bytes| Self {
            kind,
            text: &text[..bytes],
        };
        let run = first_run(text);
        if run.is_empty() {
            return match text {
                [] => token(Kind::End, 0),
                _ => token(Kind::Separator, 1),
            };
        }
        let letters = leading_letters(run);
        let only_digits_follow = run[letters.len()..].iter().all(u8::is_ascii_digit);
        if !only_digits_follow || looks_random(letters) {
            token(Kind::Id, run.len())
        } else if letters.is_empty() {
            token(Kind::Number, run.len())
        } else if letters.len() < run.len() {
            token(Kind::WordBeforeNumber, letters.len())
        } else {
            token(Kind::Word, run.len())
        }
    }

    pub fn is_word(&self) -> bool {
        matches!(self.kind, Kind::Word | Kind::WordBeforeNumber)
    }
}

/// `@` and `%` belong to addresses and escapes, and a `*` in a pattern would be misread.
pub fn is_separator(byte: u8) -> bool {
    byte.is_ascii_punctuation() && !matches!(byte, b'@' | b'%' | WILDCARD)
}

pub fn is_strong_separator(byte: u8) -> bool {
    STRONG_SEPARATORS.contains(&byte)
}

/// All that comes before the first separator.
pub fn first_run(text: &[u8]) -> &[u8] {
    let end = text.iter().position(|&byte| is_separator(byte));
    &text[..end.unwrap_or(text.len())]
}

pub fn leading_letters(text: &[u8]) -> &[u8] {
    let end = text.iter().position(|byte| !byte.is_ascii_alphabetic());
    &text[..end.unwrap_or(text.len())]
}

pub fn looks_random(letters: &[u8]) -> bool {
    if letters.len() < LEAST_RANDOM_LETTERS {
        return false;
    }
    let humps = letters
        .array_windows()
        .filter(|[first, second]| first.is_ascii_lowercase() && second.is_ascii_uppercase())
        .count();
    let most_letters = if humps == 0 {
        MOST_SMALL_LETTERS
    } else {
        MOST_LETTERS
    };
    let is_vowel = |letter: &u8| b"aeiouy".contains(&letter.to_ascii_lowercase());
    let mut consonant_runs = letters.split(is_vowel);
    letters.len() > most_letters
        || humps * LETTERS_PER_RANDOM_HUMP > letters.len()
        || letters.iter().all(u8::is_ascii_hexdigit)
        || (humps == 0 && consonant_runs.any(|run| run.len() >= RANDOM_CONSONANTS))
}

/// What is left of `text` after the varying part that it starts with. `before` is the byte before.
///
/// An id ends at any separator. A name or a title may have separators of its own, so it ends only
/// at a strong one, or at the one that it came after.
pub fn after_varying_part(text: &[u8], before: Option<u8>) -> &[u8] {
    let run = first_run(text);
    let is_id = run.iter().all(u8::is_ascii_alphanumeric) && run.iter().any(u8::is_ascii_digit);
    if is_id {
        return &text[run.len()..];
    }
    let ends_it = |&byte: &u8| is_strong_separator(byte) || Some(byte) == before;
    let before_is_separator = before.is_some_and(is_separator);
    let after_first = text.get(1..).unwrap_or_default();
    let end = if before_is_separator {
        after_first.iter().position(ends_it)
    } else {
        after_first.iter().position(|&byte| is_separator(byte))
    };
    &after_first[end.unwrap_or(after_first.len())..]
}
