//! One tenant's dictionaries. No other tenant can reach them.
//!
//! A dictionary counts its *users*: the items that need it, and the [`Hold`]s of those who may make
//! more. Once that count is 0 it never rises again. But a reader may still have an item that has just
//! gone, so the dictionary is removed only after all readers of that time have finished.
//!
//! A dictionary has pieces of values in it. So a flush begins a new *era*, in which those of earlier
//! ones serve only the items that they have.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::format::NO_DICTIONARY;
use super::system::DecodingTables;

const FIRST_ERA: u64 = 0;
const NO_ERA: u64 = u64::MAX;

struct Dictionary {
    id: u8,
    /// That in which its values were sampled.
    era: u64,
    digest: u32,
    tables: DecodingTables,
    users: AtomicU64,
}

/// Keeps a dictionary from going.
pub struct Hold(Arc<Dictionary>);

impl Hold {
    pub fn id(&self) -> u8 {
        self.0.id
    }

    pub fn era(&self) -> u64 {
        self.0.era
    }

    /// Of its content. An id says which it is only among the present ones of one tenant.
    pub fn digest(&self) -> u32 {
        self.0.digest
    }

    pub fn content(&self) -> &Arc<[u8]> {
        self.0.tables.content()
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.users.fetch_sub(1, SeqCst);
    }
}

type ById = Vec<Option<Arc<Dictionary>>>;

#[derive(Default)]
pub struct Dictionaries {
    /// Replaced only under `changing`.
    by_id: ArcSwap<ById>,
    changing: Mutex<()>,
    era: AtomicU64,
}

impl Dictionaries {
    pub fn era(&self) -> u64 {
        self.era.load(SeqCst)
    }

    pub fn begin_era(&self) {
        self.era.fetch_add(1, SeqCst);
    }

    /// `None` if the content is damaged, or all ids are taken.
    pub fn add(&self, content: Arc<[u8]>, era: u64) -> Option<Hold> {
        self.add_under_one_of(1..=u8::MAX, content, era)
    }

    /// Takes back one of an earlier run. It is not current if this run has had a flush already.
    pub fn restore(&self, id: u8, content: Arc<[u8]>, was_current: bool) -> Option<Hold> {
        let era = if was_current { FIRST_ERA } else { NO_ERA };
        self.add_under_one_of([id], content, era)
    }

    /// Under the first of `ids` that is free.
    fn add_under_one_of(
        &self,
        ids: impl IntoIterator<Item = u8>,
        content: Arc<[u8]>,
        era: u64,
    ) -> Option<Hold> {
        let digest = xxh3_64(&content) as u32;
        let tables = DecodingTables::new(content)?;
        let _turn = self.changing.lock();
        let mut by_id = ById::clone(&self.by_id.load());
        let is_free = |&id: &u8| id != NO_DICTIONARY && find(&by_id, id).is_none();
        let id = ids.into_iter().find(is_free)?;
        let dictionary = Arc::new(Dictionary {
            id,
            era,
            digest,
            tables,
            users: AtomicU64::new(1),
        });
        by_id.resize(by_id.len().max(usize::from(id) + 1), None);
        by_id[usize::from(id)] = Some(dictionary.clone());
        self.by_id.store(Arc::new(by_id));
        Some(Hold(dictionary))
    }

    /// `None` if there is no such dictionary, or it is about to go.
    pub fn hold(&self, id: u8) -> Option<Hold> {
        let dictionary = find(&self.by_id.load(), id)?.clone();
        let one_more = |users: u64| (users > 0).then_some(users + 1);
        dictionary
            .users
            .fetch_update(SeqCst, SeqCst, one_more)
            .ok()?;
        Some(Hold(dictionary))
    }

    pub fn hold_all(&self) -> Vec<Hold> {
        let by_id = self.by_id.load();
        by_id
            .iter()
            .flatten()
            .filter_map(|dictionary| self.hold(dictionary.id))
            .collect()
    }

    /// The caller must have a hold, or another item that uses it.
    pub fn count_item(&self, id: u8) {
        if let Some(dictionary) = find(&self.by_id.load(), id) {
            let before = dictionary.users.fetch_add(1, SeqCst);
            debug_assert!(before > 0);
        }
    }

    pub fn uncount_item(&self, id: u8) {
        if let Some(dictionary) = find(&self.by_id.load(), id) {
            let before = dictionary.users.fetch_sub(1, SeqCst);
            debug_assert!(before > 0);
        }
    }

    /// Removes those without users. `await_readers` is called first, if there are any.
    pub fn remove_unused(&self, await_readers: impl FnOnce()) {
        let is_unused = |dictionary: &&Arc<Dictionary>| dictionary.users.load(SeqCst) == 0;
        let unused: Vec<_> = self
            .by_id
            .load()
            .iter()
            .flatten()
            .filter(is_unused)
            .cloned()
            .collect();
        if unused.is_empty() {
            return;
        }
        await_readers();
        let _turn = self.changing.lock();
        let mut by_id = ById::clone(&self.by_id.load());
        for place in &mut by_id {
            place.take_if(|dictionary| unused.iter().any(|other| Arc::ptr_eq(dictionary, other)));
        }
        self.by_id.store(Arc::new(by_id));
    }

    #[inline]
    pub(super) fn with_tables<R>(
        &self,
        id: u8,
        read: impl FnOnce(Option<&DecodingTables>) -> R,
    ) -> R {
        read(find(&self.by_id.load(), id).map(|dictionary| &dictionary.tables))
    }

    pub fn count(&self) -> usize {
        self.by_id.load().iter().flatten().count()
    }

    pub fn heap_bytes(&self) -> usize {
        let by_id = self.by_id.load();
        by_id
            .iter()
            .flatten()
            .map(|dictionary| dictionary.tables.heap_bytes())
            .sum()
    }
}

#[inline]
fn find(by_id: &ById, id: u8) -> Option<&Arc<Dictionary>> {
    by_id.get(usize::from(id))?.as_ref()
}
