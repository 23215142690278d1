//! Where a position of the ring lies. The ring runs through its *parts*, which are files or devices,
//! one after the other. No record crosses the *seam* at the end of a part.

/// A part's size is a multiple of this, and so of any block's.
pub const PART_UNIT_BYTES: u64 = 1 << 20;
pub const LEAST_PART_BYTES: u64 = 4 << 20;
/// In all parts. An entry can tell twice as many positions apart.
pub const MOST_BYTES: u64 = 16 << 40;

/// A stretch of one part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub part: usize,
    pub offset: u64,
    pub bytes: usize,
}

pub struct Layout {
    /// For each part, its bytes and those of all before it.
    ends: Vec<u64>,
}

impl Layout {
    pub fn new(parts: &[u64]) -> Self {
        let mut ends = Vec::new();
        let mut end = 0;
        for &bytes in parts {
            assert!(bytes >= LEAST_PART_BYTES && bytes.is_multiple_of(PART_UNIT_BYTES));
            end += bytes;
            ends.push(end);
        }
        assert!((1..=MOST_BYTES).contains(&end));
        Self { ends }
    }

    #[inline]
    pub fn capacity(&self) -> u64 {
        self.ends[self.ends.len() - 1]
    }

    /// It stops short at a seam.
    #[inline]
    pub fn extent(&self, position: u64, bytes: u64) -> Extent {
        let in_ring = position % self.capacity();
        let part = self.ends.partition_point(|&end| end <= in_ring);
        let start = part.checked_sub(1).map_or(0, |before| self.ends[before]);
        Extent {
            part,
            offset: in_ring - start,
            bytes: bytes.min(self.ends[part] - in_ring) as usize,
        }
    }
}
