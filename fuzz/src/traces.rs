//! Any file is either refused or gives requests that the engine can take, in order of time.

use std::io::Cursor;

use tenure::simulate::mrc::{Sampling, estimate};
use tenure::simulate::{Request, Source, Trace, TraceOptions};
use tenure_store::MAX_KEY_BYTES;

/// A few compressed bytes can stand for any number of requests.
const MOST_REQUESTS: usize = 2000;

struct Checked {
    trace: Trace,
    requests: usize,
    micros: u64,
}

impl Source for Checked {
    fn next(&mut self, request: &mut Request) -> anyhow::Result<bool> {
        self.requests += 1;
        let more = self.requests <= MOST_REQUESTS && self.trace.next(request)?;
        let earlier = std::mem::replace(&mut self.micros, request.micros);
        assert!(
            !more || (1..=MAX_KEY_BYTES).contains(&request.key.len()) && request.micros >= earlier,
            "{request:?}"
        );
        Ok(more)
    }

    fn progress(&self) -> f64 {
        self.trace.progress()
    }
}

pub fn trace(input: &[u8]) {
    let Ok(trace) = Trace::new(
        "trace".into(),
        Cursor::new(input.to_vec()),
        &TraceOptions::default(),
    ) else {
        return;
    };
    let mut source = Checked {
        trace,
        requests: 0,
        micros: 0,
    };
    if let Ok(estimate) = estimate(&mut source, Sampling::Automatic, true, 1, &|_| {}) {
        let sane = |point: &tenure_engine::locality::Point| {
            (0.0..=1.0).contains(&point.misses) && point.bytes.is_finite()
        };
        assert!(
            estimate.curve.points().iter().all(sane),
            "{:?}",
            estimate.curve
        );
    }
}
