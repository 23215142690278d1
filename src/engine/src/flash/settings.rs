//! How flash is configured.

/// The period of a write budget.
pub const SECONDS_PER_DAY: f64 = 86_400.0;

/// Fixed when the cache is made.
#[derive(Clone, Debug)]
pub struct FlashSettings {
    /// The bytes of each file or device. Each is a multiple of `PART_UNIT_BYTES`.
    pub parts: Vec<u64>,
    pub admission: Admission,
    /// To begin with.
    pub rules: FlashRules,
}

/// These can be changed while running.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FlashRules {
    /// The most bytes that are written in any 24 hours.
    pub write_budget: Option<u64>,
    /// An item with fewer bytes of key and value is not written.
    pub least_item_bytes: u32,
    /// An item that has gone unused for so long goes to flash even if memory is not short.
    pub idle_seconds: Option<u32>,
}

/// Which evicted items are written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Admission {
    /// Those that their policy expects to be read.
    #[default]
    ByPolicy,
    /// A yardstick for simulations: all, or within a budget as many as it allows, chosen at random.
    Blind,
}
