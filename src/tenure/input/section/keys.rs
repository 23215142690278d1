//! The spellings of a key that count as the same: `Max-Connections` is `max_connections`.

use anyhow::{Result, ensure};
use toml::Table;

pub fn normal_key(key: &str) -> String {
    key.trim().to_ascii_lowercase().replace(['-', ' '], "_")
}

/// Respells the keys of this table, but not those of inner ones, which may be names or prefixes.
pub fn normalise(table: Table) -> Result<Table> {
    let mut renamed = Table::new();
    for (key, value) in table {
        let earlier = renamed.insert(normal_key(&key), value);
        ensure!(earlier.is_none(), "{key} is given twice");
    }
    Ok(renamed)
}
