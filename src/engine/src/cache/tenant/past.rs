//! What has been done to a tenant as a whole: its flushes, and its changes of policy.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

const POLICIES_KEPT: usize = 8;

struct LoadedPolicy {
    generation: u8,
    second: u32,
    name: String,
}

/// Its times are Unix seconds.
#[derive(Default)]
pub struct Past {
    flushes: AtomicU64,
    last_flush_second: AtomicU32,
    /// Oldest first.
    policies: Mutex<VecDeque<LoadedPolicy>>,
}

impl Past {
    /// Whole or by a prefix, and whoever has asked.
    pub fn flushes(&self) -> u64 {
        self.flushes.load(Relaxed)
    }

    /// 0 if there has been none.
    pub(in crate::cache) fn last_flush_second(&self) -> u32 {
        self.last_flush_second.load(Relaxed)
    }

    pub(in crate::cache) fn note_flush(&self, second: u32) {
        self.flushes.fetch_add(1, Relaxed);
        self.last_flush_second.store(second, Relaxed);
    }

    pub(in crate::cache) fn note_policy(&self, generation: u8, name: &str, second: u32) {
        let mut policies = self.policies.lock();
        if policies.len() == POLICIES_KEPT {
            policies.pop_front();
        }
        policies.push_back(LoadedPolicy {
            generation,
            second,
            name: name.into(),
        });
    }

    /// Of the policy that had this generation then. Generations come round, so it takes both to tell.
    pub(in crate::cache) fn policy_name(&self, generation: u8, second: u32) -> Option<String> {
        let policies = self.policies.lock();
        let found = policies
            .iter()
            .rfind(|policy| policy.generation == generation && policy.second <= second);
        found.map(|policy| policy.name.clone())
    }
}
