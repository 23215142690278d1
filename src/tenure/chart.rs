//! Draws line charts as SVG, for `tenure mrc` and the dashboard.

use std::ops::Range;

use anyhow::{Result, anyhow};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

/// Okabe and Ito's colours, which stay apart for colour-blind readers and on dark and light
/// backgrounds. The last is for whatever is lumped together. The dashboard's style sheet has the
/// same list.
pub const COLOURS: [RGBColor; 8] = [
    RGBColor(0x00, 0x82, 0xc8),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0xb0, 0xa4, 0x20),
    RGBColor(0x8a, 0x8f, 0x98),
];
/// For text and axes. It is readable on both dark and light backgrounds.
const INK: RGBColor = RGBColor(0x76, 0x7c, 0x87);
const DOT_COLOUR: RGBColor = COLOURS[4];
const GRID_OPACITY: f64 = 0.22;
const AXIS_OPACITY: f64 = 0.5;

/// An axis covers at least this much, so that a chart of nothing can still be drawn.
const LEAST_AXIS_SPAN: f64 = 1e-3;
const LEAST_X_LABELS: u32 = 3;
const Y_LABELS: usize = 6;

// In pixels.
const TOP_MARGIN: u32 = 10;
const RIGHT_MARGIN: u32 = 28;
const X_LABEL_HEIGHT: u32 = 24;
const X_LABEL_SPACING: u32 = 90;
const Y_LABEL_WIDTH: u32 = 68;
const TITLE_HEIGHT: u32 = 22;
const FONT_SIZE: i32 = 15;
const DOT_RADIUS: i32 = 5;
const LONG_DASH: i32 = 6;
const SHORT_DASH: i32 = 2;
const DASH_GAP: i32 = 4;

/// Turns a value on an axis into the text at its tick.
pub type Label = Box<dyn Fn(&f64) -> String>;

type Plot<'a, 'svg> =
    ChartContext<'a, SVGBackend<'svg>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;
type Drawn = Result<(), Box<dyn std::error::Error>>;

#[derive(Clone, Copy, PartialEq)]
pub enum Stroke {
    Solid,
    Dashed,
    Dotted,
}

/// One line of a chart.
pub struct Series {
    pub points: Vec<(f64, f64)>,
    /// An index into [`COLOURS`], which wraps around.
    pub colour: usize,
    pub stroke: Stroke,
}

/// No text of a user's goes into a chart: only numbers, and labels from this program.
pub struct Chart {
    /// Width and height, in pixels.
    pub size: (u32, u32),
    pub x: Range<f64>,
    /// The y axis runs from zero to this.
    pub y_top: f64,
    pub x_label: Label,
    pub y_label: Label,
    /// Of the x axis and of the y axis.
    pub titles: Option<(&'static str, &'static str)>,
    pub series: Vec<Series>,
    /// A point to mark.
    pub dot: Option<(f64, f64)>,
}

/// With at most one decimal.
pub fn percent(ratio: &f64) -> String {
    format!("{}%", (ratio * 1000.0).round() / 10.0)
}

/// For an axis of sizes up to `bytes`: the bytes in a unit that makes its ticks come out round, and
/// a label for values in that unit.
pub fn size_axis(bytes: f64) -> (f64, Label) {
    const UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];
    // The largest unit of which the axis holds at least two.
    let power = ((bytes / 2.0).max(1.0).log2() as usize / 10).min(UNITS.len() - 1);
    let unit_bytes = ((power * 10) as f64).exp2();
    let name = UNITS[power];
    let label = move |value: &f64| format!("{} {name}", (value * 100.0).round() / 100.0);
    (unit_bytes, Box::new(label))
}

impl Chart {
    pub fn svg(&self) -> Result<String> {
        let mut svg = String::new();
        self.draw(&mut svg)
            .map_err(|error| anyhow!("cannot draw the chart: {error}"))?;
        Ok(svg)
    }

    fn draw(&self, svg: &mut String) -> Drawn {
        let area = SVGBackend::with_string(svg, self.size).into_drawing_area();
        let x_range = self.x.start..self.x.end.max(self.x.start + LEAST_AXIS_SPAN);
        let y_range = 0.0..self.y_top.max(LEAST_AXIS_SPAN);
        let title_room = if self.titles.is_some() {
            TITLE_HEIGHT
        } else {
            0
        };
        let mut plot = ChartBuilder::on(&area)
            .margin_top(TOP_MARGIN)
            .margin_right(RIGHT_MARGIN)
            .x_label_area_size(X_LABEL_HEIGHT + title_room)
            .y_label_area_size(Y_LABEL_WIDTH + title_room)
            .build_cartesian_2d(x_range, y_range)?;

        self.draw_axes(&mut plot)?;
        for series in &self.series {
            series.draw(&mut plot)?;
        }
        let dot = self
            .dot
            .map(|at| Circle::new(at, DOT_RADIUS, DOT_COLOUR.filled()));
        plot.draw_series(dot)?;
        Ok(area.present()?)
    }

    fn draw_axes(&self, plot: &mut Plot) -> Drawn {
        let (width, _) = self.size;
        let font = ("sans-serif", FONT_SIZE).into_font().color(&INK);
        let mut mesh = plot.configure_mesh();
        mesh.disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(INK.mix(GRID_OPACITY))
            .axis_style(INK.mix(AXIS_OPACITY))
            .label_style(font);
        mesh.x_labels((width / X_LABEL_SPACING).max(LEAST_X_LABELS) as usize)
            .y_labels(Y_LABELS)
            .x_label_formatter(&self.x_label)
            .y_label_formatter(&self.y_label);
        if let Some((x_title, y_title)) = self.titles {
            mesh.x_desc(x_title).y_desc(y_title);
        }
        Ok(mesh.draw()?)
    }
}

impl Series {
    fn draw(&self, plot: &mut Plot) -> Drawn {
        let colour = COLOURS[self.colour % COLOURS.len()];
        let points = self.points.iter().copied();
        let dashes = |length| {
            DashedLineSeries::new(points.clone(), length, DASH_GAP, colour.stroke_width(1))
        };
        match self.stroke {
            Stroke::Solid => plot.draw_series(LineSeries::new(points, colour.stroke_width(2)))?,
            Stroke::Dashed => plot.draw_series(dashes(LONG_DASH))?,
            Stroke::Dotted => plot.draw_series(dashes(SHORT_DASH))?,
        };
        Ok(())
    }
}
