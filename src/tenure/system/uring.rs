//! Reads from files through io_uring. The kernel fills a buffer while the thread does something else, so
//! each buffer is kept here until its read has ended.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};

use io_uring::{IoUring, opcode, types};
use slab::Slab;

/// Each read has a note of type `T`. Its descriptor becomes readable when one has ended.
pub struct Uring<T> {
    ring: IoUring,
    under_way: Slab<(Vec<u8>, T)>,
    depth: usize,
}

impl<T> Uring<T> {
    /// Fails where the system has no io_uring, or does not allow it.
    pub fn new<'f>(depth: usize, files: impl Iterator<Item = &'f File>) -> io::Result<Self> {
        // This spares an interrupt for each read, from Linux 5.19 on.
        let cooperative = IoUring::builder().setup_coop_taskrun().build(depth as u32);
        let ring = cooperative.or_else(|_| IoUring::new(depth as u32))?;
        let mut probe = io_uring::Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        if !probe.is_supported(opcode::Read::CODE) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let descriptors: Vec<RawFd> = files.map(File::as_raw_fd).collect();
        ring.submitter().register_files(&descriptors)?;
        Ok(Self {
            ring,
            under_way: Slab::new(),
            depth,
        })
    }

    pub fn is_full(&self) -> bool {
        self.under_way.len() == self.depth
    }

    /// Queues a read from the file of this number. It must not [be full](Self::is_full).
    pub fn push(
        &mut self,
        file: usize,
        offset: u64,
        mut buffer: Vec<u8>,
        into: Range<usize>,
        note: T,
    ) {
        assert!(!self.is_full());
        let target = &mut buffer[into];
        let read = opcode::Read::new(
            types::Fixed(file as u32),
            target.as_mut_ptr(),
            target.len() as u32,
        )
        .offset(offset);
        let number = self.under_way.insert((buffer, note));
        // SAFETY: the target is on the heap, in a buffer that nothing touches or frees until `next_ended`
        // has seen this read's end. `drop` leaks those that are left.
        let pushed = unsafe {
            self.ring
                .submission()
                .push(&read.build().user_data(number as u64))
        };
        pushed.expect("the queue has room for all that can be under way");
    }

    /// Starts the reads that are queued. After an error they stay so.
    pub fn submit(&mut self) -> io::Result<()> {
        if !self.ring.submission().is_empty() {
            self.ring.submit()?;
        }
        Ok(())
    }

    /// With the count of bytes that were read.
    pub fn next_ended(&mut self) -> Option<(Vec<u8>, T, io::Result<usize>)> {
        let ended = self.ring.completion().next()?;
        let (buffer, note) = self.under_way.remove(ended.user_data() as usize);
        let outcome = usize::try_from(ended.result())
            .map_err(|_| io::Error::from_raw_os_error(-ended.result()));
        Some((buffer, note, outcome))
    }
}

impl<T> AsRawFd for Uring<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.ring.as_raw_fd()
    }
}

impl<T> Drop for Uring<T> {
    fn drop(&mut self) {
        for (buffer, _) in self.under_way.drain() {
            // The kernel may still write to it.
            std::mem::forget(buffer);
        }
    }
}
