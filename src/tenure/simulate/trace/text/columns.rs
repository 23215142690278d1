//! Turns one line of a text trace into a request, once it is known what the columns mean.

use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tenure_engine::driver::Op;
use tenure_engine::families::Family;

use super::fields::{Splitter, quoted, trim};
use crate::input::marks::DecimalMarks;
use crate::input::text::END_OF_FILE;
use crate::input::units;
use crate::simulate::request::Request;
use crate::simulate::trace::entry::{Entry, Role};
use crate::simulate::trace::notes::Notes;
use crate::simulate::trace::reader::Reader;

/// A `u64` holds every whole number of this many digits.
const MOST_DIGITS: usize = 19;

/// `28` and `2a` are SCSI's read and write, as traces of disks have them.
const OPS: [(Op, &[&str]); 7] = [
    (
        Op::Read,
        &["get", "gets", "read", "r", "gat", "mg", "28", "get_lease"],
    ),
    (
        Op::Write,
        &["set", "write", "w", "put", "ms", "2a", "set_lease"],
    ),
    (
        Op::Update,
        &["replace", "cas", "append", "prepend", "incr", "decr"],
    ),
    (Op::Add, &["add"]),
    (Op::Touch, &["touch"]),
    (Op::Delete, &["delete", "del", "md"]),
    (Op::Probe, &["probe"]),
];

/// What it means when a line has more fields than there are columns.
#[derive(Clone, Copy, PartialEq)]
pub enum Surplus {
    Refused,
    Ignored,
    /// The key has separators in it, and no quotes around it.
    InKey,
}

pub struct Columns {
    /// `None` for one key a line.
    splitter: Option<Splitter>,
    roles: Vec<Role>,
    surplus: Surplus,
    marks: DecimalMarks,
    /// The lines before the requests: any title, and the header.
    skipped_lines: u64,
    /// Whether an empty `op` is an error. If not, it is a read.
    pub(super) needs_op: bool,
}

impl Columns {
    pub(super) fn bare_keys() -> Self {
        Self {
            splitter: None,
            roles: Vec::new(),
            surplus: Surplus::Refused,
            marks: DecimalMarks::for_separator(None),
            skipped_lines: 0,
            needs_op: false,
        }
    }

    pub(super) fn separated(
        separator: u8,
        roles: Vec<Role>,
        surplus: Surplus,
        skipped_lines: u64,
    ) -> Self {
        Self {
            splitter: Some(Splitter::new(separator)),
            roles,
            surplus,
            marks: DecimalMarks::for_separator(Some(separator)),
            skipped_lines,
            needs_op: false,
        }
    }

