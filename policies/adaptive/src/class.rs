//! Ages in buckets, and keys in classes.

const BUCKET_BITS: u32 = 2;
pub const BUCKETS_PER_DOUBLING: usize = 1 << BUCKET_BITS;
/// Ages below this share bucket 0.
const YOUNGEST: f32 = 16.0;
pub const BUCKETS: usize = 40 * BUCKETS_PER_DOUBLING;

/// The least reads of each group.
const READ_GROUPS: [u8; 7] = [0, 1, 2, 3, 5, 9, 15];
pub const GROUPS: usize = READ_GROUPS.len();
const BUCKETS_PER_GAP: usize = BUCKETS_PER_DOUBLING * 2;
pub const GAPS: usize = BUCKETS / BUCKETS_PER_GAP;

/// A float's bits rise with its logarithm, so the top few serve as the bucket.
#[inline]
pub fn age_bucket(age: u64) -> usize {
    let steps = |value: f32| (value.to_bits() >> (23 - BUCKET_BITS)) as usize;
    (steps(age as f32) + 1)
        .saturating_sub(steps(YOUNGEST))
        .min(BUCKETS - 1)
}

#[inline]
pub fn bucket_start(bucket: usize) -> f32 {
    if bucket == 0 {
        0.0
    } else {
        f32::from_bits(YOUNGEST.to_bits() + ((bucket as u32 - 1) << (23 - BUCKET_BITS)))
    }
}

/// What is known of a key's reads.
#[derive(Clone, Copy, Default)]
pub struct Past {
    reads: u8,
    /// The age bucket of the gap before the last read.
    gap: u8,
}

impl Past {
    #[inline]
    pub fn new(reads: u32, gap: usize) -> Self {
        Self {
            reads: reads.min(15) as u8,
            gap: if reads == 0 {
                0
            } else {
                gap.min(BUCKETS - 1) as u8
            },
        }
    }

    pub fn reads(self) -> u32 {
        self.reads.into()
    }

    /// Classes are numbered by group of reads, then by gap.
    #[inline]
    pub fn class(self) -> usize {
        const GROUP_OF: [u8; 16] = {
            let (mut groups, mut reads, mut group) = ([0; 16], 0, 0);
            while reads < 16 {
                if group + 1 < GROUPS && reads >= READ_GROUPS[group + 1] as usize {
                    group += 1;
                }
                groups[reads] = group as u8;
                reads += 1;
            }
            groups
        };
        usize::from(GROUP_OF[usize::from(self.reads & 15)]) * GAPS
            + usize::from(self.gap) / BUCKETS_PER_GAP
    }
}
