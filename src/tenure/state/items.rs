//! How items are written in snapshots and dumps: end to end within a frame, and little-endian.
//!
//! ```text
//! tenant u16 | key length u8 | marks u8 | value length u32
//! client flags u32 | expiry u32 | cost u32 | hits u32
//! admitted u64 | written u64 | last access u64 | gap u64        in ticks of the tenant's clock
//! CAS u64, if marked | key | value
//! ```

use anyhow::{Result, bail, ensure};
use tenure_engine::cache::SavedItem;
use tenure_store::{Header, History, MAX_KEY_BYTES};

/// All that comes before the CAS value.
pub const FIXED_BYTES: usize = 56;
pub const CAS_BYTES: usize = 8;
/// Far more ticks than a tenant can use up, and far from overflow.
pub const MAX_TICK: u64 = 1 << 60;

// The bits of the marks.
const STALE: u8 = 1;
/// A client has won the task of refreshing the item.
const WON: u8 = 2;
const HAS_CAS: u8 = 4;
/// The value is as the engine's `compression/format.rs` has it.
const COMPRESSED: u8 = 8;
/// It has been used since its last write, but its value has not been read.
const UNFETCHED: u8 = 16;

pub fn encode(tenant: u16, item: &SavedItem, out: &mut Vec<u8>) {
    let header = &item.header;
    let history = &header.history;
    out.extend_from_slice(&tenant.to_le_bytes());
    out.push(item.key.len() as u8);
    out.push(marks_of(header));
    out.extend_from_slice(&(item.value.len() as u32).to_le_bytes());
    out.extend_from_slice(&header.client_flags.to_le_bytes());
    out.extend_from_slice(&header.expires.to_le_bytes());
    out.extend_from_slice(&header.cost.to_le_bytes());
    out.extend_from_slice(&history.hits.to_le_bytes());
    out.extend_from_slice(&history.admitted.to_le_bytes());
    out.extend_from_slice(&history.written.to_le_bytes());
    out.extend_from_slice(&history.last_access.to_le_bytes());
    out.extend_from_slice(&history.gap.to_le_bytes());
    if let Some(cas) = header.cas {
        out.extend_from_slice(&cas.to_le_bytes());
    }
    out.extend_from_slice(&item.key);
    out.extend_from_slice(&item.value);
}

fn marks_of(header: &Header) -> u8 {
    let mut marks = 0;
    if header.stale {
        marks |= STALE;
    }
    if header.won {
        marks |= WON;
    }
    if header.cas.is_some() {
        marks |= HAS_CAS;
    }
    if header.compressed {
        marks |= COMPRESSED;
    }
    if header.history.is_unfetched {
        marks |= UNFETCHED;
    }
    marks
}

/// Takes the first item off `frame`, and returns it with its tenant.
/// It is always inlined, so that a caller which only checks items builds none.
#[inline(always)]
pub fn decode<'f>(frame: &mut &'f [u8]) -> Result<(u16, SavedItem<'f>)> {
    let fixed = &mut take(frame, FIXED_BYTES)?;
    let tenant = u16::from_le_bytes(field(fixed));
    let key_bytes = usize::from(u8::from_le_bytes(field(fixed)));
    let marks = u8::from_le_bytes(field(fixed));
    let value_bytes = u32::from_le_bytes(field(fixed)) as usize;
    let client_flags = u32::from_le_bytes(field(fixed));
    let expires = u32::from_le_bytes(field(fixed));
    let cost = u32::from_le_bytes(field(fixed));
    let history = History {
        is_unfetched: (marks & UNFETCHED) != 0,
        hits: u32::from_le_bytes(field(fixed)),
        admitted: u64::from_le_bytes(field(fixed)),
        written: u64::from_le_bytes(field(fixed)),
        last_access: u64::from_le_bytes(field(fixed)),
        gap: u64::from_le_bytes(field(fixed)),
    };
    let cas = if (marks & HAS_CAS) != 0 {
        Some(u64::from_le_bytes(field(&mut take(frame, CAS_BYTES)?)))
    } else {
        None
    };

    let key_is_possible = (1..=MAX_KEY_BYTES).contains(&key_bytes);
    let time_is_possible = history.written.max(history.last_access) < MAX_TICK;
    ensure!(
        key_is_possible && time_is_possible,
        "it is damaged: an item has an impossible key or time"
    );
    let header = Header {
        client_flags,
        expires,
        cas,
        cost,
        stale: (marks & STALE) != 0,
        won: (marks & WON) != 0,
        compressed: (marks & COMPRESSED) != 0,
        history,
        ..Header::default()
    };
    let key = take(frame, key_bytes)?.into();
    let value = take(frame, value_bytes)?.into();
    Ok((tenant, SavedItem { key, value, header }))
}

#[inline(always)]
fn take<'f>(frame: &mut &'f [u8], bytes: usize) -> Result<&'f [u8]> {
    match frame.split_off(..bytes) {
        Some(taken) => Ok(taken),
        None => bail!("it is damaged: an item runs past its frame"),
    }
}

/// Takes it off a part that is known to be long enough.
#[inline(always)]
fn field<const N: usize>(part: &mut &[u8]) -> [u8; N] {
    let (field, rest) = part
        .split_first_chunk()
        .expect("the part has all its fields");
    *part = rest;
    *field
}
