//! Reads the values of flags as memcached does.
//!
//! It skips spaces before a value, so `-m 64` works as one argument, which is how Kubernetes
//! manifests often pass it. Of a number it reads the digits, and ignores whatever follows them.

use std::path::PathBuf;

use crate::input::units;

type Parsed<T> = Result<T, String>;

pub fn text(value: &str) -> Parsed<String> {
    Ok(value.trim().into())
}

pub fn path(value: &str) -> Parsed<PathBuf> {
    Ok(value.trim_start().into())
}

fn leading_digits(value: &str) -> Parsed<&str> {
    let value = value.trim_start();
    let value = value.strip_prefix('+').unwrap_or(value);
    let end = value.find(|c: char| !c.is_ascii_digit());
    match &value[..end.unwrap_or(value.len())] {
        "" => Err("it must start with a whole number that is not negative".into()),
        digits => Ok(digits),
    }
}

pub fn count(value: &str) -> Parsed<u32> {
    let digits = leading_digits(value)?;
    digits.parse().map_err(|_| "it is too large".into())
}

/// -1 is memcached's way to ask for a free port.
pub fn port(value: &str) -> Parsed<u16> {
    if value.trim() == "-1" {
        return Ok(0);
    }
    count(value)?
        .try_into()
        .map_err(|_| "a port is at most 65535".into())
}

/// A size as the configuration takes it, in which a bare number has `unit`. Of one that it would
/// not take, only the first word counts.
fn size_in(unit: &str, value: &str) -> Parsed<String> {
    let value = value.trim();
    if units::number(value).is_ok() {
        return Ok(format!("{value}{unit}"));
    }
    match value.split_whitespace().next() {
        Some(first) if first != value && units::size(value).is_err() => size_in(unit, first),
        _ => Ok(value.into()),
    }
}

pub fn mebibytes(value: &str) -> Parsed<String> {
    size_in("MiB", value)
}

pub fn bytes(value: &str) -> Parsed<String> {
    size_in("", value)
}
