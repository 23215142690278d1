//! Tells a decimal mark from a thousands separator.
//!
//! `1,024` and `1.024` are each about a thousand in one country and about one in another. A number
//! such as `1,5` can be read in only one way, and so shows what the rest of its file means.

use std::borrow::Cow;

use anyhow::{Result, ensure};

#[derive(Clone, Copy, PartialEq)]
pub enum Mark {
    Point,
    Comma,
}

/// The first point or comma of a number.
struct FirstMark {
    mark: Mark,
    /// Whether it could be separating thousands, as in `1,024` and `1.024`.
    is_ambiguous: bool,
}

impl FirstMark {
    fn of(text: &str) -> Option<Self> {
        let (before, rest) = text.split_at(text.find(['.', ','])?);
        let mark = if rest.starts_with('.') {
            Mark::Point
        } else {
            Mark::Comma
        };
        let length_before = before.trim_start_matches('0').len();
        let digits_after = rest[1..].bytes().take_while(u8::is_ascii_digit).count();
        Some(Self {
            mark,
            is_ambiguous: (1..=3).contains(&length_before) && digits_after == 3,
        })
    }
}

/// Whether the first mark in `text` is this one, and could be separating thousands.
pub fn has_ambiguous(mark: Mark, text: &str) -> bool {
    FirstMark::of(text).is_some_and(|first| first.mark == mark && first.is_ambiguous)
}

/// The decimal marks of the numbers that could be read in only one way.
#[derive(Clone, Copy, PartialEq)]
enum Seen {
    Nothing,
    Only(Mark),
    Both,
}

/// The decimal marks that a file has shown so far. They tell what its `1,024` and `1.024` mean.
pub struct DecimalMarks {
    /// Spreadsheets separate fields by semicolons where the decimal mark is a comma, so a point is
    /// then in doubt.
    has_semicolons: bool,
    seen: Seen,
}

impl DecimalMarks {
    pub fn for_separator(separator: Option<u8>) -> Self {
        Self {
            has_semicolons: separator == Some(b';'),
            seen: Seen::Nothing,
        }
    }

    /// Rewrites an ambiguous number so that it has no thousands separator, and a point for
    /// decimals. Any other number comes back as it is, and shows which mark the file uses.
    pub fn settle<'t>(&mut self, text: &'t str) -> Result<Cow<'t, str>> {
        let Some(first) = FirstMark::of(text) else {
            return Ok(text.into());
        };
        if !first.is_ambiguous {
            self.remember(first.mark);
            return Ok(text.into());
        }
        let Some(decimal_mark) = self.choose(text, first.mark) else {
            ensure!(
                first.mark == Mark::Comma,
                "the point in {text:?} is ambiguous; write no thousands separator, and separate \
                 fields by commas"
            );
            // The parser that comes next refuses an ambiguous comma, in words of its own.
            return Ok(text.into());
        };
        Ok(rewrite(text, decimal_mark))
    }

    fn remember(&mut self, mark: Mark) {
        if self.seen == Seen::Nothing {
            self.seen = Seen::Only(mark);
        } else if self.seen != Seen::Only(mark) {
            self.seen = Seen::Both;
        }
    }

    /// The decimal mark of a number whose `first` mark is ambiguous, if anything tells.
    fn choose(&self, text: &str, first: Mark) -> Option<Mark> {
        if text.contains('.') && text.contains(',') {
            // Thousands come before decimals, as in `1,024.5` and `1.024,5`.
            return Some(match first {
                Mark::Point => Mark::Comma,
                Mark::Comma => Mark::Point,
            });
        }
        match self.seen {
            Seen::Only(mark) => Some(mark),
            // A point is taken at face value unless something speaks against it.
            Seen::Nothing if first == Mark::Point && !self.has_semicolons => Some(Mark::Point),
            Seen::Nothing | Seen::Both => None,
        }
    }
}

/// Drops the mark that separates thousands, and writes the decimal mark as a point.
fn rewrite(text: &str, decimal_mark: Mark) -> Cow<'_, str> {
    match decimal_mark {
        Mark::Point if !text.contains(',') => text.into(),
        Mark::Point => text.replace(',', "").into(),
        Mark::Comma => text.replace('.', "").replace(',', ".").into(),
    }
}
