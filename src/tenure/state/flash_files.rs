//! The files and devices that flash lies in. Each begins with a header, and its part of the ring follows
//! a MiB later.
//!
//! ```text
//! "TENURE" | "FL" | version u32 | its number among the files u32 | seal u64
//! ```
//!
//! The *seal* is a random number that a clean stop writes here and in the snapshot, which has the index.
//! A start clears it. So an index is believed only with the very bytes that it was saved for.

use std::fs::{File, OpenOptions, Permissions, TryLockError};
use std::io::{self, ErrorKind, IoSlice, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, fallocate, fcntl};
use nix::sys::statvfs::fstatvfs;
use nix::sys::uio::pwritev;
use tenure_engine::flash::{Extent, ReadBytes};
use tenure_store::{PAGE_BYTES, Pages};

use crate::config::{FLASH_HEADER_BYTES, FlashConfig, FlashFile};
use crate::input::units::show_size;

const MAGIC: &[u8; 8] = b"TENUREFL";
const VERSION: u32 = 1;
const SEAL_AT: usize = 16;
const NO_SEAL: u64 = 0;
const PRIVATE: u32 = 0o600;
/// What most disks can read at the least. The others need a page.
const SECTOR_BYTES: usize = 512;

struct Part {
    file: File,
    /// It has the lock. The system may keep `file` open for a while after a crash, since io_uring had it.
    _claim: File,
    /// Of each read's offset, length and buffer.
    alignment: usize,
}

pub struct FlashFiles {
    parts: Vec<Part>,
    /// As it was found, if all files had the same.
    pub seal: Option<u64>,
}

/// A read, widened to what the disk can do.
pub struct AlignedRead {
    pub part: usize,
    pub offset: u64,
    pub buffer: Vec<u8>,
    /// Where in the buffer the disk is to put how many bytes.
    pub into: std::ops::Range<usize>,
    /// Where the extent will then begin.
    start: usize,
}

impl AlignedRead {
    /// `outcome` is the count that the system has read.
    pub fn finish(self, outcome: io::Result<usize>) -> io::Result<ReadBytes> {
        if outcome? < self.into.len() {
            return Err(io::Error::new(
                ErrorKind::UnexpectedEof,
                "the file has been cut short",
            ));
        }
        Ok(ReadBytes {
            buffer: self.buffer,
            start: self.start,
        })
    }
}

impl FlashFiles {
    /// Creates the files that are missing. What the others hold stays as it is.
    pub fn open(config: &FlashConfig) -> Result<Self> {
        let mut parts = Vec::new();
        let mut seals = Vec::new();
        for (number, wanted) in (0..).zip(&config.files) {
            let opened = open_part(wanted, number, config.overwrite);
            let (part, seal) = opened
                .with_context(|| format!("flash.files: cannot use {}", wanted.path.display()))?;
            parts.push(part);
            seals.push(seal);
        }
        seals.dedup();
        let seal = match seals[..] {
            [seal] if seal != NO_SEAL => Some(seal),
            _ => None,
        };
        Ok(Self { parts, seal })
    }

    pub fn files(&self) -> impl Iterator<Item = &File> {
        self.parts.iter().map(|part| &part.file)
    }

    /// Call before the first write.
    pub fn unseal(&self) -> io::Result<()> {
        self.write_headers(NO_SEAL)
    }

    /// Call after the last write. Returns the new seal.
    pub fn seal(&self) -> io::Result<u64> {
        self.files().try_for_each(File::sync_data)?;
        let seal = rand::random_range(NO_SEAL + 1..=u64::MAX);
        self.write_headers(seal)?;
        Ok(seal)
    }

    fn write_headers(&self, seal: u64) -> io::Result<()> {
        (0..)
            .zip(self.files())
            .try_for_each(|(number, file)| write_header(file, number, seal))
    }

    /// The most that the buffer for a read takes.
    pub fn buffer_bytes(&self, extent: Extent) -> usize {
        extent.bytes + 3 * self.parts[extent.part].alignment
    }

    pub fn prepare_read(&self, extent: Extent) -> AlignedRead {
        let alignment = self.parts[extent.part].alignment;
        let lead_bytes = extent.offset as usize % alignment;
        let bytes = (lead_bytes + extent.bytes).next_multiple_of(alignment);
        let buffer = vec![0; bytes + alignment];
        let address = buffer.as_ptr().addr();
        let padding = address.next_multiple_of(alignment) - address;
        AlignedRead {
            part: extent.part,
            offset: FLASH_HEADER_BYTES + extent.offset - lead_bytes as u64,
            buffer,
            into: padding..padding + bytes,
            start: padding + lead_bytes,
        }
    }

    pub fn read(&self, extent: Extent) -> io::Result<ReadBytes> {
        let mut read = self.prepare_read(extent);
        let outcome = self.parts[read.part]
            .file
            .read_at(&mut read.buffer[read.into.clone()], read.offset);
        read.finish(outcome)
    }

