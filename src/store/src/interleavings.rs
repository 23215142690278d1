//! Readers, writers, the cleaner and index growth on the real code, in orders that shuttle chooses.
//!
//! The index's one shard starts with 512 slots, so it is nearly full from 441 keys on.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use shuttle::thread::spawn;

use super::Reader;
use super::sync::{explore, switch_point};
use super::tests::{compact, get, put, remove, store, value_of};

fn keys(numbers: Range<u16>) -> impl Iterator<Item = [u8; 2]> {
    numbers.map(u16::to_le_bytes)
}

#[test]
fn a_read_is_whole_and_no_older_than_the_last_finished_write() {
    // Two chunks and a remainder. Each byte of a value is its version.
    const VALUE_BYTES: usize = 1100;
    explore(3000, || {
        let store = store(16);
        let finished_version = Arc::new(AtomicU8::new(0));
        let mut writer = Reader::new(store.clone());
        let mut cleaner = Reader::new(store.clone());
        let mut reader = Reader::new(store.clone());
        put(&writer.pin(), 0, b"key", &[0; VALUE_BYTES]).unwrap();

        let writers_version = finished_version.clone();
        let writing = spawn(move || {
            for version in 1..=4 {
                if put(&writer.pin(), 0, b"key", &[version; VALUE_BYTES]).is_ok() {
                    writers_version.store(version, SeqCst);
                }
            }
        });
        let cleaners_store = store.clone();
        let cleaning = spawn(move || {
            for _ in 0..4 {
                compact(&mut cleaner);
                cleaners_store.reclaim();
            }
        });
        for _ in 0..3 {
            let least_version = finished_version.load(SeqCst);
            let pin = reader.pin();
            let item = pin
                .get(&store.key(0, b"key"))
                .expect("the key is always there");
            let value = value_of(item);
            // Time for the others to reuse the item's segments, if the pin let them.
            for _ in 0..40 {
                switch_point();
            }
            let version = value[0];
            assert!(version >= least_version);
            assert_eq!(value, [version; VALUE_BYTES]);
            assert_eq!(value_of(item), value);
        }

        writing.join().unwrap();
        cleaning.join().unwrap();
        let value = get(&reader.pin(), b"key").unwrap();
        assert_eq!(value, [finished_version.load(SeqCst); VALUE_BYTES]);
    });
}

#[test]
fn no_key_goes_missing_while_the_index_displaces_and_grows() {
    explore(100, || {
        let store = store(32);
        let mut writer = Reader::new(store.clone());
        let mut reader = Reader::new(store.clone());
        for key in keys(0..440) {
            put(&writer.pin(), 0, &key, &key).unwrap();
        }

        let writers_store = store.clone();
        let writing = spawn(move || {
            for key in keys(440..560) {
                put(&writer.pin(), 0, &key, &key).unwrap();
            }
            writers_store.grow_nearly_full_shard(&|| ());
            writers_store.reclaim();
        });
        for key in keys(0..440) {
            assert_eq!(get(&reader.pin(), &key).as_deref(), Some(&key[..]));
        }
        writing.join().unwrap();
    });
}

#[test]
fn changes_made_while_a_shard_is_rebuilt_are_carried_over() {
    const REPLACED: Range<u16> = 0..20;
    const REMOVED: Range<u16> = 20..40;
    const UNTOUCHED: Range<u16> = 40..445;
    const ADDED: Range<u16> = 445..465;
    explore(300, || {
        let store = store(32);
        let mut writer = Reader::new(store.clone());
        for key in keys(0..ADDED.start) {
            put(&writer.pin(), 0, &key, b"old").unwrap();
        }
        let bytes_before = store.index_bytes();

        let growers_store = store.clone();
        let growing = spawn(move || assert!(growers_store.grow_nearly_full_shard(&|| ())));
        for ((replaced, removed), added) in keys(REPLACED).zip(keys(REMOVED)).zip(keys(ADDED)) {
            let pin = writer.pin();
            put(&pin, 0, &replaced, b"new").unwrap();
            put(&pin, 0, &added, b"new").unwrap();
            remove(&pin, &removed);
        }
        growing.join().unwrap();

        assert!(store.index_bytes() > bytes_before);
        assert_eq!(store.index_waits(), 0);
        let mut expect = |numbers: Range<u16>, value: Option<&[u8]>| {
            for key in keys(numbers) {
                assert_eq!(get(&writer.pin(), &key).as_deref(), value);
            }
        };
        expect(REPLACED, Some(b"new"));
        expect(REMOVED, None);
        expect(UNTOUCHED, Some(b"old"));
        expect(ADDED, Some(b"new"));
    });
}
