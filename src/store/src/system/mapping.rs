//! Zeroed memory straight from the system, which costs nothing until it is touched.

use std::io;
use std::ptr::NonNull;

/// The smallest page of any supported system, so every mapping is aligned to it.
pub const PAGE_BYTES: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 << 20;
/// The start of a mapping that keeps small pages, so that a nearly empty cache stays small.
const SMALL_PAGED_BYTES: usize = 2 * HUGE_PAGE_BYTES;
const READ_WRITE: libc::c_int = libc::PROT_READ | libc::PROT_WRITE;
/// In what `mincore` reports for a page.
const RESIDENT_BIT: u8 = 1;

/// A range of address space, which is unmapped when this is dropped.
pub struct Mapping {
    start: NonNull<u8>,
    bytes: usize,
}

// SAFETY: a mapping is plain memory that belongs to no thread. Its users answer for what they do
// through the pointer.
unsafe impl Send for Mapping {}
// SAFETY: as for `Send`.
unsafe impl Sync for Mapping {}

impl Mapping {
    pub fn new(bytes: usize) -> io::Result<Self> {
        Self::map(bytes, READ_WRITE, 0)
    }

    /// For memory that is about to be used throughout. A page that is first read and then written would fault twice.
    pub fn populated(bytes: usize) -> io::Result<Self> {
        Self::map(bytes, READ_WRITE, libc::MAP_POPULATE)
    }

    /// Address space that faults until [`open`](Self::open) is called.
    pub fn inaccessible(bytes: usize) -> io::Result<Self> {
        Self::map(bytes, libc::PROT_NONE, 0)
    }

    fn map(bytes: usize, protection: libc::c_int, more_flags: libc::c_int) -> io::Result<Self> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | more_flags;
        // SAFETY: a new anonymous mapping, at an address of the system's choice, overlaps nothing.
        let start = unsafe { libc::mmap(std::ptr::null_mut(), bytes, protection, flags, -1, 0) };
        match NonNull::new(start.cast()) {
            Some(pointer) if start != libc::MAP_FAILED => Ok(Self {
                start: pointer,
                bytes,
            }),
            _ => Err(io::Error::last_os_error()),
        }
    }

    #[inline]
    pub fn start(&self) -> *mut u8 {
        self.start.as_ptr()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Makes the first `bytes` readable and writable.
    pub fn open(&self, bytes: usize) -> io::Result<()> {
        assert!(bytes <= self.bytes);
        // SAFETY: the range is inside this mapping, and more access breaks no reference.
        let status = unsafe { libc::mprotect(self.start().cast(), bytes, READ_WRITE) };
        if status != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(())
    }

    /// Asks for huge pages within the first `bytes`, except at the start. The rest gets none, since
    /// a huge page that reached into it would take memory that is not meant to be used.
    pub fn prefer_huge_pages_within(&self, bytes: usize) {
        assert!(bytes <= self.bytes);
        let start = SMALL_PAGED_BYTES.min(self.bytes);
        let end = (bytes - bytes % system_page_bytes()).max(start);
        // SAFETY: both ranges are inside this mapping, and the advice changes no contents.
        unsafe {
            libc::madvise(
                self.start().add(start).cast(),
                end - start,
                libc::MADV_HUGEPAGE,
            );
            libc::madvise(
                self.start().add(end).cast(),
                self.bytes - end,
                libc::MADV_NOHUGEPAGE,
            );
        }
    }

    /// Makes a touch cost one small page, even where the system uses huge ones for everything.
    pub fn avoid_huge_pages(&self) {
        #[cfg(target_os = "linux")]
        // SAFETY: the range is this whole mapping, and the advice changes no contents.
        unsafe {
            libc::madvise(self.start().cast(), self.bytes, libc::MADV_NOHUGEPAGE);
        }
    }

    /// Gives pages back to the system. Does nothing unless the range is of whole pages.
    ///
    /// # Safety
    ///
    /// Nothing may refer to the range.
    pub unsafe fn discard(&self, offset: usize, bytes: usize) {
        assert!(offset + bytes <= self.bytes);
        let page_bytes = system_page_bytes();
        if !offset.is_multiple_of(page_bytes) || !bytes.is_multiple_of(page_bytes) {
            return;
        }
        // SAFETY: whole pages inside this mapping, which the caller says are unused.
        let advise =
            |advice| unsafe { libc::madvise(self.start().add(offset).cast(), bytes, advice) };
        if advise(libc::MADV_DONTNEED) != 0 {
            // Locked pages go only with this, which older systems lack.
            #[cfg(target_os = "linux")]
            advise(libc::MADV_DONTNEED_LOCKED);
        }
    }

    /// How much of the first `bytes` is in physical memory. All of it, if the system cannot say.
    pub fn resident_bytes(&self, bytes: usize) -> usize {
        assert!(bytes <= self.bytes);
        let mut pages = vec![0u8; bytes.div_ceil(system_page_bytes())];
        // SAFETY: the range is inside this mapping, and `pages` has a byte for each of its pages.
        let status =
            unsafe { libc::mincore(self.start().cast(), bytes, pages.as_mut_ptr().cast()) };
        if status != 0 {
            return bytes;
        }
        let resident = pages.iter().filter(|&&page| (page & RESIDENT_BIT) != 0);
        resident.count() * system_page_bytes()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole mapping, and its owner has gone.
        unsafe { libc::munmap(self.start().cast(), self.bytes) };
    }
}

/// This may be a multiple of [`PAGE_BYTES`].
fn system_page_bytes() -> usize {
    // SAFETY: `sysconf` only reads a setting.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}
