//! What a worker thread lends to each batch that it runs: its way into the cache, and two buffers.

use std::cell::RefCell;

use crate::cache::{Session, Worker};
use crate::server::shared::Shared;
use crate::time::Now;

/// The size of a worker's input buffer, and so the most that one batch reads.
pub const READ_BYTES: usize = 128 << 10;

pub struct Local {
    pub worker: Worker,
    pub input: Box<[u8]>,
    pub output: Vec<u8>,
}

thread_local! {
    static LOCAL: RefCell<Option<Local>> = const { RefCell::new(None) };
}

/// Lets this thread serve connections. No two threads may have the same `number`.
pub fn become_worker(shared: &Shared, number: usize) {
    let worker = Worker::new(shared.cache.clone(), number);
    LOCAL.set(Some(Local {
        worker,
        input: vec![0; READ_BYTES].into(),
        output: Vec::new(),
    }));
}

#[inline]
pub fn with_local<R>(work: impl FnOnce(&mut Local) -> R) -> R {
    LOCAL.with_borrow_mut(|local| work(local.as_mut().expect("this is a worker thread")))
}

/// Looks at the cache from outside a batch.
pub fn with_session<R>(now: Now, look: impl FnOnce(&Session) -> R) -> R {
    with_local(|local| local.worker.batch(now, |session| look(session)))
}
