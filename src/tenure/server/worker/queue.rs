//! The order in which a worker serves the connections that have something to do.
//!
//! Tenants take turns, and each tenant's connections share its turns. So one that floods from hundreds of connections
//! keeps another waiting no longer than if it had one.

use std::collections::VecDeque;

#[derive(Default)]
pub struct Queue {
    /// By the tenant's slot, the numbers of seats in the order of their turns.
    seats: Vec<VecDeque<usize>>,
    /// The slots that have any, likewise.
    tenants: VecDeque<u16>,
    length: usize,
}

impl Queue {
    pub fn length(&self) -> usize {
        self.length
    }

    #[inline]
    pub fn push(&mut self, tenant: u16, seat: usize) {
        let slot = usize::from(tenant);
        if self.seats.len() <= slot {
            self.seats.resize_with(slot + 1, VecDeque::new);
        }
        if self.seats[slot].is_empty() {
            self.tenants.push_back(tenant);
        }
        self.seats[slot].push_back(seat);
        self.length += 1;
    }

    #[inline]
    pub fn pop(&mut self) -> Option<usize> {
        let tenant = *self.tenants.front()?;
        let seats = &mut self.seats[usize::from(tenant)];
        let seat = seats
            .pop_front()
            .expect("a tenant is queued only with a seat");
        if seats.is_empty() {
            self.tenants.pop_front();
        } else if self.tenants.len() > 1 {
            self.tenants.rotate_left(1);
        }
        self.length -= 1;
        Some(seat)
    }
}

#[cfg(test)]
mod tests {
    use super::Queue;

    #[test]
    fn a_tenant_with_one_connection_waits_for_one_of_a_floods() {
        let mut queue = Queue::default();
        (0..4).for_each(|seat| queue.push(7, seat));
        queue.push(2, 100);
        let order: Vec<_> = std::iter::from_fn(|| queue.pop()).collect();
        assert_eq!((order, queue.length()), (vec![0, 100, 1, 2, 3], 0));
    }
}
