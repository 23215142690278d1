//! Drives the real `tenure` binary over loopback sockets, as its users do. `--nocapture` shows the measured figures.

mod arbiter;
mod bench;
mod changes;
mod configuration;
mod consistency;
mod dumps;
mod greedy;
mod limits;
mod memory;
mod modules;
mod protocols;
mod releases;
mod restart;
mod sandbox;
mod support;
mod tenancy;
mod trials;
