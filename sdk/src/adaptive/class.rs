//! How ages are rounded into buckets, and keys sorted into classes that are expected to act alike.
//!
//! A class is a *read group*, which says about how often the key has been read, and a *gap band*,
//! which says about how long it waits for a read: between the last wait and the mean of those since
//! it entered the cache.

/// Buckets grow wider with age: this many bits of an age, after its leading one, choose the bucket.
const BUCKET_BITS: u32 = 2;
const BUCKETS_PER_DOUBLING: usize = 1 << BUCKET_BITS;
/// Ages below this many ticks share bucket 0.
const YOUNGEST: f32 = 16.0;
/// Forty doublings from `YOUNGEST` reach 2^44 ticks. A bucket's number must fit in a byte.
pub const BUCKETS: usize = 40 * BUCKETS_PER_DOUBLING;
/// The bits of an `f32`'s 23-bit mantissa that play no part in choosing a bucket.
const IGNORED_BITS: u32 = 23 - BUCKET_BITS;

/// Reads are counted up to this, so that they fit in four bits.
const MOST_READS: u8 = 15;
/// The least reads of each group.
const READ_GROUP_STARTS: [u8; 7] = [0, 1, 2, 3, 5, 9, MOST_READS];
const READ_GROUPS: usize = READ_GROUP_STARTS.len();
/// The group of each number of reads.
const READ_GROUP_OF: [u8; MOST_READS as usize + 1] = {
    let mut groups = [0; MOST_READS as usize + 1];
    let mut group = 0;
    let mut reads = 0;
    while reads < groups.len() {
        if group + 1 < READ_GROUPS && reads >= READ_GROUP_STARTS[group + 1] as usize {
            group += 1;
        }
        groups[reads] = group as u8;
        reads += 1;
    }
    groups
};

/// The gaps in one band differ by up to a factor of four.
const BUCKETS_PER_GAP_BAND: usize = BUCKETS_PER_DOUBLING * 2;
pub const GAP_BANDS: usize = BUCKETS / BUCKETS_PER_GAP_BAND;

/// Classes are numbered by read group, then by gap band. So each group is a run of `GAP_BANDS`.
pub const CLASSES: usize = READ_GROUPS * GAP_BANDS;

/// The bucket of an age in ticks.
#[inline]
pub fn age_bucket(age: u64) -> usize {
    // A float's bits rise with its logarithm, so the top few serve as one.
    let logarithm = |value: f32| (value.to_bits() >> IGNORED_BITS) as usize;
    (logarithm(age as f32) + 1)
        .saturating_sub(logarithm(YOUNGEST))
        .min(BUCKETS - 1)
}

/// The least age in a bucket, in ticks: the inverse of [`age_bucket`].
#[inline]
pub fn bucket_start(bucket: usize) -> f32 {
    if bucket == 0 {
        return 0.0;
    }
    f32::from_bits(YOUNGEST.to_bits() + ((bucket as u32 - 1) << IGNORED_BITS))
}

/// The bucket of a key's usual gap, given its last one, and that its `hits` took `span` ticks. One
/// gap alone is largely luck, and the mean alone is slow to follow a change.
#[inline]
pub fn usual_gap_bucket(last_gap: u64, span: u64, hits: u32) -> usize {
    let mean_gap = (span as f32 / hits.max(1) as f32) as u64;
    age_bucket(last_gap).midpoint(age_bucket(mean_gap))
}

/// What is known of a key's reads.
#[derive(Clone, Copy, Default)]
pub struct Past {
    /// At most `MOST_READS`.
    reads: u8,
    /// The age bucket of its usual gap. 0 if there was no read.
    gap_bucket: u8,
}

impl Past {
    #[inline]
    pub fn new(reads: u32, gap_bucket: usize) -> Self {
        if reads == 0 {
            return Self::default();
        }
        Self {
            reads: reads.min(MOST_READS.into()) as u8,
            gap_bucket: gap_bucket.min(BUCKETS - 1) as u8,
        }
    }

    /// Fits in four bits.
    pub fn reads(self) -> u32 {
        self.reads.into()
    }

    #[inline]
    pub fn class(self) -> usize {
        // The mask changes nothing, but spares a bounds check.
        let group = READ_GROUP_OF[usize::from(self.reads & MOST_READS)];
        let gap_band = usize::from(self.gap_bucket) / BUCKETS_PER_GAP_BAND;
        usize::from(group) * GAP_BANDS + gap_band
    }
}
