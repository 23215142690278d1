//! The metrics of one scrape.

use anyhow::Result;
use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

use crate::server::latency::{BOUNDS_NANOS, Tally};

/// One series: the value of each label, and the figure.
pub type Row<'l> = (Vec<&'l str>, f64);

/// Made anew for each scrape, so that a removed tenant leaves no series behind.
///
/// It does not use the crate's registry, which joins a series' labels to tell it from others, and so
/// takes `user` with `slru` for `users` with `lru`.
#[derive(Default)]
pub struct Page(Vec<MetricFamily>);

impl Page {
    /// Adds the metric `tenure_{name}`: a counter if the name ends in `_total`, or else a gauge.
    pub fn add<'l>(
        &mut self,
        name: &str,
        help: &str,
        labels: &[&str],
        rows: impl IntoIterator<Item = Row<'l>>,
    ) {
        let kind = if name.ends_with("_total") {
            MetricType::COUNTER
        } else {
            MetricType::GAUGE
        };
        let each = rows.into_iter().map(|row| series(kind, labels, row));
        self.add_family(name, help, kind, each.collect());
    }

    fn add_family(&mut self, name: &str, help: &str, kind: MetricType, series: Vec<Metric>) {
        // The encoder refuses a metric without any series.
        if series.is_empty() {
            return;
        }
        let mut family = MetricFamily::default();
        family.set_name(format!("tenure_{name}"));
        family.set_help(help.into());
        family.set_field_type(kind);
        family.set_metric(series);
        self.0.push(family);
    }

    /// Adds the histogram `tenure_{name}`, in seconds.
    pub fn add_histogram(&mut self, name: &str, help: &str, tally: &Tally) {
        let mut buckets = Vec::new();
        let mut below = 0;
        for (bound, count) in BOUNDS_NANOS.into_iter().zip(tally.counts) {
            below += count;
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound as f64 / 1e9);
            bucket.set_cumulative_count(below);
            buckets.push(bucket);
        }
        let mut histogram = Histogram::default();
        histogram.set_bucket(buckets);
        histogram.set_sample_count(tally.counts.iter().sum());
        histogram.set_sample_sum(tally.total_seconds);

        let mut metric = Metric::default();
        metric.set_histogram(histogram);
        self.add_family(name, help, MetricType::HISTOGRAM, vec![metric]);
    }

    pub fn text(mut self) -> Result<String> {
        self.0.sort_by(|a, b| a.name().cmp(b.name()));
        Ok(TextEncoder::new().encode_to_string(&self.0)?)
    }
}

fn series(kind: MetricType, labels: &[&str], (values, figure): Row) -> Metric {
    debug_assert_eq!(labels.len(), values.len());
    let mut pairs = Vec::new();
    for (&name, value) in labels.iter().zip(values) {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value.into());
        pairs.push(pair);
    }
    pairs.sort();

    let mut series = Metric::default();
    series.set_label(pairs);
    if kind == MetricType::COUNTER {
        let mut counter = Counter::default();
        counter.set_value(figure);
        series.set_counter(counter);
    } else {
        let mut gauge = Gauge::default();
        gauge.set_value(figure);
        series.set_gauge(gauge);
    }
    series
}
