//! The records that one client's requests are waiting for.
//!
//! A request that finds a maybe notes it here and pauses, and so may those that follow it. The caller
//! reads all that are [wanted](Reads::wanted), [delivers](Reads::deliver) them in any order, and repeats
//! the request. It may also drop them all at any time, which only costs another read.

use super::layout::Extent;

/// Requests that come after the one that waits add reads only within these.
const MOST_READS: usize = 128;
const MOST_BYTES: usize = 2 << 20;

/// What was read of an extent. It begins at `start`, since a disk may need more to be read.
pub struct ReadBytes {
    pub buffer: Vec<u8>,
    pub start: usize,
}

impl ReadBytes {
    pub fn get(&self) -> &[u8] {
        self.buffer.get(self.start..).unwrap_or_default()
    }
}

impl From<Vec<u8>> for ReadBytes {
    fn from(buffer: Vec<u8>) -> Self {
        Self { buffer, start: 0 }
    }
}

pub enum Progress {
    Wanted,
    Arrived(ReadBytes),
    Failed,
}

struct Read {
    position: u64,
    extent: Extent,
    progress: Progress,
    /// Whether the latest pause is for a request that has a use for it.
    is_needed: bool,
}

#[derive(Default)]
pub struct Reads {
    reads: Vec<Read>,
    /// How often the request that waits has recalled its item, and then found no room to change it.
    pub(crate) recalls_in_vain: u8,
}

impl Reads {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.reads.is_empty() && self.recalls_in_vain == 0
    }

    /// Each with its number, for [`deliver`](Self::deliver).
    pub fn wanted(&self) -> impl Iterator<Item = (usize, Extent)> {
        let is_wanted = |(_, read): &(usize, &Read)| matches!(read.progress, Progress::Wanted);
        let numbered = self.reads.iter().enumerate();
        numbered
            .filter(is_wanted)
            .map(|(number, read)| (number, read.extent))
    }

    /// `None` if the read has failed, or has been given up.
    pub fn deliver(&mut self, number: usize, bytes: Option<ReadBytes>) {
        self.reads[number].progress = bytes.map_or(Progress::Failed, Progress::Arrived);
    }

    /// What those that have arrived take.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        let held = |read: &Read| match &read.progress {
            Progress::Arrived(bytes) => bytes.buffer.capacity(),
            Progress::Wanted | Progress::Failed => 0,
        };
        self.reads.iter().map(held).sum()
    }

    /// `None` if it has not been asked for.
    pub(crate) fn progress(&self, position: u64) -> Option<&Progress> {
        let read = self.reads.iter().find(|read| read.position == position)?;
        Some(&read.progress)
    }

    /// Call when a request has to pause. Only what is [needed](Self::need) from then on is kept.
    pub(crate) fn begin_pause(&mut self) {
        for read in &mut self.reads {
            read.is_needed = false;
        }
    }

    pub(crate) fn need(&mut self, position: u64, extent: Extent) {
        match self.reads.iter_mut().find(|read| read.position == position) {
            Some(read) => read.is_needed = true,
            None => self.reads.push(Read {
                position,
                extent,
                progress: Progress::Wanted,
                is_needed: true,
            }),
        }
    }

    /// Whether a later request may add a read of so many bytes.
    pub(crate) fn has_room_for(&self, more_bytes: usize) -> bool {
        let needed = || self.reads.iter().filter(|read| read.is_needed);
        let bytes: usize = needed().map(|read| read.extent.bytes).sum();
        needed().count() < MOST_READS && bytes + more_bytes <= MOST_BYTES
    }

    pub(crate) fn drop_needless(&mut self) {
        self.reads.retain(|read| read.is_needed);
    }
}
