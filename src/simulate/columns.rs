//! The text formats of a trace: which one a file has, and what one line of it says.

use anyhow::{Context, Result, anyhow, bail, ensure};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

use super::{Format, Request, TraceOptions};
use crate::engine::Op;
use crate::input::marks::DecimalMarks;
use crate::input::units;

const SEPARATORS: [u8; 4] = *b",;\t|";
const LINES_BEFORE_HEADER: usize = 12;
const MAX_FIELDS: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Key,
    Size,
    Op,
    Ttl,
    Cost,
    Time,
    Tenant,
    /// Twitter's keys are anonymised, and this is the length of the real one.
    KeySize,
    Ignored,
}

const NAMES: [(&str, Role); 7] = [
    ("key", Role::Key),
    ("size", Role::Size),
    ("op", Role::Op),
    ("ttl", Role::Ttl),
    ("cost", Role::Cost),
    ("time", Role::Time),
    ("tenant", Role::Tenant),
];
const TWITTER: [Role; 7] = [
    Role::Time,
    Role::Key,
    Role::KeySize,
    Role::Size,
    Role::Ignored,
    Role::Op,
    Role::Ttl,
];

pub struct Columns {
    /// `None` for one key a line.
    splitter: Option<Splitter>,
    roles: Vec<Role>,
    marks: DecimalMarks,
    /// Lines up to and including the header.
    pub header_lines: u64,
}

struct Splitter {
    reader: Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
}

impl Splitter {
    fn new(separator: u8) -> Self {
        Self {
            reader: ReaderBuilder::new().delimiter(separator).build(),
            text: Vec::new(),
            ends: vec![0; MAX_FIELDS],
        }
    }

    fn split(&mut self, line: &[u8]) -> Result<impl ExactSizeIterator<Item = &[u8]> + Clone> {
        self.text.resize(self.text.len().max(line.len() + 1), 0);
        let (_, _, written, ended) = self
            .reader
            .read_record(line, &mut self.text, &mut self.ends);
        let (result, _, _, last) =
            self.reader
                .read_record(b"\n", &mut self.text[written..], &mut self.ends[ended..]);
        if result != ReadRecordResult::Record {
            self.reader.reset();
            bail!("it has a quote that is not closed, or more than {MAX_FIELDS} fields");
        }
        let (text, ends) = (&self.text, &self.ends[..ended + last]);
        Ok((0..ends.len()).map(move |field| {
            trim(&text[field.checked_sub(1).map_or(0, |before| ends[before])..ends[field]])
        }))
    }
}

/// Also takes off no-break spaces, and quotes that came after a space.
fn trim(field: &[u8]) -> &[u8] {
    let field = field.trim_ascii();
    let field = field.strip_prefix(b"\xc2\xa0").unwrap_or(field);
    let field = field.strip_suffix(b"\xc2\xa0").unwrap_or(field);
    field
        .strip_prefix(b"\"")
        .and_then(|inner| inner.strip_suffix(b"\""))
        .unwrap_or(field)
}

fn shown(text: &[u8]) -> String {
    format!("{:?}", String::from_utf8_lossy(&text[..text.len().min(60)]))
}

fn op(word: &[u8]) -> Option<Op> {
    const READS: [&str; 7] = ["get", "gets", "read", "r", "gat", "mg", "28"];
    const WRITES: [&str; 13] = [
        "set", "write", "w", "put", "add", "replace", "cas", "append", "prepend", "incr", "decr",
        "ms", "2a",
    ];
    let among = |words: &[&str]| {
        words
            .iter()
            .any(|known| known.as_bytes().eq_ignore_ascii_case(word))
    };
    let ops = [
        (&READS[..], Op::Read),
        (&WRITES, Op::Write),
        (&["delete", "del", "md"], Op::Delete),
        (&["probe"], Op::Probe),
    ];
    ops.into_iter()
        .find(|(words, _)| among(words))
        .map(|(_, op)| op)
}

