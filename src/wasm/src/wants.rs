//! The costly inputs that a policy has asked for.

use tenure_engine::ranking::Wants;

use super::bindings::tenure::policy::batch::Extras;
use super::wit::Inputs;

/// What it has said through the interface `batch`.
#[derive(Clone, Copy)]
pub struct Asked {
    pub extras: Extras,
    pub marks: bool,
    /// Taken back from its description.
    pub declined: Inputs,
}

impl Default for Asked {
    fn default() -> Self {
        Self {
            extras: Extras::empty(),
            marks: false,
            declined: Inputs::empty(),
        }
    }
}

impl Asked {
    /// All that it wants, given the inputs in its description.
    pub fn with(self, described: Inputs) -> Wants {
        let has = |input| described.contains(input) && !self.declined.contains(input);
        Wants {
            keys: has(Inputs::KEYS) && !self.extras.contains(Extras::NO_KEYS),
            families: self.extras.contains(Extras::FAMILIES),
            marks: self.marks,
            evictions: has(Inputs::EVICTIONS),
            samples: has(Inputs::SAMPLES),
            screening: self.extras.contains(Extras::SCREENING),
        }
    }
}
