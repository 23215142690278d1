//! Turns one line of a text trace into a request, once it is known what the columns mean.

use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};

use super::fields::{Splitter, quoted, trim};
use crate::engine::Op;
use crate::families::Family;
use crate::input::marks::DecimalMarks;
use crate::input::text::END_OF_FILE;
use crate::input::units;
use crate::simulate::request::Request;

/// Comments are noted only while there are fewer notes than this.
const MOST_NOTES: usize = 16;
/// An `f64` holds every whole number of this many digits exactly.
const EXACT_DIGITS: usize = 15;

// `28` and `2a` are SCSI's read and write, as traces of disks have them.
const READS: [&str; 7] = ["get", "gets", "read", "r", "gat", "mg", "28"];
const WRITES: [&str; 13] = [
    "set", "write", "w", "put", "add", "replace", "cas", "append", "prepend", "incr", "decr", "ms",
    "2a",
];
const DELETES: [&str; 3] = ["delete", "del", "md"];

/// What a column means.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Key,
    Size,
    Op,
    Ttl,
    Cost,
    Time,
    Tenant,
    Flags,
    Family,
    /// Twitter's keys are anonymised, and this is the length of the real one.
    KeySize,
    Ignored,
}

/// The roles that a header can name.
pub const ROLE_NAMES: [(&str, Role); 9] = [
    ("key", Role::Key),
    ("size", Role::Size),
    ("op", Role::Op),
    ("ttl", Role::Ttl),
    ("cost", Role::Cost),
    ("time", Role::Time),
    ("tenant", Role::Tenant),
    ("flags", Role::Flags),
    ("family", Role::Family),
];

impl Role {
    /// For an error in a field. Of the roles that no header names, only `KeySize` can have one.
    fn name(self) -> &'static str {
        let named = ROLE_NAMES.iter().find(|(_, role)| *role == self);
        named.map_or("key size", |(name, _)| name)
    }
}

/// When the trace says that a request came.
#[derive(Clone, Copy, PartialEq)]
pub enum Timestamp {
    Seconds(f64),
    Missing,
}

pub struct Columns {
    /// `None` for one key a line.
    splitter: Option<Splitter>,
    roles: Vec<Role>,
    marks: DecimalMarks,
    /// The lines before the requests: any title, and the header.
    pub header_lines: u64,
}

impl Columns {
    pub fn new(separator: Option<u8>, roles: Vec<Role>, header_lines: u64) -> Self {
        Self {
            splitter: separator.map(Splitter::new),
            roles,
            marks: DecimalMarks::for_separator(separator),
            header_lines,
        }
    }

    /// Fills in what the line says of the request, whose key and tenant must be empty. `None` for a
    /// line that holds no request.
    pub fn parse(
        &mut self,
        line: &[u8],
        request: &mut Request,
        notes: &mut Vec<String>,
    ) -> Result<Option<Timestamp>> {
        if line.trim_ascii().is_empty() || line == [END_OF_FILE] {
            return Ok(None);
        }
        if line.starts_with(b"# ") {
            if notes.len() < MOST_NOTES {
                notes.push(format!("a comment: {}", quoted(line)));
            }
            return Ok(None);
        }
        let Some(splitter) = &mut self.splitter else {
            request.key.extend_from_slice(bare_key(line)?);
            return Ok(Some(Timestamp::Missing));
        };
        let fields = splitter.split(line)?;
        if fields.clone().all(<[u8]>::is_empty) {
            return Ok(None);
        }
        check_field_count(fields.clone(), &self.roles)?;

        let mut parser = FieldParser {
            request,
            notes,
            marks: &mut self.marks,
            time: Timestamp::Missing,
            lost_key_bytes: 0.0,
        };
        for (field, &role) in fields.zip(&self.roles) {
            if !field.is_empty() {
                parser.parse(role, field).with_context(|| role.name())?;
            }
        }
        ensure!(
            parser.time != Timestamp::Missing || !self.roles.contains(&Role::Time),
            "time: it is empty"
        );
        Ok(Some(parser.time))
    }
}

#[inline]
fn bare_key(line: &[u8]) -> Result<&[u8]> {
    let key = trim(line);
    ensure!(
        key.iter().all(|&byte| byte > b' '),
        "{} is not a key, since it has a space or a control character; a trace with columns needs \
         a header",
        quoted(key)
    );
    Ok(key)
}

/// At its end, a line may lack ignored columns, or have empty fields to spare.
#[inline]
fn check_field_count<'f>(
    fields: impl ExactSizeIterator<Item = &'f [u8]>,
    roles: &[Role],
) -> Result<()> {
    let count = fields.len();
    let last_needed = roles
        .iter()
        .rposition(|role| *role != Role::Ignored)
        .unwrap_or(0);
    ensure!(
        count > last_needed && fields.skip(roles.len()).all(<[u8]>::is_empty),
        "it has {count} fields where there should be {}",
        roles.len()
    );
    Ok(())
}

/// Puts the fields of one line into a request, from left to right.
struct FieldParser<'a> {
    request: &'a mut Request,
    notes: &'a mut Vec<String>,
    marks: &'a mut DecimalMarks,
    time: Timestamp,
    /// How much longer the real key was than the trace's. It is added to the value, so that the
    /// item keeps its size. This relies on Twitter's order: key, key size, size.
    lost_key_bytes: f64,
}

impl FieldParser<'_> {
    #[inline]
    fn parse(&mut self, role: Role, field: &[u8]) -> Result<()> {
        match role {
            Role::Key => self.request.key.extend_from_slice(field),
            Role::KeySize => {
                let real_bytes = self.number(field, units::number)?;
                self.lost_key_bytes = (real_bytes - self.request.key.len() as f64).max(0.0);
            }
            Role::Size => {
                let bytes = self.number(field, |text| Ok(units::size(text)? as f64))?;
                self.request.size = to_u32(bytes + self.lost_key_bytes)?;
            }
            Role::Op => match parse_op(field) {
                Some(op) => self.request.op = op,
                None => bail!(
                    "{} is not get, set, delete or one of their kin",
                    quoted(field)
                ),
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
            Role::Time => self.time = Timestamp::Seconds(self.number(field, units::number)?),
            Role::Tenant => {
                let name = str::from_utf8(field).ok().context("it is not UTF-8")?;
                self.request.tenant.push_str(name);
            }
            Role::Flags => self.request.client_flags = self.label(role, field).unwrap_or(0),
            Role::Family => self.request.family = self.label(role, field).map(Family),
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
            let note = format!(
                "{}: ignored where it is not as `record` writes it",
                role.name()
            );
            if !self.notes.contains(&note) {
                self.notes.push(note);
            }
        }
        number
    }

    /// Most fields are plain digits, which take a quick way around `parse`.
    #[inline]
    fn number(&mut self, field: &[u8], parse: impl FnOnce(&str) -> Result<f64>) -> Result<f64> {
        if field.len() <= EXACT_DIGITS && field.iter().all(u8::is_ascii_digit) {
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
    if READS.iter().any(is) {
        Some(Op::Read)
    } else if WRITES.iter().any(is) {
        Some(Op::Write)
    } else if DELETES.iter().any(is) {
        Some(Op::Delete)
    } else if is(&"probe") {
        Some(Op::Probe)
    } else {
        None
    }
}

/// Rounds up, since a TTL of 0 would mean no limit.
fn whole_seconds(text: &str) -> Result<f64> {
    Ok(units::duration(text)?.as_secs_f64().ceil())
}

fn to_u32(number: f64) -> Result<u32> {
    ensure!(number <= u32::MAX.into(), "{number} is too large");
    Ok(number as u32)
}
