//! Typed parameters.

use std::fmt::Display;
use std::str::FromStr;

use crate::Policy;

/// The operator's parameters. Reading one also declares it, for `tenure policy check` and `list` to show.
#[derive(Debug, Default)]
pub struct Params {
    given: Vec<(String, String)>,
    pub(crate) declared: Vec<Declared>,
}

#[derive(Debug)]
#[cfg_attr(
    not(target_arch = "wasm32"),
    expect(dead_code, reason = "only the .wasm describes itself")
)]
pub(crate) struct Declared {
    pub name: String,
    pub default: String,
    pub about: String,
}

impl Params {
    /// The parameter `name`, or `default` if the operator gave none. Read every parameter on every call.
    ///
    /// ```
    /// # let mut params = tenure_sdk::Params::default();
    /// let half_life: u64 = params.get("half_life", 1000, "ticks in which a hit loses half its worth")?;
    /// # assert_eq!(half_life, 1000);
    /// # Ok::<(), String>(())
    /// ```
    pub fn get<T>(&mut self, name: &str, default: T, about: &str) -> Result<T, String>
    where
        T: FromStr<Err: Display> + Display,
    {
        self.declared.push(Declared {
            name: name.into(),
            default: default.to_string(),
            about: about.into(),
        });
        match self.given.iter().rfind(|(given, _)| given == name) {
            Some((_, text)) => text
                .parse()
                .map_err(|error| format!("parameter {name} = \"{text}\": {error}")),
            None => Ok(default),
        }
    }
}

/// Makes a policy value and configures it.
pub(crate) fn configured<P: Policy>(given: &[(String, String)]) -> Result<P, String> {
    let mut params = Params {
        given: given.to_vec(),
        declared: Vec::new(),
    };
    let mut policy = P::default();
    policy.configure(&mut params)?;
    match given.iter().find(|(name, _)| {
        params
            .declared
            .iter()
            .all(|declared| declared.name != *name)
    }) {
        Some((name, _)) => Err(format!("unknown parameter {name}")),
        None => Ok(policy),
    }
}
