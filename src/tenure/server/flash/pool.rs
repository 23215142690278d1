//! Threads that read for all workers, where io_uring is not allowed.

use std::collections::VecDeque;

use parking_lot::{Condvar, Mutex};

use super::group::Job;
use crate::state::FlashFiles;

/// Each has one read under way. A disk needs several to be busy.
pub const POOL_THREADS: usize = 16;

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    is_closed: bool,
}

#[derive(Default)]
pub struct Pool {
    queue: Mutex<Queue>,
    has_jobs: Condvar,
}

impl Pool {
    pub fn add(&self, jobs: impl Iterator<Item = Job>) {
        let mut queue = self.queue.lock();
        let before = queue.jobs.len();
        queue.jobs.extend(jobs);
        let added = queue.jobs.len() - before;
        drop(queue);
        for _ in 0..added.min(POOL_THREADS) {
            self.has_jobs.notify_one();
        }
    }

    /// Drops the jobs that were given up. The threads would, but may all be stuck in the disk.
    pub fn drop_overdue(&self) {
        let jobs = &mut self.queue.lock().jobs;
        *jobs = jobs.drain(..).filter_map(Job::if_still_wanted).collect();
    }

    /// Until the pool is closed.
    pub fn work(&self, files: &FlashFiles) {
        while let Some(job) = self.next_job() {
            let outcome = files.read(job.extent);
            job.end(outcome);
        }
    }

    fn next_job(&self) -> Option<Job> {
        let mut queue = self.queue.lock();
        self.has_jobs.wait_while(&mut queue, |queue| {
            queue.jobs.is_empty() && !queue.is_closed
        });
        queue.jobs.pop_front()
    }

    pub fn close(&self) {
        *self.queue.lock() = Queue {
            jobs: VecDeque::new(),
            is_closed: true,
        };
        self.has_jobs.notify_all();
    }
}
