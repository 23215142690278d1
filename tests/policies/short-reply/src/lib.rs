//! LRU, but one rank short for a batch with a key that contains "evil".
//!
//! The SDK's `Policy` cannot make that mistake, so this implements the bindings of the WIT itself.

#![cfg(target_arch = "wasm32")]

use tenure_sdk::guest::bindings::{self, tenure::policy::types as wit};

struct ShortReply;

impl bindings::Guest for ShortReply {
    fn describe() -> wit::Description {
        let (name, about) = (
            env!("CARGO_PKG_NAME").into(),
            env!("CARGO_PKG_DESCRIPTION").into(),
        );
        wit::Description {
            name,
            about,
            parameters: Vec::new(),
            inputs: wit::Inputs::KEYS,
        }
    }

    fn configure(_: Vec<wit::Setting>) -> Result<(), String> {
        Ok(())
    }

    fn rank(_: wit::Partition, items: wit::Items) -> wit::Ranking {
        let mut ranks: Vec<f64> = items.last_access.iter().map(|&time| time as f64).collect();
        if items.key_bytes.windows(4).any(|part| part == b"evil") {
            ranks.pop();
        }
        wit::Ranking {
            ranks,
            states: Vec::new(),
        }
    }

    fn evicted(_: wit::Partition, _: wit::Items, _: Vec<f64>) {}

    fn observe(_: wit::Partition, _: wit::Accesses) {}
}

bindings::export_component!(ShortReply with_types_in bindings);
