//! The engine and the real `.wasm` policies, driven in line and in virtual time.

mod arbiter;
mod compression;
mod curves;
mod estimates;
mod families;
mod flash;
mod formats;
mod model;
mod modules;
mod pauses;
mod planning;
mod reading;
mod safekeeping;
mod support;
mod textbook;
mod trials;
mod turns;
mod whereabouts;
