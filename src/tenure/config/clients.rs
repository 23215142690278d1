//! What clients may do, and how their connections are treated.

use std::time::Duration;

use anyhow::{Result, bail};
use toml::Value;

use super::address::Protocol;
use crate::input::section::{Section, count, duration, flag, string};

/// memcached's.
const DEFAULT_DELIMITER: u8 = b':';

#[derive(Clone)]
pub struct Clients {
    pub allow_flush: bool,
    /// Commands that show keys which the client has not named.
    pub allow_listing: bool,
    pub allow_watch: bool,
    pub allow_shutdown: bool,
    /// For listeners that name none. `None` leaves it to each client.
    pub protocol: Option<Protocol>,
    pub idle_timeout: Option<Duration>,
    pub requests_per_turn: Option<usize>,
    /// What ends a key's prefix in `stats detail`.
    pub detail_delimiter: u8,
    /// Whether `stats detail` counts without being turned on.
    pub counts_detail: bool,
}

impl Clients {
    pub(super) fn parse(top: &mut Section) -> Result<Self> {
        let allow_flush = top.take("allow_flush", flag)?;
        let allow_listing = top.take("allow_listing", flag)?;
        let allow_watch = top.take("allow_watch", flag)?;
        let allow_shutdown = top.take("allow_shutdown", flag)?;
        let protocol = top.take("protocol", Protocol::parse)?;
        let idle_timeout = top.take("idle_timeout", duration)?;
        let requests_per_turn = top.take("requests_per_turn", count(1..=u32::MAX.into()))?;
        let detail_delimiter = top.take("detail_delimiter", delimiter)?;
        Ok(Self {
            allow_flush: allow_flush.unwrap_or(true),
            allow_listing: allow_listing.unwrap_or(true),
            allow_watch: allow_watch.unwrap_or(true),
            allow_shutdown: allow_shutdown.unwrap_or(false),
            protocol: protocol.flatten(),
            idle_timeout: idle_timeout.filter(|timeout| !timeout.is_zero()),
            requests_per_turn: requests_per_turn.map(|count| count as usize),
            detail_delimiter: detail_delimiter.unwrap_or(DEFAULT_DELIMITER),
            counts_detail: detail_delimiter.is_some(),
        })
    }
}

fn delimiter(value: Value) -> Result<u8> {
    match string(value)?.as_bytes() {
        &[byte] if byte.is_ascii_graphic() => Ok(byte),
        _ => bail!("it must be one ASCII character, such as \":\""),
    }
}
