//! Why a formula is refused.

/// A word that is quoted in a reason is cut to this many characters.
const MOST_QUOTED_CHARS: usize = 32;

#[derive(Debug)]
pub struct Mistake {
    /// The offset in the formula of the character at which it is, or the formula's length.
    pub at: usize,
    pub reason: String,
}

pub fn mistake<T>(at: usize, reason: impl Into<String>) -> Result<T, Mistake> {
    Err(Mistake {
        at,
        reason: reason.into(),
    })
}

pub fn quoted(word: &str) -> String {
    let start: String = word.chars().take(MOST_QUOTED_CHARS).collect();
    format!("`{start}`")
}
