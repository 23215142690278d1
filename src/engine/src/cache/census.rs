//! A sample of one tenant's items, taken from the log without the index or any lock of it.

use tenure_store::{Item, Pin, Reader, SegmentId};

use super::shared::Cache;
use super::tenant::Tenant;

/// A small tenant's items may lie thinly all over the lane of a large one.
const MOST_BYTES_READ_WHOLE: usize = 64 << 20;
/// So that no pin is held for long.
const SEGMENTS_PER_PIN: usize = 16;

/// How many items to take from each segment.
#[derive(Clone, Copy, PartialEq)]
pub enum Density {
    Full,
    /// Fewer, and so from more segments.
    Sparse,
}

impl Density {
    /// About what `Pin::sample` gives.
    fn items_per_segment(self) -> usize {
        match self {
            Self::Full => 16,
            Self::Sparse => 5,
        }
    }
}

impl Cache {
    /// Shows `visit` about `count` of a tenant's items, or all if that is quick, each with a
    /// weight. Within one census, weights are in proportion to the bytes that each stands for. The
    /// items may have expired.
    pub(super) fn census(
        &self,
        tenant: &Tenant,
        count: usize,
        density: Density,
        mut visit: impl FnMut(Item, f64),
    ) {
        let mut segments = self.segments_of(tenant);
        let bytes_to_read = segments.len() * self.store.geometry().segment_bytes;
        let takes_all = tenant.items() <= count as u64 && bytes_to_read <= MOST_BYTES_READ_WHOLE;
        if !takes_all {
            let stride = segments
                .len()
                .div_ceil(count.div_ceil(density.items_per_segment()));
            segments = segments.into_iter().step_by(stride.max(1)).collect();
        }
        let mut visit_own = |item: Item, weight: f64| {
            if item.owner() == tenant.slot {
                visit(item, weight);
            }
        };
        let is_sparse = density == Density::Sparse;
        let mut reader = Reader::new(self.store.clone());
        for some in segments.chunks(SEGMENTS_PER_PIN) {
            let pin = reader.pin();
            if !takes_all {
                some.iter()
                    .for_each(|&id| pin.prefetch_sample(id, is_sparse));
            }
            for &id in some {
                if takes_all {
                    let items = pin.records(id).filter_map(|record| record.as_item());
                    items.for_each(|item| visit_own(item, item.log_bytes() as f64));
                } else {
                    sample_segment(&pin, id, is_sparse, &mut visit_own);
                }
            }
        }
    }

    /// The segments that may hold items of the tenant.
    pub fn segments_of(&self, tenant: &Tenant) -> Vec<SegmentId> {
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
            .map(|segment| segment.id)
            .collect()
    }
}

/// A larger item is more likely to be met, so each stands for an equal part of the live bytes.
fn sample_segment(pin: &Pin, id: SegmentId, is_sparse: bool, visit: &mut impl FnMut(Item, f64)) {
    let records: Vec<_> = pin.sample(id, is_sparse).collect();
    let live_bytes = pin.store().segment(id.index).live_bytes;
    let weight = live_bytes as f64 / records.len().max(1) as f64;
    for item in records.into_iter().filter_map(|record| pin.item_of(record)) {
        visit(item, weight);
    }
}
