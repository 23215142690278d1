//! The words that all formats share. An *entry* is one line or record, and its fields have *roles*.

/// What a field means.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// If several fields have this role, they make the key together.
    Key,
    Size,
    Compressed,
    Op,
    Ttl,
    Cost,
    Time,
    Tenant,
    Flags,
    Family,
    /// Where keys are anonymised, the length of the real one.
    KeySize,
    /// How many requests or blocks the entry stands for.
    Count,
    /// Where on a disk the request starts.
    Offset,
    Ignored,
}

impl Role {
    /// The roles that a header or `--column` can name.
    const NAMED: [Self; 10] = [
        Self::Key,
        Self::Size,
        Self::Op,
        Self::Ttl,
        Self::Cost,
        Self::Time,
        Self::Tenant,
        Self::Flags,
        Self::Family,
        Self::Compressed,
    ];

    pub fn named(name: &str) -> Option<Self> {
        let is_named = |role: &Self| role.name().eq_ignore_ascii_case(name);
        Self::NAMED.into_iter().find(is_named)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Key => "key",
            Self::Size => "size",
            Self::Compressed => "compressed",
            Self::Op => "op",
            Self::Ttl => "ttl",
            Self::Cost => "cost",
            Self::Time => "time",
            Self::Tenant => "tenant",
            Self::Flags => "flags",
            Self::Family => "family",
            Self::KeySize => "key size",
            Self::Count => "count",
            Self::Offset => "offset",
            Self::Ignored => "ignored",
        }
    }
}

/// What a line or record says that has no place in a request.
#[derive(Clone, Copy, Default)]
pub struct Entry {
    /// In the dialect's unit.
    pub time: Option<f64>,
    pub real_key_bytes: u32,
    pub count: Option<u32>,
    pub offset: u64,
}

/// Which requests an entry stands for.
#[derive(Clone, Copy, PartialEq)]
pub enum Meaning {
    /// One, just as it says.
    Request,
    /// One, for a web address, which may be longer than a key can be.
    WebRequest,
    /// A key-value cache's own log. A read has no TTL, and has no size either if it missed there.
    CacheLog,
    /// A read of each of `count` blocks, from the one numbered `offset`.
    BlockRun,
    /// A request for each block that `size` bytes at `offset` touch, on the disk that the key names.
    ByteRange,
}
