//! Two simulations of the control plane. `TENURE_CHANGES` and `TENURE_SEED` choose a longer run.
//!
//! `reach` follows items and connections through a few kinds of change. `agreement` makes every
//! kind, from `keys`, to a server at a `site`.

mod agreement;
mod keys;
mod reach;
mod site;

fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |text| text.parse().unwrap())
}
