use std::sync::Arc;

use super::*;

pub fn store(segments: usize) -> Arc<Store> {
    let store = Store::new(Geometry::new(4096, segments, segments, 3, 1), 7).unwrap();
    store.set_segment_limit(segments);
    Arc::new(store)
}

pub fn put(pin: &Pin, writer: usize, key: &[u8], value: &[u8]) -> Result<(), PutError> {
    let key = pin.store().key(0, key);
    let mut locked = pin.lock(key.hash());
    let old = locked.get(&key);
    locked
        .put(&key, old, &Header::default(), value, writer)
        .map(drop)
}

pub fn value_of(item: Item) -> Vec<u8> {
    let mut value = Vec::new();
    item.append_value_to(&mut value);
    value
}

pub fn get(pin: &Pin, key: &[u8]) -> Option<Vec<u8>> {
    pin.get(&pin.store().key(0, key)).map(value_of)
}

/// Moves every live record out of the segments that are in use.
pub fn compact(reader: &mut Reader) {
    let pin = reader.pin();
    let store = pin.store();
    store.seal(0);
    let ids: Vec<_> = (0..store.touched_segments())
        .map(|index| store.segment(index))
        .filter(|s| s.sealed)
        .collect();
    for claim in ids.iter().filter_map(|segment| pin.claim(segment.id)) {
        pin.records(claim.id)
            .for_each(|record| _ = pin.relocate(record, 2));
    }
}

#[cfg(not(feature = "shuttle"))]
mod plain {
    use super::*;

    #[test]
    fn every_field_and_every_length_of_value_survives_relocation() {
        let mut reader = Reader::new(store(256));
        let history = History {
            admitted: (1 << 40) - 12,
            written: 1 << 40,
            last_access: (1 << 40) + 900,
            hits: 31,
            gap: 15,
        };
        let full = Header {
            refill: false,
            class: 15,
            client_flags: u32::MAX,
            expires: 77,
            cas: Some(u64::MAX),
            cost: 500,
            stale: true,
            won: true,
            history,
            state: 9,
            generation: 15,
        };
        let cases = || {
            [0, 1, 495, 496, 497, 992, 20_000, 70_001]
                .into_iter()
                .flat_map(|length| [(length, full), (length, Header::default())])
                .enumerate()
        };
        let value = |length: usize| (0..length).map(|n| (n * 7) as u8).collect::<Vec<u8>>();
        for (number, (length, header)) in cases() {
            let (pin, name) = (reader.pin(), vec![number as u8; 1 + number * 16]);
            let key = pin.store().key(4095, &name);
            pin.lock(key.hash())
                .put(&key, None, &header, &value(length), 0)
                .unwrap();
        }
        compact(&mut reader);
        for (number, (length, header)) in cases() {
            let (pin, name) = (reader.pin(), vec![number as u8; 1 + number * 16]);
            let item = pin.get(&pin.store().key(4095, &name)).unwrap();
            assert_eq!(
                (item.header(1 << 40), value_of(item)),
                (header, value(length))
            );
            assert!(
                pin.get(&pin.store().key(4094, &name)).is_none(),
                "another owner found the key"
            );
        }
    }

    #[test]
    fn another_owner_finds_nothing_even_if_the_hashes_collide() {
        let mut reader = Reader::new(store(8));
        let pin = reader.pin();
        put(&pin, 0, b"key", b"private").unwrap();
        let own = pin.store().key(0, b"key");
        assert!(pin.get(&own).is_some() && pin.get(&Key { owner: 1, ..own }).is_none());
        assert!(
            pin.get(&Key {
                bytes: b"other",
                ..own
            })
            .is_none()
        );
    }

    #[test]
    fn a_segment_is_not_reused_under_a_reader() {
        let store = store(8);
        let (mut slow, mut other) = (Reader::new(store.clone()), Reader::new(store.clone()));
        let pin = slow.pin();
        put(&pin, 0, b"key", &[1; 400]).unwrap();
        let seen = pin.get(&store.key(0, b"key")).unwrap();
        let mut churn = || {
            let stored = put(&other.pin(), 1, b"key", &[2; 400]);
            compact(&mut other);
            store.reclaim();
            stored
        };
        assert!(
            (0..20)
                .map(|_| churn())
                .any(|stored| stored == Err(PutError::NoSegment))
        );
        assert_eq!(value_of(seen), [1; 400]);
        drop(pin);
        store.reclaim();
        store.forget_wanted_segments();
        assert!((0..20).all(|_| churn().is_ok()));
    }

    #[test]
    fn relocating_an_overwritten_item_leaves_the_newer_one() {
        let mut reader = Reader::new(store(8));
        let pin = reader.pin();
        put(&pin, 0, b"key", b"old").unwrap();
        let old = pin.get(&pin.store().key(0, b"key")).unwrap();
        put(&pin, 0, b"key", b"new").unwrap();
        assert_eq!(pin.relocate(old.record(), 2), 0);
        assert_eq!(get(&pin, b"key").unwrap(), b"new");
    }

    #[test]
    fn the_index_grows_and_shrinks_without_losing_a_key() {
        let store = store(1024);
        let (mut reader, keys) = (Reader::new(store.clone()), || {
            (0..50_000u32).map(u32::to_le_bytes)
        });
        for key in keys() {
            put(&reader.pin(), 0, &key, &key).unwrap();
            store.grow_crowded_shard();
        }
        let grown = store.index_bytes();
        assert!(grown < 50_000 * 15, "{grown} bytes");
        for key in keys().skip(100) {
            let (pin, key) = (reader.pin(), store.key(0, &key));
            assert!(
                pin.lock(key.hash())
                    .remove(key.hash(), pin.get(&key).unwrap())
            );
        }
        store.shrink_sparse_shards();
        assert!(store.index_bytes() < grown / 50);
        assert_eq!(
            keys()
                .filter(|key| get(&reader.pin(), key).is_some_and(|value| value == key))
                .count(),
            100
        );
    }

    #[test]
    fn ages_stay_right_past_2_to_the_32_and_hits_are_unbiased() {
        let mut reader = Reader::new(store(8));
        let (pin, written) = (reader.pin(), (1 << 44) - 5);
        let (key, history) = (
            pin.store().key(0, b"key"),
            History {
                admitted: written,
                written,
                last_access: written,
                ..History::default()
            },
        );
        let item = pin
            .lock(key.hash())
            .put(
                &key,
                None,
                &Header {
                    history,
                    ..Header::default()
                },
                b"",
                0,
            )
            .unwrap();
        let later = written + (5 << 32);
        assert_eq!(item.history(later), history);
        (0..5000).for_each(|read| item.count_read(later + read, 0));
        let history = item.history(later + 5000);
        assert!(
            history.last_access.abs_diff(later + 5000) < 8192 && history.written == written,
            "{history:?}"
        );
        assert!((3000..8000).contains(&history.hits), "{history:?}");
    }
}
