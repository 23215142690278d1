//! A worker thread's way into the cache, which its rounds and its waiting connections share.

use std::cell::RefCell;

use tenure_engine::cache::{Session, Worker};
use tenure_engine::time::Now;

use crate::server::shared::Shared;

thread_local! {
    static WORKER: RefCell<Option<Worker>> = const { RefCell::new(None) };
}

/// Lets this thread serve connections. No two threads may have the same `number`.
pub fn become_worker(shared: &Shared, number: usize) {
    WORKER.set(Some(Worker::new(shared.cache.clone(), number)));
}

#[inline]
pub fn with_worker<R>(work: impl FnOnce(&mut Worker) -> R) -> R {
    WORKER.with_borrow_mut(|worker| work(worker.as_mut().expect("this is a worker thread")))
}

/// Looks at the cache from outside a batch.
pub fn with_session<R>(now: Now, look: impl FnOnce(&Session) -> R) -> R {
    with_worker(|worker| worker.batch(now, |session| look(session)))
}
