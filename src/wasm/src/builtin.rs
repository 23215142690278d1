//! The policies in the binary. Each is an ordinary plugin, with its source in `policies/NAME/`, and
//! `scripts/build-policies` makes the files.
//!
//! The default, `adaptive`, learns from sampled requests how soon items like this one are read
//! again, and ranks each by the miss cost that it saves for its room.

use tenure_engine::ranking::Wants;

/// Pairs each name with the bytes of its file.
macro_rules! embedded {
    ($($name:literal),*) => {
        [$(($name, include_bytes!(concat!("../built/", $name, ".wasm")) as &[u8])),*]
    };
}

pub const DEFAULT: &str = "adaptive";
/// What the default asks for. A server has to know that before the policy can run.
pub(super) const DEFAULT_WANTS: Wants = Wants {
    keys: false,
    families: true,
    marks: true,
    evictions: true,
    samples: true,
    screening: false,
};

static BUILT_IN: [(&str, &[u8]); 11] = embedded![
    "lru",
    "lfu",
    "slru",
    "hyperbolic",
    "greedy-dual",
    "s3fifo",
    "adaptive",
    "sieve",
    "arc",
    "w-tinylfu",
    "formula"
];

pub fn names() -> impl Iterator<Item = &'static str> {
    BUILT_IN.iter().map(|(name, _)| *name)
}

/// The policy's proper name and its code.
pub fn find(name: &str) -> Option<(&'static str, &'static [u8])> {
    BUILT_IN
        .iter()
        .copied()
        .find(|(built_in, _)| built_in.eq_ignore_ascii_case(name.trim()))
}

/// Goes by the bytes, so a policy cannot pass for a built-in one by taking its name.
pub(super) fn contains(wasm: &[u8]) -> bool {
    BUILT_IN.iter().any(|(_, built_in)| *built_in == wasm)
}

pub(super) fn is_default(wasm: &[u8]) -> bool {
    find(DEFAULT).is_some_and(|(_, default)| default == wasm)
}
