//! Finds the patterns in a sample of keys.
//!
//! It reads all keys together from left to right, and splits them wherever they differ. At each
//! place, a word or separator that enough keys have starts a *branch*. The other keys *vary* there:
//! they get a `*`, and go on together after it.
//!
//! ```text
//! shop:product:17               ┌─ product ─ : ─ *            shop:product:*
//! shop:product:52     shop ─ : ─┤
//! shop:user:7:cart              └─ user ─ : ─ * ─ : ─ cart    shop:user:*:cart
//! shop:user:9:cart
//! ```
//!
//! Names and titles look like any other words, and a busy user has enough keys for a branch. They
//! are known by the many other words that stand in the same place: see `place`.

use std::collections::{BTreeMap, BTreeSet};

use super::pattern::{Pattern, WILDCARD};
use super::place::{Before, Place, Rest};
use super::token::{self, Kind, Token};

/// A branch needs one in this many of the sample's keys,
const KEYS_PER_SUPPORT: usize = 150;
/// and never fewer than this.
const LEAST_SUPPORT: usize = 4;
/// With more patterns than this, the keys are made of words in every combination.
const MOST_PATTERNS: usize = 52;
/// A pattern then needs this many times as many keys.
const SUPPORT_WHEN_SHATTERED: usize = 8;
/// A pattern ends in `*` after this many tokens, which bounds both its length and the work.
const MOST_TOKENS: usize = 40;

/// A short hex id is often a letter or two and then digits, like `k12`. So for a branch, such
/// letters need one in this many of the keys.
const KEYS_PER_SHORT_STEM: usize = 10;
/// A word that follows a `*` and a weak separator may be part of a title, like `the`. So for a
/// branch, it needs one in this many of the keys that had that `*`.
const KEYS_PER_WORD_IN_FIELD: usize = 5;
/// A word that is run together with an id is found by this many letters.
const STEM_LETTERS: usize = 3;

/// What one sample of keys has shown.
pub struct Findings {
    /// Each with the number of keys that have it.
    pub patterns: BTreeMap<Pattern, usize>,
    /// The keys that a pattern needs in a sample of this size.
    pub support: usize,
    /// The keys split for as long as there were enough of them, so most patterns were chance, and
    /// only the largest are given.
    pub is_shattered: bool,
}

/// The keys must be distinct.
pub fn find_patterns(keys: &[&[u8]]) -> Findings {
    let support = (keys.len() / KEYS_PER_SUPPORT).max(LEAST_SUPPORT);
    let mut learner = Learner {
        support,
        found: BTreeMap::new(),
    };
    learner.explore(&Draft::default(), keys);
    let mut patterns = learner.found;
    patterns.retain(|_, keys| *keys >= support);
    let is_shattered = patterns.len() > MOST_PATTERNS;
    if is_shattered {
        patterns.retain(|_, keys| *keys >= support * SUPPORT_WHEN_SHATTERED);
    }
    Findings {
        patterns,
        support,
        is_shattered,
    }
}

/// The start of a pattern.
#[derive(Clone, Default)]
struct Draft {
    text: Vec<u8>,
    tokens: usize,
    /// The keys that had the first `*` since the last word. 0 if there has been none.
    varying_keys: usize,
}

impl Draft {
    fn with_literal(&self, literal: &[u8]) -> Self {
        let is_word = literal.iter().any(u8::is_ascii_alphabetic);
        Self {
            text: [&self.text, literal].concat(),
            tokens: self.tokens + 1,
            varying_keys: if is_word { 0 } else { self.varying_keys },
        }
    }

    fn with_wildcard(&self, keys: usize) -> Self {
        Self {
            varying_keys: self.varying_keys.max(keys),
            ..self.with_literal(&[WILDCARD])
        }
    }

    fn last_byte(&self) -> Option<u8> {
        self.text.last().copied()
    }

    fn before_next(&self) -> Before {
        Before {
            has_word: self.text.iter().any(u8::is_ascii_alphabetic),
            last_byte: self.last_byte(),
        }
    }
}

/// For each literal, what is left of the keys after it.
type Branches<'k> = BTreeMap<&'k [u8], Vec<&'k [u8]>>;

struct Learner {
    support: usize,
    found: BTreeMap<Pattern, usize>,
}

