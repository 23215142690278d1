//! A policy that learns which items will be read soonest for the room that they take. It is a
//! relative of LHD (least hit density).
//!
//! A *reuse interval* is the time from one access of a key to the next, and its *age* is how long it has
//! lasted so far. Every cached item is in the middle of one. The policy watches how intervals end, and
//! expects the same of like items:
//!
//! 1. [`class`] sorts keys by how often they have been read, and by the gaps between those reads.
//!    Each of the server's key families has classes of its own.
//! 2. [`tracker`] follows the intervals of a sample of keys, cached or not, and tells [`lessons`] how
//!    each ends. [`clock`] says whether they are measured in requests or in real time.
//! 3. [`model`] turns that into each class's chance of a read at each age, and those chances into
//!    the hits that an item can expect for each tick that it is kept.
//! 4. [`policy`] ranks an item by those hits per tick, times what a miss costs, over its size.
//!    Above them come the values that [`fair_time`] spares, because they are new, and above those
//!    the items that the server has marked as small.
//!
//! The server forgets an item's reads when it evicts it. So that a key which comes back is not
//! taken for a new one, a *ghost* carries its reads and its idle time across the eviction.
//!
//! With nothing learned, the hits to expect fall with age alone. Among items of one size that have
//! been read, that is LRU.

mod adjusted;
mod class;
mod clock;
mod fair_time;
mod key;
mod lessons;
mod life_table;
mod model;
mod policy;
mod tracker;
mod worth;

pub use adjusted::{AdaptiveBut, Adjustment};
pub use policy::Adaptive;
