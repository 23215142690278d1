//! `tenure mrc`

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use textplots::{LabelBuilder, LabelFormat, Plot, Shape};

use super::output::{self, Progress, say, say_json};
use super::parsed;
use super::simulate::{Input, Reading};
use crate::chart::{self, Chart, Series, Stroke};
use crate::input::section::fraction;
use crate::input::units::{self, show_size};
use crate::locality::{Curve, Point};
use crate::simulate::mrc::{Sampling, estimate};

const TABLE_ROWS: i32 = 16;
const PLOT_POINTS: u32 = 240;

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
    let (input, progress) = (
        Input::new(&args.input, args.reading.options()?)?,
        Progress::new(1),
    );
    let seed = input.seed(args.seed);
    let estimate = input.play(seed, true, |source| {
        estimate(
            source,
            args.sample_rate,
            args.compose,
            seed,
            &progress.part(),
        )
    })?;
    drop(progress);
    let (curve, knee) = (
        &estimate.curve,
        estimate.curve.points().last().copied().unwrap_or_default(),
    );
    let mut sizes = args.memory.clone();
    if sizes.is_empty() && args.items.is_empty() {
        sizes.extend((0..TABLE_ROWS).map(|row| {
            (knee.bytes * 2f64.powf(f64::from(row + 1 - TABLE_ROWS) / 2.0)).ceil() as u64
        }));
    }
    let by_items = args.items.iter().map(|&items| Point {
        items: items as f64,
        ..curve.at_items(items as f64)
    });
    let points = by_items.chain(sizes.iter().map(|&bytes| Point {
        bytes: bytes as f64,
        ..curve.at_bytes(bytes as f64)
    }));
    let rows: Vec<_> = points
        .map(|point| {
            (
                point.bytes.round() as u64,
                point.items.round() as u64,
                if point.bytes == 0.0 {
                    1.0
                } else {
                    point.misses
                },
            )
        })
        .collect();

    let (unit, label) = chart::size_axis(knee.bytes);
    if let Some(path) = &args.svg {
        let series = vec![Series {
            points: line(curve, knee.bytes, unit),
            colour: 0,
            stroke: Stroke::Solid,
        }];
        let (x, y_label, titles) = (
            0.0..knee.bytes / unit,
            Box::new(chart::percent),
            Some(("memory", "miss ratio under LRU")),
        );
        let chart = Chart {
            size: (760, 440),
            x,
            y_top: 1.0,
            x_label: label,
            y_label,
            titles,
            series,
            dot: None,
        };
        std::fs::write(path, chart.svg()?)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    if args.json {
        let points: Vec<_> = rows
            .iter()
            .map(|(bytes, items, misses)| json!({ "bytes": bytes, "items": items, "miss_ratio": misses }))
            .collect();
        return say_json(
            &json!({ "requests": estimate.requests, "sample_rate": estimate.sample_rate, "points": points }),
        );
    }
    let mut table = output::table(["memory", "items", "miss ratio"], 0..3);
    table.add_rows(rows.iter().map(|&(bytes, items, misses)| {
        [show_size(bytes), items.to_string(), format!("{misses:.4}")]
    }));
    say(format!(
        "{} requests, {} of the keys followed\n\n{}",
        estimate.requests,
        chart::percent(&estimate.sample_rate),
        table.trim_fmt()
    ));
    if args.plot {
        let points: Vec<_> = line(curve, knee.bytes, 1.0)
            .into_iter()
            .map(|(x, y)| (x as f32, y as f32))
            .collect();
        let (shape, mut plot) = (
            Shape::Lines(&points),
            textplots::Chart::new_with_y_range(140, 64, 0.0, knee.bytes.max(1.0) as f32, 0.0, 1.0),
        );
        let plot = plot
            .lineplot(&shape)
            .x_label_format(LabelFormat::Custom(Box::new(|bytes| {
                show_size(bytes as u64)
            })));
        plot.axis();
        plot.figures();
        say(format!("\n{plot}"));
    }
    Ok(())
}

fn line(curve: &Curve, reach: f64, unit: f64) -> Vec<(f64, f64)> {
    let sizes =
        (0..=PLOT_POINTS).map(|step| reach * (f64::from(step) / f64::from(PLOT_POINTS)).powi(2));
    sizes
        .map(|bytes| (bytes / unit, curve.at_bytes(bytes).misses))
        .collect()
}
