//! Which records have been flushed, by the prefixes of their keys.
//!
//! The index has no keys, so a flush of a prefix cannot find its entries. Nor can that of a tenant whose
//! keys have once been another's. Instead it notes that records of such keys are dead if they lie before
//! the present head. Of the notes that match a key, that with the longest prefix counts.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Its fields are part of the snapshot's format.
#[derive(Serialize, Deserialize)]
pub struct Purge {
    /// See `Account::namespace`.
    pub namespace: u64,
    pub prefix: Vec<u8>,
    pub before: u64,
}

#[derive(Default)]
pub struct Purges {
    /// By namespace and prefix.
    before: BTreeMap<u64, BTreeMap<Vec<u8>, u64>>,
}

impl Purges {
    /// The position before which records of this key are dead.
    pub fn cutoff(&self, namespace: u64, key: &[u8]) -> u64 {
        self.before
            .get(&namespace)
            .map_or(0, |by_prefix| cutoff_in(by_prefix, key))
    }

    /// Kills what lies before `head` under `prefix`, but not under the longer prefixes of `spared`.
    pub fn add(&mut self, namespace: u64, prefix: &[u8], spared: &[&[u8]], head: u64) {
        debug_assert!(
            spared
                .iter()
                .all(|longer| longer.starts_with(prefix) && *longer != prefix)
        );
        let by_prefix = self.before.entry(namespace).or_default();
        let mut kept: Vec<(Vec<u8>, u64)> = Vec::new();
        for &longer in spared {
            kept.push((longer.into(), cutoff_in(by_prefix, longer)));
            kept.extend(under(by_prefix, longer));
        }
        for (covered, _) in under(by_prefix, prefix) {
            by_prefix.remove(&covered);
        }
        by_prefix.insert(prefix.into(), head);
        by_prefix.extend(kept);
    }

    pub fn prefixes(&self, namespace: u64) -> impl Iterator<Item = &[u8]> {
        let by_prefix = self.before.get(&namespace).into_iter();
        by_prefix.flat_map(BTreeMap::keys).map(Vec::as_slice)
    }

    /// Forgets those that make no difference, now that no entry lies before `oldest`.
    pub fn prune(&mut self, oldest: u64) {
        for by_prefix in self.before.values_mut() {
            // A shorter prefix comes first, so each is judged by those that stay.
            for (prefix, before) in std::mem::take(by_prefix) {
                if before.max(cutoff_in(by_prefix, &prefix)) > oldest {
                    by_prefix.insert(prefix, before);
                }
            }
        }
        self.before.retain(|_, by_prefix| !by_prefix.is_empty());
    }

    pub fn to_save(&self) -> Vec<Purge> {
        let mut saved = Vec::new();
        for (&namespace, by_prefix) in &self.before {
            saved.extend(by_prefix.iter().map(|(prefix, &before)| Purge {
                namespace,
                prefix: prefix.clone(),
                before,
            }));
        }
        saved
    }

    pub fn restore(&mut self, purge: &Purge) {
        let by_prefix = self.before.entry(purge.namespace).or_default();
        by_prefix.insert(purge.prefix.clone(), purge.before);
    }
}

fn cutoff_in(by_prefix: &BTreeMap<Vec<u8>, u64>, key: &[u8]) -> u64 {
    let mut longest_first = (0..=key.len()).rev();
    longest_first
        .find_map(|length| by_prefix.get(&key[..length]).copied())
        .unwrap_or(0)
}

fn under(by_prefix: &BTreeMap<Vec<u8>, u64>, prefix: &[u8]) -> Vec<(Vec<u8>, u64)> {
    by_prefix
        .range(prefix.to_vec()..)
        .take_while(|(longer, _)| longer.starts_with(prefix))
        .map(|(longer, &before)| (longer.clone(), before))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_purge_spares_longer_prefixes_and_keeps_what_was_known_of_them() {
        let mut purges = Purges::default();
        purges.add(0, b"a", &[], 10);
        purges.add(0, b"b:1", &[], 20);
        purges.add(0, b"", &[b"ab", b"b:"], 30);
        let cutoffs = |purges: &Purges| {
            ["a", "abc", "b:1x", "b:2", "c"].map(|key| purges.cutoff(0, key.as_bytes()))
        };
        assert_eq!(cutoffs(&purges), [30, 10, 20, 0, 30]);
        assert_eq!(purges.cutoff(1, b"a"), 0);

        purges.prune(25);
        assert_eq!(cutoffs(&purges), [30, 10, 0, 0, 30]);
        purges.prune(30);
        assert!(purges.to_save().is_empty());
    }
}
