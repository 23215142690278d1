//! Sizes, durations and numbers as people type them, and as we show them.

use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};

use super::marks::{Mark, has_ambiguous};

/// Each is 1,024 times the one before.
const SIZE_UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];
/// A century.
const LONGEST_DURATION: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Drops spaces and underscores, and turns a decimal comma into a point. `1,024` could mean two
/// things, and is refused.
fn clean(text: &str) -> Result<String> {
    let text: String = text
        .chars()
        .filter(|&c| !c.is_whitespace() && c != '_')
        .collect();
    let Some((whole, rest)) = text.split_once(',') else {
        return Ok(text);
    };
    if has_ambiguous(Mark::Comma, &text) || rest.contains(',') || text.contains('.') {
        bail!(
            "the comma in {text:?} is ambiguous; write no thousands separator, and a point for \
             decimals"
        );
    }
    Ok(format!("{whole}.{rest}"))
}

/// Finite and not negative.
pub fn number(text: &str) -> Result<f64> {
    let Ok(number) = clean(text)?.parse::<f64>() else {
        bail!("{text:?} is not a number");
    };
    ensure!(
        number.is_finite() && number >= 0.0,
        "{text:?} must be zero or more"
    );
    Ok(number)
}

/// Bytes. As in memcached, every unit is binary: `1g`, `1 GB` and `1GiB` are the same.
pub fn size(text: &str) -> Result<u64> {
    let cleaned = clean(text)?.to_ascii_lowercase();
    let cleaned = cleaned.trim_end_matches("bytes").trim_end_matches("byte");
    // `1.500 GiB` is a fair size, but `1.500` bytes is more likely meant as 1,500.
    if has_ambiguous(Mark::Point, cleaned) {
        let is_in_bytes = cleaned.trim_end_matches('b').parse::<f64>().is_ok();
        ensure!(
            !is_in_bytes,
            "the point in {text:?} is ambiguous; write no thousands separator, or give a unit"
        );
    }
    let size = parse_size::Config::new().with_binary().parse_size(cleaned);
    size.map_err(|_| anyhow!("{text:?} is not a size; write it like 512MiB or 1.5GiB"))
}

/// A bare number is in seconds.
pub fn duration(text: &str) -> Result<Duration> {
    // The micro sign and the Greek letter look alike, but are two characters.
    let cleaned = clean(text)?.to_lowercase().replace(['µ', 'μ'], "u");
    let parsed = match cleaned.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&cleaned).ok(),
    };
    match parsed {
        Some(span) if span <= LONGEST_DURATION => Ok(span),
        _ => bail!("{text:?} is not a duration; write it like 250ms, 90s or 5h"),
    }
}

/// What a miss costs, in microseconds. A bare number is in microseconds too.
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

/// In the largest unit that fits, with one decimal where it matters: `1.5 GiB`, `512 MiB`.
pub fn show_size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(SIZE_UNITS.len() as u32 - 1);
    let unit = SIZE_UNITS[power as usize];
    let value = bytes as f64 / f64::from(power * 10).exp2();
    if value >= 100.0 || value.fract() == 0.0 {
        format!("{value:.0} {unit}")
    } else {
        format!("{value:.1} {unit}")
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
            assert_eq!(size(text).unwrap(), 1536 << 20, "{text}");
        }
        for (text, cause) in [
            ("1,024MB", "ambiguous"),
            ("1.024", "ambiguous"),
            ("-1g", "not a size"),
            ("lots", "not a size"),
            ("", "not a size"),
        ] {
            let message = size(text).unwrap_err().to_string();
            assert!(message.contains(cause), "{text}");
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
        for text in ["250", "250µs", "0.25ms"] {
            assert_eq!(micros(text).unwrap(), 250, "{text}");
        }
        assert!(duration("-5").is_err());
        assert!(duration("soon").is_err());
    }
}
