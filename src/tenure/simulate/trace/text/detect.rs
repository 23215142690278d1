//! Tells from a text trace's first lines which format it has.
//!
//! The first line that is either a header or a request of a published format decides. If there is
//! none, the user's column numbers do, and failing that each line is a key.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, bail, ensure};

use super::columns::{Columns, Surplus};
use super::fields::{SPACES, quoted};
use super::published::{Layout, PUBLISHED, Published, starts_with_digit};
use super::roles;
use super::row::{Row, SEPARATORS};
use crate::input::text;
use crate::simulate::trace::dialect::Dialect;
use crate::simulate::trace::entry::{Meaning, Role};
use crate::simulate::trace::notes::Notes;
use crate::simulate::trace::options::{Format, TraceOptions};

/// A spreadsheet may have a title above its header. The header is looked for in this many lines,
/// not counting blank ones.
const LINES_SEARCHED: usize = 12;
/// From 2001 to 2096. A time that is a thousand times this is in milliseconds, and so on.
const UNIX_SECONDS: Range<f64> = 1e9..4e9;

/// What has been found out about a file.
struct Finding<'r> {
    /// `None` for CSV.
    published: Option<&'static Published>,
    /// The row that showed it: the header, or the first request.
    row: &'r Row<'r>,
    is_header: bool,
    /// Before the user's choices.
    roles: Vec<Role>,
}

/// `start` is the start of the file, and `format` is what the user or the file's name says.
pub fn detect(
    start: &[u8],
    format: Option<Format>,
    options: &TraceOptions,
    notes: &mut Notes,
) -> Result<(Columns, Dialect)> {
    let start = text::with_line_feeds(&String::from_utf8_lossy(start));
    let lines: Vec<(u64, &str)> = (1..)
        .zip(start.lines())
        .filter(|(_, text)| !text.trim().is_empty())
        .take(LINES_SEARCHED)
        .collect();
    ensure!(!lines.is_empty(), "there are no requests");
    // A title or a heading may have spaces in it, so they are tried as separators only second.
    let rows: Vec<Row> = lines.iter().copied().map(Row::new).collect();
    let spaced_rows: Vec<Row> = lines.iter().copied().map(Row::maybe_spaced).collect();

    let search =
        |format| find(&rows, format, options).or_else(|| find(&spaced_rows, format, options));
    // A name's claim gives way, since anyone may call a file so. The user's does not.
    let finding = search(format)
        .or_else(|| search(options.format))
        .or_else(|| by_numbers(&spaced_rows, options));
    match finding {
        Some(finding) => finding.settle(&spaced_rows, options, notes),
        None => bare_keys(&rows, options, notes),
    }
}

/// The first row that is a header, or a request of a published format.
fn find<'r>(
    rows: &'r [Row<'r>],
    format: Option<Format>,
    options: &TraceOptions,
) -> Option<Finding<'r>> {
    let is_possible = |published: &&Published| match format {
        Some(format) => format == published.format,
        None => !has_key_number(options),
    };
    for (index, row) in rows.iter().enumerate() {
        let mut possible = PUBLISHED.iter().filter(is_possible);
        let found = possible.find_map(|published| row.as_published(published, format, options));
        if found.is_some() {
            return found;
        }
        // Further down, a lone `key` is as likely a key as a header.
        let may_be_header = index == 0 || (row.fields.len() > 1 && row.separator != SPACES);
        if allows_csv(format) && may_be_header {
            let found = row.as_header(None, &[], options);
            if found.is_some() {
                return found;
            }
        }
    }
    None
}

fn allows_csv(format: Option<Format>) -> bool {
    format.is_none_or(|format| format == Format::Csv)
}

fn has_key_number(options: &TraceOptions) -> bool {
    let mut choices = options.choices();
    choices.any(|choice| choice.role == Role::Key && choice.position().is_some())
}

