//! Value parsers for clap that several commands share.

use anyhow::Result;

/// Parses `NAME=VALUE`. Spaces around the name are dropped, but the value keeps its own.
pub fn pair(text: &str) -> Result<(String, String), String> {
    match text.split_once('=') {
        Some((name, value)) => Ok((name.trim().into(), value.into())),
        None => Err("write it as NAME=VALUE".into()),
    }
}

/// Lets a parser of ours serve as clap's, with all the causes of an error in its message.
pub fn parsed<T>(parse: fn(&str) -> Result<T>) -> impl Fn(&str) -> Result<T, String> + Clone {
    move |text| parse(text).map_err(|error| format!("{error:#}"))
}
