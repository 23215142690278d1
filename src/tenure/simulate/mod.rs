//! Plays requests through the real engine and real policies, in virtual time. The same requests and
//! seed always give the same result.
//!
//! Read the modules in this order:
//!
//! 1. `request`: a [`Request`], and the [`Source`] of a stream of them. There are two sources here.
//! 2. `trace`: a [`Trace`] reads recorded requests from a file.
//! 3. `scenario` and `generator`: a [`Scenario`] describes each tenant's traffic, and a
//!    [`Generator`] makes up requests to match.
//! 4. `experiment`, `replay` and `report`: an [`Experiment`] builds a cache, plays a source through
//!    it, and sums up the outcome in a [`Run`].
//! 5. [`mrc`]: estimates a source's miss ratio at every size of cache, without building one.

mod experiment;
mod generator;
pub mod mrc;
mod replay;
mod report;
mod request;
mod scenario;
mod trace;

pub use experiment::Experiment;
pub use generator::Generator;
pub use report::{Run, Score, TenantRun};
pub use request::{Request, Source};
pub use scenario::Scenario;
pub use trace::{Format, Trace, TraceOptions};
