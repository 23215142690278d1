//! Tells from a text trace's first lines which format it has: CSV with a header, Twitter's, or one
//! key a line.

use anyhow::{Context, Result, bail, ensure};

use super::columns::{Columns, ROLE_NAMES, Role, parse_op};
use super::fields::{Splitter, quoted};
use super::options::{Format, TraceOptions};
use crate::input::text;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// A spreadsheet may have a title above its header. The header is looked for in this many lines,
/// not counting blank ones.
const LINES_SEARCHED: usize = 12;

const TWITTER: [Role; 7] = [
    Role::Time,
    Role::Key,
    Role::KeySize,
    Role::Size,
    // The client's id.
    Role::Ignored,
    Role::Op,
    Role::Ttl,
];

struct Line<'t> {
    /// From 1.
    number: u64,
    text: &'t str,
}

/// A line, split into fields.
struct Row {
    separator: u8,
    fields: Vec<Vec<u8>>,
}

/// `start` is the start of the file. What is passed over is told in `notes`.
pub fn detect(start: &[u8], options: &TraceOptions, notes: &mut Vec<String>) -> Result<Columns> {
    check_column_names(options)?;
    let start = text::with_line_feeds(&String::from_utf8_lossy(start));
    let lines: Vec<Line> = (1..)
        .zip(start.lines())
        .map(|(number, text)| Line { number, text })
        .filter(|line| !line.text.trim().is_empty())
        .take(LINES_SEARCHED)
        .collect();

    for (index, line) in lines.iter().enumerate() {
        let titles = &lines[..index];
        let row = Row::of(line.text);
        if options.allows(Format::Twitter) && row.is_twitter_request() {
            note_titles(titles, notes);
            check_twitter_titles(titles)?;
            return Ok(Columns::new(
                Some(row.separator),
                TWITTER.into(),
                line.number - 1,
            ));
        }
        let roles = row.roles(options);
        // Further down, a lone `key` is as likely a key as a header.
        let is_header = roles.contains(&Role::Key) && (index == 0 || roles.len() > 1);
        if options.allows(Format::Csv) && is_header {
            note_titles(titles, notes);
            check_header(line, &row, &roles, notes)?;
            return Ok(Columns::new(Some(row.separator), roles, line.number));
        }
    }
    check_bare_keys(&lines, options)?;
    Ok(Columns::new(None, Vec::new(), 0))
}

impl Row {
    /// Splits at the separator that gives most fields, or at the first of several that do.
    fn of(line: &str) -> Self {
        let mut best = Self::split(line, SEPARATORS[0]);
        for &separator in &SEPARATORS[1..] {
            let row = Self::split(line, separator);
            if row.fields.len() > best.fields.len() {
                best = row;
            }
        }
        best
    }

    /// A line that cannot be split has no fields.
    fn split(line: &str, separator: u8) -> Self {
        let mut splitter = Splitter::new(separator);
        let fields = match splitter.split(line.as_bytes()) {
            Ok(fields) => fields.map(<[u8]>::to_vec).collect(),
            Err(_) => Vec::new(),
        };
        Self { separator, fields }
    }

    fn is_twitter_request(&self) -> bool {
        let [time, _key, _key_size, _size, _client, op, _ttl, more @ ..] = &self.fields[..] else {
            return false;
        };
        more.iter().all(Vec::is_empty)
            && parse_op(op).is_some()
            && time.first().is_some_and(u8::is_ascii_digit)
    }

    /// What the columns would mean if this were the header.
    fn roles(&self, options: &TraceOptions) -> Vec<Role> {
        self.fields
            .iter()
            .map(|field| role_of(field, options))
            .collect()
    }
}

fn role_of(heading: &[u8], options: &TraceOptions) -> Role {
    if heading.is_empty() {
        return Role::Ignored;
    }
    for (ours, role) in ROLE_NAMES {
        if heading.eq_ignore_ascii_case(options.column_name(ours).as_bytes()) {
            return role;
        }
    }
    Role::Ignored
}

fn check_column_names(options: &TraceOptions) -> Result<()> {
    for (ours, _) in &options.columns {
        ensure!(
            ROLE_NAMES.iter().any(|(name, _)| name == ours),
            "--column {ours}: the columns are key, size, op, ttl, cost, time, tenant, flags and \
             family"
        );
    }
    Ok(())
}

fn note_titles(titles: &[Line], notes: &mut Vec<String>) {
    for Line { number, text } in titles {
        let title = quoted(text.as_bytes());
        notes.push(format!("line {number} is taken for a title: {title}"));
    }
}

/// A line that starts with a digit is a damaged request rather than a title.
fn check_twitter_titles(titles: &[Line]) -> Result<()> {
    let starts_with_digit = |line: &Line| line.text.starts_with(|c: char| c.is_ascii_digit());
    if titles.iter().any(starts_with_digit) {
        bail!(
            "line {}: it is not a line of Twitter's format",
            titles[0].number
        );
    }
    Ok(())
}

/// Refuses two columns with one meaning, and notes those with none.
fn check_header(line: &Line, row: &Row, roles: &[Role], notes: &mut Vec<String>) -> Result<()> {
    for (column, (heading, role)) in row.fields.iter().zip(roles).enumerate() {
        if *role != Role::Ignored {
            ensure!(
                !roles[..column].contains(role),
                "line {}: there are two columns {}",
                line.number,
                quoted(heading)
            );
        } else if !heading.is_empty() {
            notes.push(format!("column {} is ignored", quoted(heading)));
        }
    }
    Ok(())
}

/// Whole lines are taken for keys if the user says so, or says nothing and they have no separator.
fn check_bare_keys(lines: &[Line], options: &TraceOptions) -> Result<()> {
    let first = lines.first().context("there are no requests")?;
    let has_separator = |line: &&Line| {
        line.text
            .trim()
            .bytes()
            .any(|byte| SEPARATORS.contains(&byte))
    };
    let with_separator = lines.iter().find(has_separator);
    let are_keys = match options.format {
        Some(format) => format == Format::Keys,
        None => with_separator.is_none(),
    };
    let blamed = with_separator.unwrap_or(first);
    ensure!(
        are_keys,
        "line {}: {} is not a header with a `key` column, nor Twitter's format; name the column \
         with --column key=NAME, or give --format keys",
        blamed.number,
        quoted(blamed.text.as_bytes())
    );
    Ok(())
}
