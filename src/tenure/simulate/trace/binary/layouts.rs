//! Where each binary format has its fields. Fields that are not listed are not used: the index of
//! the key's next request, a namespace or tenant, and an lcs file's features.

use std::time::Duration;

use super::{Field, Layout, OpCodes};
use crate::simulate::trace::entry::Role;

/// Where oracleGeneral has the index of the key's next request.
pub const NEXT_REQUEST: Field = bytes(16, 8);

pub const LCS_MAGIC: u64 = 0x1234_5678_9abc_def0;
pub const LCS_HEADER_BYTES: usize = 8192;
pub const LCS_START_MAGIC: Field = bytes(0, 8);
pub const LCS_VERSION: Field = bytes(8, 8);
pub const LCS_END_MAGIC: Field = bytes(LCS_HEADER_BYTES - 8, 8);
/// By version, from 1. Those after the third add features to its fields.
const LCS_RECORD_BYTES: [usize; 8] = [24, 28, 36, 40, 44, 52, 68, 100];

/// Where the two versions of vscsi have their version number.
pub const VSCSI_1_VERSION: Field = bytes(15, 1);
pub const VSCSI_2_VERSION: Field = bytes(3, 1);

const TIME: (Role, Field) = (Role::Time, bytes(0, 4));
const ID: (Role, Field) = (Role::Key, bytes(4, 8));
const SIZE: (Role, Field) = (Role::Size, bytes(12, 4));

const fn bytes(first: usize, count: usize) -> Field {
    Field {
        first_bit: first * 8,
        bits: count * 8,
    }
}

fn layout(title: &'static str, record_bytes: usize, fields: &[(Role, Field)]) -> Layout {
    Layout {
        title,
        header_bytes: 0,
        record_bytes,
        fields: fields.to_vec(),
        op_codes: OpCodes::LibCacheSim,
        time_unit: Duration::from_secs(1),
    }
}

pub fn oracle_general() -> Layout {
    layout("oracleGeneral", 24, &[TIME, ID, SIZE])
}

pub fn oracle_general_op_ns() -> Layout {
    let op = (Role::Op, bytes(16, 1));
    layout("oracleGeneralOpNS", 27, &[TIME, ID, SIZE, op])
}

pub fn oracle_sys_twr_ns() -> Layout {
    let fields = [
        TIME,
        ID,
        (Role::KeySize, bytes(12, 2)),
        (Role::Size, bytes(14, 4)),
        (Role::Op, bytes(18, 2)),
        (Role::Ttl, bytes(22, 4)),
    ];
    layout("oracleSysTwrNS", 34, &fields)
}

pub fn twr() -> Layout {
    // The two sizes share the word at byte 12.
    let size = Field {
        first_bit: 12 * 8,
        bits: 22,
    };
    let key_size = Field {
        first_bit: size.first_bit + size.bits,
        bits: 10,
    };
    let fields = [
        TIME,
        ID,
        (Role::Size, size),
        (Role::KeySize, key_size),
        (Role::Ttl, bytes(16, 3)),
        (Role::Op, bytes(19, 1)),
    ];
    layout("twr", 20, &fields)
}

pub fn twr_ns() -> Layout {
    layout("twrNS", 22, &twr().fields)
}

/// `None` for a version that we do not know.
pub fn lcs(version: u64) -> Option<Layout> {
    let record_bytes = *LCS_RECORD_BYTES.get(usize::try_from(version).ok()?.checked_sub(1)?)?;
    let fields: &[_] = match version {
        1 => &[TIME, ID, SIZE],
        2 => &[TIME, ID, SIZE, (Role::Op, bytes(16, 1))],
        _ => &[
            TIME,
            ID,
            (Role::Size, bytes(12, 8)),
            (Role::Op, bytes(20, 1)),
            (Role::Ttl, bytes(24, 4)),
        ],
    };
    Some(Layout {
        header_bytes: LCS_HEADER_BYTES as u64,
        ..layout("lcs", record_bytes, fields)
    })
}

pub fn vscsi_1() -> Layout {
    let fields = [
        (Role::Size, bytes(4, 4)),
        (Role::Op, bytes(12, 2)),
        (Role::Key, bytes(16, 8)),
        (Role::Time, bytes(24, 8)),
    ];
    vscsi(32, &fields)
}

pub fn vscsi_2() -> Layout {
    let fields = [
        (Role::Op, bytes(0, 2)),
        (Role::Size, bytes(8, 4)),
        (Role::Key, bytes(16, 8)),
        (Role::Time, bytes(24, 8)),
    ];
    vscsi(40, &fields)
}

/// A request's first block is its key, as in libCacheSim.
fn vscsi(record_bytes: usize, fields: &[(Role, Field)]) -> Layout {
    Layout {
        op_codes: OpCodes::Scsi,
        time_unit: Duration::from_micros(1),
        ..layout("vscsi", record_bytes, fields)
    }
}
