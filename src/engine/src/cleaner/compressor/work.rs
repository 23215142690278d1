//! Whose values a turn has gone through, so that its time can be shown for the right tenants.

use std::time::Duration;

use crate::cache::Directory;

#[derive(Default)]
pub struct Work {
    /// A tenant's slot, and bytes of its plain values.
    by_slot: Vec<(u16, usize)>,
    bytes: usize,
}

impl Work {
    pub fn add(&mut self, slot: u16, bytes: usize) {
        self.bytes += bytes;
        match self.by_slot.last_mut() {
            Some((last, sum)) if *last == slot => *sum += bytes,
            _ => self.by_slot.push((slot, bytes)),
        }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Divides the time among the tenants, and begins anew.
    pub fn charge(&mut self, directory: &Directory, spent: Duration) {
        for (slot, bytes) in self.by_slot.drain(..) {
            if let Some(member) = directory.owner(slot) {
                let share = bytes as f64 / self.bytes.max(1) as f64;
                member.tenant.compression.add_time(spent.mul_f64(share));
            }
        }
        self.bytes = 0;
    }
}
