//! A TOML table that is read key by key, so that every error names its key and none is silently ignored.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::{Table, Value};

use super::{text, units};

pub fn read_file(path: &Path) -> Result<Table> {
    let text = text::read(path)?;
    // The parser's own message quotes the line, which may hold a password.
    text.parse::<Table>().map_err(|error| {
        let before = &text.as_bytes()[..error.span().map_or(0, |span| span.start).min(text.len())];
        let line = 1 + memchr::memchr_iter(b'\n', before).count();
        let content = text.lines().nth(line - 1).unwrap_or_default();
        let key = content.split_once('=').map(|(key, _)| key.trim());
        let key = key
            .filter(|key| key.len() < 40)
            .map_or(String::new(), |key| format!(" ({key})"));
        anyhow!(
            "{}: line {line}{key}: {}{}",
            path.display(),
            error.message(),
            pasted(content)
        )
    })
}

/// What a line may have picked up from a web page or a word processor, and is hard to see.
fn pasted(line: &str) -> &'static str {
    if line.contains(|c: char| !c.is_ascii() && c.is_whitespace() || c == '\u{200b}') {
        "; the line has a no-break or other special space, so retype it"
    } else if line.contains(['“', '”', '‘', '’', '„']) {
        "; the line has curly quotes, and needs straight ones"
    } else if line.starts_with("```") {
        "; the line is a Markdown fence, so remove it"
    } else {
        ""
    }
}

/// Names the file in an error, and the line too if the error starts with a dotted key that the file has.
pub fn blame<T>(path: &Path, result: Result<T>) -> Result<T> {
    result.map_err(|error| {
        let (message, text) = (format!("{error:#}"), text::read(path).unwrap_or_default());
        let line = line_of(&text, message.split(": ").next().unwrap_or_default());
        error.context(line.map_or_else(
            || path.display().to_string(),
            |line| format!("{}: line {line}", path.display()),
        ))
    })
}

fn line_of(text: &str, key: &str) -> Option<usize> {
    let root = toml::de::DeTable::parse(text).ok()?;
    let (mut table, mut offset) = (Some(root.get_ref()), None);
    for part in key.split('.') {
        let (name, number) = part.split_once('[').map_or((part, None), |(name, rest)| {
            (name, rest.trim_end_matches(']').parse::<usize>().ok())
        });
        let (found, value) = table?
            .iter()
            .find(|(found, _)| normal(found.get_ref()) == normal(name))?;
        let value = number.map_or(Some(value), |number| {
            value.get_ref().as_array()?.get(number.checked_sub(1)?)
        })?;
        (table, offset) = (value.get_ref().as_table(), Some(found.span().start));
    }
    Some(1 + memchr::memchr_iter(b'\n', &text.as_bytes()[..offset?]).count())
}

fn normal(key: &str) -> String {
    key.trim().to_ascii_lowercase().replace(['-', ' '], "_")
}

/// `Max-Connections` is `max_connections`.
pub fn normalise(table: Table) -> Result<Table> {
    let mut renamed = Table::new();
    for (key, value) in table {
        ensure!(
            renamed.insert(normal(&key), value).is_none(),
            "{key} is given twice"
        );
    }
    Ok(renamed)
}

pub struct Section {
    /// With a dot at the end, unless empty.
    path: String,
    table: Table,
    known: Vec<&'static str>,
}

impl Section {
    pub fn new(path: &str, table: Table) -> Result<Self> {
        let path = if path.is_empty() {
            String::new()
        } else {
            format!("{path}.")
        };
        Ok(Self {
            table: normalise(table).map_err(|error| anyhow!("{path}{error}"))?,
            path,
            known: Vec::new(),
        })
    }

    pub fn path_of(&self, key: &str) -> String {
        format!("{}{key}", self.path)
    }

    pub fn take<T>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(Value) -> Result<T>,
    ) -> Result<Option<T>> {
        self.known.push(key);
        self.table
            .remove(key)
            .map(parse)
            .transpose()
            .with_context(|| self.path_of(key))
    }

    pub fn require<T>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(Value) -> Result<T>,
    ) -> Result<T> {
        let keys: Vec<String> = self.table.keys().cloned().collect();
        let found = if keys.is_empty() {
            String::new()
        } else {
            format!(" (found: {})", keys.join(", "))
        };
        self.take(key, parse)?
            .with_context(|| format!("{} is missing{found}", self.path_of(key)))
    }

    /// Empty if it is absent.
    pub fn section(&mut self, key: &'static str) -> Result<Self> {
        Self::new(
            &self.path_of(key),
            self.take(key, table)?.unwrap_or_default(),
        )
    }

    /// The keys that have not been taken, for another reader.
    pub fn rest(self) -> Table {
        self.table
    }

    pub fn finish(self) -> Result<()> {
        match self.table.keys().next() {
            Some(key) => bail!(
                "{}: unknown key; the keys here are {}",
                self.path_of(key),
                self.known.join(", ")
            ),
            None => Ok(()),
        }
    }
}

pub fn table(value: Value) -> Result<Table> {
    match value {
        Value::Table(table) => Ok(table),
        other => bail!("expected a table, not a value of type {}", other.type_str()),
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
    match value {
        Value::Array(values) => values,
        one => vec![one],
    }
    .into_iter()
    .map(parse)
    .collect()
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

pub fn fraction(value: Value) -> Result<f64> {
    let text = string(value)?;
    let fraction = text.strip_suffix('%').map_or_else(
        || units::number(&text),
        |percent| Ok(units::number(percent)? / 100.0),
    )?;
    ensure!(fraction <= 1.0, "{text} must be between 0 and 1");
    Ok(fraction)
}

pub fn count(range: std::ops::RangeInclusive<u64>) -> impl Fn(Value) -> Result<u64> {
    move |value| {
        let (number, (least, most)) = (number(value)?, (range.start(), range.end()));
        ensure!(
            number.fract() == 0.0 && range.contains(&(number as u64)),
            "{number} must be a whole number from {least} to {most}"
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

pub fn choice<T: Copy>(options: &[(&str, T)]) -> impl Fn(Value) -> Result<T> {
    move |value| {
        let text = string(value)?;
        let found = options
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(&text.trim().replace(['_', ' '], "-")));
        let names = || {
            options
                .iter()
                .map(|(name, _)| *name)
                .collect::<Vec<_>>()
                .join(", ")
        };
        found
            .map(|(_, choice)| *choice)
            .with_context(|| format!("{text:?} is not one of {}", names()))
    }
}
