//! What the user says about a trace, where the file does not tell.

use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};

use super::entry::Role;

// The variants' doc comments are the help of `--format`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// One key a line
    Keys,
    /// With a header, or with --column KEY=NUMBER
    Csv,
    /// Twitter's cache traces
    Twitter,
    /// Meta's kvcache traces
    Meta,
    /// Wikimedia's CDN traces of 2016 and 2019
    Wikimedia,
    /// Wikipedia's requests of 2007
    Wikibench,
    /// Time, id and size, between spaces
    Tr,
    /// The .lis files of the ARC paper
    Arc,
    /// MSR Cambridge's disk traces
    Msr,
    /// libCacheSim's binary records, as are those below
    #[value(alias = "oracleGeneral")]
    OracleGeneral,
    #[value(alias = "oracleGeneralOpNS")]
    OracleGeneralOpNs,
    #[value(alias = "oracleSysTwrNS")]
    OracleSysTwrNs,
    Lcs,
    Twr,
    #[value(alias = "twrNS")]
    TwrNs,
    Vscsi,
}

impl Format {
    /// The format that a file's name claims, by the habits of those who publish such files.
    pub(super) fn of_file_name(path: &str) -> Option<Self> {
        let name = Path::new(path).file_name()?.to_str()?.to_ascii_lowercase();
        let has_extension = |wanted| name.split('.').skip(1).any(|part| part == wanted);
        // A file that was converted to text often keeps its old name in front.
        if has_extension("csv") || has_extension("txt") {
            return None;
        }
        let claims = [
            (name.contains("oraclegeneralopns"), Self::OracleGeneralOpNs),
            (name.contains("oraclesystwrns"), Self::OracleSysTwrNs),
            (name.contains("oraclegeneral"), Self::OracleGeneral),
            (has_extension("twrns"), Self::TwrNs),
            (has_extension("twr"), Self::Twr),
            (has_extension("lis"), Self::Arc),
            (has_extension("tr"), Self::Tr),
        ];
        let claim = claims.into_iter().find(|(is_claimed, _)| *is_claimed);
        claim.map(|(_, format)| format)
    }
}

#[derive(Clone)]
pub struct TraceOptions {
    /// `None` to tell it from the file.
    pub format: Option<Format>,
    /// Our name for a column, and the file's name or number for it. If the file's is empty, the
    /// column is ignored.
    pub columns: Vec<(String, String)>,
    /// What 1 means in the time column. `None` to go by the format.
    pub time_unit: Option<Duration>,
    /// For a trace without sizes.
    pub value_bytes: u32,
    /// For a trace without times.
    pub requests_per_second: f64,
}

impl Default for TraceOptions {
    fn default() -> Self {
        Self {
            format: None,
            columns: Vec::new(),
            time_unit: None,
            value_bytes: 100,
            requests_per_second: 10_000.0,
        }
    }
}

/// One `--column`.
#[derive(Clone, Copy)]
pub(super) struct ColumnChoice<'a> {
    pub role: Role,
    /// The file's name or number for the column. Empty to ignore the column that has this role.
    pub theirs: &'a str,
}

impl ColumnChoice<'_> {
    /// Counted from 0, if the choice is a number.
    pub fn position(self) -> Option<usize> {
        self.theirs.parse::<usize>().ok()?.checked_sub(1)
    }
}

impl std::fmt::Display for ColumnChoice<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "--column {}={}", self.role.name(), self.theirs)
    }
}

impl TraceOptions {
    /// Whether any of them says how the file is laid out.
    pub fn describe_a_file(&self) -> bool {
        self.format.is_some() || !self.columns.is_empty() || self.time_unit.is_some()
    }

    pub(super) fn check(&self) -> Result<()> {
        for (index, (ours, _)) in self.columns.iter().enumerate() {
            ensure!(
                Role::named(ours).is_some(),
                "--column {ours}: the columns are key, size, op, ttl, cost, time, tenant, flags \
                 and family"
            );
            let mut earlier = self.columns[..index].iter();
            ensure!(
                earlier.all(|(name, _)| !name.eq_ignore_ascii_case(ours)),
                "--column {ours} is given twice"
            );
        }
        ensure!(
            self.time_unit != Some(Duration::ZERO),
            "--time-unit must be more than 0"
        );
        Ok(())
    }

    pub(super) fn choices(&self) -> impl Iterator<Item = ColumnChoice<'_>> + Clone {
        self.columns.iter().filter_map(|(ours, theirs)| {
            Some(ColumnChoice {
                role: Role::named(ours)?,
                theirs: theirs.trim(),
            })
        })
    }
}
