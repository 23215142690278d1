//! Lets the application choose: one byte of an item's client flags is its priority, and low
//! priorities go first.

use tenure_sdk::{Item, Params, Policy, export_policy};

#[derive(Default)]
struct FlagPriority {
    /// The lowest bit of the priority in the 32 bits of flags.
    shift: u32,
}

impl Policy for FlagPriority {
    fn configure(&mut self, params: &mut Params) -> Result<(), String> {
        // Client libraries use the low bits to mark how a value is encoded.
        self.shift = params.get(
            "shift",
            24,
            "the priority is the eight bits of the flags from this one up",
        )?;
        if self.shift > 24 {
            return Err("shift must be from 0 to 24".into());
        }
        Ok(())
    }

    fn rank(&mut self, item: &Item) -> f64 {
        f64::from((item.client_flags() >> self.shift) & 0xff)
    }
}

export_policy!(FlagPriority);

#[cfg(test)]
mod tests {
    use tenure_sdk::testing::{Cache, Value};

    use super::FlagPriority;

    #[test]
    fn a_low_priority_goes_first_whatever_its_other_flags() {
        let mut cache = Cache::<FlagPriority>::new(200);
        cache.store("high", Value::sized(100).client_flags(2 << 24));
        cache.store("low", Value::sized(100).client_flags(0xffff));
        cache.store("middle", Value::sized(100).client_flags(1 << 24));
        assert!(cache.contains("high") && cache.contains("middle") && !cache.contains("low"));
    }

    #[test]
    fn a_shift_past_the_flags_is_refused() {
        assert!(Cache::<FlagPriority>::with_params(200, &[("shift", "25")]).is_err());
    }
}
