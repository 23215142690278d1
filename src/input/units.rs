//! Sizes, durations and numbers as people type them, and as we show them.

use std::borrow::Cow;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

#[derive(Clone, Copy, PartialEq)]
enum Mark {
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

fn has_ambiguous(mark: Mark, text: &str) -> bool {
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

/// Turns a decimal comma into a point. `1,024` could mean two things, and is refused.
fn with_point(text: &str) -> Result<String> {
    let text: String = text
        .chars()
        .filter(|&c| !c.is_whitespace() && c != '_')
        .collect();
    let Some((whole, rest)) = text.split_once(',') else {
        return Ok(text);
    };
    if has_ambiguous(Mark::Comma, &text) || rest.contains(',') || text.contains('.') {
        bail!(
            "the comma in {text:?} is ambiguous; write no thousands separator, and a point for decimals"
        );
    }
    Ok(format!("{whole}.{rest}"))
}

/// Finite and not negative.
pub fn number(text: &str) -> Result<f64> {
    let number: f64 = with_point(text)?
        .parse()
        .map_err(|_| anyhow!("{text:?} is not a number"))?;
    ensure!(
        number.is_finite() && number >= 0.0,
        "{text:?} must be zero or more"
    );
    Ok(number)
}

/// Bytes. As in memcached, every unit is binary: `1g`, `1 GB` and `1GiB` are the same.
pub fn size(text: &str) -> Result<u64> {
    let cleaned = with_point(text)?.to_ascii_lowercase();
    let cleaned = cleaned.trim_end_matches("bytes").trim_end_matches("byte");
    let grouped =
        has_ambiguous(Mark::Point, cleaned) && cleaned.trim_end_matches('b').parse::<f64>().is_ok();
    ensure!(
        !grouped,
        "the point in {text:?} is ambiguous; write no thousands separator, or give a unit"
    );
    let size = parse_size::Config::new().with_binary().parse_size(cleaned);
    size.map_err(|_| anyhow!("{text:?} is not a size; write it like 512MiB or 1.5GiB"))
}

/// A bare number is in seconds.
pub fn duration(text: &str) -> Result<Duration> {
    let cleaned = with_point(text)?.to_lowercase().replace(['µ', 'μ'], "u");
    let parsed = match cleaned.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&cleaned).ok(),
    };
    let century = Duration::from_secs(100 * 365 * 86_400);
    parsed
        .filter(|&span| span <= century)
        .with_context(|| format!("{text:?} is not a duration; write it like 250ms, 90s or 5h"))
}

/// A miss cost. A bare number is in microseconds.
pub fn micros(text: &str) -> Result<u32> {
    let micros = match number(text) {
        Ok(micros) => micros,
        Err(_) => duration(text)?.as_secs_f64() * 1e6,
    };
    ensure!(
        micros <= u32::MAX.into(),
        "{text:?} is above the largest cost, 71 minutes"
    );
    Ok(micros.round() as u32)
}

pub fn show_size(bytes: u64) -> String {
    let unit = (bytes.max(1).ilog2() / 10).min(4);
    let (value, name) = (
        bytes as f64 / f64::from(unit * 10).exp2(),
        ["B", "KiB", "MiB", "GiB", "TiB"][unit as usize],
    );
    if value >= 100.0 || value.fract() == 0.0 {
        format!("{value:.0} {name}")
    } else {
        format!("{value:.1} {name}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_as_people_type_them() {
        for text in [
            "1.5GiB",
            "1.500 GiB",
            "1,5 GB",
            "1536m",
            " 1536 MiB ",
            "1610612736",
            "1_572_864K",
            "1.5g",
            "1610612736 bytes",
        ] {
            assert_eq!(size(text).unwrap(), 3 << 29, "{text}");
        }
        for (text, cause) in [
            ("1,024MB", "ambiguous"),
            ("1.024", "ambiguous"),
            ("-1g", "not a size"),
            ("lots", "not a size"),
            ("", "not a size"),
        ] {
            assert!(
                size(text).unwrap_err().to_string().contains(cause),
                "{text}"
            );
        }
    }

    #[test]
    fn durations_as_people_type_them() {
        for text in [
            "90",
            "90s",
            "1m 30s",
            "1.5min",
            "1,5 MIN",
            "90 seconds",
            "90000ms",
        ] {
            assert_eq!(duration(text).unwrap(), Duration::from_secs(90), "{text}");
        }
        assert_eq!(
            [
                micros("250").unwrap(),
                micros("250µs").unwrap(),
                micros("0.25ms").unwrap()
            ],
            [250; 3]
        );
        assert!(duration("-5").is_err() && duration("soon").is_err());
    }
}
