//! The names that a formula knows.

use crate::program::{Input, KeyTest, Operation};

#[derive(Clone, Copy)]
pub enum Meaning {
    Input(Input),
    Function(Function),
}

#[derive(Clone, Copy)]
pub enum Function {
    OfOne(Operation),
    OfTwo(Operation),
    OfTwoOrMore(Operation),
    If,
    OfKey(KeyTest),
}

const NAMES: [(&str, Meaning); 20] = [
    ("size", Meaning::Input(Input::Size)),
    ("hits", Meaning::Input(Input::Hits)),
    ("age", Meaning::Input(Input::Age)),
    ("idle", Meaning::Input(Input::Idle)),
    ("ttl", Meaning::Input(Input::Ttl)),
    ("cost", Meaning::Input(Input::Cost)),
    ("flags", Meaning::Input(Input::Flags)),
    ("refill", Meaning::Input(Input::Refill)),
    ("small", Meaning::Input(Input::Small)),
    ("adaptive", Meaning::Input(Input::Adaptive)),
    (
        "min",
        Meaning::Function(Function::OfTwoOrMore(Operation::Min)),
    ),
    (
        "max",
        Meaning::Function(Function::OfTwoOrMore(Operation::Max)),
    ),
    ("pow", Meaning::Function(Function::OfTwo(Operation::Power))),
    ("log", Meaning::Function(Function::OfOne(Operation::Log))),
    ("sqrt", Meaning::Function(Function::OfOne(Operation::Root))),
    (
        "abs",
        Meaning::Function(Function::OfOne(Operation::Absolute)),
    ),
    (
        "floor",
        Meaning::Function(Function::OfOne(Operation::Floor)),
    ),
    ("if", Meaning::Function(Function::If)),
    (
        "prefix",
        Meaning::Function(Function::OfKey(KeyTest::Prefix)),
    ),
    (
        "match",
        Meaning::Function(Function::OfKey(KeyTest::Pattern)),
    ),
];

pub fn meaning_of(word: &str) -> Option<Meaning> {
    let known = NAMES
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(word));
    known.map(|&(_, meaning)| meaning)
}

/// The known name that takes the fewest changes to make of `word`.
pub fn nearest(word: &str) -> &'static str {
    let word = word.to_ascii_lowercase();
    let names = NAMES.iter().map(|&(name, _)| name);
    // A slip seldom touches the first letter, so that settles a tie.
    let distance = |name: &&str| {
        let starts_otherwise = name.bytes().next() != word.bytes().next();
        (
            edit_distance(name.as_bytes(), word.as_bytes()),
            starts_otherwise,
        )
    };
    names.min_by_key(distance).unwrap_or_default()
}

/// Levenshtein's: the letters that must be added, dropped or changed.
fn edit_distance(from: &[u8], to: &[u8]) -> usize {
    // The distances from the part of `from` that has been read to each start of `to`.
    let mut row: Vec<usize> = (0..=to.len()).collect();
    for &letter in from {
        let mut diagonal = row[0];
        row[0] += 1;
        for (index, &other) in to.iter().enumerate() {
            let by_change = diagonal + usize::from(letter != other);
            diagonal = row[index + 1];
            row[index + 1] = by_change.min(diagonal + 1).min(row[index] + 1);
        }
    }
    row[to.len()]
}
