//! The section `[flash]`.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tenure_engine::flash::{Admission, FlashRules, FlashSettings, MOST_BYTES, PART_UNIT_BYTES};
use toml::Value;

use super::sources::Sources;
use crate::input::section::{self, Section, choice, flag, list, size, string};
use crate::input::units::{self, show_size};

/// A file begins with a header, for which this much is set aside.
pub const FLASH_HEADER_BYTES: u64 = PART_UNIT_BYTES;
const LEAST_FILE_BYTES: u64 = 8 << 20;
const MOST_FILES: usize = 64;
/// A budget of fewer bytes was most likely written without its unit.
const LEAST_BUDGET_BYTES: u64 = 1 << 20;
/// Reservations may take this many quarters of the flash. In each lap all of them are written again.
const RESERVABLE_QUARTERS: u64 = 3;

#[derive(Clone, Debug, PartialEq)]
pub struct FlashFile {
    pub path: PathBuf,
    /// With its header.
    pub bytes: u64,
}

/// How workers read from flash.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum FlashIo {
    /// By io_uring where the system allows that, and otherwise by threads.
    #[default]
    Auto,
    Uring,
    Threads,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct FlashConfig {
    /// Empty if there is no flash. This and the next need a restart to change.
    pub files: Vec<FlashFile>,
    pub io: FlashIo,
    /// Whether to take a file or device that has something else in it.
    pub overwrite: bool,
    pub rules: FlashRules,
}

impl FlashFile {
    /// `PATH:SIZE`
    fn parse(value: Value, sources: &Sources) -> Result<Self> {
        let text = string(value)?;
        let (path, bytes) = text.rsplit_once(':').with_context(|| {
            format!("{text:?} has no size; write it as in \"/var/cache/tenure/flash:200GiB\"")
        })?;
        Ok(Self {
            path: sources.path(path.into())?,
            bytes: flash_size(bytes)?,
        })
    }

    /// What the ring has of it.
    pub fn part_bytes(&self) -> u64 {
        self.bytes - self.bytes % PART_UNIT_BYTES - FLASH_HEADER_BYTES
    }
}

/// Parses the size of one file.
pub fn flash_size(text: &str) -> Result<u64> {
    let bytes = units::size(text)?;
    ensure!(
        (LEAST_FILE_BYTES..=MOST_BYTES).contains(&bytes),
        "{} is not between 8 MiB and 16 TiB; give a unit, as in \"200GiB\"",
        show_size(bytes)
    );
    Ok(bytes)
}

impl FlashConfig {
    pub(super) fn parse(mut section: Section, sources: &Sources) -> Result<Self> {
        let files = section.take("files", |value| files(value, sources))?;
        let write_budget = section.take("write_budget", write_budget)?;
        let least_item = section.take("least_item", size)?;
        let idle_time = section.take("idle_time", section::duration)?;
        let ways = [
            ("auto", FlashIo::Auto),
            ("uring", FlashIo::Uring),
            ("threads", FlashIo::Threads),
        ];
        let io = section.take("io", choice(&ways))?;
        let overwrite = section.take("overwrite", flag)?;
        section.finish()?;
        let at_most_u32 = |number: u64| number.min(u32::MAX.into()) as u32;
        Ok(Self {
            files: files.unwrap_or_default(),
            io: io.unwrap_or_default(),
            overwrite: overwrite.unwrap_or(false),
            rules: FlashRules {
                write_budget,
                least_item_bytes: at_most_u32(least_item.unwrap_or(0)),
                idle_seconds: idle_time.map(|time| at_most_u32(time.as_secs())),
            },
        })
    }

    pub fn is_on(&self) -> bool {
        !self.files.is_empty()
    }

    pub fn reservable_bytes(&self) -> u64 {
        let bytes: u64 = self.files.iter().map(FlashFile::part_bytes).sum();
        bytes / 4 * RESERVABLE_QUARTERS
    }

    /// `None` if there is no flash.
    pub fn settings(&self) -> Option<FlashSettings> {
        self.is_on().then(|| FlashSettings {
            parts: self.files.iter().map(FlashFile::part_bytes).collect(),
            admission: Admission::ByPolicy,
            rules: self.rules,
        })
    }

    /// The keys that need a restart, and in which the two differ.
    pub fn fixed_differences(&self, other: &Self) -> Vec<&'static str> {
        let keys = [
            ("flash.files", self.files != other.files),
            ("flash.io", self.io != other.io),
        ];
        keys.into_iter()
            .filter(|&(_, differs)| differs)
            .map(|(key, _)| key)
            .collect()
    }
}

fn files(value: Value, sources: &Sources) -> Result<Vec<FlashFile>> {
    let files = list(value, |value| FlashFile::parse(value, sources))?;
    ensure!(
        files.len() <= MOST_FILES,
        "there may be at most {MOST_FILES} files"
    );
    let bytes: u64 = files.iter().map(|file| file.bytes).sum();
    ensure!(
        bytes <= MOST_BYTES,
        "they come to {}, and the most is 16 TiB",
        show_size(bytes)
    );
    for (number, file) in files.iter().enumerate() {
        let is_repeated = files[..number]
            .iter()
            .any(|earlier| earlier.path == file.path);
        ensure!(!is_repeated, "{} is named twice", file.path.display());
    }
    Ok(files)
}

pub fn write_budget(value: Value) -> Result<u64> {
    let bytes = size(value)?;
    ensure!(
        bytes >= LEAST_BUDGET_BYTES,
        "{} a day is below the least, 1 MiB; give a unit, as in \"500GiB\"",
        show_size(bytes)
    );
    Ok(bytes)
}
