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
//! Test it natively with [`testing::Cache`], then `tenure policy build` and `tenure policy load`
//! it.
//!
//! # Words
//!
//! - A *tenant* is one application's share of the cache. Each tenant has a policy of its own.
//! - A *tick* is one request of the policy's own tenant. Times are counted in ticks, and
//!   [`seconds_since`] turns them into real time.
//! - A *read* is any request that depends on the item being there: also `incr`, `append`, `cas`,
//!   `touch` and `add`.
//! - A *partition* is the group of items whose ranks are compared with each other: a tenant, or,
//!   if it groups its items by what a miss costs, one of those *penalty classes*.
//!
//! # When a policy runs
//!
//! No policy code runs on a request. The server keeps a few figures for each [`Item`], and has a
//! batch of items ranked when it needs room, and now and then to learn the policy's order. So a
//! policy keeps no list of its items: it works each rank out from those figures.
//!
//! A policy that needs more asks for [`Inputs`]. [`Queue`], [`Ghosts`], [`Sketch`] and [`Inflation`]
//! are the parts that many published policies are built from. To change only some of the default
//! policy's ranks, write an [`Adjustment`].

#![deny(unsafe_code, missing_docs)]

mod access;
mod adaptive;
mod batch;
mod family;
mod ghosts;
#[cfg(target_arch = "wasm32")]
#[doc(hidden)]
pub mod guest;
mod host;
mod inflation;
mod item;
mod params;
mod pattern;
mod queue;
mod sketch;
pub mod testing;
mod timeline;

pub use access::{Access, AccessKind};
pub use adaptive::{Adaptive, AdaptiveBut, Adjustment};
pub use batch::Batch;
pub use family::Family;
pub use ghosts::{Ghost, Ghosts};
pub use inflation::Inflation;
pub use item::{FlashTier, Item, Partition};
pub use params::Params;
pub use queue::{Queue, Queued, Scale};
pub use sketch::Sketch;
pub use timeline::seconds_since;

/// Decides what a tenant keeps. Only [`rank`](Policy::rank) is required.
///
/// Each partition gets a value of its own, made with `Default` and then configured. The server
/// may start a policy afresh at any time, so keep nothing in it that cannot be relearned.
pub trait Policy: Default + 'static {
    /// The costly inputs that this policy wants. By default it gets none.
    const INPUTS: Inputs = Inputs::NONE;

    /// Reads the operator's parameters. An error refuses the load and is shown to the operator.
    ///
    /// [`Params`] has an example.
    fn configure(&mut self, _params: &mut Params) -> Result<(), String> {
        Ok(())
    }

    /// Whether to have items ranked even while no room is needed: new ones soon after they are
    /// written, and all others now and then. That is for a policy that calls [`Item::release`].
    ///
    /// It is asked once, after [`configure`](Self::configure).
    fn screens_items(&self) -> bool {
        false
    }

    /// With [`Inputs::KEYS`]: whether its parameters leave it any use for them. If not, the server
    /// saves the time of copying them, and [`Item::key`] must not be called.
    ///
    /// It is asked once, after [`configure`](Self::configure).
    fn reads_keys(&self) -> bool {
        true
    }

    /// Likewise for its other [`INPUTS`](Self::INPUTS): those that its parameters leave it no use
    /// for. It is asked once, after [`configure`](Self::configure).
    fn unused_inputs(&self) -> Inputs {
        Inputs::NONE
    }

    /// Runs before each batch of `rank`, `evicted` or `observe` calls.
    fn prepare(&mut self, _partition: &Partition) {}

    /// Runs after [`prepare`](Self::prepare), with the key hashes of the items that `rank` or
    /// `evicted` is about to get. It is only for speed: see [`Ghosts::prefetch`].
    fn prefetch(&self, _key_hashes: &[u64]) {}

    /// How much the item is worth keeping. The lowest rank is evicted first, and of equals the
    /// least recently used.
    ///
    /// Ranks are compared only at one tick, so they may depend on [`Item::now`]. Infinities are
    /// allowed; NaN is a fault. An item may be ranked often, or just once before it is evicted.
    fn rank(&mut self, item: &Item) -> f64;

    /// Fills in a rank for each row. Few policies need this: it is for one, such as an interpreter,
    /// that has work which it can do once for many items. It must agree with [`rank`](Self::rank).
    #[inline]
    fn rank_batch(&mut self, batch: &mut impl Batch, ranks: &mut [f64]) {
        batch.each(0..ranks.len(), |row, item| ranks[row] = self.rank(item));
    }

    /// With [`Inputs::EVICTIONS`]: the item has been evicted, and this was its last rank.
    ///
    /// Items that expire or are deleted, overwritten or flushed are not reported.
    fn evicted(&mut self, _item: &Item, _rank: f64) {}

    /// With [`Inputs::SAMPLES`]: a request for one of a sample of keys.
    fn observe(&mut self, _access: &Access) {}
}

/// A set of costly inputs, for [`Policy::INPUTS`].
///
/// ```
/// use tenure_sdk::{Inputs, Item, Policy};
///
/// #[derive(Default)]
/// struct KeepCarts;
///
/// impl Policy for KeepCarts {
///     const INPUTS: Inputs = Inputs::KEYS;
///
///     fn rank(&mut self, item: &Item) -> f64 {
///         if item.key().starts_with(b"cart:") { 1.0 } else { 0.0 }
///     }
/// }
/// ```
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
    /// Enables [`Item::family`] and [`Access::family`].
    pub const FAMILIES: Self = Self(8);
    /// Enables [`Item::is_refill`], [`Item::is_small`] and [`Access::is_refill`].
    pub const MARKS: Self = Self(16);

    /// Both sets: `Inputs::KEYS.and(Inputs::EVICTIONS)`.
    #[must_use]
    pub const fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// Whether all of `other` is in this set.
    pub const fn contains(self, other: Self) -> bool {
        (self.0 & other.0) == other.0
    }
}

/// Writes a line to the server's log, or to standard error in a native test.
///
/// The server cuts long lines and drops a flood. `println!` goes nowhere in the server.
pub fn log(message: &str) {
    #[cfg(target_arch = "wasm32")]
    guest::log_info(message);
    #[cfg(not(target_arch = "wasm32"))]
    eprintln!("{message}");
}

/// Makes a [`Policy`] the one that this crate's `.wasm` exports. Use it once in a crate.
///
/// The policy takes its name and description from the crate's `Cargo.toml`.
#[macro_export]
macro_rules! export_policy {
    ($policy:ty) => {
        const _: () = {
            // Natively there is nothing to export, but this checks the type and marks it as used.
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
                $crate::guest::bindings::export_component!(
                    Component with_types_in $crate::guest::bindings
                );
            };
        };
    };
}