    pub fn write(&self, extent: Extent, blocks: &[&[u8]]) -> io::Result<()> {
        let mut slices: Vec<IoSlice> = blocks.iter().map(|block| IoSlice::new(block)).collect();
        let mut rest = &mut slices[..];
        let mut offset = FLASH_HEADER_BYTES + extent.offset;
        while !rest.is_empty() {
            let written = pwritev(&self.parts[extent.part].file, rest, offset as i64)?;
            if written == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut rest, written);
            offset += written as u64;
        }
        Ok(())
    }
}

/// Also gives its seal.
fn open_part(wanted: &FlashFile, number: u32, may_overwrite: bool) -> Result<(Part, u64)> {
    let (claim, is_device) = open_alone(&wanted.path)?;
    let mut file = OpenOptions::new()
        .read(true)
        .write(true)
        .open(&wanted.path)?;
    let present_bytes = file.seek(SeekFrom::End(0))?;
    ensure!(
        !is_device || present_bytes >= wanted.bytes,
        "the device has only {}",
        show_size(present_bytes)
    );

    let mut found = vec![0; FLASH_HEADER_BYTES.min(present_bytes) as usize];
    file.read_exact_at(&mut found, 0)?;
    let is_ours = found.starts_with(MAGIC);
    ensure!(
        is_ours || may_overwrite || found.iter().all(|&byte| byte == 0),
        "it holds something else; remove it, or set flash.overwrite"
    );
    // Another version, size or place among the files, only makes it start empty.
    let seal = found
        .strip_prefix(&header(number, NO_SEAL)[..SEAL_AT])
        .and_then(|rest| rest.first_chunk())
        .filter(|_| is_device || present_bytes == wanted.bytes);
    let seal = seal.map_or(NO_SEAL, |&bytes| u64::from_le_bytes(bytes));

    if !is_device {
        file.set_permissions(Permissions::from_mode(PRIVATE))
            .context("cannot make it private")?;
        set_aside(&file, wanted, present_bytes)?;
    }
    if !is_ours {
        write_header(&file, number, NO_SEAL)?;
    }
    let alignment = bypass_page_cache(&file, &wanted.path)?;
    Ok((
        Part {
            file,
            _claim: claim,
            alignment,
        },
        seal,
    ))
}

/// Also says whether it is a device.
fn open_alone(path: &Path) -> Result<(File, bool)> {
    let kind = std::fs::metadata(path).map(|metadata| metadata.file_type());
    let is_device = kind.as_ref().is_ok_and(FileTypeExt::is_block_device);
    ensure!(
        is_device || kind.map_or(true, |kind| kind.is_file()),
        "it is neither a file nor a block device"
    );
    let mut options = OpenOptions::new();
    options
        .read(true)
        .write(true)
        .create(!is_device)
        .mode(PRIVATE);
    if is_device {
        // This refuses one that is mounted.
        options.custom_flags(libc::O_EXCL);
    }
    let file = options.open(path)?;
    match file.try_lock() {
        Ok(()) => Ok((file, is_device)),
        Err(TryLockError::WouldBlock) => bail!("another server is using it"),
        Err(TryLockError::Error(error)) => Err(error).context("cannot lock it"),
    }
}

/// Takes its room now, so that others cannot fill the disk under it. That is not possible everywhere.
fn set_aside(file: &File, wanted: &FlashFile, present_bytes: u64) -> Result<()> {
    if present_bytes != wanted.bytes {
        file.set_len(wanted.bytes)?;
    }
    let taken_bytes =
        std::os::unix::fs::MetadataExt::blocks(&file.metadata()?) * SECTOR_BYTES as u64;
    let disk = fstatvfs(file)?;
    let room_bytes = taken_bytes + disk.blocks_available() * disk.fragment_size();
    if room_bytes < wanted.bytes {
        tracing::warn!(
            file = %wanted.path.display(),
            size = show_size(wanted.bytes),
            room = show_size(room_bytes),
            "the disk has too little room for flash, and writes to it will fail once it is full"
        );
    } else {
        let _ = fallocate(file, FallocateFlags::empty(), 0, wanted.bytes as i64);
    }
    Ok(())
}

/// Returns the alignment that reads need from now on.
fn bypass_page_cache(file: &File, path: &Path) -> Result<usize> {
    let mut page = Pages::new(2 * PAGE_BYTES)?;
    if fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).is_ok() {
        // Of the header, since a hole in a file can be read in any way.
        for alignment in [SECTOR_BYTES, PAGE_BYTES] {
            if file
                .read_at(&mut page[alignment..2 * alignment], alignment as u64)
                .is_ok()
            {
                return Ok(alignment);
            }
        }
        fcntl(file, FcntlArg::F_SETFL(OFlag::empty()))?;
    }
    tracing::warn!(
        file = %path.display(),
        "this file system has no direct I/O, so flash takes room in the page cache"
    );
    Ok(1)
}

fn header(number: u32, seal: u64) -> Vec<u8> {
    [
        &MAGIC[..],
        &VERSION.to_le_bytes(),
        &number.to_le_bytes(),
        &seal.to_le_bytes(),
    ]
    .concat()
}

fn write_header(file: &File, number: u32, seal: u64) -> io::Result<()> {
    let header = header(number, seal);
    let mut page = Pages::new(PAGE_BYTES)?;
    page[..header.len()].copy_from_slice(&header);
    file.write_all_at(&page, 0)?;
    file.sync_data()
}
