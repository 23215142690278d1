//! `tenure mrc`: prints a *miss-ratio curve*, which is the share of reads that an LRU cache would
//! miss at each size.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tenure_engine::locality::{Curve, Point};
use textplots::{LabelBuilder, LabelFormat, Plot, Shape};

use super::output::{self, Progress, say, say_json};
use super::parsers::parsed;
use super::replay::{Input, Notes, Reading};
use crate::chart::{self, Chart, Series, Stroke};
use crate::input::section::fraction;
use crate::input::units::{self, show_size};
use crate::simulate::mrc::{Estimate, Sampling, estimate};

/// Unless sizes are given, the table has this many rows, of which the last is the curve's end.
const TABLE_ROWS: i32 = 16;
const ROWS_PER_DOUBLING: f64 = 2.0;
/// A drawn curve is made of this many straight lines.
const PLOT_STEPS: u32 = 240;
/// Width and height.
const SVG_PIXELS: (u32, u32) = (760, 440);
/// The terminal's plot is made of Braille characters, each two dots wide and four high.
const PLOT_WIDTH_DOTS: u32 = 140;
const PLOT_HEIGHT_DOTS: u32 = 64;

#[derive(clap::Args)]
pub struct Args {
    #[arg(value_name = "TRACE|SCENARIO.toml")]
    input: PathBuf,
    /// Give the miss ratio at this many items. Repeat it for several
    #[arg(long, value_name = "N")]
    items: Vec<u64>,
    /// Give it at this size, counting what the server charges for each item. Repeat it for several
    #[arg(long, value_name = "SIZE", conflicts_with = "items", value_parser = parsed(units::size))]
    memory: Vec<u64>,
    /// The share of keys to follow, or `auto` for the server's own sampling
    #[arg(long, value_name = "RATE|auto", default_value = "1", value_parser = parsed(sampling))]
    sample_rate: Sampling,
    /// Sample each tenant apart, and compose their curves into that of one shared LRU
    #[arg(long)]
    compose: bool,
    /// Also draw the curve in the terminal
    #[arg(long, conflicts_with = "json")]
    plot: bool,
    /// Also draw it in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Chooses the sample
    #[arg(long)]
    seed: Option<u64>,
    #[command(flatten)]
    reading: Reading,
    #[arg(long)]
    json: bool,
}

fn sampling(text: &str) -> Result<Sampling> {
    if text.eq_ignore_ascii_case("auto") {
        return Ok(Sampling::Automatic);
    }
    let rate = fraction(text.into())?;
    ensure!(rate > 0.0, "the rate must be above 0");
    Ok(Sampling::Rate(rate))
}

pub fn run(args: &Args) -> Result<()> {
    let estimate = estimate_curve(args)?;
    let rows = rows(args, &estimate.curve);
    if let Some(path) = &args.svg {
        write_svg(&estimate.curve, path)?;
    }
    if args.json {
        return print_json(&estimate, &rows);
    }
    print_table(&estimate, &rows);
    if args.plot {
        print_plot(&estimate.curve);
    }
    Ok(())
}

fn estimate_curve(args: &Args) -> Result<Estimate> {
    let input = Input::new(&args.input, args.reading.options()?)?;
    let progress = Progress::new(1);
    let seed = input.seed(args.seed);
    input.play(seed, Notes::Print, |source| {
        estimate(
            source,
            args.sample_rate,
            args.compose,
            seed,
            &progress.part(),
        )
    })
}

/// The size of the curve's last point, beyond which more memory gains nothing.
fn end_bytes(curve: &Curve) -> f64 {
    curve.points().last().map_or(0.0, |point| point.bytes)
}

struct Row {
    bytes: u64,
    items: u64,
    miss_ratio: f64,
}

impl From<Point> for Row {
    fn from(point: Point) -> Self {
        Self {
            bytes: point.bytes.round() as u64,
            items: point.items.round() as u64,
            // A cache of no size misses every read.
            miss_ratio: if point.bytes == 0.0 {
                1.0
            } else {
                point.misses
            },
        }
    }
}

