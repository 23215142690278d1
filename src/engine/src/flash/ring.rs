//! The ring's head and tail, and the queue of *blocks* between the head and the disk.
//!
//! Records lie end to end, across the edges of blocks. A block is written once it is full. It stays in
//! the queue until each record that begins in it is wholly on the disk, so a record is always whole in
//! one place or the other.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::{Mutex, MutexGuard};
use tenure_store::Pages;

use super::layout::{Extent, Layout};
use super::record::Record;

/// One write has at most this many blocks, so that the first are soon free again.
const MOST_BLOCKS_PER_WRITE: usize = 4;

struct Block {
    start: u64,
    /// Shared only while it is being written.
    pages: Arc<Pages>,
    /// Of the last record that begins in it.
    last_record_end: u64,
}

#[derive(Default)]
struct Queue {
    /// Oldest first. Only the last may not be full.
    blocks: VecDeque<Block>,
    /// All before this position has been handed to the disk, and that has answered.
    written: u64,
    spare: Vec<Arc<Pages>>,
}

/// Why a record cannot be appended now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoRoom {
    /// The disk is behind.
    InQueue,
    /// The tail is.
    InRing,
}

/// Blocks that are to be written end to end.
pub struct Writing {
    pub extent: Extent,
    pub blocks: Vec<Arc<Pages>>,
    end: u64,
}

pub struct Ring {
    pub layout: Layout,
    block_bytes: u64,
    most_blocks: usize,
    queue: Mutex<Queue>,
    // The following are changed only under that lock.
    head: AtomicU64,
    tail: AtomicU64,
    /// A record that begins before this is on the disk.
    queued_from: AtomicU64,
    /// The end of the queue's blocks that have been written.
    written: AtomicU64,
    /// Spare ones included.
    allocated_blocks: AtomicUsize,
}

impl Ring {
    pub fn new(layout: Layout, block_bytes: u64, queue_bytes: u64) -> Self {
        Self {
            layout,
            block_bytes,
            most_blocks: queue_bytes.div_ceil(block_bytes) as usize,
            queue: Mutex::default(),
            head: AtomicU64::new(0),
            tail: AtomicU64::new(0),
            queued_from: AtomicU64::new(0),
            written: AtomicU64::new(0),
            allocated_blocks: AtomicUsize::new(0),
        }
    }

    #[inline]
    pub fn head(&self) -> u64 {
        self.head.load(SeqCst)
    }

    pub fn tail(&self) -> u64 {
        self.tail.load(SeqCst)
    }

    /// What new records may take before the tail has to move. Two blocks are held back: one since blocks
    /// are written whole, and one so that what is rewritten always fits.
    pub fn free_bytes(&self) -> u64 {
        (self.tail() + self.layout.capacity()).saturating_sub(self.head() + 2 * self.block_bytes)
    }

    pub fn memory_bytes(&self) -> u64 {
        self.allocated_blocks.load(Relaxed) as u64 * self.block_bytes
    }

    pub fn most_memory_bytes(&self) -> u64 {
        self.most_blocks as u64 * self.block_bytes
    }

    /// What the queue can still take.
    pub fn queue_room_bytes(&self) -> u64 {
        let queued_from = self.queued_from.load(SeqCst);
        self.most_memory_bytes()
            .saturating_sub(self.head() - queued_from)
    }

    /// Full blocks that the disk has yet to take.
    pub fn unwritten_blocks(&self) -> u64 {
        let written = self.written.load(SeqCst);
        self.head().saturating_sub(written) / self.block_bytes
    }

    /// No other thread moves the head or the tail while the result lives.
    #[inline]
    pub fn lock(&self) -> Appender<'_> {
        Appender {
            ring: self,
            queue: self.queue.lock(),
        }
    }

    /// Whether the record at this position has to be copied from the queue.
    #[inline]
    pub fn is_queued(&self, position: u64) -> bool {
        position >= self.queued_from.load(SeqCst)
    }

    /// Up to `bytes` from a record's position on, unless the record is to be read from the disk.
    #[inline]
    pub fn copy_if_queued(&self, position: u64, bytes: u64) -> Option<Vec<u8>> {
        if !self.is_queued(position) {
            return None;
        }
        let queue = self.queue.lock();
        let blocks = &queue.blocks;
        let first = blocks
            .partition_point(|block| block.start <= position)
            .checked_sub(1)?;
        let bytes = bytes.min(self.head() - position) as usize;
        let mut copy = Vec::with_capacity(bytes);
        for block in blocks.range(first..) {
            let rest = &block.pages[position.saturating_sub(block.start) as usize..];
            copy.extend_from_slice(&rest[..rest.len().min(bytes - copy.len())]);
        }
        Some(copy)
    }
}

/// Writing to the disk, which one thread at a time may do.
impl Ring {
    pub fn next_writing(&self) -> Option<Writing> {
        let queue = self.queue.lock();
        let mut full = queue.blocks.iter().filter(|block| {
            block.start >= queue.written && block.start + self.block_bytes <= self.head()
        });
        let first = full.next()?;
        let part = self.layout.extent(first.start, u64::MAX);
        let mut blocks = vec![first.pages.clone()];
        let mut end = first.start + self.block_bytes;
        for block in full.take(MOST_BLOCKS_PER_WRITE - 1) {
            if block.start != end || end - first.start == part.bytes as u64 {
                break;
            }
            blocks.push(block.pages.clone());
            end += self.block_bytes;
        }
        Some(Writing {
            extent: self.layout.extent(first.start, end - first.start),
            blocks,
            end,
        })
    }

