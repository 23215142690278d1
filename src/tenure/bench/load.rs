//! Where the load generator's requests come from.

use anyhow::{Result, ensure};

use crate::simulate::{Request, Source};

pub trait Load {
    /// Overwrites `request`, or returns false at the end. A read's key may be several, with spaces
    /// between.
    fn next(&mut self, request: &mut Request) -> Result<bool>;
}

/// Any trace or scenario is a load, as long as its keys have no spaces or control characters.
impl<S: Source> Load for S {
    fn next(&mut self, request: &mut Request) -> Result<bool> {
        if !Source::next(self, request)? {
            return Ok(false);
        }
        ensure!(
            request.key.iter().all(|&byte| byte > b' '),
            "the text protocol cannot send the key \"{}\"",
            request.key.escape_ascii()
        );
        Ok(true)
    }
}
