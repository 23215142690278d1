//! The settings that an operator gives a policy, as with `--param NAME=VALUE`.

use std::fmt::Display;
use std::str::FromStr;

use crate::Policy;

/// The operator's parameters, as given to [`Policy::configure`].
///
/// Reading one also declares it, for `tenure policy check` and `list` to show. A parameter that the
/// policy does not read is refused.
///
/// ```
/// use tenure_sdk::testing::Cache;
/// use tenure_sdk::{Item, Params, Policy};
///
/// #[derive(Default)]
/// struct EvictLarge {
///     large: u32,
/// }
///
/// impl Policy for EvictLarge {
///     fn configure(&mut self, params: &mut Params) -> Result<(), String> {
///         self.large = params.get("large", 4096, "items of this many bytes go first")?;
///         Ok(())
///     }
///
///     fn rank(&mut self, item: &Item) -> f64 {
///         if item.size() >= self.large { 0.0 } else { 1.0 }
///     }
/// }
///
/// assert!(Cache::<EvictLarge>::with_params(1000, &[("large", "500")]).is_ok());
/// assert!(Cache::<EvictLarge>::with_params(1000, &[("lagre", "500")]).is_err());
/// ```
#[derive(Debug, Default)]
pub struct Params {
    /// Names and values. If a name is given twice, the last counts.
    given: Vec<(String, String)>,
    pub(crate) declared: Vec<Declared>,
}

/// A parameter that the policy has read.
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
    /// The parameter `name`, or `default` if the operator gave none. `about` is its help text.
    ///
    /// Read every parameter on every call, since that is what declares it.
    ///
    /// ```
    /// # let mut params = tenure_sdk::Params::default();
    /// let half_life: u64 = params.get("half_life", 1000, "ticks in which a hit's worth halves")?;
    /// # assert_eq!(half_life, 1000);
    /// # Ok::<(), String>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the operator's value does not parse as a `T`.
    pub fn get<T>(&mut self, name: &str, default: T, about: &str) -> Result<T, String>
    where
        T: FromStr<Err: Display> + Display,
    {
        self.declared.push(Declared {
            name: name.into(),
            default: default.to_string(),
            about: about.into(),
        });
        let Some((_, text)) = self.given.iter().rfind(|(given, _)| given == name) else {
            return Ok(default);
        };
        text.parse()
            .map_err(|error| format!("parameter {name} = \"{text}\": {error}"))
    }

    fn is_declared(&self, name: &str) -> bool {
        self.declared.iter().any(|declared| declared.name == name)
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
    for (name, _) in given {
        if !params.is_declared(name) {
            return Err(format!("unknown parameter {name}"));
        }
    }
    Ok(policy)
}
