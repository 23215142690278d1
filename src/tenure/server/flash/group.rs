//! The reads that one connection is waiting for. It goes on once all have ended, or its time is up.

use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Instant;

use parking_lot::Mutex;
use tenure_engine::flash::{Extent, ReadBytes};

use super::health::Health;

/// Each with the number by which the connection knows it.
pub type Arrivals = Vec<(usize, ReadBytes)>;

#[derive(Default)]
struct Progress {
    arrivals: Arrivals,
    under_way: usize,
    is_overdue: bool,
    waker: Option<Waker>,
}

pub struct Group {
    progress: Mutex<Progress>,
    health: Arc<Health>,
}

/// One read of a group.
pub struct Job {
    group: Arc<Group>,
    number: usize,
    pub extent: Extent,
}

impl Group {
    pub fn new(
        reads: &[(usize, Extent)],
        health: Arc<Health>,
    ) -> (Arc<Self>, impl Iterator<Item = Job>) {
        let progress = Progress {
            under_way: reads.len(),
            ..Progress::default()
        };
        let group = Arc::new(Self {
            progress: Mutex::new(progress),
            health,
        });
        let for_jobs = group.clone();
        (
            group,
            reads.iter().map(move |&(number, extent)| Job {
                group: for_jobs.clone(),
                number,
                extent,
            }),
        )
    }

    /// Those that are left out have failed.
    pub fn poll(&self, context: &mut Context) -> Poll<Arrivals> {
        let mut progress = self.progress.lock();
        if progress.under_way == 0 || progress.is_overdue {
            return Poll::Ready(std::mem::take(&mut progress.arrivals));
        }
        progress.waker = Some(context.waker().clone());
        Poll::Pending
    }

    pub fn is_over(&self) -> bool {
        self.progress.lock().under_way == 0
    }

    /// Call once, when its time is up.
    pub fn give_up(&self) {
        let mut progress = self.progress.lock();
        if progress.under_way > 0 {
            progress.is_overdue = true;
            self.health.note_overdue(progress.under_way);
            progress.waker.take().inspect(|waker| waker.wake_by_ref());
        }
    }
}

impl Job {
    /// `None` if nobody waits for it any more. It has then ended.
    pub fn if_still_wanted(self) -> Option<Self> {
        if self.group.progress.lock().is_overdue {
            self.group.health.note_overdue_ended();
            return None;
        }
        Some(self)
    }

    pub fn end(self, outcome: io::Result<ReadBytes>) {
        let health = &self.group.health;
        let mut progress = self.group.progress.lock();
        if progress.is_overdue {
            return health.note_overdue_ended();
        }
        health.last_answer.store(Some(Instant::now()));
        match outcome {
            Ok(bytes) => progress.arrivals.push((self.number, bytes)),
            Err(error) => health.note_failed_read(&error),
        }
        progress.under_way -= 1;
        if progress.under_way == 0
            && let Some(waker) = progress.waker.take()
        {
            drop(progress);
            waker.wake();
        }
    }
}
