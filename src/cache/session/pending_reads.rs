//! Gives reads their ticks without writing to the tenant's clock each time, which would have all
//! cores contend for one cache line.

use crate::cache::Tenant;

/// A run goes onto the clock at this length, which bounds how far the clock lags for each worker.
const MOST_READS_PER_RUN: u64 = 256;

/// Reads that are not yet on their tenant's clock.
#[derive(Default)]
pub struct PendingReads<'p>(Option<Run<'p>>);

/// Reads of one tenant in a row.
struct Run<'p> {
    tenant: &'p Tenant,
    /// Its clock before the first of them.
    start: u64,
    reads: u64,
}

impl<'p> PendingReads<'p> {
    /// Counts a read, and returns its tick.
    #[inline]
    pub fn next_tick(&mut self, tenant: &'p Tenant) -> u64 {
        let continues_run = self
            .0
            .as_ref()
            .is_some_and(|run| std::ptr::eq(run.tenant, tenant) && run.reads < MOST_READS_PER_RUN);
        if !continues_run {
            self.add_to_clock();
        }
        let run = self.0.get_or_insert_with(|| Run {
            tenant,
            start: tenant.ticks(),
            reads: 0,
        });
        run.reads += 1;
        run.start + run.reads
    }

    #[inline]
    pub fn add_to_clock(&mut self) {
        if let Some(run) = self.0.take() {
            run.tenant.clock().add_reads(run.reads);
        }
    }
}
