//! Drives the real `tenure` binary over loopback sockets, as its users do. `--nocapture` shows the measured figures.

mod arbiter;
mod bench;
mod changes;
mod configuration;
mod consistency;
mod control_model;
mod dumps;
mod formulas;
mod greedy;
mod keys;
mod limits;
mod memory;
mod modules;
mod moves;
mod neighbours;
mod protect;
mod protocols;
mod releases;
mod restart;
mod revocation;
mod sandbox;
mod starts;
mod support;
mod tenancy;
mod trials;
mod uses;
