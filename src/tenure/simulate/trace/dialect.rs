//! How one file is read: what its entries mean, which fields they have, and the unit of its times.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::entry::{Meaning, Role};
use super::options::TraceOptions;

pub struct Dialect {
    /// The format, in words that can follow "read as".
    pub title: &'static str,
    pub meaning: Meaning,
    /// Each role that the file has, and the column that has it, if that is worth saying.
    pub fields: Vec<(Role, Option<String>)>,
    /// What 1 means in the time field.
    pub time_unit: Duration,
}

impl Dialect {
    pub fn has(&self, role: Role) -> bool {
        self.fields.iter().any(|(found, _)| *found == role)
    }

    /// Lets the user's unit of time replace the format's.
    pub fn with_time_unit(mut self, options: &TraceOptions) -> Result<Self> {
        if let Some(unit) = options.time_unit {
            ensure!(
                self.has(Role::Time),
                "--time-unit: read as {}, the file has no times",
                self.title
            );
            self.time_unit = unit;
        }
        Ok(self)
    }

    pub fn describe(&self, options: &TraceOptions) -> String {
        let show = |(role, column): &(Role, Option<String>)| match column {
            Some(column) => format!("{} (column {column})", role.name()),
            None => role.name().to_owned(),
        };
        let fields: Vec<_> = self.fields.iter().map(show).collect();
        let mut parts = vec![format!("read as {}: {}", self.title, fields.join(", "))];
        if !self.has(Role::Op) {
            parts.push("every request is a read".into());
        }
        if self.meaning == Meaning::ByteRange {
            parts.push("each block of 4 KiB is an item".into());
        } else if !self.has(Role::Size) {
            parts.push(format!("values have {} bytes", options.value_bytes));
        }
        parts.push(if self.has(Role::Time) {
            let unit = humantime::format_duration(self.time_unit);
            format!("times are in units of {unit}")
        } else {
            format!("{} requests a second", options.requests_per_second)
        });
        parts.join("; ")
    }
}
