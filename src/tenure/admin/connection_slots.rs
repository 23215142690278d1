//! Bounds the admin listener's connections. Each takes a *connection slot*.
//!
//! Refusing new connections at the limit would let anyone lock the operator out. So when all
//! connection slots are taken, whoever holds most loses their oldest connection.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::task::JoinHandle;

/// Connections that may be open at once.
const CONNECTION_SLOTS: usize = 64;
/// A connection keeps its connection slot for this long in any case, so that it can say whose it is.
const GRACE: Duration = Duration::from_millis(250);
/// How long a new connection waits before it looks again for a connection slot.
const RETRY: Duration = Duration::from_millis(5);

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub enum Holder {
    /// It has shown no valid token yet. All strangers count as one holder.
    #[default]
    Stranger,
    Tenant(String),
    /// It never has to give up a connection slot.
    Operator,
}

/// Whose one connection is. Its requests write this, and the listener reads it.
#[derive(Clone, Default)]
pub struct ConnectionSlot(Arc<Mutex<Holder>>);

impl ConnectionSlot {
    pub fn claim(&self, holder: Holder) {
        *self.0.lock() = holder;
    }
}

struct Taken {
    connection_slot: ConnectionSlot,
    since: Instant,
    /// Aborting it closes the connection.
    task: JoinHandle<()>,
}

/// Oldest first.
#[derive(Default)]
pub struct ConnectionSlots(Vec<Taken>);

impl ConnectionSlots {
    /// Returns once a connection slot is free.
    pub async fn make_room(&mut self) {
        loop {
            self.0.retain(|taken| !taken.task.is_finished());
            if self.0.len() < CONNECTION_SLOTS {
                return;
            }
            match self.first_to_go() {
                Some(index) => self.0.remove(index).task.abort(),
                None => tokio::time::sleep(RETRY).await,
            }
        }
    }

    pub fn take(&mut self, connection_slot: ConnectionSlot, task: JoinHandle<()>) {
        self.0.push(Taken {
            connection_slot,
            since: Instant::now(),
            task,
        });
    }

    /// The oldest connection of whoever holds most, unless it is still in its time of grace.
    fn first_to_go(&self) -> Option<usize> {
        let mut by_holder: HashMap<Holder, Vec<usize>> = HashMap::new();
        for (index, taken) in self.0.iter().enumerate() {
            let holder = taken.connection_slot.0.lock().clone();
            by_holder.entry(holder).or_default().push(index);
        }
        by_holder.remove(&Holder::Operator);
        let oldest = by_holder.into_values().max_by_key(Vec::len)?[0];
        (self.0[oldest].since.elapsed() >= GRACE).then_some(oldest)
    }
}