/// For a key whose column the user has numbered. The first row is a header if it has one of our
/// headings, or if it is all words and the next has a number.
fn by_numbers<'r>(rows: &'r [Row<'r>], options: &TraceOptions) -> Option<Finding<'r>> {
    if !allows_csv(options.format) || !has_key_number(options) {
        return None;
    }
    // Spreadsheets may name their separator in a first line.
    let is_remark = |row: &Row| row.text.starts_with("# ") || row.text.starts_with("sep=");
    let mut rows = rows.iter().filter(|row| !is_remark(row));
    let first = rows.next()?;
    let roles = roles::of_header(&first.fields, &[]);
    let has_our_heading = roles.iter().any(|role| *role != Role::Ignored);
    let is_word = |field: &Vec<u8>| field.first().is_some_and(u8::is_ascii_alphabetic);
    let has_number = |row: &Row| row.fields.iter().any(|field| starts_with_digit(field));
    let is_above_numbers = first.fields.iter().all(is_word) && rows.next().is_some_and(has_number);
    Some(Finding {
        published: None,
        row: first,
        is_header: has_our_heading || is_above_numbers,
        roles,
    })
}

/// What a row shows of its file, if anything.
impl<'t> Row<'t> {
    fn as_published(
        &'t self,
        published: &'static Published,
        claimed: Option<Format>,
        options: &TraceOptions,
    ) -> Option<Finding<'t>> {
        match published.layout {
            Layout::Header { telltales, roles } => {
                let has_heading = |name: &&str| {
                    let mut headings = self.fields.iter();
                    headings.any(|heading| heading.eq_ignore_ascii_case(name.as_bytes()))
                };
                let has_all = |names: &&[&str]| names.iter().all(has_heading);
                let is_likely = claimed.is_some() || telltales.iter().any(has_all);
                is_likely.then(|| self.as_header(Some(published), roles, options))?
            }
            Layout::Fixed {
                roles,
                is_request,
                is_distinctive,
            } => {
                let is_likely = claimed.is_some() || is_distinctive;
                (is_likely && is_request(self.filled_fields())).then(|| Finding {
                    published: Some(published),
                    row: self,
                    is_header: false,
                    roles: roles.to_vec(),
                })
            }
        }
    }

    fn as_header(
        &'t self,
        published: Option<&'static Published>,
        own_headings: &[(&str, Role)],
        options: &TraceOptions,
    ) -> Option<Finding<'t>> {
        let roles = roles::of_header(&self.fields, own_headings);
        // In a row of numbers, `--column key=2` means the second, and not one that holds a 2.
        let is_header = roles::has_key(&roles, &self.fields, options)
            && !self
                .fields
                .iter()
                .any(|field| is_chosen_number(field, options));
        is_header.then_some(Finding {
            published,
            row: self,
            is_header,
            roles,
        })
    }
}

fn is_chosen_number(field: &[u8], options: &TraceOptions) -> bool {
    let mut choices = options.choices();
    choices.any(|choice| choice.position().is_some() && choice.theirs.as_bytes() == field)
}

