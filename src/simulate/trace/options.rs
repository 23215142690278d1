//! What the user says about a trace, where the file does not tell.

// The variants' doc comments are the help of `--format`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// One key a line
    Keys,
    /// With a header
    Csv,
    // Twitter's published cache traces: seven columns and no header.
    Twitter,
    // libCacheSim's binary records.
    #[value(alias = "oracleGeneral")]
    OracleGeneral,
}

#[derive(Clone)]
pub struct TraceOptions {
    /// `None` to tell it from the file.
    pub format: Option<Format>,
    /// Our name for a column, and the file's. If the file's is empty, the column is ignored.
    pub columns: Vec<(String, String)>,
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
            value_bytes: 100,
            requests_per_second: 10_000.0,
        }
    }
}

impl TraceOptions {
    pub(super) fn allows(&self, format: Format) -> bool {
        self.format.is_none_or(|chosen| chosen == format)
    }

    /// What the file calls the column that we call `ours`.
    pub(super) fn column_name<'a>(&'a self, ours: &'a str) -> &'a str {
        let renamed = self.columns.iter().find(|(name, _)| name == ours);
        renamed.map_or(ours, |(_, theirs)| theirs)
    }
}
