//! Real items from a file, which a load repeats under as many keys as it needs.
//!
//! The load's key number N is the key of one example, with N after it in nine digits. So it has the
//! shape of a real key, and says whose value it has.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use xxhash_rust::xxh3::xxh3_64;

use crate::input::units::show_size;
use crate::input::{packed, text};

const MOST_FILE_BYTES: u64 = 256 << 20;
const NUMBER_DIGITS: usize = 9;
pub const MOST_EXAMPLE_KEYS: u64 = 10u64.pow(NUMBER_DIGITS as u32);
/// Of the protocol's 250.
const MOST_KEY_BYTES: usize = 250 - NUMBER_DIGITS;

/// One line of the file.
#[derive(Deserialize)]
struct Line {
    key: String,
    #[serde(default)]
    flags: u32,
    /// In base64.
    value: String,
}

pub struct Example {
    key: String,
    pub flags: u32,
    pub value: Vec<u8>,
}

/// There is at least one.
pub struct Examples(Vec<Example>);

impl Examples {
    /// The file has a JSON object on each line, and may be compressed.
    pub fn read(path: &Path) -> Result<Self> {
        let input = text::decode(packed::decompress(File::open(path)?)?)?;
        let mut content = String::new();
        input
            .take(MOST_FILE_BYTES + 1)
            .read_to_string(&mut content)?;
        ensure!(
            content.len() as u64 <= MOST_FILE_BYTES,
            "it may have at most {} of text",
            show_size(MOST_FILE_BYTES)
        );

        let mut examples = Vec::new();
        for (number, line) in (1..).zip(text::with_line_feeds(&content).lines()) {
            if !line.trim().is_empty() {
                examples.push(Example::parse(line).with_context(|| format!("line {number}"))?);
            }
        }
        ensure!(!examples.is_empty(), "it has no items");
        // The lowest numbers are the most popular, and the file may be sorted by size or by kind.
        examples.sort_by_cached_key(|example| xxh3_64(example.key.as_bytes()));
        Ok(Self(examples))
    }

    pub fn append_key(&self, number: u64, out: &mut Vec<u8>) {
        let key = &self.numbered(number).key;
        write!(out, "{key}{number:0NUMBER_DIGITS$}").expect("a vector takes it all");
    }

    /// For a key that `append_key` has made.
    pub fn behind(&self, key: &[u8]) -> &Example {
        let digits = key[key.len() - NUMBER_DIGITS..].iter();
        self.numbered(digits.fold(0, |number, digit| number * 10 + u64::from(digit - b'0')))
    }

    fn numbered(&self, number: u64) -> &Example {
        &self.0[(number % self.0.len() as u64) as usize]
    }
}

impl Example {
    fn parse(text: &str) -> Result<Self> {
        let Line { key, flags, value } = serde_json::from_str(text)?;
        ensure!(
            key.len() <= MOST_KEY_BYTES,
            "a key may have at most {MOST_KEY_BYTES} bytes"
        );
        ensure!(
            key.bytes().all(|byte| byte > b' '),
            "a key may have no spaces or control characters"
        );
        let value = BASE64_STANDARD
            .decode(value)
            .context("the value is not base64")?;
        Ok(Self { key, flags, value })
    }
}
