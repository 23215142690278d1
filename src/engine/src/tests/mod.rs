//! The engine with native rankers. These need no sandbox, and are quick even without optimisation.

mod arbiters;
mod cleaning;
mod leases;
mod lulls;
mod pace;
mod rankers;
mod room;
mod support;
mod waiting;
