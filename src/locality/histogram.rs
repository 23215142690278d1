//! Reuse times, in buckets of equal relative width.

use super::{Curve, Point};

#[derive(Clone, Copy, Default)]
struct Cell {
    reads: f64,
    cost: f64,
    items: f64,
    bytes: f64,
    /// The same, each times its reuse time, so that a curve's sizes do not depend on the width of the buckets.
    item_time: f64,
    byte_time: f64,
}

impl Cell {
    fn fields(&mut self) -> [&mut f64; 6] {
        [
            &mut self.reads,
            &mut self.cost,
            &mut self.items,
            &mut self.bytes,
            &mut self.item_time,
            &mut self.byte_time,
        ]
    }

    fn add(&mut self, mut other: Self, times: f64) {
        self.fields()
            .into_iter()
            .zip(other.fields())
            .for_each(|(sum, part)| *sum += *part * times);
    }
}

pub struct Histogram {
    /// There are `1 << precision` buckets to each doubling.
    precision: u32,
    cells: Vec<Cell>,
    /// First accesses, whose reuse time is infinite.
    cold: Cell,
}

impl Histogram {
    pub fn new(precision: u32) -> Self {
        Self {
            precision,
            cells: Vec::new(),
            cold: Cell::default(),
        }
    }

    fn cell(&mut self, reuse: Option<u64>) -> &mut Cell {
        let Some(reuse) = reuse else {
            return &mut self.cold;
        };
        let dropped = (64 - reuse.leading_zeros()).saturating_sub(self.precision + 1);
        let bucket = ((dropped as usize) << self.precision) + (reuse >> dropped) as usize;
        if self.cells.len() <= bucket {
            self.cells.reserve_exact(bucket + 1 - self.cells.len());
            self.cells.resize(bucket + 1, Cell::default());
        }
        &mut self.cells[bucket]
    }

    /// The longest reuse time in a bucket.
    fn top(&self, bucket: usize) -> f64 {
        let dropped = (bucket >> self.precision).saturating_sub(1);
        (bucket - (dropped << self.precision) + 1) as f64 * (dropped as f64).exp2() - 1.0
    }

    /// A read, which hits in any cache that keeps items for `reuse`.
    pub fn add_read(&mut self, reuse: Option<u64>, cost: u32, weight: f64) {
        let cell = self.cell(reuse);
        cell.reads += weight;
        cell.cost += weight * f64::from(cost);
    }

    /// An access that leaves an item in the cache.
    pub fn add_stay(&mut self, reuse: Option<u64>, size: u32, weight: f64) {
        let (cell, time) = (self.cell(reuse), reuse.unwrap_or(0) as f64);
        let bytes = f64::from(size);
        cell.add(
            Cell {
                items: 1.0,
                bytes,
                item_time: time,
                byte_time: bytes * time,
                ..Cell::default()
            },
            weight,
        );
    }

    /// An item that left after `idle`, by deletion or expiry. Its first access had counted on it staying for ever.
    pub fn add_departure(&mut self, idle: u64, size: u32, weight: f64) {
        self.add_stay(Some(idle), size, weight);
        self.add_stay(None, size, -weight);
    }

    /// The curve over a window that lasted `time` and had `reads` in all, sampled or not.
    pub fn curve(&self, time: f64, reads: f64) -> Curve {
        let (time, reads) = (time.max(1.0), reads.max(1.0));
        let mut longer = Cell {
            items: self.cold.items.max(0.0),
            bytes: self.cold.bytes.max(0.0),
            ..self.cold
        };
        self.cells.iter().for_each(|&cell| longer.add(cell, 1.0));
        let mut shorter = Cell::default();
        let point = |top: f64, shorter: &Cell, longer: &Cell| Point {
            time: top,
            items: (shorter.item_time + top * longer.items.max(0.0)) / time,
            bytes: (shorter.byte_time + top * longer.bytes.max(0.0)) / time,
            misses: (longer.reads / reads).clamp(0.0, 1.0),
            cost: (longer.cost / reads).max(0.0),
        };
        let mut points = vec![point(0.0, &shorter, &longer)];
        let used = |cell: &Cell| cell.reads > 0.0 || cell.items > 0.0;
        for (bucket, &cell) in self.cells.iter().enumerate() {
            shorter.add(cell, 1.0);
            longer.add(cell, -1.0);
            // An empty bucket is kept only where it marks the top of a cliff.
            if used(&cell) || self.cells.get(bucket + 1).is_some_and(used) {
                points.push(point(self.top(bucket), &shorter, &longer));
            }
        }
        // Past the last reuse the misses stay level, but what is never reused goes on taking room in a shared cache.
        let last = points.last().map_or(0.0, |point| point.time);
        points.push(point(time.max(last + 1.0), &shorter, &longer));
        Curve::new(points)
    }
}
