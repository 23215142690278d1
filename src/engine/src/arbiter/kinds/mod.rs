//! The arbiters. To add one, give it a file here, a [`Kind`], and an arm below. `even_split`, which
//! is `static`, is the shortest.

mod aet_dp;
mod even_split;
mod idle_tax;
mod shadow_queue;

use super::interface::Arbiter;
use super::settings::{Kind, Settings};
use crate::cache::Cache;

pub fn new(settings: &Settings, cache: &Cache) -> Box<dyn Arbiter> {
    match settings.kind {
        Kind::AetDp => Box::new(aet_dp::AetDp::new(settings)),
        Kind::ShadowQueue => Box::new(shadow_queue::ShadowQueues::new(settings, cache)),
        Kind::IdleTax => Box::new(idle_tax::IdleTax::new(settings)),
        Kind::Static => Box::new(even_split::EvenSplit),
    }
}
