//! How each of a tenant's families is to be stored. A plan never changes: a new one replaces it.

use std::sync::Arc;

use super::encoder::Encoder;
use super::recipe::Recipe;
use crate::families::Table;

/// The share of a full cache that is plain all the same, since it has just been written or is read
/// often.
const USUAL_PLAIN_SHARE: f64 = 0.04;

#[derive(Default)]
pub struct Plan {
    /// The families as they were when it was made.
    pub table: Arc<Table>,
    /// By the slot of each family. `None` for one that has not been sampled.
    pub recipes: Vec<Option<Recipe>>,
    /// The room of each family's items, if none were compressed.
    pub plain_bytes: Vec<f64>,
    /// That of the tenant's dictionaries in which it holds.
    pub era: u64,
    /// If not, it is only an estimate, and has no encoders.
    pub is_in_use: bool,
}

impl Plan {
    #[inline]
    pub fn recipe_for(&self, key: &[u8]) -> Option<&Recipe> {
        self.recipes.get(self.table.family_of(key).slot())?.as_ref()
    }

    /// Whether every family that has been sampled is left alone.
    pub fn leaves_all_alone(&self) -> bool {
        let mut recipes = self.recipes.iter().flatten().peekable();
        recipes.peek().is_some() && recipes.all(|recipe| recipe.encoder.is_none())
    }

    /// Each once, though families may share one.
    pub fn encoders_with_dictionaries(&self) -> Vec<&Encoder> {
        let id = |encoder: &&Encoder| encoder.dictionary().map(|hold| hold.id());
        let all = self
            .recipes
            .iter()
            .flatten()
            .filter_map(|recipe| recipe.encoder.as_ref());
        let mut encoders: Vec<_> = all.filter(|encoder| id(encoder).is_some()).collect();
        encoders.sort_by_key(id);
        encoders.dedup_by_key(|encoder| id(encoder));
        encoders
    }

    /// How many times as many items the tenant can hold under it as without compression. `None` if
    /// nothing has been sampled.
    pub fn gain(&self) -> Option<f64> {
        let mut plain_bytes = 0.0;
        let mut compressed_bytes = 0.0;
        for (recipe, &bytes) in self.recipes.iter().zip(&self.plain_bytes) {
            plain_bytes += bytes;
            compressed_bytes += recipe.as_ref().map_or(bytes, |recipe| {
                bytes / recipe.ratio + recipe.dictionary_bytes as f64
            });
        }
        (compressed_bytes > 0.0).then(|| {
            let ratio = (plain_bytes / compressed_bytes).max(1.0);
            USUAL_PLAIN_SHARE + (1.0 - USUAL_PLAIN_SHARE) * ratio
        })
    }
}