/// Each row has the very size that was asked for, even beyond the curve's end.
fn rows(args: &Args, curve: &Curve) -> Vec<Row> {
    let mut rows = Vec::new();
    for &items in &args.items {
        let mut point = curve.at_items(items as f64);
        point.items = items as f64;
        rows.push(point.into());
    }
    let sizes = if args.memory.is_empty() && args.items.is_empty() {
        default_sizes(curve)
    } else {
        args.memory.clone()
    };
    for bytes in sizes {
        let mut point = curve.at_bytes(bytes as f64);
        point.bytes = bytes as f64;
        rows.push(point.into());
    }
    rows
}

fn default_sizes(curve: &Curve) -> Vec<u64> {
    let mut sizes = Vec::new();
    for row in 1..=TABLE_ROWS {
        let doublings = f64::from(row - TABLE_ROWS) / ROWS_PER_DOUBLING;
        let bytes = end_bytes(curve) * 2f64.powf(doublings);
        sizes.push(bytes.ceil() as u64);
    }
    sizes
}

fn print_json(estimate: &Estimate, rows: &[Row]) -> Result<()> {
    let points: Vec<Value> = rows
        .iter()
        .map(|row| json!({ "bytes": row.bytes, "items": row.items, "miss_ratio": row.miss_ratio }))
        .collect();
    say_json(&json!({
        "requests": estimate.requests,
        "sample_rate": estimate.sample_rate,
        "points": points,
    }))
}

fn print_table(estimate: &Estimate, rows: &[Row]) {
    let mut table = output::table(["memory", "items", "miss ratio"], 0..3);
    for row in rows {
        table.add_row([
            show_size(row.bytes),
            row.items.to_string(),
            format!("{:.4}", row.miss_ratio),
        ]);
    }
    say(format!(
        "{} requests, {} of the keys followed\n\n{}",
        estimate.requests,
        chart::percent(&estimate.sample_rate),
        table.trim_fmt()
    ));
}

fn write_svg(curve: &Curve, path: &Path) -> Result<()> {
    let (unit_bytes, x_label) = chart::size_axis(end_bytes(curve));
    let chart = Chart {
        size: SVG_PIXELS,
        x: 0.0..end_bytes(curve) / unit_bytes,
        y_top: 1.0,
        x_label,
        y_label: Box::new(chart::percent),
        titles: Some(("memory", "miss ratio under LRU")),
        series: vec![Series {
            points: plot_points(curve, unit_bytes),
            colour: 0,
            stroke: Stroke::Solid,
        }],
        dot: None,
    };
    std::fs::write(path, chart.svg()?).with_context(|| format!("cannot write {}", path.display()))
}

fn print_plot(curve: &Curve) {
    let points: Vec<(f32, f32)> = plot_points(curve, 1.0)
        .into_iter()
        .map(|(bytes, miss_ratio)| (bytes as f32, miss_ratio as f32))
        .collect();
    let shape = Shape::Lines(&points);
    let x_end = end_bytes(curve).max(1.0) as f32;
    let x_label = LabelFormat::Custom(Box::new(|bytes| show_size(bytes as u64)));
    let mut canvas =
        textplots::Chart::new_with_y_range(PLOT_WIDTH_DOTS, PLOT_HEIGHT_DOTS, 0.0, x_end, 0.0, 1.0);
    let plot = canvas.lineplot(&shape).x_label_format(x_label);
    plot.axis();
    plot.figures();
    say(format!("\n{plot}"));
}

/// Pairs of a size, in units of `unit_bytes`, and its miss ratio. They lie closest together at
/// small sizes, where a curve is usually steepest.
fn plot_points(curve: &Curve, unit_bytes: f64) -> Vec<(f64, f64)> {
    let mut points = Vec::new();
    for step in 0..=PLOT_STEPS {
        let position = f64::from(step) / f64::from(PLOT_STEPS);
        let bytes = end_bytes(curve) * position.powi(2);
        points.push((bytes / unit_bytes, curve.at_bytes(bytes).misses));
    }
    points
}
