//! Tells when no reader can still see memory that has been retired.
//!
//! The *epoch* is a counter that each retirement advances. A reader notes the epoch before it looks
//! at anything, and clears its note when it is done: it is *pinned* in between.
//!
//! Memory is first unlinked, so that no new search finds it, and then retired in some epoch `e`.
//! A reader that noted a later epoch began after the unlinking, and cannot have found it. So the
//! memory may be reused once no reader's note is `e` or less.

use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};
use std::sync::{Arc, Weak};

use crossbeam_utils::CachePadded;

use super::sync::{Mutex, switch_point};

/// Later than any epoch, so that it holds nothing back.
const UNPINNED: u64 = u64::MAX;

/// The epoch at which one reader's pin began, or [`UNPINNED`]. Only that reader writes it.
type PinnedAt = CachePadded<AtomicU64>;

#[derive(Default)]
pub struct Epochs {
    /// Only `retire` advances it.
    current: CachePadded<AtomicU64>,
    participants: Mutex<Vec<Weak<PinnedAt>>>,
}

/// One reader. It leaves the epochs when it is dropped.
pub struct Participant(Arc<PinnedAt>);

/// Proof that a reader is pinned: whatever is retired while this lives is not reused.
pub struct EpochGuard<'r>(&'r Participant);

impl Drop for EpochGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        let Participant(pinned_at) = self.0;
        // Pairs with the `Acquire` in `oldest_pin`: all that was read under the pin comes before
        // any reuse.
        pinned_at.store(UNPINNED, Release);
    }
}

impl Epochs {
    pub fn join(&self) -> Participant {
        let pinned_at = Arc::new(CachePadded::new(AtomicU64::new(UNPINNED)));
        let mut participants = self.participants.lock();
        participants.retain(|other| other.strong_count() > 0);
        participants.push(Arc::downgrade(&pinned_at));
        Participant(pinned_at)
    }

    /// A participant has one note, so the `&mut` keeps it from holding two guards at once.
    #[inline]
    pub fn enter<'r>(&self, participant: &'r mut Participant) -> EpochGuard<'r> {
        // Pairs with `retire`: this pin sees the unlinking of all that earlier epochs retired.
        let epoch = self.current.load(Acquire);
        switch_point();
        // Pairs with the `Acquire` in `oldest_pin`, as the end of the last pin does.
        participant.0.store(epoch, Release);
        // Pairs with the fence in `oldest_pin`. Either that scan sees this pin, or this pin sees
        // the unlinking of all that the scan lets be reused.
        fence(SeqCst);
        EpochGuard(participant)
    }

    /// Call after unlinking something. It may be reused once `oldest_pin` is above the result.
    pub fn retire(&self) -> u64 {
        self.current.fetch_add(1, SeqCst)
    }

    /// The epoch of the oldest pin that is held, or the present epoch if there is none.
    pub fn oldest_pin(&self) -> u64 {
        // The scan may miss a pin that begins during it. Starting from the present epoch holds
        // back whatever is retired from now on, which such a pin could see.
        let mut oldest = self.current.load(SeqCst);
        fence(SeqCst);
        let participants = self.participants.lock();
        for pinned_at in participants.iter().filter_map(Weak::upgrade) {
            oldest = oldest.min(pinned_at.load(Acquire));
        }
        oldest
    }
}
