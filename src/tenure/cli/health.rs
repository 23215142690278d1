//! `tenure health`: asks whether a server is ready, for a container that has no other tools.

use anyhow::Result;
use serde_json::Value;

use super::client::Fleet;

pub fn run(fleet: &Fleet) -> Result<()> {
    fleet.each(|node| {
        node.send("GET", "/readyz", &Value::Null)?;
        Ok("ready".into())
    })
}
