//! A sampled key, from one access until the next.

use super::event::{Event, Touch};
use super::grid::Grid;

#[derive(Clone, Copy)]
pub struct ReuseInterval {
    pub hash: u64,
    pub began_micros: u64,
    pub size: u32,
    pub cost: u32,
    pub expires: u32,
    /// The age bucket that it was last seen in. The life table knows that it got that far.
    pub bucket: u16,
    pub class: u8,
    pub kind: u8,
}

impl ReuseInterval {
    /// `previous` is the key's interval that this event has ended.
    pub fn begun_by(event: Event, previous: Option<Self>, grid: Grid) -> Option<Self> {
        let Event {
            hash,
            time,
            size,
            cost,
            expires,
            class,
            reads,
            ..
        } = event;
        let fresh = Self {
            hash,
            began_micros: time,
            size,
            cost,
            expires,
            bucket: 0,
            class,
            kind: grid.kind_of(reads.into(), size),
        };
        match event.touch {
            Touch::Read | Touch::Write => Some(fresh),
            // A larger cache would have hit, and would still hold the item.
            Touch::Miss => previous.map(|previous| Self {
                began_micros: time,
                bucket: 0,
                ..previous
            }),
            Touch::Delete => None,
        }
    }

    pub fn expiry_micros(&self) -> u64 {
        if self.expires == 0 {
            u64::MAX
        } else {
            u64::from(self.expires) * 1_000_000
        }
    }
}
