//! Judges the tokens that different keys have at one place: which of them may be part of a pattern.

use std::collections::{BTreeMap, BTreeSet};

use super::table::Family;
use super::token::{self, Kind, Token};

/// A place holds names if it has this many different words,
const MANY_WORDS: usize = 40;
/// and the words that are too rare for a branch have at least one in this many of its keys.
const KEYS_PER_RARE_KEY: usize = 5;
/// A key's first word keeps its branch among many others, if one in this many of them has it.
/// Otherwise an application with wild keys could hide all the rest.
const KEYS_PER_LEADING_WORD: usize = 10;
/// Among that many words, some have enough keys by chance. So each needs this many times as many.
const SUPPORT_AMONG_MANY: usize = 4;
/// This many different words of two letters are codes, such as those of languages.
const MANY_CODES: usize = 3;
/// A word of this many letters or more is an id if ids of the same length stand in its place.
const LEAST_ID_LETTERS: usize = 10;

/// What is left of a key after a draft, and the token that this starts with.
#[derive(Clone, Copy)]
pub struct Rest<'k> {
    pub text: &'k [u8],
    pub token: Token<'k>,
}

impl<'k> Rest<'k> {
    pub fn of(text: &'k [u8]) -> Self {
        Self {
            text,
            token: Token::first_of(text),
        }
    }

    pub fn after_token(&self) -> &'k [u8] {
        &self.text[self.token.text.len()..]
    }

    /// How the key goes on after its token.
    fn sequel(&self) -> Sequel<'k> {
        let next = Self::of(self.after_token());
        if next.token.kind != Kind::Separator {
            return Sequel::default();
        }
        let separator = next.token.text[0];
        let following = Token::first_of(next.after_token());
        let word = if !following.is_word() {
            None
        } else if token::is_strong_separator(separator) {
            Some(following.text)
        } else {
            Some(&[][..])
        };
        Sequel { separator, word }
    }
}

/// A separator, or 0 for none, and the word after it. Within a field all words count as one.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Sequel<'k> {
    separator: u8,
    word: Option<&'k [u8]>,
}

/// How many keys have each word.
type WordCounts<'k> = BTreeMap<&'k [u8], usize>;

/// What comes before a place.
#[derive(Clone, Copy)]
pub struct Before {
    pub has_word: bool,
    pub last_byte: Option<u8>,
}

pub struct Place<'k> {
    before: Before,
    /// The words that are not names, each with how its keys go on.
    literal_words: BTreeSet<(Sequel<'k>, &'k [u8])>,
    numbers: BTreeSet<&'k [u8]>,
    id_lengths: BTreeSet<usize>,
}

impl<'k> Place<'k> {
    /// `support` is the number of keys that a pattern needs.
    pub fn survey(rests: &[Rest<'k>], before: Before, support: usize) -> Self {
        let mut place = Self {
            before,
            literal_words: BTreeSet::new(),
            numbers: BTreeSet::new(),
            id_lengths: BTreeSet::new(),
        };
        // Only words whose keys go on alike play the same part.
        let mut words: BTreeMap<Sequel, WordCounts> = BTreeMap::new();
        let mut all_words = WordCounts::new();
        for rest in rests {
            let Token { kind, text } = rest.token;
            match kind {
                Kind::Word | Kind::WordBeforeNumber => {
                    let counts = words.entry(rest.sequel()).or_default();
                    *counts.entry(text).or_default() += 1;
                    *all_words.entry(text).or_default() += 1;
                }
                Kind::Number => _ = place.numbers.insert(text),
                Kind::Id => _ = place.id_lengths.insert(text.len()),
                Kind::Separator | Kind::End => {}
            }
        }
        for (sequel, mut counts) in words {
            drop_names(&mut counts, before, support);
            if all_words.len() >= MANY_WORDS {
                counts.retain(|word, _| all_words[word] >= support * SUPPORT_AMONG_MANY);
            }
            let literals = counts.into_keys().map(|word| (sequel, word));
            place.literal_words.extend(literals);
        }
        place
    }

    pub fn may_be_literal(&self, rest: &Rest<'k>) -> bool {
        let text = rest.token.text;
        match rest.token.kind {
            Kind::Separator => true,
            Kind::Word | Kind::WordBeforeNumber => {
                self.literal_words.contains(&(rest.sequel(), text)) && !self.is_an_id(text)
            }
            Kind::Number => self.is_version(rest),
            Kind::Id | Kind::End => false,
        }
    }

    /// A random id can happen to look like a word. But ids of one kind all have the same length.
    fn is_an_id(&self, word: &[u8]) -> bool {
        word.len() >= LEAST_ID_LETTERS
            && self.id_lengths.len() == 1
            && self.id_lengths.contains(&word.len())
    }

    /// A digit that all keys have, and that a word belongs with: Django's `:1:`, or `api:v2:`.
    fn is_version(&self, rest: &Rest) -> bool {
        let sequel = rest.sequel();
        let follows_letter = self
            .before
            .last_byte
            .is_some_and(|byte| byte.is_ascii_alphabetic());
        let has_word = sequel.word.is_some() || (follows_letter && sequel.separator != 0);
        rest.token.text.len() == 1 && self.numbers.len() == 1 && has_word
    }
}

/// Takes out the words that are values, such as users' names, and not kinds of key.
fn drop_names(counts: &mut WordCounts, before: Before, support: usize) {
    let keys: usize = counts.values().sum();
    let rare_keys: usize = counts.values().filter(|&&count| count < support).sum();
    let common_words = counts.values().filter(|&&count| count >= support).count();
    let has_long_tail = counts.len() >= MANY_WORDS && rare_keys * KEYS_PER_RARE_KEY >= keys;
    if has_long_tail || common_words >= Family::SLOTS {
        counts.retain(|_, count| !before.has_word && *count * KEYS_PER_LEADING_WORD >= keys);
    }
    let is_code = |word: &[u8]| word.len() == 2;
    if before.has_word && counts.keys().filter(|word| is_code(word)).count() >= MANY_CODES {
        counts.retain(|word, _| !is_code(word));
    }
}
