//! The rows and columns of every table here: *kinds* of item, and buckets of age.
//!
//! Policies tell items apart mostly by their age, their size and how often they were read, so a
//! kind is a band of sizes and of reads. Buckets have equal relative width, so that one table
//! serves milliseconds and weeks.

/// The width of the youngest buckets. No cache turns over in a few of these.
const UNIT_MICROS: u64 = 4096;
/// The fewest reads of each band after the first: never read, once, twice, a few times, often.
const READ_BANDS: [u32; 4] = [1, 2, 3, 6];
const KINDS_PER_SIZE: usize = READ_BANDS.len() + 1;
/// Items below this size make the first band of sizes.
const SMALL_BYTES: u32 = 128;

/// A fine grid follows a policy closely and places a cliff exactly, but needs a large sample.
#[derive(Clone, Copy, Debug)]
pub struct Grid {
    /// There are `1 << precision` buckets to each doubling of age.
    precision: u32,
    doublings_per_size_band: u32,
}

impl Grid {
    pub fn for_sample(intervals: usize) -> Self {
        match intervals {
            ..200 => Self {
                precision: 1,
                doublings_per_size_band: u32::BITS,
            },
            200..2000 => Self {
                precision: 2,
                doublings_per_size_band: 3,
            },
            _ => Self {
                precision: 3,
                doublings_per_size_band: 2,
            },
        }
    }

    #[inline]
    pub fn kind_of(self, reads: u32, size: u32) -> u8 {
        let read_band = READ_BANDS.iter().filter(|&&fewest| reads >= fewest).count() as u32;
        let doublings = (size / SMALL_BYTES)
            .checked_ilog2()
            .map_or(0, |log| log + 1);
        let size_band = doublings / self.doublings_per_size_band;
        (size_band * KINDS_PER_SIZE as u32 + read_band) as u8
    }

    pub fn same_size(self, kind: usize, other: usize) -> bool {
        kind / KINDS_PER_SIZE == other / KINDS_PER_SIZE
    }

    /// Whether its items have been read only by the miss that brought them in, if at all.
    pub fn is_new(self, kind: usize) -> bool {
        kind % KINDS_PER_SIZE <= 1
    }

    pub fn kinds_of_size(self, size: u32) -> std::ops::Range<u8> {
        self.kind_of(0, size)..self.kind_of(u32::MAX, size) + 1
    }

    pub fn buckets_per_doubling(self) -> usize {
        1 << self.precision
    }

    #[inline]
    pub fn bucket_of(self, age_micros: u64) -> usize {
        let units = age_micros / UNIT_MICROS;
        let significant_bits = u64::BITS - units.leading_zeros();
        let dropped_bits = significant_bits.saturating_sub(self.precision + 1);
        ((dropped_bits as usize) << self.precision) + (units >> dropped_bits) as usize
    }

    /// How far through its bucket an age is, from 0 to 1.
    pub fn part_of_bucket(self, age_micros: u64, bucket: usize) -> f64 {
        ((age_micros as f64 / 1e6 - self.start_seconds(bucket)) / self.width_seconds(bucket))
            .clamp(0.0, 1.0)
    }

    /// The youngest age in a bucket.
    pub fn start_seconds(self, bucket: usize) -> f64 {
        let dropped_bits = (bucket >> self.precision).saturating_sub(1);
        let kept = bucket - (dropped_bits << self.precision);
        ((kept as u128) << dropped_bits) as f64 * (UNIT_MICROS as f64 / 1e6)
    }

    pub fn end_seconds(self, bucket: usize) -> f64 {
        self.start_seconds(bucket + 1)
    }

    pub fn width_seconds(self, bucket: usize) -> f64 {
        self.end_seconds(bucket) - self.start_seconds(bucket)
    }
}

#[cfg(test)]
mod tests {
    use super::Grid;

    #[test]
    fn an_age_lies_inside_its_bucket_from_microseconds_to_years() {
        for grid in [100, 1000, 10_000].map(Grid::for_sample) {
            for micros in (0..48).flat_map(|bits| [(1u64 << bits) + 1, (3 << bits) + 1]) {
                let bucket = grid.bucket_of(micros);
                let ages = grid.start_seconds(bucket)..grid.end_seconds(bucket);
                assert!(
                    ages.contains(&(micros as f64 / 1e6)),
                    "{micros} µs is not in {ages:?}"
                );
            }
        }
    }
}
