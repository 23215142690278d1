//! libCacheSim's binary formats: packed records of one size, with little-endian fields.
//!
//! `layouts` says where each format has its fields, and `detect` tells which format a file has.

mod detect;
mod layouts;

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tenure_engine::driver::Op;

pub use detect::{GUESSING_BYTES, detect};

use super::dialect::Dialect;
use super::entry::{Entry, Meaning, Role};
use super::notes::Notes;
use super::reader::Reader;
use crate::simulate::request::Request;

/// An unsigned number in a record. Some formats pack two into a word, so it is placed in bits.
#[derive(Clone, Copy)]
struct Field {
    first_bit: usize,
    bits: usize,
}

impl Field {
    #[inline]
    fn read(self, record: &[u8]) -> u64 {
        let bytes = &record[self.first_bit / 8..(self.first_bit + self.bits).div_ceil(8)];
        let mut word = [0; 8];
        word[..bytes.len()].copy_from_slice(bytes);
        let shifted = u64::from_le_bytes(word) >> (self.first_bit % 8);
        shifted & (u64::MAX >> (64 - self.bits))
    }
}

/// How a format numbers its operations.
#[derive(Clone, Copy)]
enum OpCodes {
    LibCacheSim,
    Scsi,
}

impl OpCodes {
    #[inline]
    fn op(self, code: u64) -> Option<Op> {
        match (self, code) {
            // 0 and 255 mean that the trace had no operations. Then get, gets and read.
            (Self::LibCacheSim, 0 | 255 | 1 | 2 | 12) => Some(Op::Read),
            (Self::LibCacheSim, 9) => Some(Op::Delete),
            // set, add, cas, replace, append, prepend; incr, decr; write, update.
            (Self::LibCacheSim, 3..=8 | 10 | 11 | 13 | 14) => Some(Op::Write),
            // READ in its four lengths, and READ UPDATED BLOCK.
            (Self::Scsi, 0x08 | 0x28 | 0xa8 | 0x88 | 0x2d) => Some(Op::Read),
            // WRITE in its four lengths, WRITE AND VERIFY in its three, and the long writes.
            (Self::Scsi, 0x0a | 0x2a | 0xaa | 0x8a | 0x2e | 0xae | 0x8e | 0x3f | 0x9a | 0x9c) => {
                Some(Op::Write)
            }
            _ => None,
        }
    }
}

#[derive(Clone)]
pub struct Layout {
    title: &'static str,
    /// What comes before the first record.
    pub header_bytes: u64,
    record_bytes: usize,
    fields: Vec<(Role, Field)>,
    op_codes: OpCodes,
    time_unit: Duration,
}

impl Layout {
    fn field(&self, role: Role) -> Option<Field> {
        let found = self.fields.iter().find(|(found, _)| *found == role);
        found.map(|(_, field)| *field)
    }

    pub fn dialect(&self) -> Dialect {
        // Only traces of key-value caches have these.
        let is_cache_log = self
            .field(Role::Ttl)
            .or(self.field(Role::KeySize))
            .is_some();
        Dialect {
            title: self.title,
            meaning: if is_cache_log {
                Meaning::CacheLog
            } else {
                Meaning::Request
            },
            fields: self.fields.iter().map(|(role, _)| (*role, None)).collect(),
            time_unit: self.time_unit,
        }
    }

    /// Fills in what the next record says of the request, whose key must be empty. `None` at the
    /// end.
    #[inline]
    pub fn read(
        &self,
        reader: &mut Reader,
        request: &mut Request,
        notes: &mut Notes,
    ) -> Result<Option<Entry>> {
        if !reader.read_record(self.record_bytes)? {
            return Ok(None);
        }
        ensure!(
            reader.entry.len() == self.record_bytes,
            "it has only {} of its {} bytes: the file is cut short, or is not {}",
            reader.entry.len(),
            self.record_bytes,
            self.title
        );
        let entry = self.parse(&reader.entry, request)?;
        if request.size == 0 && self.field(Role::Op).is_none() {
            notes.add("records of size 0 are played, where libCacheSim leaves them out");
        }
        Ok(Some(entry))
    }

    #[inline]
    fn parse(&self, record: &[u8], request: &mut Request) -> Result<Entry> {
        let mut entry = Entry::default();
        for &(role, field) in &self.fields {
            let number = field.read(record);
            match role {
                Role::Time => entry.time = Some(number as f64),
                Role::Key => request
                    .key
                    .extend(itoa::Buffer::new().format(number).bytes()),
                Role::KeySize => entry.real_key_bytes = number as u32,
                Role::Size => match u32::try_from(number) {
                    Ok(bytes) => request.size = bytes,
                    Err(_) => bail!("size: {} is negative, or 4 GiB or more", number as i64),
                },
                // The field is signed, and -1 means none.
                Role::Ttl => request.ttl = (number as i32).max(0) as u32,
                Role::Op => match self.op_codes.op(number) {
                    Some(op) => request.op = op,
                    None => bail!("op: {number} is not an operation of {}", self.title),
                },
                _ => {}
            }
        }
        Ok(entry)
    }
}