pub fn detect(start: &[u8], options: &TraceOptions, notes: &mut Vec<String>) -> Result<Columns> {
    let text = String::from_utf8_lossy(start)
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    let lines: Vec<(u64, &str)> = (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.trim().is_empty())
        .take(LINES_BEFORE_HEADER)
        .collect();
    let fields = |line: &str, separator: u8| -> Vec<Vec<u8>> {
        Splitter::new(separator)
            .split(line.as_bytes())
            .map(|fields| fields.map(<[u8]>::to_vec).collect())
            .unwrap_or_default()
    };
    for (ours, _) in &options.columns {
        ensure!(
            NAMES.iter().any(|(name, _)| name == ours),
            "--column {ours}: the columns are key, size, op, ttl, cost, time and tenant"
        );
    }
    let role = |field: &Vec<u8>| {
        let theirs = |ours: &'static str| {
            options
                .columns
                .iter()
                .find(|(name, _)| name == ours)
                .map_or(ours, |(_, theirs)| theirs)
        };
        let named = NAMES.iter().find(|(ours, _)| {
            !field.is_empty() && theirs(ours).as_bytes().eq_ignore_ascii_case(field)
        });
        named.map_or(Role::Ignored, |(_, role)| *role)
    };
    let allowed = |format: Format| options.format.is_none_or(|chosen| chosen == format);
    for (index, &(number, line)) in lines.iter().enumerate() {
        let mut split = SEPARATORS.map(|separator| (separator, fields(line, separator)));
        split.sort_by_key(|(_, fields)| std::cmp::Reverse(fields.len()));
        let (separator, fields) = &split[0];
        let roles: Vec<Role> = fields.iter().map(role).collect();
        // Further down, a lone `key` is as likely a key as a header.
        let header =
            allowed(Format::Csv) && roles.contains(&Role::Key) && (index == 0 || roles.len() > 1);
        let twitter = allowed(Format::Twitter)
            && fields
                .get(TWITTER.len()..)
                .is_some_and(|more| more.iter().all(Vec::is_empty))
            && op(&fields[5]).is_some()
            && fields[0].first().is_some_and(u8::is_ascii_digit);
        if !header && !twitter {
            continue;
        }
        notes.extend(lines[..index].iter().map(|(number, line)| {
            format!(
                "line {number} is taken for a title: {}",
                shown(line.as_bytes())
            )
        }));
        if twitter {
            ensure!(
                lines[..index]
                    .iter()
                    .all(|(_, line)| !line.starts_with(|c: char| c.is_ascii_digit())),
                "line {}: it is not a line of Twitter's format",
                lines[0].0
            );
            return Ok(Columns::new(Some(*separator), TWITTER.into(), number - 1));
        }
        for (column, (field, role)) in fields.iter().zip(&roles).enumerate() {
            ensure!(
                *role == Role::Ignored || !roles[..column].contains(role),
                "line {number}: there are two columns {}",
                shown(field)
            );
            notes.extend(
                (*role == Role::Ignored && !field.is_empty())
                    .then(|| format!("column {} is ignored", shown(field))),
            );
        }
        return Ok(Columns::new(Some(*separator), roles, number));
    }
    let (number, first) = lines.first().copied().context("there are no requests")?;
    let columned = lines
        .iter()
        .find(|(_, line)| line.trim().bytes().any(|byte| SEPARATORS.contains(&byte)));
    if !allowed(Format::Keys) || options.format.is_none() && columned.is_some() {
        let (number, line) = columned.copied().unwrap_or((number, first));
        bail!(
            "line {number}: {} is not a header with a `key` column, nor Twitter's format; name the column with --column key=NAME, or give --format keys",
            shown(line.as_bytes())
        );
    }
    Ok(Columns::new(None, Vec::new(), 0))
}

