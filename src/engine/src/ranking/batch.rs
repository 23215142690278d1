//! What a ranker is given, and what it answers. A batch has a column for each field and a row for
//! each item, so that it can be copied into a sandbox in a few large pieces.
//!
//! `wit/policy.wit` says what each field means to a policy.

use super::Wants;

/// The `ttl_seconds` of an item that never expires.
pub const NO_TTL: u32 = u32::MAX;
/// The bits of a mark.
const REFILL: u8 = 1;
const SMALL: u8 = 2;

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

/// The partition that a batch is of.
#[derive(Clone, Copy)]
pub struct PartitionInfo {
    pub id: u32,
    /// Its tenant's clock, in ticks.
    pub now: u64,
    pub unix_millis: u64,
    pub ticks_per_second: f64,
    pub items: u64,
    pub bytes: u64,
    pub target_bytes: u64,
    pub flash: Option<FlashInfo>,
}

/// What a tenant can expect of flash.
#[derive(Clone, Copy)]
pub struct FlashInfo {
    /// How long an item lasts there, on the tenant's clock.
    pub lap_ticks: u64,
    /// The most that it could have there.
    pub bytes: u64,
}

#[derive(Default)]
pub struct Items {
    pub key_hash: Vec<u64>,
    pub size: Vec<u32>,
    pub hits: Vec<u32>,
    pub admitted: Vec<u64>,
    pub written: Vec<u64>,
    pub last_access: Vec<u64>,
    pub gap: Vec<u64>,
    pub ttl_seconds: Vec<u32>,
    pub cost_micros: Vec<u32>,
    pub client_flags: Vec<u32>,
    pub state: Vec<u32>,
    /// These two are empty unless the policy wants keys.
    pub key_bytes: Vec<u8>,
    pub key_ends: Vec<u32>,
    pub labels: Labels,
}

impl Items {
    pub fn rows(&self) -> usize {
        self.key_hash.len()
    }

    /// Gives every column `rows` elements, to be overwritten, and drops the keys and labels.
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
        self.labels.clear();
    }

    /// Adds all rows of `batch`, without their keys. Labels that it lacks are 0.
    pub fn append(&mut self, batch: &Self) {
        self.key_hash.extend(&batch.key_hash);
        self.size.extend(&batch.size);
        self.hits.extend(&batch.hits);
        self.admitted.extend(&batch.admitted);
        self.written.extend(&batch.written);
        self.last_access.extend(&batch.last_access);
        self.gap.extend(&batch.gap);
        self.ttl_seconds.extend(&batch.ttl_seconds);
        self.cost_micros.extend(&batch.cost_micros);
        self.client_flags.extend(&batch.client_flags);
        self.state.extend(&batch.state);
        self.labels.families.extend(&batch.labels.families);
        self.labels.families.resize(self.rows(), 0);
        self.labels.marks.extend(&batch.labels.marks);
        self.labels.marks.resize(self.rows(), 0);
    }

    /// Becomes these rows of `source`, with the labels that are wanted and no keys.
    pub fn gather(&mut self, source: &Self, rows: &[u32], wants: Wants) {
        fn gather<T: Copy>(column: &mut Vec<T>, source: &[T], rows: &[u32]) {
            column.extend(rows.iter().map(|&row| source[row as usize]));
        }
        self.resize(0);
        gather(&mut self.key_hash, &source.key_hash, rows);
        gather(&mut self.size, &source.size, rows);
        gather(&mut self.hits, &source.hits, rows);
        gather(&mut self.admitted, &source.admitted, rows);
        gather(&mut self.written, &source.written, rows);
        gather(&mut self.last_access, &source.last_access, rows);
        gather(&mut self.gap, &source.gap, rows);
        gather(&mut self.ttl_seconds, &source.ttl_seconds, rows);
        gather(&mut self.cost_micros, &source.cost_micros, rows);
        gather(&mut self.client_flags, &source.client_flags, rows);
        gather(&mut self.state, &source.state, rows);
        if wants.families {
            gather(&mut self.labels.families, &source.labels.families, rows);
        }
        if wants.marks {
            gather(&mut self.labels.marks, &source.labels.marks, rows);
        }
    }

    /// Adds the key of the next row. Keys lie end to end in one column.
    pub fn push_key(&mut self, key: &[u8]) {
        self.key_bytes.extend_from_slice(key);
        self.key_ends.push(self.key_bytes.len() as u32);
    }
}

/// Sampled requests, oldest first.
#[derive(Default)]
pub struct Accesses {
    pub sample_rate: f64,
    pub key_hash: Vec<u64>,
    pub time: Vec<u64>,
    pub kind: Vec<SeenAccess>,
    pub size: Vec<u32>,
    pub cost_micros: Vec<u32>,
    pub labels: Labels,
}

/// The kinds of request that a policy tells apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SeenAccess {
    Hit,
    Miss,
    Write,
    Delete,
}

impl Accesses {
    pub fn empty(sample_rate: f64) -> Self {
        Self {
            sample_rate,
            ..Self::default()
        }
    }

    pub fn rows(&self) -> usize {
        self.key_hash.len()
    }

    pub fn push(
        &mut self,
        key_hash: u64,
        time: u64,
        kind: SeenAccess,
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

/// Each has one for every row of a batch, or is empty if the policy has not asked for it.
#[derive(Clone, Default)]
pub struct Labels {
    pub families: Vec<u32>,
    pub marks: Vec<u8>,
}

impl Labels {
    fn clear(&mut self) {
        self.families.clear();
        self.marks.clear();
    }

    #[inline]
    pub fn push_marks(&mut self, is_refill: bool, is_small: bool) {
        let bit_if = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        self.marks
            .push(bit_if(is_refill, REFILL) | bit_if(is_small, SMALL));
    }
}

/// What a policy has said of a batch of items.
#[derive(Default)]
pub struct Ranking {
    pub ranks: Vec<f64>,
    /// One for each row, or none if no state word has changed.
    pub states: Vec<u32>,
    /// The rows of the items that are not worth keeping at all.
    pub released: Vec<u32>,
    /// One for each row, or none: the chance that the item would be read from flash. 0 keeps it off, more than
    /// 1 sends it there before all others, and NaN leaves it to the engine.
    pub flash_chances: Vec<f32>,
}
