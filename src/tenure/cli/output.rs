//! Results on standard output, and progress on standard error.

use std::cell::Cell;
use std::fmt::Display;
use std::io::Write;
use std::ops::Range;

use anyhow::Result;
use comfy_table::{CellAlignment, Table};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;

/// Spaces to the left and to the right of a cell. Tables have no rules between their columns.
const CELL_PADDING: (u16, u16) = (0, 2);

/// Unlike `println!`, this ends quietly when the reader has gone, as after `| head`.
pub fn say(text: impl Display) {
    if let Err(error) = writeln!(std::io::stdout(), "{text}") {
        if error.kind() != std::io::ErrorKind::BrokenPipe {
            eprintln!("error: cannot write the result: {error}");
        }
        std::process::exit(1);
    }
}

pub fn say_json(value: &impl Serialize) -> Result<()> {
    say(serde_json::to_string_pretty(value)?);
    Ok(())
}

/// JSON if that was asked for, and otherwise the text.
pub fn say_either<T: Serialize>(
    json: bool,
    value: &T,
    text: impl FnOnce(&T) -> String,
) -> Result<()> {
    if json {
        return say_json(value);
    }
    say(text(value));
    Ok(())
}

/// A table with no rows yet. The columns in `numeric_columns` are aligned to the right.
pub fn table<'h>(
    header: impl IntoIterator<Item = &'h str>,
    numeric_columns: Range<usize>,
) -> Table {
    let mut table = Table::new();
    table
        .load_style(comfy_table::presets::NOTHING)
        .set_header(Vec::from_iter(header));
    for (number, column) in table.column_iter_mut().enumerate() {
        let alignment = if numeric_columns.contains(&number) {
            CellAlignment::Right
        } else {
            CellAlignment::Left
        };
        column.set_padding(CELL_PADDING);
        column.set_cell_alignment(alignment);
    }
    table
}

pub fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}

/// As in `1h 2m 3s`.
pub fn whole_time(seconds: u64) -> String {
    humantime::format_duration(std::time::Duration::from_secs(seconds)).to_string()
}

/// One bar for a job of several equal parts, which may run at once. Shown only on a terminal.
pub struct Progress(ProgressBar);

impl Progress {
    /// The bar counts in whole steps, so a part's position is rounded down to one of this many.
    const STEPS_PER_PART: u64 = 1000;

    pub fn new(parts: usize) -> Self {
        let style = ProgressStyle::with_template("{wide_bar} {percent:>3}% {eta}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        Self(ProgressBar::new(parts as u64 * Self::STEPS_PER_PART).with_style(style))
    }

    /// A callback for one part, to be told its position from 0 to 1.
    pub fn part(&self) -> impl Fn(f64) {
        let reached = Cell::new(0);
        move |position| {
            let steps = (position * Self::STEPS_PER_PART as f64) as u64;
            let steps_before = reached.replace(steps);
            self.0.inc(steps.saturating_sub(steps_before));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
