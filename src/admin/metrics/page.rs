//! The metrics of one scrape.

use anyhow::Result;
use prometheus::proto::{Bucket, Histogram, Metric, MetricFamily, MetricType};
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

use crate::server::latency::{BOUNDS_NANOS, Tally};

/// One series: the value of each label, and the figure.
pub type Row<'l> = (Vec<&'l str>, f64);

/// Made anew for each scrape, so that a removed tenant leaves no series behind.
#[derive(Default)]
pub struct Page {
    registry: Registry,
    /// The registry takes only histograms that it has filled itself.
    histograms: Vec<MetricFamily>,
}

impl Page {
    /// Adds the metric `tenure_{name}`: a counter if the name ends in `_total`, or else a gauge.
    pub fn add<'l>(
        &self,
        name: &str,
        help: &str,
        labels: &[&str],
        rows: impl IntoIterator<Item = Row<'l>>,
    ) -> Result<()> {
        let options = Opts::new(name, help).namespace("tenure");
        if name.ends_with("_total") {
            let counters = CounterVec::new(options, labels)?;
            for (label_values, figure) in rows {
                counters.with_label_values(&label_values).inc_by(figure);
            }
            self.registry.register(Box::new(counters))?;
        } else {
            let gauges = GaugeVec::new(options, labels)?;
            for (label_values, figure) in rows {
                gauges.with_label_values(&label_values).set(figure);
            }
            self.registry.register(Box::new(gauges))?;
        }
        Ok(())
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
        let mut family = MetricFamily::default();
        family.set_name(format!("tenure_{name}"));
        family.set_help(help.into());
        family.set_field_type(MetricType::HISTOGRAM);
        family.set_metric(vec![metric]);
        self.histograms.push(family);
    }

    pub fn text(self) -> Result<String> {
        let mut families = self.registry.gather();
        families.extend(self.histograms);
        Ok(TextEncoder::new().encode_to_string(&families)?)
    }
}
