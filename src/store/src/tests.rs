//! The store's unit tests, and the helpers that they share with `interleavings`.

use std::sync::Arc;

use super::{Author, Geometry, Header, Item, Pin, PutError, Reader, Store};

/// With these, a chunk holds 496 bytes of value.
const SEGMENT_BYTES: usize = 4096;
/// Writers 0 and 1 are for the tests' own puts.
const CLEANING_WRITER: usize = 2;
const WRITERS: usize = 3;
const SHARDS: usize = 1;
const SEED: u64 = 7;

pub fn store(segments: usize) -> Arc<Store> {
    let geometry = Geometry::new(SEGMENT_BYTES, segments, segments, WRITERS, SHARDS);
    let store = Store::new(geometry, SEED).unwrap();
    store.set_segment_limit(segments);
    Arc::new(store)
}

/// Stores a key of owner 0.
pub fn put(pin: &Pin, writer: usize, key: &[u8], value: &[u8]) -> Result<(), PutError> {
    let key = pin.store().key(0, key);
    let mut locked = pin.lock(key.hash());
    let old = locked.get(&key);
    locked.put(&key, old, &Header::default(), value, writer)?;
    Ok(())
}

pub fn get(pin: &Pin, key: &[u8]) -> Option<Vec<u8>> {
    pin.get(&pin.store().key(0, key)).map(value_of)
}

/// The key must be there.
pub fn remove(pin: &Pin, key: &[u8]) {
    let key = pin.store().key(0, key);
    let item = pin.get(&key).unwrap();
    assert!(pin.lock(key.hash()).remove(key.hash(), item));
}

pub fn value_of(item: Item) -> Vec<u8> {
    let mut value = Vec::new();
    item.stored_pieces(|piece| value.extend_from_slice(piece));
    value
}

/// Moves every live record out of the segments that are in use.
pub fn compact(reader: &mut Reader) {
    let pin = reader.pin();
    let store = pin.store();
    store.seal_open_from(0);
    // Listed first, so that segments which the survivors fill are left alone.
    let sealed: Vec<_> = (0..store.touched_segments())
        .map(|index| store.segment(index))
        .filter(|segment| segment.sealed)
        .collect();
    for claim in sealed.iter().filter_map(|segment| pin.claim(segment.id)) {
        for record in pin.records(claim.id) {
            pin.relocate(Author::Cleaner, record, CLEANING_WRITER);
        }
    }
}

/// shuttle's locks work only inside its runner, so these tests cannot run with it.
#[cfg(not(feature = "shuttle"))]
mod plain {
    use super::*;
    use crate::{History, Key};

    const NOW: u64 = 1 << 40;

    /// Has every optional field, and only numbers that are stored without rounding.
    fn full_header() -> Header {
        Header {
            refill: false,
            class: 15,
            client_flags: u32::MAX,
            expires: 77,
            cas: Some(u64::MAX),
            cost: 500,
            stale: true,
            won: true,
            compressed: true,
            history: History {
                admitted: NOW - 12,
                written: NOW,
                last_access: NOW + 900,
                hits: 31,
                gap: 15,
                is_unfetched: true,
            },
            state: 9,
            generation: 15,
        }
    }

    struct Case {
        key: Vec<u8>,
        header: Header,
        value: Vec<u8>,
    }

    /// Values on either side of a chunk's size, each with a full and an empty header.
    fn cases() -> Vec<Case> {
        let mut cases = Vec::new();
        for length in [0, 1, 495, 496, 497, 992, 20_000, 70_001_usize] {
            for header in [full_header(), Header::default()] {
                let number = cases.len();
                cases.push(Case {
                    key: vec![number as u8; 1 + number * 16],
                    header,
                    value: (0..length).map(|n| (n * 7) as u8).collect(),
                });
            }
        }
        cases
    }

    #[test]
    fn every_field_and_every_length_of_value_survives_relocation() {
        const OWNER: u16 = 4095;
        let store = store(256);
        let mut reader = Reader::new(store.clone());
        for case in cases() {
            let pin = reader.pin();
            let key = store.key(OWNER, &case.key);
            let mut locked = pin.lock(key.hash());
            locked
                .put(&key, None, &case.header, &case.value, 0)
                .unwrap();
        }
        compact(&mut reader);
        for case in cases() {
            let pin = reader.pin();
            let item = pin.get(&store.key(OWNER, &case.key)).unwrap();
            assert_eq!(item.header(NOW), case.header);
            assert_eq!(value_of(item), case.value);
            let as_neighbour = pin.get(&store.key(OWNER - 1, &case.key));
            assert!(as_neighbour.is_none(), "another owner found the key");
        }
    }

