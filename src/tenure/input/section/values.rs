//! Parsers for one TOML value, to hand to `Section::take`.
//!
//! They go by how a value is written and not by its TOML type, so `4096` and `"4096"` are the same.

use std::ops::RangeInclusive;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use toml::{Table, Value};

use crate::input::units;

pub fn table(value: Value) -> Result<Table> {
    match value {
        Value::Table(table) => Ok(table),
        other => bail!("expected a table, not a value of type {}", other.type_str()),
    }
}

pub fn table_or_empty(value: Option<Value>) -> Result<Table> {
    match value {
        Some(value) => table(value),
        None => Ok(Table::new()),
    }
}

/// A string, or a number or boolean as it would be written.
pub fn string(value: Value) -> Result<String> {
    match value {
        Value::String(text) => Ok(text),
        Value::Array(_) | Value::Table(_) => bail!(
            "expected one value, not a value of type {}",
            value.type_str()
        ),
        other => Ok(other.to_string()),
    }
}

/// A list, or one value that stands for a list of one.
pub fn list<T>(value: Value, parse: impl FnMut(Value) -> Result<T>) -> Result<Vec<T>> {
    let values = match value {
        Value::Array(values) => values,
        one => vec![one],
    };
    values.into_iter().map(parse).collect()
}

pub fn size(value: Value) -> Result<u64> {
    units::size(&string(value)?)
}

pub fn duration(value: Value) -> Result<Duration> {
    units::duration(&string(value)?)
}

pub fn number(value: Value) -> Result<f64> {
    units::number(&string(value)?)
}

/// From 0 to 1, written as `0.25` or as `25%`.
pub fn fraction(value: Value) -> Result<f64> {
    let text = string(value)?;
    let fraction = match text.strip_suffix('%') {
        Some(percent) => units::number(percent)? / 100.0,
        None => units::number(&text)?,
    };
    ensure!(fraction <= 1.0, "{text} must be between 0 and 1");
    Ok(fraction)
}

/// Makes a parser for a whole number within `range`.
pub fn count(range: RangeInclusive<u64>) -> impl Fn(Value) -> Result<u64> {
    move |value| {
        let number = number(value)?;
        ensure!(
            number.fract() == 0.0 && range.contains(&(number as u64)),
            "{number} must be a whole number from {} to {}",
            range.start(),
            range.end()
        );
        Ok(number as u64)
    }
}

pub fn flag(value: Value) -> Result<bool> {
    let words = [
        ("true", true),
        ("yes", true),
        ("on", true),
        ("false", false),
        ("no", false),
        ("off", false),
    ];
    choice(&words)(value)
}

/// Makes a parser for one of these names, in any case, and with `_` or a space for `-`.
pub fn choice<T: Copy>(options: &[(&str, T)]) -> impl Fn(Value) -> Result<T> {
    move |value| {
        let text = string(value)?;
        let wanted = text.trim().replace(['_', ' '], "-");
        for (name, option) in options {
            if name.eq_ignore_ascii_case(&wanted) {
                return Ok(*option);
            }
        }
        let names: Vec<&str> = options.iter().map(|(name, _)| *name).collect();
        bail!("{text:?} is not one of {}", names.join(", "))
    }
}
