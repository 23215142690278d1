//! The costly inputs that a policy has asked for, and the columns that it can fetch for a batch.

use super::bindings::tenure::policy::batch::Extras;
use super::bindings::tenure::policy::types::Inputs;

/// The bits of a mark, as `wit/policy.wit` gives them.
const REFILL: u8 = 1;
const SMALL: u8 = 2;

/// What it has said through the interface `batch`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Wants {
    pub extras: Extras,
    pub marks: bool,
    /// Taken back from its description.
    pub declined: Inputs,
}

impl Default for Wants {
    fn default() -> Self {
        Self {
            extras: Extras::empty(),
            marks: false,
            declined: Inputs::empty(),
        }
    }
}

/// Each has one for every row of a batch, or is empty if the policy has not asked for it.
#[derive(Clone, Default)]
pub struct Labels {
    pub families: Vec<u32>,
    pub marks: Vec<u8>,
}

impl Labels {
    pub fn clear(&mut self) {
        self.families.clear();
        self.marks.clear();
    }

    #[inline]
    pub fn push_marks(&mut self, is_refill: bool, is_small: bool) {
        let bit_if = |is_set: bool, bit: u8| if is_set { bit } else { 0 };
        self.marks
            .push(bit_if(is_refill, REFILL) | bit_if(is_small, SMALL));
    }
}
