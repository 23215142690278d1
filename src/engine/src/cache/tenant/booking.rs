//! Room held for writes under way, so that two workers cannot both take the last bytes below `max`.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// The bytes of a tenant's writes that have begun, and may not be on its account yet.
#[derive(Default)]
pub struct Bookings(AtomicU64);

/// One write's room, which is given back when this is dropped.
pub struct Booking<'t> {
    bookings: &'t Bookings,
    bytes: u64,
}

impl Bookings {
    pub fn bytes(&self) -> u64 {
        self.0.load(SeqCst)
    }

    /// Books `bytes`, if they fit within `limit` beside the other bookings and what is held.
    #[inline]
    pub fn book(
        &self,
        bytes: u64,
        limit: u64,
        held_bytes: impl FnOnce() -> u64,
    ) -> Option<Booking<'_>> {
        // Pairs with the subtraction in `drop`, which follows a write's credit. So each other write
        // shows here, or in what is held, provided that this is read first.
        let others = self.0.fetch_add(bytes, SeqCst);
        let booking = Booking {
            bookings: self,
            bytes,
        };
        if held_bytes() + others + bytes > limit {
            drop(booking);
            return None;
        }
        Some(booking)
    }
}

impl Drop for Booking<'_> {
    fn drop(&mut self) {
        self.bookings.0.fetch_sub(self.bytes, SeqCst);
    }
}
