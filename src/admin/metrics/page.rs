//! The metrics of one scrape.

use anyhow::Result;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};

/// One series: the value of each label, and the figure.
pub type Row<'l> = (Vec<&'l str>, f64);

/// Made anew for each scrape, so that a removed tenant leaves no series behind.
#[derive(Default)]
pub struct Page(Registry);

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
            self.0.register(Box::new(counters))?;
        } else {
            let gauges = GaugeVec::new(options, labels)?;
            for (label_values, figure) in rows {
                gauges.with_label_values(&label_values).set(figure);
            }
            self.0.register(Box::new(gauges))?;
        }
        Ok(())
    }

    pub fn text(&self) -> Result<String> {
        Ok(TextEncoder::new().encode_to_string(&self.0.gather())?)
    }
}
