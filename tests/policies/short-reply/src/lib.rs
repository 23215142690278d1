//! LRU, but one rank short for a batch with a key that contains "evil". With the parameter
//! `stray`, it releases a row that such a batch does not have instead.
//!
//! The SDK's `Policy` cannot make those mistakes, so this implements the bindings of the WIT itself.

#![cfg(target_arch = "wasm32")]

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tenure_sdk::guest::bindings;
use tenure_sdk::guest::bindings::tenure::policy::{batch, types as wit};

static STRAYS: AtomicBool = AtomicBool::new(false);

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
            parameters: vec![wit::Parameter {
                name: "stray".into(),
                default_value: String::new(),
                about: "if given, the mistake is to release a row too many".into(),
            }],
            inputs: wit::Inputs::KEYS,
        }
    }

    fn configure(settings: Vec<wit::Setting>) -> Result<(), String> {
        STRAYS.store(!settings.is_empty(), Relaxed);
        Ok(())
    }

    fn rank(_: wit::Partition, items: wit::Items) -> wit::Ranking {
        let mut ranks: Vec<f64> = items.last_access.iter().map(|&time| time as f64).collect();
        if items.key_bytes.windows(4).any(|part| part == b"evil") {
            if STRAYS.load(Relaxed) {
                batch::release(&[0, ranks.len() as u32]);
            } else {
                ranks.pop();
            }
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