/// Whole numbers take the quick way.
#[inline]
fn whole(
    field: &[u8],
    marks: &mut DecimalMarks,
    parse: impl FnOnce(&str) -> Result<f64>,
) -> Result<f64> {
    if field.len() < 16 && field.iter().all(u8::is_ascii_digit) {
        return Ok(field
            .iter()
            .fold(0u64, |number, digit| number * 10 + u64::from(digit - b'0'))
            as f64);
    }
    parse(&marks.settle(&String::from_utf8_lossy(field))?)
}

impl Columns {
    fn new(separator: Option<u8>, roles: Vec<Role>, header_lines: u64) -> Self {
        let marks = DecimalMarks::for_separator(separator);
        Self {
            splitter: separator.map(Splitter::new),
            roles,
            marks,
            header_lines,
        }
    }

    /// `None` for a line that holds no request; otherwise the request's time, if it has one.
    pub fn parse(
        &mut self,
        line: &[u8],
        request: &mut Request,
        notes: &mut Vec<String>,
    ) -> Result<Option<Option<f64>>> {
        if line.trim_ascii().is_empty() || line == b"\x1a" {
            return Ok(None);
        } else if line.starts_with(b"# ") {
            notes.extend((notes.len() < 16).then(|| format!("a comment: {}", shown(line))));
            return Ok(None);
        }
        let Some(splitter) = &mut self.splitter else {
            let key = trim(line);
            ensure!(
                !key.iter().any(|&byte| byte <= b' '),
                "{} is not a key, since it has a space or a control character; a trace with columns needs a header",
                shown(key)
            );
            request.key.extend_from_slice(key);
            return Ok(Some(None));
        };
        let fields = splitter.split(line)?;
        if fields.clone().all(<[u8]>::is_empty) {
            return Ok(None);
        }
        let needed = self
            .roles
            .iter()
            .rposition(|role| *role != Role::Ignored)
            .unwrap_or(0)
            + 1;
        let fits =
            fields.len() >= needed && fields.clone().skip(self.roles.len()).all(<[u8]>::is_empty);
        ensure!(
            fits,
            "it has {} fields where there should be {}",
            fields.len(),
            self.roles.len()
        );
        let (mut time, mut unwritten_key, marks) = (None, 0.0, &mut self.marks);
        for (field, &role) in fields
            .zip(&self.roles)
            .filter(|(field, _)| !field.is_empty())
        {
            let mut read = || {
                match role {
                    Role::Key => request.key.extend_from_slice(field),
                    Role::Size => {
                        request.size = narrow(
                            whole(field, marks, |text| Ok(units::size(text)? as f64))?
                                + unwritten_key,
                        )?
                    }
                    Role::KeySize => {
                        unwritten_key = (whole(field, marks, units::number)?
                            - request.key.len() as f64)
                            .max(0.0)
                    }
                    Role::Op => {
                        request.op = op(field).ok_or_else(|| {
                            anyhow!(
                                "{} is not get, set, delete or one of their kin",
                                shown(field)
                            )
                        })?
                    }
                    Role::Ttl => {
                        request.ttl = narrow(whole(field, marks, |text| {
                            Ok(units::duration(text)?.as_secs_f64().ceil())
                        })?)?
                    }
                    Role::Cost => {
                        request.cost = Some(narrow(whole(field, marks, |text| {
                            Ok(units::micros(text)?.into())
                        })?)?)
                        .filter(|&cost| cost > 0)
                    }
                    Role::Time => time = Some(whole(field, marks, units::number)?),
                    Role::Tenant => request
                        .tenant
                        .push_str(str::from_utf8(field).ok().context("it is not UTF-8")?),
                    Role::Ignored => {}
                }
                anyhow::Ok(())
            };
            read().with_context(|| {
                NAMES
                    .iter()
                    .find(|(_, named)| *named == role)
                    .map_or("key size", |(name, _)| name)
            })?;
        }
        ensure!(
            time.is_some() || !self.roles.contains(&Role::Time),
            "time: it is empty"
        );
        Ok(Some(time))
    }
}

fn narrow(number: f64) -> Result<u32> {
    ensure!(number <= u32::MAX.into(), "{number} is too large");
    Ok(number as u32)
}