    /// Reads on to the next line that holds a request, and fills in what it says. The request's key
    /// and tenant must be empty. `None` at the end.
    #[inline]
    pub fn read(
        &mut self,
        reader: &mut Reader,
        request: &mut Request,
        notes: &mut Notes,
    ) -> Result<Option<Entry>> {
        while reader.read_line()? {
            if reader.number > self.skipped_lines
                && let Some(entry) = self.parse(&reader.entry, request, notes)?
            {
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }

    /// `None` for a line that holds no request.
    fn parse(
        &mut self,
        line: &[u8],
        request: &mut Request,
        notes: &mut Notes,
    ) -> Result<Option<Entry>> {
        if line.trim_ascii().is_empty() || line == [END_OF_FILE] {
            return Ok(None);
        }
        if line.starts_with(b"# ") {
            notes.add(&format!("a comment: {}", quoted(line)));
            return Ok(None);
        }
        let Some(splitter) = &mut self.splitter else {
            request.key.extend_from_slice(bare_key(line)?);
            return Ok(Some(Entry::default()));
        };
        let mut fields = splitter.split(line)?;
        let Some(last_filled) = fields.clone().rposition(|field| !field.is_empty()) else {
            return Ok(None);
        };
        let surplus_fields = (last_filled + 1).saturating_sub(self.roles.len());
        ensure!(
            has_needed_fields(fields.len(), &self.roles)
                && (surplus_fields == 0 || self.surplus != Surplus::Refused),
            "it has {} fields where there should be {}",
            fields.len(),
            self.roles.len()
        );

        let mut parser = FieldParser {
            request,
            notes,
            marks: &mut self.marks,
            entry: Entry::default(),
        };
        for &role in &self.roles {
            let is_split_key = role == Role::Key && self.surplus == Surplus::InKey;
            let parts = if is_split_key { 1 + surplus_fields } else { 1 };
            for field in fields.by_ref().take(parts) {
                let lacks_op = self.needs_op && role == Role::Op && field.is_empty();
                ensure!(!lacks_op, "op: it is empty");
                parser.parse(role, field).with_context(|| role.name())?;
            }
        }
        Ok(Some(parser.entry))
    }
}

#[inline]
fn bare_key(line: &[u8]) -> Result<&[u8]> {
    let key = trim(line);
    ensure!(
        key.iter().all(|&byte| byte > b' '),
        "{} is not a key, since it has a space or a control character; a trace with columns needs \
         a header, or --column key=NUMBER",
        quoted(key)
    );
    Ok(key)
}

/// At its end, a line may lack ignored columns.
#[inline]
fn has_needed_fields(count: usize, roles: &[Role]) -> bool {
    roles.iter().skip(count).all(|role| *role == Role::Ignored)
}

/// Puts the fields of one line into a request and an entry, from left to right.
struct FieldParser<'a> {
    request: &'a mut Request,
    notes: &'a mut Notes,
    marks: &'a mut DecimalMarks,
    entry: Entry,
}

impl FieldParser<'_> {
    #[inline]
    fn parse(&mut self, role: Role, field: &[u8]) -> Result<()> {
        match role {
            Role::Key => {
                if !self.request.key.is_empty() {
                    self.request.key.push(b',');
                }
                self.request.key.extend_from_slice(field);
            }
            Role::Time | Role::Offset if field.is_empty() => bail!("it is empty"),
            _ if field.is_empty() => {}
            Role::KeySize => {
                self.entry.real_key_bytes = to_u32(self.number(field, units::number)?)?
            }
            Role::Count => self.entry.count = Some(to_u32(self.number(field, units::number)?)?),
            Role::Offset => self.entry.offset = self.number(field, units::number)? as u64,
            Role::Size => {
                let bytes = self.number(field, |text| Ok(units::size(text)? as f64))?;
                self.request.size = to_u32(bytes)?;
            }
            Role::Op => match parse_op(field) {
                Some(op) => self.request.op = op,
                None => {
                    let known = OPS.map(|(_, names)| names).concat();
                    bail!("{} is not one of {}", quoted(field), known.join(", "))
                }
            },
            Role::Ttl => {
                let seconds = self.number(field, whole_seconds)?;
                self.request.ttl = to_u32(seconds)?;
            }
            Role::Cost => {
                let micros = self.number(field, |text| Ok(units::micros(text)?.into()))?;
                let micros = to_u32(micros)?;
                self.request.cost = (micros > 0).then_some(micros);
            }
            Role::Time => {
                let time = self.number(field, units::number);
                let cure = "give times as numbers, or ignore them with --column time=";
                self.entry.time = Some(time.map_err(|error| anyhow!("{error:#}; {cure}"))?);
            }
            Role::Tenant => {
                let name = str::from_utf8(field).ok().context("it is not UTF-8")?;
                self.request.tenant.push_str(name);
            }
            Role::Flags => self.request.client_flags = self.label(role, field).unwrap_or(0),
            Role::Family => self.request.family = self.label(role, field).map(Family),
            Role::Compressed => self.request.compressed_size = self.label(role, field),
            Role::Ignored => {}
        }
        Ok(())
    }

    /// A whole number, as a recording has it. Other traces use these headings for other things, so
    /// anything else is passed over with a note.
    fn label<T: FromStr>(&mut self, role: Role, field: &[u8]) -> Option<T> {
        let number = str::from_utf8(field)
            .ok()
            .and_then(|text| text.parse().ok());
        if number.is_none() {
            let name = role.name();
            let note = format!("{name}: ignored where it is not as `record` writes it");
            self.notes.add(&note);
        }
        number
    }

    /// Most fields are plain digits, which take a quick way around `parse`.
    #[inline]
    fn number(&mut self, field: &[u8], parse: impl FnOnce(&str) -> Result<f64>) -> Result<f64> {
        if field.len() <= MOST_DIGITS && field.iter().all(u8::is_ascii_digit) {
            let mut number = 0u64;
            for digit in field {
                number = number * 10 + u64::from(digit - b'0');
            }
            return Ok(number as f64);
        }
        parse(&self.marks.settle(&String::from_utf8_lossy(field))?)
    }
}

pub fn parse_op(word: &[u8]) -> Option<Op> {
    let is = |name: &&str| word.eq_ignore_ascii_case(name.as_bytes());
    let found = OPS.iter().find(|(_, names)| names.iter().any(is));
    found.map(|&(op, _)| op)
}

/// Rounds up, since a TTL of 0 would mean no limit.
fn whole_seconds(text: &str) -> Result<f64> {
    Ok(units::duration(text)?.as_secs_f64().ceil())
}

fn to_u32(number: f64) -> Result<u32> {
    ensure!(number <= u32::MAX.into(), "{number} is too large");
    Ok(number as u32)
}
