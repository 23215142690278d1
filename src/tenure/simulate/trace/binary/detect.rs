//! Tells whether a file is binary, and which layout it has.
//!
//! Any bytes can be cut into records, so the wrong layout gives wrong requests rather than an
//! error. A layout is therefore accepted only if the first records make sense in it.

use std::slice::ChunksExact;

use anyhow::{Context, Result, bail, ensure};

use super::layouts::{self, LCS_MAGIC};
use super::{Field, Layout};
use crate::input::text;
use crate::simulate::trace::entry::Role;
use crate::simulate::trace::options::{Format, TraceOptions};

/// This much of a file's start is looked at: an lcs header, and as much again of records.
pub const GUESSING_BYTES: u64 = 2 * layouts::LCS_HEADER_BYTES as u64;
/// Binary records have a byte of all zeros or all ones at least this often.
const MOST_BYTES_PER_RAW_BYTE: usize = 40;
/// No trace has this many requests, so a larger number is not the index of one.
const MOST_REQUESTS: u64 = 1 << 40;

/// `None` for text. `format` is what the user or the file's name says.
pub fn detect(
    start: &[u8],
    format: Option<Format>,
    options: &TraceOptions,
) -> Result<Option<Layout>> {
    let is_lcs = start.starts_with(&LCS_MAGIC.to_le_bytes());
    let layout = match format {
        Some(Format::Lcs) => lcs(start)?,
        // Such a file may be named after the one that it was made from.
        _ if is_lcs && options.format.is_none() => lcs(start)?,
        Some(Format::OracleGeneral) => layouts::oracle_general(),
        Some(Format::OracleGeneralOpNs) => layouts::oracle_general_op_ns(),
        Some(Format::OracleSysTwrNs) => layouts::oracle_sys_twr_ns(),
        Some(Format::Twr) => layouts::twr(),
        Some(Format::TwrNs) => layouts::twr_ns(),
        Some(Format::Vscsi) => vscsi(start).context("it does not start with vscsi records")?,
        _ if !looks_binary(start) => return Ok(None),
        Some(_) => bail!("it is a binary file, but its name or --format says that it is text"),
        None => guess(start)?,
    };
    ensure!(
        runs_forward(&layout, start),
        "read as {}, its times jump back and forth, so it has another format",
        layout.title
    );
    without_ignored_fields(layout, options).map(Some)
}

/// Text may have a stray zero, and UTF-16 has many.
fn looks_binary(start: &[u8]) -> bool {
    let is_raw = |byte: &&u8| matches!(**byte, 0 | 0xff);
    let raw_bytes = start.iter().filter(is_raw).count();
    let has_control_bytes = start.iter().filter(|byte| **byte < b'\t').count() > 1;
    has_control_bytes
        && raw_bytes >= start.len() / MOST_BYTES_PER_RAW_BYTE
        && !text::is_utf16(start)
}

fn guess(start: &[u8]) -> Result<Layout> {
    if let Some(layout) = vscsi(start) {
        return Ok(layout);
    }
    ensure!(
        is_oracle_general(start),
        "it is a binary file, and neither oracleGeneral, lcs nor vscsi; name its format with \
         --format, or turn it into CSV"
    );
    Ok(layouts::oracle_general())
}

fn lcs(start: &[u8]) -> Result<Layout> {
    let has_header = start.len() >= layouts::LCS_HEADER_BYTES
        && layouts::LCS_START_MAGIC.read(start) == LCS_MAGIC
        && layouts::LCS_END_MAGIC.read(start) == LCS_MAGIC;
    ensure!(
        has_header,
        "it has no lcs header of 8 KiB; an older lcs file can be converted with libCacheSim"
    );
    let version = layouts::LCS_VERSION.read(start);
    layouts::lcs(version).with_context(|| format!("it is lcs version {version}, not 1 to 8"))
}

/// Every record has its version, and nearly every one is a read or a write.
fn vscsi(start: &[u8]) -> Option<Layout> {
    let fits = |layout: &Layout, version_field: Field, version: u64| {
        let is_request = |record: &[u8]| {
            let code = layout.field(Role::Op).map(|field| field.read(record));
            code.is_some_and(|code| layout.op_codes.op(code).is_some())
        };
        records(layout, start).all(|record| version_field.read(record) == version)
            && records(layout, start).any(is_request)
    };
    let versions = [
        (layouts::vscsi_1(), layouts::VSCSI_1_VERSION, 1),
        (layouts::vscsi_2(), layouts::VSCSI_2_VERSION, 2),
    ];
    let found = versions
        .into_iter()
        .find(|(layout, field, version)| fits(layout, *field, *version));
    found.map(|(layout, ..)| layout)
}

/// Its records have sizes, and each points to its key's next request or says that there is none.
fn is_oracle_general(start: &[u8]) -> bool {
    let layout = layouts::oracle_general();
    let points_ahead = |(index, record): (u64, &[u8])| {
        let next = layouts::NEXT_REQUEST.read(record);
        // A converter that does not look ahead leaves 0.
        matches!(next as i64, -1 | i64::MAX | 0) || (index..MOST_REQUESTS).contains(&next)
    };
    let all_point_ahead = (0..).zip(records(&layout, start)).all(points_ahead);
    let has_sizes = numbers(&layout, Role::Size, start).any(|size| size > 0);
    all_point_ahead && has_sizes && runs_forward(&layout, start)
}

/// Logs have a few requests out of order. In the wrong layout, about half seem to be.
fn runs_forward(layout: &Layout, start: &[u8]) -> bool {
    let times: Vec<u64> = numbers(layout, Role::Time, start).collect();
    let steps_back = times.windows(2).filter(|pair| pair[1] < pair[0]).count();
    steps_back <= 1 + times.len() / 5
}

/// The whole records among a file's first bytes.
fn records<'s>(layout: &Layout, start: &'s [u8]) -> ChunksExact<'s, u8> {
    start[layout.header_bytes as usize..].chunks_exact(layout.record_bytes)
}

fn numbers(layout: &Layout, role: Role, start: &[u8]) -> impl Iterator<Item = u64> {
    let field = layout.field(role);
    records(layout, start).filter_map(move |record| Some(field?.read(record)))
}

fn without_ignored_fields(mut layout: Layout, options: &TraceOptions) -> Result<Layout> {
    for choice in options.choices() {
        ensure!(
            choice.theirs.is_empty() && choice.role != Role::Key,
            "{choice}: the fields of {} are fixed; all but the key can be ignored, as in op=",
            layout.title
        );
        ensure!(
            layout.field(choice.role).is_some(),
            "{choice}: {} has no such field",
            layout.title
        );
        layout.fields.retain(|(role, _)| *role != choice.role);
    }
    Ok(layout)
}
