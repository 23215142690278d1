//! The batches that a policy is given: how many rows they have, and how their columns are filled.

use super::wit;

/// The most rows in one call of a policy.
pub const MAX_BATCH: usize = 1024;
/// A small partition gets small batches, since its policy's buffers are charged to it: a row for
/// each so many of its bytes,
const BYTES_PER_ROW: u64 = 8 << 10;
/// but room for at least this many rows.
const LEAST_ROWS: usize = 16;

/// The most rows in one batch for a tenant or partition that holds `bytes`.
#[inline]
pub fn batch_rows(bytes: u64) -> usize {
    ((bytes / BYTES_PER_ROW) as usize).clamp(LEAST_ROWS, MAX_BATCH)
}

impl wit::Items {
    pub fn empty() -> Self {
        Self {
            key_hash: Vec::new(),
            size: Vec::new(),
            hits: Vec::new(),
            admitted: Vec::new(),
            written: Vec::new(),
            last_access: Vec::new(),
            gap: Vec::new(),
            ttl_seconds: Vec::new(),
            cost_micros: Vec::new(),
            client_flags: Vec::new(),
            state: Vec::new(),
            key_bytes: Vec::new(),
            key_ends: Vec::new(),
        }
    }

    /// Gives every column `rows` elements, to be overwritten, and drops the keys.
    pub fn resize(&mut self, rows: usize) {
        self.key_hash.resize(rows, 0);
        self.admitted.resize(rows, 0);
        self.written.resize(rows, 0);
        self.last_access.resize(rows, 0);
        self.gap.resize(rows, 0);
        self.size.resize(rows, 0);
        self.hits.resize(rows, 0);
        self.ttl_seconds.resize(rows, 0);
        self.cost_micros.resize(rows, 0);
        self.client_flags.resize(rows, 0);
        self.state.resize(rows, 0);
        self.key_bytes.clear();
        self.key_ends.clear();
    }

    /// Adds the key of the next row. Keys lie end to end in one column.
    pub fn push_key(&mut self, key: &[u8]) {
        self.key_bytes.extend_from_slice(key);
        self.key_ends.push(self.key_bytes.len() as u32);
    }
}

impl wit::Accesses {
    pub fn empty(sample_rate: f64) -> Self {
        Self {
            sample_rate,
            key_hash: Vec::new(),
            time: Vec::new(),
            kind: Vec::new(),
            size: Vec::new(),
            cost_micros: Vec::new(),
        }
    }

    pub fn push(
        &mut self,
        key_hash: u64,
        time: u64,
        kind: wit::AccessKind,
        size: u32,
        cost_micros: u32,
    ) {
        self.key_hash.push(key_hash);
        self.time.push(time);
        self.kind.push(kind);
        self.size.push(size);
        self.cost_micros.push(cost_micros);
    }
}