    /// Call even if it has failed. Those records are then found to be damaged when they are read.
    pub fn finish(&self, writing: Writing) {
        let end = writing.end;
        drop(writing);
        let mut queue = self.queue.lock();
        queue.written = end;
        let is_done = |block: &mut Block| block.start < end && block.last_record_end <= end;
        while let Some(block) = queue.blocks.pop_front_if(is_done) {
            queue.spare.push(block.pages);
        }
        let start_of_first_from = |position: u64| {
            let mut starts = queue.blocks.iter().map(|block| block.start);
            starts
                .find(|&start| start >= position)
                .unwrap_or(self.head())
        };
        self.queued_from.store(start_of_first_from(0), SeqCst);
        self.written.store(start_of_first_from(end), SeqCst);
    }

    /// Gives one spare block back to the system, so that they go once a burst is over.
    pub fn shed_spare_block(&self) {
        let mut queue = self.queue.lock();
        if queue.spare.len() > 1 {
            queue.spare.pop();
            self.allocated_blocks.fetch_sub(1, Relaxed);
        }
    }
}

pub struct Appender<'r> {
    ring: &'r Ring,
    queue: MutexGuard<'r, Queue>,
}

impl Appender<'_> {
    pub fn head(&self) -> u64 {
        self.ring.head()
    }

    /// Seals an encoded record for its position, and returns that.
    pub fn append(&mut self, record: &mut [u8]) -> Result<u64, NoRoom> {
        self.append_within(record, self.ring.free_bytes())
    }

    /// Likewise for one that is rewritten. It may take the room up to `new_tail`, and a block that is held
    /// back. Unless it has to wait for the queue, the tail then moves there.
    pub fn append_again(&mut self, record: &mut [u8], new_tail: u64) -> Result<u64, NoRoom> {
        let ring = self.ring;
        let end = ring.tail().max(new_tail) + ring.layout.capacity();
        let appended =
            self.append_within(record, end.saturating_sub(ring.head() + ring.block_bytes));
        if appended != Err(NoRoom::InQueue) {
            self.advance_tail(new_tail);
        }
        appended
    }

    fn append_within(&mut self, record: &mut [u8], free_bytes: u64) -> Result<u64, NoRoom> {
        let ring = self.ring;
        let bytes = record.len() as u64;
        let before_seam = ring.layout.extent(ring.head(), bytes).bytes as u64;
        let skipped_bytes = if before_seam < bytes { before_seam } else { 0 };
        if skipped_bytes + bytes > free_bytes {
            return Err(NoRoom::InRing);
        }
        let position = ring.head() + skipped_bytes;
        let end = position + bytes;
        self.provide_blocks(end.div_ceil(ring.block_bytes) - position.div_ceil(ring.block_bytes))?;
        if skipped_bytes > 0 {
            self.close_block();
        }
        Record::seal(record, position);
        self.copy_in(position, record);
        ring.head.store(end, SeqCst);
        Ok(position)
    }

    /// Sees to it that so many are spare.
    fn provide_blocks(&mut self, blocks: u64) -> Result<(), NoRoom> {
        if self.queue.blocks.len() + blocks as usize > self.ring.most_blocks {
            return Err(NoRoom::InQueue);
        }
        while self.queue.spare.len() < blocks as usize {
            let pages = Pages::new(self.ring.block_bytes as usize).or(Err(NoRoom::InQueue))?;
            self.queue.spare.push(Arc::new(pages));
            self.ring.allocated_blocks.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    fn copy_in(&mut self, position: u64, record: &[u8]) {
        let mut copied = 0;
        while copied < record.len() {
            let next = position + copied as u64;
            let offset = (next % self.ring.block_bytes) as usize;
            if offset == 0 {
                let pages = self.queue.spare.pop().expect("blocks have been provided");
                self.queue.blocks.push_back(Block {
                    start: next,
                    pages,
                    last_record_end: 0,
                });
            }
            let block = self.queue.blocks.back_mut().expect("a block is open");
            if copied == 0 {
                block.last_record_end = position + record.len() as u64;
            }
            let room = &mut open_bytes(block)[offset..];
            let bytes = room.len().min(record.len() - copied);
            room[..bytes].copy_from_slice(&record[copied..copied + bytes]);
            copied += bytes;
        }
    }

    /// Fills the open block with zeros, so that it can be written.
    pub fn close_block(&mut self) {
        let head = self.ring.head();
        let offset = (head % self.ring.block_bytes) as usize;
        if offset > 0 {
            let block = self.queue.blocks.back_mut().expect("a block is open");
            open_bytes(block)[offset..].fill(0);
            self.ring
                .head
                .store(head.next_multiple_of(self.ring.block_bytes), SeqCst);
        }
    }

    /// Lets what lies before `position` be overwritten.
    pub fn advance_tail(&mut self, position: u64) {
        self.ring.tail.fetch_max(position, SeqCst);
    }

    /// Goes on from an earlier run, whose blocks may have been smaller. Call before any append.
    pub fn resume(&mut self, tail: u64, head: u64) {
        let ring = self.ring;
        assert_eq!(ring.head(), 0);
        let head = head.next_multiple_of(ring.block_bytes);
        self.queue.written = head;
        for position in [&ring.head, &ring.queued_from, &ring.written] {
            position.store(head, SeqCst);
        }
        ring.tail.store(tail, SeqCst);
    }
}

fn open_bytes(block: &mut Block) -> &mut [u8] {
    Arc::get_mut(&mut block.pages).expect("only full blocks are being written")
}
