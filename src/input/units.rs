//! Sizes, durations and numbers as people type them, and as we show them.

use std::borrow::Cow;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

/// The first point or comma, and whether it could be separating thousands, as in `1,024` and `1.024`.
fn first_mark(text: &str) -> Option<(char, bool)> {
    let (whole, rest) = text.split_at(text.find(['.', ','])?);
    let digits = rest[1..].bytes().take_while(u8::is_ascii_digit).count();
    Some((
        rest.chars().next()?,
        digits == 3 && (1..=3).contains(&whole.trim_start_matches('0').len()),
    ))
}

/// The decimal marks that a file has shown so far. They tell what its `1,024` and `1.024` mean.
pub struct DecimalMarks {
    /// Spreadsheets write semicolons where the decimal mark is a comma, so a point is then in doubt.
    semicolons: bool,
    point: bool,
    comma: bool,
}

impl DecimalMarks {
    pub fn for_separator(separator: Option<u8>) -> Self {
        Self {
            semicolons: separator == Some(b';'),
            point: false,
            comma: false,
        }
    }

    /// Leaves a doubtful comma for the parser to refuse.
    pub fn settle<'t>(&mut self, text: &'t str) -> Result<Cow<'t, str>> {
        match (first_mark(text), self.point, self.comma) {
            (Some(('.', false)), ..) => self.point = true,
            (Some((_, false)), ..) => self.comma = true,
            (Some((',', _)), point, comma) if text.contains('.') || point && !comma => {
                return Ok(text.replace(',', "").into());
            }
            (Some((',', _)), false, true) => return Ok(text.replace(',', ".").into()),
            (Some(('.', _)), point, comma) if text.contains(',') || comma && !point => {
                return Ok(text.replace('.', "").replace(',', ".").into());
            }
            (Some(('.', _)), true, false) => {}
            (Some(('.', _)), _, comma) if comma || self.semicolons => {
                bail!(
                    "the point in {text:?} is ambiguous; write no thousands separator, and separate fields by commas"
                )
            }
            _ => {}
        }
        Ok(text.into())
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
    if first_mark(&text) == Some((',', true)) || rest.contains(',') || text.contains('.') {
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
    let grouped = first_mark(cleaned) == Some(('.', true))
        && cleaned.trim_end_matches('b').parse::<f64>().is_ok();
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