impl Learner {
    /// Finds the patterns that start with `draft`, given what is left of their keys.
    fn explore(&mut self, draft: &Draft, rests: &[&[u8]]) {
        if rests.len() < self.support || draft.tokens >= MOST_TOKENS {
            self.finish(&draft.with_wildcard(0), rests.len());
            return;
        }
        let mut rests: Vec<Rest> = rests.iter().map(|text| Rest::of(text)).collect();
        let going_on = rests.iter().filter(|rest| !rest.text.is_empty()).count();
        self.finish(draft, rests.len() - going_on);
        rests.retain(|rest| !rest.text.is_empty());

        let (branches, varying) = self.split(draft, &rests);
        for (literal, after) in branches {
            self.explore(&draft.with_literal(literal), &after);
        }
        let (stems, varying) = self.split_off_stems(varying);
        for (stem, after) in stems {
            self.explore_varying(&draft.with_literal(stem), &after);
        }
        self.explore_varying(draft, &varying);
    }

    /// Like `explore`, for keys that vary next.
    fn explore_varying(&mut self, draft: &Draft, rests: &[&[u8]]) {
        let after: Vec<&[u8]> = rests
            .iter()
            .map(|rest| token::after_varying_part(rest, draft.last_byte()))
            .collect();
        self.explore(&draft.with_wildcard(rests.len()), &after);
    }

    fn finish(&mut self, draft: &Draft, keys: usize) {
        if keys > 0
            && let Some(pattern) = Pattern::from_draft(&draft.text)
        {
            *self.found.entry(pattern).or_default() += keys;
        }
    }

    /// The branches at this place, and the keys that vary here.
    fn split<'k>(&self, draft: &Draft, rests: &[Rest<'k>]) -> (Branches<'k>, Vec<&'k [u8]>) {
        let place = Place::survey(rests, draft.before_next(), self.support);
        let mut by_token: BTreeMap<Token, Vec<Rest>> = BTreeMap::new();
        let mut varying = Vec::new();
        for rest in rests {
            if place.may_be_literal(rest) {
                by_token.entry(rest.token).or_default().push(*rest);
            } else {
                varying.push(rest.text);
            }
        }
        let mut branches = Branches::new();
        for (token, alike) in by_token {
            if alike.len() >= self.keys_for_branch(token, draft, rests.len()) {
                let branch = branches.entry(token.text).or_default();
                branch.extend(alike.iter().map(Rest::after_token));
            } else {
                varying.extend(alike.iter().map(|rest| rest.text));
            }
        }
        (branches, varying)
    }

    fn keys_for_branch(&self, token: Token, draft: &Draft, keys_here: usize) -> usize {
        let mut needed = self.support;
        if token.kind == Kind::WordBeforeNumber && token.text.len() < STEM_LETTERS {
            needed = needed.max(keys_here / KEYS_PER_SHORT_STEM);
        }
        if token.is_word() && !draft.last_byte().is_some_and(token::is_strong_separator) {
            needed = needed.max(draft.varying_keys / KEYS_PER_WORD_IN_FIELD);
        }
        needed
    }

    /// Finds words that are run together with an id, as in Django's `sessions.cache8fk2…`. Returns
    /// a branch for each, and the other keys.
    fn split_off_stems<'k>(&self, rests: Vec<&'k [u8]>) -> (Branches<'k>, Vec<&'k [u8]>) {
        let needed = self.support.max(rests.len() / KEYS_PER_SHORT_STEM);
        let mut by_start: Branches = BTreeMap::new();
        for rest in rests {
            let start = token::leading_letters(rest).get(..STEM_LETTERS);
            let alike = by_start.entry(start.unwrap_or_default()).or_default();
            alike.push(rest);
        }
        let mut stems = Branches::new();
        let mut others = Vec::new();
        for alike in by_start.into_values() {
            // Many keys with one id share all of its letters, so it takes different ids.
            let runs: BTreeSet<&[u8]> = alike.iter().map(|rest| token::first_run(rest)).collect();
            let stem = common_letters(&runs);
            if runs.len() >= needed && stem.len() >= STEM_LETTERS && !token::looks_random(stem) {
                stems.insert(stem, alike.iter().map(|rest| &rest[stem.len()..]).collect());
            } else {
                others.extend(alike);
            }
        }
        (stems, others)
    }
}

/// The letters that all of these start with.
fn common_letters<'k>(sorted: &BTreeSet<&'k [u8]>) -> &'k [u8] {
    let (Some(first), Some(last)) = (sorted.first(), sorted.last()) else {
        return &[];
    };
    let common = first.iter().zip(*last).take_while(|(a, b)| a == b).count();
    token::leading_letters(&first[..common])
}
