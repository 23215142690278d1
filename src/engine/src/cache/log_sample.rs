//! A sample of the items in the log, taken without the index or any lock of it.

use std::sync::Arc;

use tenure_store::{Density, Item, Pin, Reader, SegmentInfo, Store};

use super::shared::Cache;
use super::tenant::Tenant;

/// A small tenant's items may lie thinly all over the lane of a large one.
const MOST_BYTES_READ_WHOLE: usize = 64 << 20;
/// So that no pin is held for long.
const SEGMENTS_PER_PIN: usize = 16;
/// How many segments ahead the items are prefetched.
const PREFETCH_SEGMENTS: usize = 2;

/// Which segments to look at, and how closely.
///
/// Each item comes with a weight, in proportion to the bytes that it stands for. It may have expired.
pub struct LogSample {
    segments: Vec<SegmentInfo>,
    density: Density,
    /// Other tenants' items are left out.
    owner: Option<u16>,
}

impl LogSample {
    /// Up to `count` segments, evenly spaced over the log, and shifted by `offset`.
    pub fn of_log(store: &Store, count: usize, offset: usize, density: Density) -> Self {
        let touched = store.touched_segments();
        let stride = touched.div_ceil(count).max(1);
        let segments = (offset % stride..touched)
            .step_by(stride)
            .map(|index| store.segment(index));
        Self {
            segments: segments.filter(|segment| segment.in_use).collect(),
            density,
            owner: None,
        }
    }

    /// About `count` of a tenant's items, or all if that is quick.
    pub fn of_tenant(cache: &Cache, tenant: &Tenant, count: usize, mut density: Density) -> Self {
        let mut segments = cache.segments_of(tenant);
        let bytes_to_read = segments.len() * cache.store.geometry().segment_bytes;
        if tenant.items() <= count as u64 && bytes_to_read <= MOST_BYTES_READ_WHOLE {
            density = Density::Whole;
        } else {
            let items_per_segment = if density == Density::Sparse { 5 } else { 16 };
            let stride = segments.len().div_ceil(count.div_ceil(items_per_segment));
            segments = segments.into_iter().step_by(stride.max(1)).collect();
        }
        Self {
            segments,
            density,
            owner: Some(tenant.slot),
        }
    }

    /// The sealed segments, as one sample for each lane.
    pub fn sealed_by_lane(mut self) -> Vec<Self> {
        self.segments.retain(|segment| segment.sealed);
        self.segments.sort_by_key(|segment| segment.lane);
        let lanes = self.segments.chunk_by(|a, b| a.lane == b.lane);
        lanes.map(|segments| self.part(segments)).collect()
    }

    fn part(&self, segments: &[SegmentInfo]) -> Self {
        Self {
            segments: segments.to_vec(),
            ..*self
        }
    }

    /// All under one pin, so that the items can be kept.
    pub fn items<'p>(&self, pin: &'p Pin) -> impl Iterator<Item = (Item<'p>, f64)> {
        let of_segment = move |(number, segment): (usize, &SegmentInfo)| {
            if let Some(upcoming) = self.segments.get(number + PREFETCH_SEGMENTS) {
                pin.prefetch_sample(upcoming.id, self.density);
            }
            pin.sample(segment.id, self.density)
        };
        let items = self.segments.iter().enumerate().flat_map(of_segment);
        items.filter(|(item, _)| self.owner.is_none_or(|owner| item.owner() == owner))
    }

    /// Takes a new pin every few segments.
    pub fn for_each(&self, store: &Arc<Store>, mut visit: impl FnMut(Item, f64)) {
        let mut reader = Reader::new(store.clone());
        for segments in self.segments.chunks(SEGMENTS_PER_PIN) {
            let pin = reader.pin();
            self.part(segments)
                .items(&pin)
                .for_each(|(item, weight)| visit(item, weight));
        }
    }
}

impl Cache {
    /// The segments that may hold items of the tenant.
    pub(super) fn segments_of(&self, tenant: &Tenant) -> Vec<SegmentInfo> {
        let geometry = self.store.geometry();
        let owner_bit = geometry.owner_bit(tenant.slot);
        // A partition's lane is the same for every writer.
        let lanes: Vec<usize> = tenant
            .classes()
            .map(|class| geometry.route(0, tenant.slot, class).lane)
            .collect();
        (0..self.store.touched_segments())
            .map(|index| self.store.segment(index))
            .filter(|segment| segment.in_use && (segment.owners & owner_bit) != 0)
            .filter(|segment| lanes.contains(&segment.lane))
            .collect()
    }
}
