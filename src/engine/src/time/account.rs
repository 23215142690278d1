//! Keeps work to a share of the processor.

use super::now::Now;

/// An account earns this share of the wall clock, and holds no more than this.
#[derive(Clone, Copy)]
pub struct Terms {
    pub share: f64,
    pub most_seconds: f64,
}

pub struct Account {
    terms: Terms,
    /// The balance at `updated`. A call is paid for afterwards, so this can be below zero.
    seconds: f64,
    updated: Now,
}

impl Account {
    pub fn full(terms: Terms) -> Self {
        Self {
            terms,
            seconds: terms.most_seconds,
            updated: Now::default(),
        }
    }

    pub fn balance(&mut self, now: Now) -> f64 {
        let earned = now.since(self.updated).as_secs_f64() * self.terms.share;
        self.seconds = (self.seconds + earned).min(self.terms.most_seconds);
        self.updated = self.updated.max(now);
        self.seconds
    }

    /// Returns what is left.
    pub fn pay(&mut self, seconds: f64, now: Now) -> f64 {
        self.seconds = self.balance(now) - seconds;
        self.seconds
    }
}
