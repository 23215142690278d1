//! Finds a key's family. A table never changes: when the families do, a new one replaces it.

use std::cmp::Reverse;

use super::pattern::Pattern;

/// Names one of a tenant's families. The low five bits are its *slot*, which no other family has at
/// the same time. The rest count the families that have had that slot, so a policy can tell that
/// what it has learned is about another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Family(pub u8);

impl Family {
    /// The keys that match no pattern.
    pub const OTHER: Self = Self(0);
    /// The most families that a tenant has, `OTHER` included.
    pub const SLOTS: usize = 32;

    #[inline]
    pub fn slot(self) -> usize {
        usize::from(self.0) % Self::SLOTS
    }

    /// Appends the label by which [`Table::Labels`] finds the family. The longest keys lose a byte.
    pub fn label(self, key: &mut Vec<u8>, most_key_bytes: usize) {
        key.truncate(most_key_bytes - 1);
        key.push(self.0);
    }

    /// The next family to have the same slot.
    pub(super) fn successor(self) -> Self {
        Self(self.0.wrapping_add(Self::SLOTS as u8))
    }
}

pub enum Table {
    /// The most specific first.
    Patterns(Vec<Row>),
    /// Each key's last byte is its family. That is for simulating keys that are known only by their
    /// hashes, and whose families the real server has found.
    Labels,
}

impl Default for Table {
    fn default() -> Self {
        Self::Patterns(Vec::new())
    }
}

impl Table {
    pub(super) fn new(families: impl Iterator<Item = (Pattern, Family)>) -> Self {
        let mut rows: Vec<Row> = families
            .map(|(pattern, family)| Row {
                probe: Probe::of(pattern.prefix()),
                pattern,
                family,
            })
            .collect();
        rows.sort_by_key(|row| Reverse(row.pattern.literal_bytes()));
        Self::Patterns(rows)
    }

    /// `None` for a key that is in no family.
    pub fn pattern_of(&self, key: &[u8]) -> Option<String> {
        self.pattern_for(self.family_of(key))
    }

    /// `None` for a family that has no pattern, or has gone.
    pub fn pattern_for(&self, family: Family) -> Option<String> {
        let Self::Patterns(rows) = self else {
            return None;
        };
        let row = rows.iter().find(|row| row.family == family)?;
        Some(row.pattern.text())
    }

    #[inline]
    pub fn family_of(&self, key: &[u8]) -> Family {
        match self {
            Self::Patterns(rows) => rows
                .iter()
                .find(|row| row.probe.allows(key) && row.pattern.matches(key))
                .map_or(Family::OTHER, |row| row.family),
            Self::Labels => Family(key.last().copied().unwrap_or(0)),
        }
    }
}

pub struct Row {
    probe: Probe,
    pattern: Pattern,
    family: Family,
}

/// Dismisses most keys of other families with one comparison. It looks at the last eight bytes of
/// the prefix, since families often share the first.
struct Probe {
    at: usize,
    bytes: u64,
    /// Leaves out what lies beyond a prefix of fewer than eight bytes.
    mask: u64,
}

impl Probe {
    fn of(prefix: &[u8]) -> Self {
        let at = prefix.len().saturating_sub(8);
        let mut bytes = [0; 8];
        let mut mask = [0; 8];
        for (place, &byte) in prefix[at..].iter().enumerate() {
            bytes[place] = byte;
            mask[place] = u8::MAX;
        }
        Self {
            at,
            bytes: u64::from_ne_bytes(bytes),
            mask: u64::from_ne_bytes(mask),
        }
    }

    #[inline]
    fn allows(&self, key: &[u8]) -> bool {
        match key.get(self.at..).and_then(<[u8]>::first_chunk) {
            Some(&bytes) => (u64::from_ne_bytes(bytes) & self.mask) == self.bytes,
            // Too short for one load, and so too short for any prefix of eight bytes or more.
            None => self.mask != u64::MAX,
        }
    }
}
