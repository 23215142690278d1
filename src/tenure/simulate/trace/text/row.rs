//! One of a file's first lines, split into fields before the separator is known.

use super::fields::{SPACES, Splitter};

pub const SEPARATORS: [u8; 4] = *b",;\t|";

pub struct Row<'t> {
    /// From 1.
    pub number: u64,
    pub text: &'t str,
    pub separator: u8,
    pub fields: Vec<Vec<u8>>,
}

impl<'t> Row<'t> {
    /// Splits at the separator that gives most fields, or at the first of several that do.
    pub fn new(line: (u64, &'t str)) -> Self {
        let mut best = Self::split(line, SEPARATORS[0]);
        for &separator in &SEPARATORS[1..] {
            let row = Self::split(line, separator);
            if row.fields.len() > best.fields.len() {
                best = row;
            }
        }
        best
    }

    /// Splits at spaces instead if there is no other separator, or if they set off a web address.
    pub fn maybe_spaced(line: (u64, &'t str)) -> Self {
        let usual = Self::new(line);
        let spaced = Self::split(line, SPACES);
        let has_address = spaced
            .fields
            .get(2)
            .is_some_and(|field| field.starts_with(b"http"));
        if spaced.fields.len() > 1 && (usual.fields.len() == 1 || has_address) {
            spaced
        } else {
            usual
        }
    }

    /// A line that cannot be split has no fields.
    fn split((number, text): (u64, &'t str), separator: u8) -> Self {
        let mut splitter = Splitter::new(separator);
        let fields = match splitter.split(text.as_bytes()) {
            Ok(fields) => fields.map(<[u8]>::to_vec).collect(),
            Err(_) => Vec::new(),
        };
        Self {
            number,
            text,
            separator,
            fields,
        }
    }

    /// Without the empty fields that a spreadsheet adds at the end.
    pub fn filled_fields(&self) -> &[Vec<u8>] {
        let last = self.fields.iter().rposition(|field| !field.is_empty());
        &self.fields[..last.map_or(0, |last| last + 1)]
    }
}
