//! The container that every stored file uses. All numbers are little-endian.
//!
//! ```text
//! "TENURE" | kind, 2 bytes | version u32
//! frames:  length u32 | CRC-32 u32 | payload        the last frame, and only that, is empty
//! ```
//!
//! Each CRC goes on from the one before, starting with the header's, so frames cannot be dropped or
//! reordered. The empty frame tells a whole file from one that was cut between two frames.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempPath;

/// Starts the name of a file that is still being written.
pub const TEMPORARY_PREFIX: &str = ".writing-";
/// A frame's length and CRC.
pub const FRAME_HEADER_BYTES: usize = 8;

const MAGIC: &[u8; 6] = b"TENURE";
/// Above the largest value and the header that goes with it.
const MAX_FRAME_BYTES: u32 = 256 << 20;

#[derive(Clone, Copy)]
pub enum Kind {
    Changes,
    Snapshot,
    Dump,
}

impl Kind {
    /// The one that is written. All earlier ones are read. From 2 on, items may be compressed.
    fn version(self) -> u32 {
        match self {
            Self::Changes => 1,
            Self::Snapshot | Self::Dump => 2,
        }
    }

    fn tag(self) -> &'static [u8; 2] {
        match self {
            Self::Changes => b"CH",
            Self::Snapshot => b"SN",
            Self::Dump => b"DU",
        }
    }
}

fn header(kind: Kind, version: u32) -> Vec<u8> {
    [&MAGIC[..], kind.tag(), &version.to_le_bytes()].concat()
}

/// The CRC of a frame, given that of all before it.
fn next_crc(crc: u32, payload: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(crc);
    hasher.update(&(payload.len() as u32).to_le_bytes());
    hasher.update(payload);
    hasher.finalize()
}

/// Makes the renaming or removal of a file survive a loss of power.
pub fn sync_folder_of(path: &Path) -> std::io::Result<()> {
    File::open(path.parent().unwrap_or(Path::new(".")))?.sync_all()
}

/// Writes a temporary file that only its owner can read. That takes the place of `path` on
/// [`commit`](Self::commit), so a crash or a full disk leaves the earlier file whole.
pub struct Writer {
    file: File,
    /// `None` for a file that the caller has opened.
    names: Option<Names>,
    crc: u32,
}

struct Names {
    temporary: TempPath,
    lasting: PathBuf,
}

impl Writer {
    pub fn create(path: PathBuf, kind: Kind) -> Result<Self> {
        let folder = path.parent().context("a file needs a folder")?;
        let (file, temporary) = tempfile::Builder::new()
            .prefix(TEMPORARY_PREFIX)
            .tempfile_in(folder)?
            .into_parts();
        Ok(Self {
            names: Some(Names {
                temporary,
                lasting: path,
            }),
            ..Self::onto(file, kind)?
        })
    }

    /// Writes to an empty file that needs no name.
    pub fn onto(mut file: File, kind: Kind) -> Result<Self> {
        let header = header(kind, kind.version());
        file.write_all(&header)?;
        Ok(Self {
            file,
            names: None,
            crc: crc32fast::hash(&header),
        })
    }

    /// An empty payload is left out, since it would mark the end.
    pub fn frame(&mut self, payload: &[u8]) -> Result<()> {
        ensure!(
            payload.len() <= MAX_FRAME_BYTES as usize,
            "a frame is too long"
        );
        if !payload.is_empty() {
            self.write(payload)?;
        }
        Ok(())
    }

    fn write(&mut self, payload: &[u8]) -> Result<()> {
        self.crc = next_crc(self.crc, payload);
        let length = payload.len() as u32;
        let frame_header = [length.to_le_bytes(), self.crc.to_le_bytes()];
        self.file.write_all(frame_header.as_flattened())?;
        self.file.write_all(payload)?;
        Ok(())
    }

    /// Does all but the renaming, which needs no more room on the disk.
    pub fn finish(mut self) -> Result<Finished> {
        self.write(&[])?;
        self.file.sync_all()?;
        Ok(Finished(self.names))
    }

    pub fn commit(self) -> Result<()> {
        self.finish()?.commit()
    }
}

/// A whole file that has not taken its place yet. Dropping it removes it.
pub struct Finished(Option<Names>);

impl Finished {
    pub fn commit(self) -> Result<()> {
        if let Some(Names { temporary, lasting }) = self.0 {
            temporary.persist(&lasting)?;
            sync_folder_of(&lasting)?;
        }
        Ok(())
    }
}

/// Its errors say "it" for the file, which the caller names.
pub struct Reader<R> {
    source: R,
    crc: u32,
    payload: Vec<u8>,
}

fn read_exact<const N: usize>(source: &mut impl Read) -> Result<[u8; N]> {
    let mut bytes = [0; N];
    match source.read_exact(&mut bytes) {
        Ok(()) => Ok(bytes),
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => bail!("it is cut short"),
        Err(error) => Err(error.into()),
    }
}

impl<R: Read> Reader<R> {
    pub fn open(mut source: R, kind: Kind) -> Result<Self> {
        let magic_and_tag = read_exact::<8>(&mut source)?;
        let version = u32::from_le_bytes(read_exact(&mut source)?);
        let header = header(kind, version);
        let newest = kind.version();
        ensure!(
            header.starts_with(&magic_and_tag),
            "it is damaged, or not a file of this kind"
        );
        ensure!(
            version <= newest,
            "it has format version {version}, from a newer release; \
             this one reads up to {newest}"
        );
        ensure!(
            version > 0,
            "it is damaged: there is no format version {version}"
        );
        Ok(Self {
            source,
            crc: crc32fast::hash(&header),
            payload: Vec::new(),
        })
    }

    /// The next payload, once its checksum has matched. `None` at the proper end.
    pub fn frame(&mut self) -> Result<Option<&[u8]>> {
        let length = u32::from_le_bytes(read_exact(&mut self.source)?);
        let crc = u32::from_le_bytes(read_exact(&mut self.source)?);
        ensure!(
            length <= MAX_FRAME_BYTES,
            "it is damaged: a frame is too long"
        );
        // The length is not yet checked, so the buffer grows only by what is really there.
        self.payload.clear();
        self.source
            .by_ref()
            .take(length.into())
            .read_to_end(&mut self.payload)?;
        ensure!(self.payload.len() == length as usize, "it is cut short");
        self.crc = next_crc(self.crc, &self.payload);
        ensure!(self.crc == crc, "it is damaged: a checksum does not match");
        Ok((length > 0).then_some(&self.payload))
    }

    /// Likewise, but puts it in `buffer`, so that another thread can read on. Says whether there was one.
    pub fn frame_into(&mut self, buffer: &mut Vec<u8>) -> Result<bool> {
        let has_frame = self.frame()?.is_some();
        std::mem::swap(&mut self.payload, buffer);
        Ok(has_frame)
    }
}
