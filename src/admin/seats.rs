//! The admin listener's connections. When all seats are taken, whoever has most gives one up.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::task::JoinHandle;

const SEATS: usize = 64;
/// A connection keeps its seat for this long in any case, so that it can say whose it is.
const GRACE: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_millis(5);

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub enum Holder {
    /// It has shown no valid token yet.
    #[default]
    Stranger,
    Tenant(String),
    /// It never has to give up a seat.
    Operator,
}

/// Goes with each request of one connection.
#[derive(Clone, Default)]
pub struct Seat(Arc<Mutex<Holder>>);

impl Seat {
    pub fn claim(&self, holder: Holder) {
        *self.0.lock() = holder;
    }
}

struct Taken {
    seat: Seat,
    since: Instant,
    task: JoinHandle<()>,
}

/// Oldest first.
#[derive(Default)]
pub struct Seats(Vec<Taken>);

impl Seats {
    pub async fn make_room(&mut self) {
        loop {
            self.0.retain(|taken| !taken.task.is_finished());
            if self.0.len() < SEATS {
                return;
            }
            match self.first_to_go() {
                Some(index) => self.0.remove(index).task.abort(),
                None => tokio::time::sleep(RETRY).await,
            }
        }
    }

    pub fn take(&mut self, seat: Seat, task: JoinHandle<()>) {
        self.0.push(Taken {
            seat,
            since: Instant::now(),
            task,
        });
    }

    fn first_to_go(&self) -> Option<usize> {
        let mut by_holder: HashMap<Holder, Vec<usize>> = HashMap::new();
        for (index, taken) in self.0.iter().enumerate() {
            by_holder
                .entry(taken.seat.0.lock().clone())
                .or_default()
                .push(index);
        }
        by_holder.remove(&Holder::Operator);
        let oldest = by_holder.into_values().max_by_key(Vec::len)?[0];
        (self.0[oldest].since.elapsed() >= GRACE).then_some(oldest)
    }
}
