//! Charts as SVG, for `tenure mrc` and the dashboard.

use anyhow::{Result, anyhow};
use plotters::prelude::*;

/// Okabe and Ito's colours, which stay apart for colour-blind readers and on dark and light grounds. The last is for
/// whatever is lumped together. The dashboard's style sheet has the same list.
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
/// Readable on both grounds.
const INK: RGBColor = RGBColor(0x76, 0x7c, 0x87);

pub type Label = Box<dyn Fn(&f64) -> String>;

#[derive(Clone, Copy, PartialEq)]
pub enum Stroke {
    Solid,
    Dashed,
    Dotted,
}

pub struct Series {
    pub points: Vec<(f64, f64)>,
    pub colour: usize,
    pub stroke: Stroke,
}

/// No text of a user's goes into a chart: only numbers, and labels from this program.
pub struct Chart {
    pub size: (u32, u32),
    pub x: std::ops::Range<f64>,
    pub y_top: f64,
    pub x_label: Label,
    pub y_label: Label,
    pub titles: Option<(&'static str, &'static str)>,
    pub series: Vec<Series>,
    pub dot: Option<(f64, f64)>,
}

pub fn percent(ratio: &f64) -> String {
    format!("{}%", (ratio * 1000.0).round() / 10.0)
}

/// A unit in which axis ticks for sizes up to `bytes` come out round, and a label for values in that unit.
pub fn size_axis(bytes: f64) -> (f64, Label) {
    let power = ((bytes / 2.0).max(1.0).log2() as usize / 10).min(4);
    let name = ["B", "KiB", "MiB", "GiB", "TiB"][power];
    (
        ((power * 10) as f64).exp2(),
        Box::new(move |value| format!("{} {name}", (value * 100.0).round() / 100.0)),
    )
}

impl Chart {
    pub fn svg(&self) -> Result<String> {
        let mut svg = String::new();
        self.draw(&mut svg)
            .map_err(|error| anyhow!("cannot draw the chart: {error}"))?;
        Ok(svg)
    }

    fn draw(&self, svg: &mut String) -> Result<(), Box<dyn std::error::Error>> {
        let area = SVGBackend::with_string(svg, self.size).into_drawing_area();
        let (x, titled) = (
            self.x.start..self.x.end.max(self.x.start + 1e-3),
            u32::from(self.titles.is_some()) * 22,
        );
        let mut builder = ChartBuilder::on(&area);
        builder
            .margin_top(10)
            .margin_right(28)
            .x_label_area_size(24 + titled)
            .y_label_area_size(68 + titled);
        let mut chart = builder.build_cartesian_2d(x, 0.0..self.y_top.max(1e-3))?;
        let (font, mut mesh) = (
            ("sans-serif", 15).into_font().color(&INK),
            chart.configure_mesh(),
        );
        mesh.disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(INK.mix(0.22))
            .axis_style(INK.mix(0.5))
            .label_style(font);
        mesh.x_labels((self.size.0 / 90).max(3) as usize)
            .y_labels(6)
            .x_label_formatter(&self.x_label)
            .y_label_formatter(&self.y_label);
        if let Some((x, y)) = self.titles {
            mesh.x_desc(x).y_desc(y);
        }
        mesh.draw()?;
        for Series {
            points,
            colour,
            stroke,
        } in &self.series
        {
            let (colour, points) = (COLOURS[*colour % COLOURS.len()], points.iter().copied());
            match stroke {
                Stroke::Solid => {
                    chart.draw_series(LineSeries::new(points, colour.stroke_width(2)))?
                }
                Stroke::Dashed => chart.draw_series(DashedLineSeries::new(
                    points,
                    6,
                    4,
                    colour.stroke_width(1),
                ))?,
                Stroke::Dotted => chart.draw_series(DashedLineSeries::new(
                    points,
                    2,
                    4,
                    colour.stroke_width(1),
                ))?,
            };
        }
        chart.draw_series(self.dot.map(|at| Circle::new(at, 5, COLOURS[4].filled())))?;
        Ok(area.present()?)
    }
}
