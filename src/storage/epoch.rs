//! Tells when no reader can still see memory that has been retired.

use std::sync::atomic::{AtomicU64, Ordering, fence};
use std::sync::{Arc, Weak};

use crossbeam_utils::CachePadded;

use super::sync::{Mutex, switch_point};

const IDLE: u64 = u64::MAX;

#[derive(Default)]
pub struct Epochs {
    current: CachePadded<AtomicU64>,
    participants: Mutex<Vec<Weak<CachePadded<AtomicU64>>>>,
}

/// The epoch at which one reader's pin began.
pub struct Participant(Arc<CachePadded<AtomicU64>>);

impl Participant {
    #[inline]
    pub fn leave(&self) {
        self.0.store(IDLE, Ordering::Release);
    }
}

impl Epochs {
    pub fn join(&self) -> Participant {
        let participant = Arc::new(CachePadded::new(AtomicU64::new(IDLE)));
        let mut participants = self.participants.lock();
        participants.retain(|other| other.strong_count() > 0);
        participants.push(Arc::downgrade(&participant));
        Participant(participant)
    }

    #[inline]
    pub fn enter(&self, participant: &Participant) {
        let epoch = self.current.load(Ordering::Acquire);
        switch_point();
        participant.0.store(epoch, Ordering::Release);
        // Pairs with the fence in `oldest_pin`: either that sees this pin, or this pin sees all that was unlinked.
        fence(Ordering::SeqCst);
    }

    /// Call after unlinking something. It may be reused once `oldest_pin` is above the result.
    pub fn retire(&self) -> u64 {
        self.current.fetch_add(1, Ordering::SeqCst)
    }

    pub fn oldest_pin(&self) -> u64 {
        // Starting from the present epoch keeps whatever is retired during this scan out of the answer.
        let current = self.current.load(Ordering::SeqCst);
        fence(Ordering::SeqCst);
        let participants = self.participants.lock();
        participants
            .iter()
            .filter_map(Weak::upgrade)
            .map(|pin| pin.load(Ordering::Acquire))
            .fold(current, u64::min)
    }
}
