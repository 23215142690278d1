//! Trials on a running server: would a tenant do better with another policy?
//!
//! A trial plays a sample of the tenant's requests into two miniature caches, one with its policy
//! and one with a candidate. It changes nothing in the real cache. A person asks for one through
//! the API. The *autopilot* starts its own, for the candidates that a tenant lists, and loads one
//! that wins. The miniatures and the statistics are in the crate's `trial` folder.
//!
//! 1. `status` has what the API sends and gets.
//! 2. `board` is where the API leaves requests and reads results. It runs nothing.
//! 3. `running` is one trial that is under way, and `seeding` its start.
//! 4. `runner` is the thread. It takes requests from the board, gives each trial its turns, posts
//!    the results, and makes the autopilot's switches.
//!
//! A change locks the board while it holds `Control`. So nothing may wait for `Control` while it
//! holds the board's lock.

mod board;
mod runner;
mod running;
mod seeding;
mod status;

pub use board::Trials;
pub use runner::run;
pub use status::{Switch, TrialRequest, TrialStatus};
