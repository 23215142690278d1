//! Results on standard output, and progress on standard error.

use std::fmt::Display;
use std::io::Write;

use anyhow::Result;
use comfy_table::{CellAlignment, Table};
use indicatif::{ProgressBar, ProgressStyle};

/// Unlike `println!`, this ends quietly when the reader has gone, as after `| head`.
pub fn say(text: impl Display) {
    if let Err(error) = writeln!(std::io::stdout(), "{text}") {
        if error.kind() != std::io::ErrorKind::BrokenPipe {
            eprintln!("error: cannot write the result: {error}");
        }
        std::process::exit(1);
    }
}

pub fn say_json(value: &impl serde::Serialize) -> Result<()> {
    serde_json::to_string_pretty(value)
        .map(say)
        .map_err(Into::into)
}

/// JSON if that was asked for, and otherwise the text.
pub fn say_either<T: serde::Serialize>(
    json: bool,
    value: &T,
    text: impl FnOnce(&T) -> String,
) -> Result<()> {
    say(if json {
        serde_json::to_string_pretty(value)?
    } else {
        text(value)
    });
    Ok(())
}

/// The columns in `numbers` are aligned to the right.
pub fn table<const N: usize>(header: [&str; N], numbers: std::ops::Range<usize>) -> Table {
    let mut table = Table::new();
    table
        .load_style(comfy_table::presets::NOTHING)
        .set_header(header);
    for (number, column) in table.column_iter_mut().enumerate() {
        column
            .set_padding((0, 2))
            .set_cell_alignment(if numbers.contains(&number) {
                CellAlignment::Right
            } else {
                CellAlignment::Left
            });
    }
    table
}

pub fn percent(ratio: f64) -> String {
    format!("{:.1}%", ratio * 100.0)
}

/// Shown only on a terminal. It takes positions from 0 to 1 for each of `parts`.
pub struct Progress(ProgressBar);

impl Progress {
    const STEPS: f64 = 1000.0;

    pub fn new(parts: usize) -> Self {
        let style = ProgressStyle::with_template("{wide_bar} {percent:>3}% {eta}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        Self(ProgressBar::new(parts as u64 * Self::STEPS as u64).with_style(style))
    }

    pub fn part(&self) -> impl Fn(f64) {
        let reached = std::cell::Cell::new(0);
        move |position| {
            let steps = (position * Self::STEPS) as u64;
            self.0.inc(steps.saturating_sub(reached.replace(steps)));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}