    #[test]
    fn another_owner_finds_nothing_even_if_the_hashes_collide() {
        let mut reader = Reader::new(store(8));
        let pin = reader.pin();
        put(&pin, 0, b"key", b"private").unwrap();
        let own = pin.store().key(0, b"key");
        // The lookups then try that slot first, and go on to the others.
        assert!(pin.locate(&own).is_some());
        let other_owner = Key {
            owner: 1,
            ..own.clone()
        };
        let other_bytes = Key {
            bytes: b"other",
            ..own.clone()
        };
        assert!(pin.get(&own).is_some());
        assert!(pin.get(&other_owner).is_none());
        assert!(pin.get(&other_bytes).is_none());
    }

    #[test]
    fn a_segment_is_not_reused_under_a_reader() {
        let store = store(8);
        let mut slow = Reader::new(store.clone());
        let mut other = Reader::new(store.clone());
        let pin = slow.pin();
        put(&pin, 0, b"key", &[1; 400]).unwrap();
        let seen = pin.get(&store.key(0, b"key")).unwrap();
        let mut overwrite_and_clean = || {
            let stored = put(&other.pin(), 1, b"key", &[2; 400]);
            compact(&mut other);
            store.reclaim();
            stored
        };

        // The log runs out of segments before it reuses one that the pin could see.
        assert!((0..20).any(|_| overwrite_and_clean() == Err(PutError::NoSegment)));
        assert_eq!(value_of(seen), [1; 400]);

        drop(pin);
        store.reclaim();
        store.forget_wanted_segments();
        assert!((0..20).all(|_| overwrite_and_clean().is_ok()));
    }

    #[test]
    fn relocating_an_overwritten_item_leaves_the_newer_one() {
        let mut reader = Reader::new(store(8));
        let pin = reader.pin();
        put(&pin, 0, b"key", b"old").unwrap();
        let old = pin.get(&pin.store().key(0, b"key")).unwrap();
        put(&pin, 0, b"key", b"new").unwrap();
        assert_eq!(
            pin.relocate(Author::Cleaner, old.record(), CLEANING_WRITER),
            0
        );
        assert_eq!(get(&pin, b"key").unwrap(), b"new");
    }

    #[test]
    fn the_index_grows_and_shrinks_without_losing_a_key() {
        let store = store(1024);
        let mut reader = Reader::new(store.clone());
        let keys = || (0..50_000u32).map(u32::to_le_bytes);
        for key in keys() {
            put(&reader.pin(), 0, &key, &key).unwrap();
            store.grow_nearly_full_shard(&|| ());
        }
        let grown = store.index_bytes();
        assert!(grown < 50_000 * 15, "{grown} bytes");

        for key in keys().skip(100) {
            remove(&reader.pin(), &key);
        }
        store.shrink_sparse_shards();
        assert!(store.index_bytes() < grown / 50);
        let intact = keys().filter(|key| get(&reader.pin(), key).is_some_and(|value| value == key));
        assert_eq!(intact.count(), 100);
    }

    #[test]
    fn ages_stay_right_past_2_to_the_32_and_hits_are_unbiased() {
        let mut reader = Reader::new(store(8));
        let pin = reader.pin();
        let key = pin.store().key(0, b"key");
        // Just before the stored bits of the tick wrap round.
        let written = (1 << 44) - 5;
        let unread = History {
            admitted: written,
            written,
            last_access: written,
            ..History::default()
        };
        let header = Header {
            history: unread,
            ..Header::default()
        };
        let stored = pin.lock(key.hash()).put(&key, None, &header, b"", 0);
        let item = stored.unwrap();
        let later = written + (5 << 32);
        assert_eq!(item.history(later), unread);

        for read in 0..5000 {
            item.count_read(later + read, 0);
        }
        let history = item.history(later + 5000);
        let error = history.last_access.abs_diff(later + 5000);
        assert!(error < 8192, "{history:?}");
        assert_eq!(history.written, written);
        assert!((3000..8000).contains(&history.hits), "{history:?}");
    }
}
