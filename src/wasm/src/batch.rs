//! The engine's batches as the WIT has them. The columns are lent, and copied only into the sandbox.

use tenure_engine::ranking::{Accesses, Items, PartitionInfo, SeenAccess};

use super::wit;

pub fn partition(info: PartitionInfo) -> wit::Partition {
    wit::Partition {
        id: info.id,
        now: info.now,
        unix_millis: info.unix_millis,
        ticks_per_second: info.ticks_per_second,
        items: info.items,
        bytes: info.bytes,
        target_bytes: info.target_bytes,
    }
}

pub fn items(items: &Items) -> wit::Items<'_> {
    wit::Items {
        key_hash: &items.key_hash,
        size: &items.size,
        hits: &items.hits,
        admitted: &items.admitted,
        written: &items.written,
        last_access: &items.last_access,
        gap: &items.gap,
        ttl_seconds: &items.ttl_seconds,
        cost_micros: &items.cost_micros,
        client_flags: &items.client_flags,
        state: &items.state,
        key_bytes: &items.key_bytes,
        key_ends: &items.key_ends,
    }
}

pub fn kinds(accesses: &Accesses) -> Vec<wit::AccessKind> {
    let convert = |kind: &SeenAccess| match kind {
        SeenAccess::Hit => wit::AccessKind::Hit,
        SeenAccess::Miss => wit::AccessKind::Miss,
        SeenAccess::Write => wit::AccessKind::Write,
        SeenAccess::Delete => wit::AccessKind::Delete,
    };
    accesses.kind.iter().map(convert).collect()
}

pub fn accesses<'a>(accesses: &'a Accesses, kinds: &'a [wit::AccessKind]) -> wit::Accesses<'a> {
    wit::Accesses {
        sample_rate: accesses.sample_rate,
        key_hash: &accesses.key_hash,
        time: &accesses.time,
        kind: kinds,
        size: &accesses.size,
        cost_micros: &accesses.cost_micros,
    }
}