impl Finding<'_> {
    /// Applies the user's choices, and checks the result.
    fn settle(
        mut self,
        rows: &[Row],
        options: &TraceOptions,
        notes: &mut Notes,
    ) -> Result<(Columns, Dialect)> {
        let row = self.row;
        let headings: &[_] = if self.is_header { &row.fields } else { &[] };
        self.note_titles(rows, notes)?;
        let had_key = self.roles.contains(&Role::Key);
        roles::choose(&mut self.roles, headings, options)?;
        ensure!(
            self.roles.contains(&Role::Key) || !had_key,
            "--column leaves no column for the key"
        );
        self.check_header(headings, notes)?;

        let skipped_lines = row.number - u64::from(!self.is_header);
        let dialect = Dialect {
            title: self.title(),
            meaning: self.published.map_or(Meaning::Request, |p| p.meaning),
            fields: roles::describe(&self.roles, headings),
            time_unit: match self.published {
                Some(published) => published.time_unit,
                None => self.guess_time_unit(rows, skipped_lines),
            },
        };
        let surplus = match self.published.map(|published| published.format) {
            Some(Format::Twitter) => Surplus::InKey,
            Some(Format::Tr) => Surplus::Ignored,
            _ => Surplus::Refused,
        };
        let mut columns = Columns::separated(row.separator, self.roles, surplus, skipped_lines);
        columns.needs_op = self.published.is_some();
        Ok((columns, dialect))
    }

    fn title(&self) -> &'static str {
        match self.published {
            Some(published) => published.title,
            None if self.is_header => "CSV with a header",
            None => "CSV without a header",
        }
    }

    /// The lines above are passed over. But above a request, a line that starts with a digit is a
    /// damaged request rather than a title.
    fn note_titles(&self, rows: &[Row], notes: &mut Notes) -> Result<()> {
        for row in rows.iter().take_while(|row| row.number < self.row.number) {
            ensure!(
                self.is_header || !starts_with_digit(row.text.as_bytes()),
                "line {}: it is not a line of {}",
                row.number,
                self.title()
            );
            let title = quoted(row.text.as_bytes());
            notes.add(&format!(
                "line {} is taken for a title: {title}",
                row.number
            ));
        }
        Ok(())
    }

    /// Refuses two columns of one name that has a meaning, and notes the columns that have none.
    fn check_header(&self, headings: &[Vec<u8>], notes: &mut Notes) -> Result<()> {
        for (column, (heading, role)) in headings.iter().zip(&self.roles).enumerate() {
            let is_repeated = headings
                .iter()
                .enumerate()
                .any(|(other, name)| other != column && name.eq_ignore_ascii_case(heading));
            if *role != Role::Ignored {
                ensure!(
                    !is_repeated,
                    "line {}: there are two columns {}",
                    self.row.number,
                    quoted(heading)
                );
            } else if !heading.is_empty() {
                notes.add(&format!("column {} is ignored", quoted(heading)));
            }
        }
        Ok(())
    }

    /// Seconds, unless the first time is a date of this century in a smaller unit.
    fn guess_time_unit(&self, rows: &[Row], skipped_lines: u64) -> Duration {
        let first_time = || {
            let column = self.roles.iter().position(|role| *role == Role::Time)?;
            let row = rows.iter().find(|row| row.number > skipped_lines)?;
            str::from_utf8(row.fields.get(column)?).ok()?.parse().ok()
        };
        let time: f64 = first_time().unwrap_or(0.0);
        let smaller_units = [1_000_000, 1_000, 1].map(Duration::from_nanos);
        let fits = |unit: &Duration| UNIX_SECONDS.contains(&(time * unit.as_secs_f64()));
        let unit = smaller_units.into_iter().find(fits);
        unit.unwrap_or(Duration::from_secs(1))
    }
}

/// Whole lines are taken for keys if the user says so, or says nothing and they have no separator.
fn bare_keys(
    rows: &[Row],
    options: &TraceOptions,
    notes: &mut Notes,
) -> Result<(Columns, Dialect)> {
    let has_separator = |row: &&Row| {
        let is_separator = |byte| SEPARATORS.contains(&byte) || byte == SPACES;
        !row.text.starts_with("# ") && row.text.trim().bytes().any(is_separator)
    };
    let with_separator = rows.iter().find(has_separator);
    let blamed = with_separator.unwrap_or(&rows[0]);
    match (options.format, options.choices().next()) {
        (Some(Format::Keys), Some(choice)) => bail!("{choice}: --format keys has no columns"),
        (Some(Format::Keys), None) if with_separator.is_some() => notes.add(&format!(
            "line {} seems to have columns, yet all of it is the key; to take one column, give \
             --column key=NUMBER instead of --format keys",
            blamed.number
        )),
        (Some(Format::Keys), None) => {}
        (None, None) if with_separator.is_none() => {}
        (None, Some(choice)) if with_separator.is_none() => {
            bail!("{choice}: there is no such column, since the file has one key a line")
        }
        _ => bail!(unrecognised(blamed, options)),
    }
    let dialect = Dialect {
        title: "one key a line",
        meaning: Meaning::Request,
        fields: vec![(Role::Key, None)],
        time_unit: Duration::from_secs(1),
    };
    Ok((Columns::bare_keys(), dialect))
}

fn unrecognised(row: &Row, options: &TraceOptions) -> String {
    let line = format!("line {}: {}", row.number, quoted(row.text.as_bytes()));
    let is_chosen = |published: &&Published| options.format == Some(published.format);
    if let Some(published) = PUBLISHED.iter().find(is_chosen) {
        return format!("{line} is not a line of {}", published.title);
    }
    match options.choices().find(|choice| choice.role == Role::Key) {
        Some(choice) => format!("{choice}: there is no such column in {line}"),
        None => format!(
            "{line} is not a header with a `key` column, nor a line of a known format; name the \
             key's column with --column key=NAME or --column key=NUMBER, or give the file's \
             --format, such as `keys` if each whole line is one"
        ),
    }
}
