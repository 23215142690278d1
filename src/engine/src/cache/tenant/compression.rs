//! What a tenant has for compression: its dictionaries, its plan, and what they have saved and cost.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tenure_store::Item;

use crate::compression::{Dictionaries, Envelope, Plan};

#[derive(Default)]
pub struct Compression {
    pub dictionaries: Dictionaries,
    plan: ArcSwapOption<Plan>,
    /// These two are changed by whoever puts a compressed item into the index or takes one out.
    items: AtomicU64,
    saved_bytes: AtomicU64,
    /// What cleaners hold of its long values, while they convert them.
    pub(in crate::cache) buffer_bytes: AtomicU64,
    spent_nanos: AtomicU64,
}

impl Compression {
    /// The latest, even if a flush has made it useless.
    #[inline]
    pub fn last_plan(&self) -> impl Deref<Target = Option<Arc<Plan>>> + use<> {
        self.plan.load()
    }

    /// The one to compress by, if there is any.
    pub fn plan_in_use(&self) -> Option<Arc<Plan>> {
        let plan = self.plan.load_full()?;
        (plan.is_in_use && plan.era == self.dictionaries.era()).then_some(plan)
    }

    pub fn set_plan(&self, plan: Option<Plan>) {
        self.plan.store(plan.map(Arc::new));
    }

    /// Of those that are compressed.
    pub fn items(&self) -> u64 {
        self.items.load(Relaxed)
    }

    /// How much shorter their values are for that.
    pub fn saved_bytes(&self) -> u64 {
        self.saved_bytes.load(Relaxed)
    }

    /// On compressing and on training. What reads spend is not measured.
    pub fn time_spent(&self) -> Duration {
        Duration::from_nanos(self.spent_nanos.load(Relaxed))
    }

    pub fn add_time(&self, spent: Duration) {
        self.spent_nanos.fetch_add(spent.as_nanos() as u64, Relaxed);
    }

    /// What the dictionaries take, for reading and for writing.
    pub fn dictionary_bytes(&self) -> u64 {
        let plan = self.plan.load();
        let encoders = plan
            .iter()
            .flat_map(|plan| plan.encoders_with_dictionaries());
        let for_writing: usize = encoders.map(|encoder| encoder.heap_bytes()).sum();
        (self.dictionaries.heap_bytes() + for_writing) as u64
    }

    /// Call before the item that it replaces is uncounted, which may have the same dictionary.
    #[inline]
    pub(in crate::cache) fn count(&self, item: Item) {
        if let Some(envelope) = envelope_of(item) {
            self.dictionaries.count_item(envelope.dictionary);
            self.items.fetch_add(1, Relaxed);
            self.saved_bytes
                .fetch_add(saved_bytes(item, envelope), Relaxed);
        }
    }

    #[inline]
    pub(in crate::cache) fn uncount(&self, item: Item) {
        if let Some(envelope) = envelope_of(item) {
            self.dictionaries.uncount_item(envelope.dictionary);
            self.items.fetch_sub(1, Relaxed);
            self.saved_bytes
                .fetch_sub(saved_bytes(item, envelope), Relaxed);
        }
    }
}

/// `None` for a plain item.
#[inline]
pub fn envelope_of(item: Item) -> Option<Envelope> {
    item.is_compressed().then(|| read_envelope(item))
}

/// Out of line, so that a plain item pays only for the test.
#[inline(never)]
fn read_envelope(item: Item) -> Envelope {
    let (envelope, _) =
        Envelope::read(item.first_stored_piece()).expect("it was sound when it was stored");
    envelope
}

fn saved_bytes(item: Item, envelope: Envelope) -> u64 {
    envelope.value_bytes.saturating_sub(item.stored_bytes()) as u64
}
