//! What the engine's caller provides for flash, and a stand-in for simulations and tests.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::flash::{Extent, Flash, ReadBytes};

/// Both calls may block. No lock or pin of the engine is held meanwhile.
pub trait Disk: Send + Sync {
    /// `None` if it has failed.
    fn read(&self, extent: Extent) -> Option<ReadBytes>;

    /// `blocks` fill the extent. They are aligned to pages, as the extent is.
    fn write(&self, extent: Extent, blocks: &[&[u8]]);
}

/// Writes the next blocks that are full, and says whether there were any.
pub fn write_next(flash: &Flash, disk: &dyn Disk) -> bool {
    let Some(writing) = flash.ring.next_writing() else {
        return false;
    };
    let blocks: Vec<&[u8]> = writing.blocks.iter().map(|pages| &pages[..]).collect();
    disk.write(writing.extent, &blocks);
    flash.ring.finish(writing);
    true
}

/// Any block is a multiple of this.
const PIECE_BYTES: usize = 16 << 10;
/// A piece is kept in lines of this length, and one of all zeros takes no room.
const LINE_BYTES: usize = 32;

/// The lines of a piece that are not all zeros, each with its number.
type Piece = Box<[(u16, [u8; LINE_BYTES])]>;

/// A disk in memory. The values of a simulation are zeros, so it takes far less than its size.
#[derive(Default)]
pub struct MemoryDisk(Mutex<BTreeMap<(usize, u64), Piece>>);

impl Disk for MemoryDisk {
    fn read(&self, extent: Extent) -> Option<ReadBytes> {
        let from = extent.offset - extent.offset % LINE_BYTES as u64;
        let end = (extent.offset + extent.bytes as u64).next_multiple_of(LINE_BYTES as u64);
        let mut buffer = vec![0; (end - from) as usize];
        let first_piece = from - from % PIECE_BYTES as u64;
        for (&(_, start), piece) in self
            .0
            .lock()
            .range((extent.part, first_piece)..(extent.part, end))
        {
            let offset_of = |number: u16| start + u64::from(number) * LINE_BYTES as u64;
            let first = piece.partition_point(|&(number, _)| offset_of(number) < from);
            for (number, line) in piece[first..]
                .iter()
                .take_while(|&&(number, _)| offset_of(number) < end)
            {
                buffer[(offset_of(*number) - from) as usize..][..LINE_BYTES].copy_from_slice(line);
            }
        }
        Some(ReadBytes {
            buffer,
            start: (extent.offset - from) as usize,
        })
    }

    fn write(&self, extent: Extent, blocks: &[&[u8]]) {
        let mut pieces = self.0.lock();
        let starts = (extent.offset..).step_by(PIECE_BYTES);
        for (start, bytes) in starts.zip(blocks.iter().flat_map(|block| block.chunks(PIECE_BYTES)))
        {
            let lines = (0..).zip(bytes.as_chunks().0.iter().copied());
            let piece = lines.filter(|(_, line)| *line != [0; LINE_BYTES]).collect();
            pieces.insert((extent.part, start), piece);
        }
    }
}
