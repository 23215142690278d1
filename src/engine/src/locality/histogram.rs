//! Counts a trace's *reuse times*, the requests between two accesses of one key, and turns them
//! into LRU's curve.
//!
//! Buckets have equal relative width. A first access has no reuse time, which is written `None`.

use super::{Curve, Point};

/// The accesses whose reuse times fall into one bucket.
#[derive(Clone, Copy, Default)]
struct Cell {
    reads: f64,
    /// What those reads would cost if they missed, in microseconds.
    cost: f64,
    items: f64,
    bytes: f64,
    /// The last two, with each item multiplied by its own reuse time. With these, a curve's sizes
    /// do not depend on the width of the buckets.
    item_time: f64,
    byte_time: f64,
}

impl Cell {
    fn add(&mut self, other: Self, times: f64) {
        self.reads += other.reads * times;
        self.cost += other.cost * times;
        self.items += other.items * times;
        self.bytes += other.bytes * times;
        self.item_time += other.item_time * times;
        self.byte_time += other.byte_time * times;
    }

    fn is_used(&self) -> bool {
        self.reads > 0.0 || self.items > 0.0
    }
}

pub struct Histogram {
    /// There are `1 << precision` buckets to each doubling.
    precision: u32,
    cells: Vec<Cell>,
    first_accesses: Cell,
}

impl Histogram {
    pub fn new(precision: u32) -> Self {
        Self {
            precision,
            cells: Vec::new(),
            first_accesses: Cell::default(),
        }
    }

    fn cell(&mut self, reuse: Option<u64>) -> &mut Cell {
        let Some(reuse) = reuse else {
            return &mut self.first_accesses;
        };
        let significant_bits = u64::BITS - reuse.leading_zeros();
        let dropped_bits = significant_bits.saturating_sub(self.precision + 1);
        let bucket = ((dropped_bits as usize) << self.precision) + (reuse >> dropped_bits) as usize;
        if self.cells.len() <= bucket {
            self.cells.reserve_exact(bucket + 1 - self.cells.len());
            self.cells.resize(bucket + 1, Cell::default());
        }
        &mut self.cells[bucket]
    }

    fn longest_time_in(&self, bucket: usize) -> f64 {
        let dropped_bits = (bucket >> self.precision).saturating_sub(1);
        let kept = bucket - (dropped_bits << self.precision);
        (kept + 1) as f64 * (dropped_bits as f64).exp2() - 1.0
    }

    /// A read, which hits in any cache that keeps items for `reuse`.
    pub fn add_read(&mut self, reuse: Option<u64>, cost: u32, weight: f64) {
        let cell = self.cell(reuse);
        cell.reads += weight;
        cell.cost += weight * f64::from(cost);
    }

    /// An access that leaves an item in the cache.
    pub fn add_interval(&mut self, reuse: Option<u64>, size: u32, weight: f64) {
        let time = reuse.unwrap_or(0) as f64;
        let bytes = f64::from(size);
        let interval = Cell {
            items: 1.0,
            bytes,
            item_time: time,
            byte_time: bytes * time,
            ..Cell::default()
        };
        self.cell(reuse).add(interval, weight);
    }

    /// An item that was deleted or expired after `idle` requests. Its first access was counted as
    /// an interval without end, which this takes back.
    pub fn add_departure(&mut self, idle: u64, size: u32, weight: f64) {
        self.add_interval(Some(idle), size, weight);
        self.add_interval(None, size, -weight);
    }

    /// The curve of a trace with this many `requests` and `reads`, sampled or not.
    pub fn curve(&self, requests: f64, reads: f64) -> Curve {
        let requests = requests.max(1.0);
        let reads = reads.max(1.0);
        // In a cache that evicts after `time`, the shorter intervals hold their items until they hit.
        // The longer ones hold them for `time`, and then miss.
        let point = |time: f64, shorter: &Cell, longer: &Cell| Point {
            time,
            items: (shorter.item_time + time * longer.items.max(0.0)) / requests,
            bytes: (shorter.byte_time + time * longer.bytes.max(0.0)) / requests,
            misses: (longer.reads / reads).clamp(0.0, 1.0),
            cost: (longer.cost / reads).max(0.0),
        };
        let mut shorter = Cell::default();
        let mut longer = self.total();
        let mut points = vec![point(0.0, &shorter, &longer)];
        for (bucket, &cell) in self.cells.iter().enumerate() {
            shorter.add(cell, 1.0);
            longer.add(cell, -1.0);
            // An empty bucket is kept only where it marks the top of a cliff.
            if cell.is_used() || self.cells.get(bucket + 1).is_some_and(Cell::is_used) {
                points.push(point(self.longest_time_in(bucket), &shorter, &longer));
            }
        }
        // Past the last reuse the misses are level. But items that are never read again go on
        // taking room, which matters in a cache that is shared.
        let last_time = points.last().map_or(0.0, |point| point.time);
        points.push(point(requests.max(last_time + 1.0), &shorter, &longer));
        Curve::new(points)
    }

    fn total(&self) -> Cell {
        // A departure can take back more than was added, if the sampling rate fell in between.
        let mut total = Cell {
            items: self.first_accesses.items.max(0.0),
            bytes: self.first_accesses.bytes.max(0.0),
            ..self.first_accesses
        };
        for &cell in &self.cells {
            total.add(cell, 1.0);
        }
        total
    }
}
