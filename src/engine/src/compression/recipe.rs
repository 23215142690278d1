//! Chooses how a family's values are best stored, by trying it on a sample of them.
//!
//! There are up to three candidates: no dictionary, the one that the family has, and a new one. The
//! new one is trained on three quarters of the sample, and all are judged on the rest. The winner is
//! the one under which the whole family takes the least room, with its dictionary.

use super::dictionaries::Dictionaries;
use super::encoder::Encoder;
use super::format::{BLOCK_BYTES, LEAST_VALUE_BYTES, saves_enough};
use super::system;

/// One sample in this many is kept from training.
const SAMPLES_PER_TEST: usize = 4;
/// A dictionary gets this fraction of the bytes of its family, and of those that it is trained on,
const FAMILY_BYTES_PER_DICTIONARY_BYTE: f64 = 64.0;
const TRAINING_BYTES_PER_DICTIONARY_BYTE: usize = 4;
/// within these bounds.
const LEAST_DICTIONARY_BYTES: usize = 1 << 10;
pub const MOST_DICTIONARY_BYTES: usize = 64 << 10;
/// What reading with a dictionary takes besides its content.
const DECODING_TABLE_BYTES: usize = 27 << 10;
/// A new dictionary must beat the others by this factor, so that chance does not replace them.
const LEAST_IMPROVEMENT: f64 = 1.04;
/// Training is tried again once the family's ratio has moved by this factor, or its size by that.
const DRIFT: f64 = 1.08;
const GROWTH: f64 = 2.0;
/// A family that shrinks by less is left alone.
const LEAST_RATIO: f64 = 1.05;

/// One item of a family.
pub struct Sample {
    /// At most its first block.
    pub start: Vec<u8>,
    pub value_bytes: usize,
    /// The room that it takes besides its value.
    pub other_bytes: usize,
    /// How many items it stands for.
    pub count: f64,
}

/// What is known of a family.
pub struct Evidence<'e> {
    /// In no particular order.
    pub samples: &'e [Sample],
    /// The room of all its items, if none were compressed.
    pub plain_bytes: f64,
    pub last_recipe: Option<&'e Recipe>,
    /// For the dictionary that it has been using.
    pub incumbent: Option<Encoder>,
}

#[derive(Clone)]
pub struct Recipe {
    /// `None` if the family is left alone.
    pub encoder: Option<Encoder>,
    /// How many times less room its items take, and their values alone.
    pub ratio: f64,
    pub value_ratio: f64,
    /// What its dictionary takes, if it has one.
    pub dictionary_bytes: usize,
    /// The family's `ratio` and `plain_bytes` when training was last tried.
    trained_at: (f64, f64),
}

impl Recipe {
    /// A new dictionary is added to `dictionaries`, as one of `era`. It goes again if nobody keeps
    /// the recipe's encoder.
    pub fn choose(evidence: Evidence, dictionaries: &Dictionaries, era: u64) -> Self {
        let tests = || evidence.samples.iter().step_by(SAMPLES_PER_TEST);
        let room =
            |recipe: &Self| evidence.plain_bytes / recipe.ratio + recipe.dictionary_bytes as f64;

        let mut best = Self::measure(Encoder::default(), tests());
        if let Some(encoder) = evidence.incumbent.clone() {
            let incumbent = Self::measure(encoder, tests());
            if room(&incumbent) < room(&best) {
                best = incumbent;
            }
        }

        let still_holds = |last: &&Self| {
            let (ratio, plain_bytes) = last.trained_at;
            (ratio / DRIFT..ratio * DRIFT).contains(&best.ratio)
                && evidence.plain_bytes < plain_bytes * GROWTH
        };
        if let Some(last) = evidence.last_recipe.filter(still_holds) {
            best.trained_at = last.trained_at;
        } else {
            if let Some(encoder) = train(&evidence, dictionaries, era) {
                let new = Self::measure(encoder, tests());
                if room(&new) * LEAST_IMPROVEMENT < room(&best) {
                    best = new;
                }
            }
            best.trained_at = (best.ratio, evidence.plain_bytes);
        }

        if best.ratio < LEAST_RATIO {
            best = Self {
                encoder: None,
                ratio: 1.0,
                value_ratio: 1.0,
                dictionary_bytes: 0,
                ..best
            };
        }
        best
    }

    fn measure<'s>(encoder: Encoder, samples: impl Iterator<Item = &'s Sample>) -> Self {
        // These start at 1, so that no sample means a ratio of 1.
        let mut plain_bytes = 1.0;
        let mut stored_bytes = 1.0;
        let mut other_bytes = 0.0;
        let mut buffer = Vec::new();
        for sample in samples {
            plain_bytes += sample.count * sample.value_bytes as f64;
            stored_bytes += sample.count * sample.stored_bytes(&encoder, &mut buffer) as f64;
            other_bytes += sample.count * sample.other_bytes as f64;
        }
        let for_reading = encoder
            .dictionary()
            .map_or(0, |hold| hold.content().len() + DECODING_TABLE_BYTES);
        Self {
            ratio: (plain_bytes + other_bytes) / (stored_bytes + other_bytes),
            value_ratio: plain_bytes / stored_bytes,
            dictionary_bytes: for_reading + encoder.heap_bytes(),
            encoder: Some(encoder),
            trained_at: (1.0, 0.0),
        }
    }
}

impl Sample {
    fn is_for_a_dictionary(&self) -> bool {
        (LEAST_VALUE_BYTES..=BLOCK_BYTES).contains(&self.value_bytes)
    }

    /// What its value would take, which is all of its length if compressing would not pay.
    fn stored_bytes(&self, encoder: &Encoder, buffer: &mut Vec<u8>) -> usize {
        if self.value_bytes < LEAST_VALUE_BYTES {
            return self.value_bytes;
        }
        buffer.clear();
        let envelope = encoder.envelope(self.value_bytes);
        envelope.write(buffer);
        encoder.compress_block(envelope, &self.start, buffer);
        let compressed_bytes = buffer.len() * self.value_bytes / self.start.len();
        if saves_enough(
            self.other_bytes + self.value_bytes,
            self.other_bytes + compressed_bytes,
        ) {
            compressed_bytes
        } else {
            self.value_bytes
        }
    }
}

/// `None` if a dictionary could not pay.
fn train(evidence: &Evidence, dictionaries: &Dictionaries, era: u64) -> Option<Encoder> {
    let values = || {
        let numbered = evidence.samples.iter().enumerate();
        numbered
            .filter(|(number, sample)| {
                number % SAMPLES_PER_TEST != 0 && sample.is_for_a_dictionary()
            })
            .map(|(_, sample)| &sample.start[..])
    };
    let training_bytes: usize = values().map(<[u8]>::len).sum();
    let bytes = ((evidence.plain_bytes / FAMILY_BYTES_PER_DICTIONARY_BYTE) as usize)
        .min(training_bytes / TRAINING_BYTES_PER_DICTIONARY_BYTE)
        .min(MOST_DICTIONARY_BYTES);
    if bytes < LEAST_DICTIONARY_BYTES || !have_anything_in_common(values()) {
        return None;
    }
    let content = system::train(values(), bytes)?;
    Encoder::with(dictionaries.add(content, era)?)
}

/// Whether they shrink when they are joined. That takes a fiftieth of the time of a training.
fn have_anything_in_common<'v>(values: impl Iterator<Item = &'v [u8]>) -> bool {
    let joined: Vec<u8> = values.flatten().copied().take(BLOCK_BYTES).collect();
    let mut compressed = Vec::new();
    system::compress(&joined, None, &mut compressed);
    saves_enough(joined.len(), compressed.len())
}
