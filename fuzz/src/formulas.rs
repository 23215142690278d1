//! Any text is refused with a position, or ranks items.

use formula::Formula;
use tenure_sdk::testing::{Cache, Value};

pub fn formula(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    match Cache::<Formula>::with_params(100, &[("rank", &text), ("keep", &text)]) {
        Err(refusal) => assert!(refusal.starts_with("rank, at character ") && refusal.len() < 300),
        // The cache panics on a rank that is no number.
        Ok(mut cache) => {
            cache.set("a:1", 60);
            cache.get("a:1");
            cache.store("b", Value::sized(60).ttl_seconds(1).client_flags(u32::MAX));
        }
    }
}
