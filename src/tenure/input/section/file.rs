//! Reads a TOML file, and points an error at its line.

use std::path::Path;

use anyhow::{Result, anyhow};
use toml::Table;
use toml::de::DeTable;

use super::keys::normal_key;
use crate::input::text;

/// What stands before a line's `=` is quoted as its key only if it has fewer bytes than this.
const QUOTED_KEY_BYTES: usize = 40;
const ZERO_WIDTH_SPACE: char = '\u{200b}';

pub fn read_file(path: &Path) -> Result<Table> {
    let text = text::read(path)?;
    text.parse()
        .map_err(|error| syntax_error(path, &text, &error))
}

/// The parser's own report quotes the line, which may hold a password. This quotes only the key.
fn syntax_error(path: &Path, text: &str, error: &toml::de::Error) -> anyhow::Error {
    let offset = error.span().map_or(0, |span| span.start).min(text.len());
    let number = text::line_at(text.as_bytes(), offset);
    let line = text.lines().nth(number - 1).unwrap_or_default();
    let key = match line.split_once('=') {
        Some((key, _)) if key.trim().len() < QUOTED_KEY_BYTES => format!(" ({})", key.trim()),
        _ => String::new(),
    };
    anyhow!(
        "{}: line {number}{key}: {}{}",
        path.display(),
        error.message(),
        pasting_hint(line)
    )
}

/// Names what a line may have picked up from a web page or a word processor, and is hard to see.
fn pasting_hint(line: &str) -> &'static str {
    let is_special_space = |c: char| (!c.is_ascii() && c.is_whitespace()) || c == ZERO_WIDTH_SPACE;
    if line.contains(is_special_space) {
        "; the line has a no-break or other special space, so retype it"
    } else if line.contains(['“', '”', '‘', '’', '„']) {
        "; the line has curly quotes, and needs straight ones"
    } else if line.starts_with("```") {
        "; the line is a Markdown fence, so remove it"
    } else {
        ""
    }
}

/// Names the file in an error, and the line too if the error starts with a dotted key that the file
/// has.
pub fn blame<T>(path: &Path, result: Result<T>) -> Result<T> {
    result.map_err(|error| {
        let message = format!("{error:#}");
        let dotted_key = message.split(": ").next().unwrap_or_default();
        let text = text::read(path).unwrap_or_default();
        let place = match line_of(&text, dotted_key) {
            Some(line) => format!("{}: line {line}", path.display()),
            None => path.display().to_string(),
        };
        error.context(place)
    })
}

/// Follows a key such as `tenants.shop.traffic.phases[2].rate` through a parse that keeps offsets.
fn line_of(text: &str, dotted_key: &str) -> Option<usize> {
    let root = DeTable::parse(text).ok()?;
    let mut table = Some(root.get_ref());
    let mut offset = None;
    for part in dotted_key.split('.') {
        let (name, position) = split_position(part);
        let name = normal_key(name);
        let (key, mut value) = table?
            .iter()
            .find(|(key, _)| normal_key(key.get_ref()) == name)?;
        if let Some(position) = position {
            value = value.get_ref().as_array()?.get(position.checked_sub(1)?)?;
        }
        table = value.get_ref().as_table();
        offset = Some(key.span().start);
    }
    Some(text::line_at(text.as_bytes(), offset?))
}

/// Splits `phases[2]` into the name and the position in its list, which counts from 1.
fn split_position(part: &str) -> (&str, Option<usize>) {
    match part.split_once('[') {
        Some((name, rest)) => (name, rest.trim_end_matches(']').parse().ok()),
        None => (part, None),
    }
}
