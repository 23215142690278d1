//! Items in snapshots and dumps, end to end within a frame.
//!
//! ```text
//! tenant u16 | key length u8 | marks u8 | value length u32 | client flags u32 | expiry u32 | cost u32 | hits u32
//! admitted u64 | written u64 | last access u64 | gap u64 | CAS u64, if marked | key | value
//! ```

use anyhow::{Context, Result, ensure};

use crate::cache::SavedItem;
use crate::storage::{Header, History, MAX_KEY_BYTES};

/// A frame is written once it has this much.
pub const FRAME_BYTES: usize = 1 << 20;
pub const FIXED_BYTES: usize = 56;
/// Far more ticks than a tenant can use up, and far from overflow.
pub const MAX_TICK: u64 = 1 << 60;

const STALE: u8 = 1;
const WON: u8 = 2;
const HAS_CAS: u8 = 4;

pub fn encode(tenant: u16, item: &SavedItem, out: &mut Vec<u8>) {
    let Header {
        client_flags,
        expires,
        cas,
        cost,
        stale,
        won,
        history,
        ..
    } = item.header;
    let marks = u8::from(stale) * STALE + u8::from(won) * WON + u8::from(cas.is_some()) * HAS_CAS;
    out.extend_from_slice(&tenant.to_le_bytes());
    out.extend_from_slice(&[item.key.len() as u8, marks]);
    for field in [
        item.value.len() as u32,
        client_flags,
        expires,
        cost,
        history.hits,
    ] {
        out.extend_from_slice(&field.to_le_bytes());
    }
    for field in [
        history.admitted,
        history.written,
        history.last_access,
        history.gap,
    ]
    .into_iter()
    .chain(cas)
    {
        out.extend_from_slice(&field.to_le_bytes());
    }
    out.extend_from_slice(&item.key);
    out.extend_from_slice(&item.value);
}

fn take<'f>(frame: &mut &'f [u8], bytes: usize) -> Result<&'f [u8]> {
    frame
        .split_off(..bytes)
        .context("it is damaged: an item runs past its frame")
}

fn number(frame: &mut &[u8], bytes: usize) -> Result<u64> {
    Ok(take(frame, bytes)?
        .iter()
        .rev()
        .fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// Reads the first item of `frame` into `item`, and returns its tenant.
pub fn decode(frame: &mut &[u8], item: &mut SavedItem) -> Result<u16> {
    let (tenant, key_bytes, marks) = (
        number(frame, 2)? as u16,
        number(frame, 1)? as usize,
        number(frame, 1)? as u8,
    );
    let mut half = || number(frame, 4).map(|field| field as u32);
    let (value_bytes, client_flags, expires, cost, hits) =
        (half()?, half()?, half()?, half()?, half()?);
    let mut whole = || number(frame, 8);
    let history = History {
        admitted: whole()?,
        written: whole()?,
        last_access: whole()?,
        gap: whole()?,
        hits,
    };
    let cas = (marks & HAS_CAS != 0).then(whole).transpose()?;
    let sane = (1..=MAX_KEY_BYTES).contains(&key_bytes)
        && history.written.max(history.last_access) < MAX_TICK;
    ensure!(sane, "it is damaged: an item has an impossible key or time");
    let (stale, won) = (marks & STALE != 0, marks & WON != 0);
    item.header = Header {
        client_flags,
        expires,
        cas,
        cost,
        stale,
        won,
        history,
        ..Header::default()
    };
    take(frame, key_bytes)?.clone_into(&mut item.key);
    take(frame, value_bytes as usize)?.clone_into(&mut item.value);
    Ok(tenant)
}
