//! Makes compressed values, with one dictionary or with none.

use std::sync::Arc;

use super::dictionaries::Hold;
use super::format::{
    BLOCK_BYTES, Envelope, FRAME_LENGTH_BYTES, LEAST_VALUE_BYTES, NO_DICTIONARY, saves_enough,
};
use super::system::{self, EncodingTables};

/// The default one has no dictionary.
#[derive(Clone, Default)]
pub struct Encoder(Option<Arc<WithDictionary>>);

struct WithDictionary {
    hold: Hold,
    tables: EncodingTables,
}

impl Encoder {
    pub fn with(hold: Hold) -> Option<Self> {
        let tables = EncodingTables::new(hold.content().clone())?;
        Some(Self(Some(Arc::new(WithDictionary { hold, tables }))))
    }

    pub fn dictionary(&self) -> Option<&Hold> {
        self.0.as_ref().map(|own| &own.hold)
    }

    /// Without what its dictionary takes for being read.
    pub fn heap_bytes(&self) -> usize {
        self.0.as_ref().map_or(0, |own| own.tables.heap_bytes())
    }

    /// A value of several blocks has little use for a dictionary. Without one, a copy of it can be
    /// read whatever becomes of its tenant.
    pub fn envelope(&self, value_bytes: usize) -> Envelope {
        let dictionary = self.dictionary().filter(|_| value_bytes <= BLOCK_BYTES);
        Envelope {
            dictionary: dictionary.map_or(NO_DICTIONARY, Hold::id),
            value_bytes,
        }
    }

    /// Appends a whole value.
    pub fn compress(&self, value: &[u8], out: &mut Vec<u8>) {
        let envelope = self.envelope(value.len());
        envelope.write(out);
        for block in value.chunks(BLOCK_BYTES) {
            self.compress_block(envelope, block, out);
        }
    }

    pub fn compress_if_it_pays(&self, value: &[u8]) -> Option<Vec<u8>> {
        if value.len() < LEAST_VALUE_BYTES {
            return None;
        }
        let mut compressed = Vec::new();
        self.compress(value, &mut compressed);
        saves_enough(value.len(), compressed.len()).then_some(compressed)
    }

    /// Appends the next block of a value, whose envelope `out` has already.
    pub fn compress_block(&self, envelope: Envelope, block: &[u8], out: &mut Vec<u8>) {
        if envelope.blocks() == 1 {
            return system::compress(block, self.0.as_ref().map(|own| &own.tables), out);
        }
        let length_at = out.len();
        let frame_at = length_at + FRAME_LENGTH_BYTES;
        out.resize(frame_at, 0);
        system::compress(block, None, out);
        let frame_bytes = (out.len() - frame_at) as u32;
        out[length_at..frame_at].copy_from_slice(&frame_bytes.to_le_bytes());
    }
}
