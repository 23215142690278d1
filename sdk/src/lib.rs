//! Eviction policies for the Tenure cache server.
//!
//! A policy gives each item a rank, and the lowest is evicted first. This one keeps small items:
//!
//! ```
//! use tenure_sdk::{Item, Policy, export_policy};
//!
//! #[derive(Default)]
//! struct KeepSmall;
//!
//! impl Policy for KeepSmall {
//!     fn rank(&mut self, item: &Item) -> f64 {
//!         -(item.size() as f64)
//!     }
//! }
//!
//! export_policy!(KeepSmall);
//! ```
//!
//! Test it natively with [`testing::Cache`], then `tenure policy build` and `tenure policy load` it.
//!
//! Time is counted in *ticks*. One tick is one request of the policy's own tenant.

#![deny(unsafe_code, missing_docs)]

mod access;
mod ghosts;
#[cfg(target_arch = "wasm32")]
#[doc(hidden)]
pub mod guest;
mod inflation;
mod item;
mod params;
pub mod testing;

pub use access::{Access, AccessKind};
pub use ghosts::{Ghost, Ghosts};
pub use inflation::Inflation;
pub use item::{Item, Partition};
pub use params::Params;

/// Decides what a tenant keeps. Only [`rank`](Policy::rank) is required.
///
/// Each partition gets a value of its own, made with `Default` and then configured.
pub trait Policy: Default + 'static {
    /// The costly inputs that this policy wants. Without them it gets no keys, evictions or samples.
    const INPUTS: Inputs = Inputs::NONE;

    /// Reads the operator's parameters. An error refuses the load and is shown to the operator.
    fn configure(&mut self, _params: &mut Params) -> Result<(), String> {
        Ok(())
    }

    /// Runs before each batch of `rank`, `evicted` or `observe` calls.
    fn prepare(&mut self, _partition: &Partition) {}

    /// How much the item is worth keeping. The lowest rank is evicted first, and of equals the least recently used.
    ///
    /// NaN is a fault. An item may be ranked often, or just once before it is evicted.
    fn rank(&mut self, item: &Item) -> f64;

    /// With [`Inputs::EVICTIONS`]: the item has been evicted, and this was its last rank.
    fn evicted(&mut self, _item: &Item, _rank: f64) {}

    /// With [`Inputs::SAMPLES`]: a request for one of a sample of keys.
    fn observe(&mut self, _access: &Access) {}
}

/// A set of costly inputs, for [`Policy::INPUTS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inputs(u8);

impl Inputs {
    /// Item metadata alone.
    pub const NONE: Self = Self(0);
    /// Enables [`Item::key`].
    pub const KEYS: Self = Self(1);
    /// Enables [`Policy::evicted`].
    pub const EVICTIONS: Self = Self(2);
    /// Enables [`Policy::observe`].
    pub const SAMPLES: Self = Self(4);

    /// Both sets: `Inputs::KEYS.and(Inputs::EVICTIONS)`.
    #[must_use]
    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether all of `other` is in this set.
    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

/// Writes a line to the server's log, or to standard error in a native test. The server drops a flood.
pub fn log(message: &str) {
    #[cfg(target_arch = "wasm32")]
    guest::log_info(message);
    #[cfg(not(target_arch = "wasm32"))]
    eprintln!("{message}");
}

/// Makes a [`Policy`] the one that this crate's `.wasm` exports, under the crate's name and description.
#[macro_export]
macro_rules! export_policy {
    ($policy:ty) => {
        const _: () = {
            // Natively there is nothing to export, but the type is still checked and counts as used.
            const _: fn() -> $crate::testing::Cache<$policy> = || $crate::testing::Cache::new(0);

            #[cfg(target_arch = "wasm32")]
            const _: () = {
                struct Exported;

                impl $crate::guest::Export for Exported {
                    type Policy = $policy;
                    const NAME: &'static str = env!("CARGO_PKG_NAME");
                    const ABOUT: &'static str = env!("CARGO_PKG_DESCRIPTION");
                }

                type Component = $crate::guest::Component<Exported>;
        $crate::guest::bindings::export_component!(Component with_types_in $crate::guest::bindings);
            };
        };
    };
}
