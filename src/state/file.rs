//! The container that every stored file uses. All numbers are little-endian.
//!
//! ```text
//! "TENURE" | kind, 2 bytes | version u32
//! frames:  length u32 | CRC-32 u32 | payload        the last frame, and only that, is empty
//! ```
//!
//! Each CRC goes on from the one before, starting with the header's, so frames cannot be dropped or reordered.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tempfile::NamedTempFile;

pub const TEMPORARY_PREFIX: &str = ".writing-";
const VERSION: u32 = 1;
const MAGIC: &[u8; 6] = b"TENURE";
/// Above the largest value and the header that goes with it.
const MAX_FRAME_BYTES: u32 = 256 << 20;

#[derive(Clone, Copy)]
pub enum Kind {
    Changes,
    Snapshot,
    Dump,
}

fn header(kind: Kind) -> Vec<u8> {
    [
        &MAGIC[..],
        [b"CH", b"SN", b"DU"][kind as usize],
        &VERSION.to_le_bytes(),
    ]
    .concat()
}

fn chain(crc: u32, payload: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(crc);
    hasher.update(&(payload.len() as u32).to_le_bytes());
    hasher.update(payload);
    hasher.finalize()
}

pub fn sync_folder_of(path: &Path) -> std::io::Result<()> {
    File::open(path.parent().unwrap_or(Path::new(".")))?.sync_all()
}

/// Writes beside the file, for its owner alone, and takes its place only on [`commit`](Self::commit).
pub struct Writer {
    file: NamedTempFile,
    path: PathBuf,
    crc: u32,
}

impl Writer {
    pub fn create(path: PathBuf, kind: Kind) -> Result<Self> {
        let folder = path.parent().context("a file needs a folder")?;
        let mut file = tempfile::Builder::new()
            .prefix(TEMPORARY_PREFIX)
            .tempfile_in(folder)?;
        file.write_all(&header(kind))?;
        Ok(Self {
            file,
            path,
            crc: crc32fast::hash(&header(kind)),
        })
    }

    /// An empty payload is left out.
    pub fn frame(&mut self, payload: &[u8]) -> Result<()> {
        ensure!(
            payload.len() <= MAX_FRAME_BYTES as usize,
            "a frame is too long"
        );
        if payload.is_empty() {
            Ok(())
        } else {
            self.write(payload)
        }
    }

    fn write(&mut self, payload: &[u8]) -> Result<()> {
        self.crc = chain(self.crc, payload);
        self.file
            .write_all(&[(payload.len() as u32).to_le_bytes(), self.crc.to_le_bytes()].concat())?;
        Ok(self.file.write_all(payload)?)
    }

    /// Does all but the last step, which needs no more room on the disk.
    pub fn finish(mut self) -> Result<Finished> {
        self.write(&[])?;
        self.file.as_file().sync_all()?;
        Ok(Finished {
            file: self.file,
            path: self.path,
        })
    }

    pub fn commit(self) -> Result<()> {
        self.finish()?.commit()
    }
}

/// A whole file that has not taken its place yet. Dropping it removes it.
pub struct Finished {
    file: NamedTempFile,
    path: PathBuf,
}

impl Finished {
    pub fn commit(self) -> Result<()> {
        self.file.persist(&self.path)?;
        Ok(sync_folder_of(&self.path)?)
    }
}

pub struct Reader<R> {
    source: R,
    crc: u32,
    payload: Vec<u8>,
}

fn read_exact<const N: usize>(source: &mut impl Read) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    match source.read_exact(&mut bytes) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => bail!("it is cut short"),
        other => Ok(other.map(|()| bytes)?),
    }
}

impl<R: Read> Reader<R> {
    pub fn open(mut source: R, kind: Kind) -> Result<Self> {
        let (start, version) = (
            read_exact::<8>(&mut source)?,
            u32::from_le_bytes(read_exact(&mut source)?),
        );
        ensure!(
            header(kind).starts_with(&start),
            "it is damaged, or not a file of this kind"
        );
        ensure!(
            version <= VERSION,
            "it has format version {version}, from a newer release; this one reads up to {VERSION}"
        );
        ensure!(
            version == VERSION,
            "it is damaged: there is no format version {version}"
        );
        Ok(Self {
            source,
            crc: crc32fast::hash(&header(kind)),
            payload: Vec::new(),
        })
    }

    /// `None` at the proper end.
    pub fn frame(&mut self) -> Result<Option<&[u8]>> {
        let length = u32::from_le_bytes(read_exact(&mut self.source)?);
        let crc = u32::from_le_bytes(read_exact(&mut self.source)?);
        ensure!(
            length <= MAX_FRAME_BYTES,
            "it is damaged: a frame is too long"
        );
        self.payload.clear();
        self.source
            .by_ref()
            .take(length.into())
            .read_to_end(&mut self.payload)?;
        ensure!(self.payload.len() == length as usize, "it is cut short");
        self.crc = chain(self.crc, &self.payload);
        ensure!(self.crc == crc, "it is damaged: a checksum does not match");
        Ok((length > 0).then_some(&self.payload))
    }
}
