//! A distribution of sizes, TTLs or costs, as a scenario writes it: one value, a range `"A..B"`, or
//! a table of either with weights.

use anyhow::{Result, ensure};
use toml::Value;

use crate::input::section::{number, string};

/// Parses one end of a range.
type Unit = fn(&str) -> Result<f64>;

#[derive(Clone, Default)]
pub struct Mix {
    /// In order of `low`. Their weights add up to 1.
    ranges: Vec<Range>,
}

/// Values that are spread evenly from `low` to `high`.
#[derive(Clone, Copy)]
struct Range {
    low: f64,
    high: f64,
    weight: f64,
}

impl Range {
    fn parse(text: &str, weight: f64, unit: Unit) -> Result<Self> {
        let (low, high) = text.split_once("..").unwrap_or((text, text));
        let low = unit(low)?;
        let high = unit(high)?;
        ensure!(
            low <= high && high <= u32::MAX.into(),
            "{text:?} runs backward or is too large"
        );
        Ok(Self { low, high, weight })
    }
}

impl Mix {
    pub fn always(value: f64) -> Self {
        let range = Range {
            low: value,
            high: value,
            weight: 1.0,
        };
        Self {
            ranges: vec![range],
        }
    }

    pub fn parse(value: Value, unit: Unit) -> Result<Self> {
        let mut ranges = Vec::new();
        match value {
            Value::Table(table) => {
                for (text, weight) in table {
                    ranges.push(Range::parse(&text, number(weight)?, unit)?);
                }
            }
            one => ranges.push(Range::parse(&string(one)?, 1.0, unit)?),
        }
        ranges.sort_by(|a, b| a.low.total_cmp(&b.low));
        let total: f64 = ranges.iter().map(|range| range.weight).sum();
        ensure!(total > 0.0, "the weights add up to nothing");
        for range in &mut ranges {
            range.weight /= total;
        }
        Ok(Self { ranges })
    }

    /// The value at this point of the distribution, from 0 to 1. 0 if the mix is empty.
    pub fn at(&self, mut point: f64) -> u32 {
        for &Range { low, high, weight } in &self.ranges {
            if point < weight {
                return (low + (high - low) * point / weight).round() as u32;
            }
            point -= weight;
        }
        // Rounding may leave the weights a little short of 1.
        self.ranges.last().map_or(0, |range| range.high as u32)
    }
}
