//! Readers, writers, the cleaner and index growth on the real code, in orders that shuttle chooses.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

use shuttle::thread::spawn;

use super::Reader;
use super::sync::switch_point;
use super::tests::{compact, get, put, store, value_of};

fn explore(schedules: usize, scenario: fn()) {
    let mut config = shuttle::Config::new();
    (config.stack_size, config.max_steps) = (1 << 18, shuttle::MaxSteps::None);
    shuttle::Runner::new(
        shuttle::scheduler::RandomScheduler::new_from_seed(1, schedules),
        config,
    )
    .run(scenario);
}

#[test]
fn a_read_is_whole_and_no_older_than_the_last_finished_write() {
    explore(3000, || {
        let (store, finished) = (store(16), Arc::new(AtomicU8::new(0)));
        let [mut writer, mut cleaner, mut reader] = [(); 3].map(|()| Reader::new(store.clone()));
        // Two chunks and a remainder.
        put(&writer.pin(), 0, b"key", &[0; 1100]).unwrap();
        let (written, cleaned) = (finished.clone(), store.clone());
        let writing = spawn(move || {
            for version in 1..=4 {
                if put(&writer.pin(), 0, b"key", &[version; 1100]).is_ok() {
                    written.store(version, SeqCst);
                }
            }
        });
        let cleaning = spawn(move || {
            for _ in 0..4 {
                compact(&mut cleaner);
                cleaned.reclaim();
            }
        });
        for _ in 0..3 {
            let (least, pin) = (finished.load(SeqCst), reader.pin());
            let item = pin
                .get(&store.key(0, b"key"))
                .expect("the key is always there");
            let first = value_of(item);
            (0..40).for_each(|_| switch_point());
            assert!(first[0] >= least && first == [first[0]; 1100] && value_of(item) == first);
        }
        writing.join().and(cleaning.join()).unwrap();
        assert_eq!(
            get(&reader.pin(), b"key").unwrap(),
            [finished.load(SeqCst); 1100]
        );
    });
}

#[test]
fn no_key_goes_missing_while_the_index_displaces_and_grows() {
    explore(100, || {
        let store = store(32);
        let [mut writer, mut reader] = [(); 2].map(|()| Reader::new(store.clone()));
        let keys = |range: std::ops::Range<u16>| range.map(u16::to_le_bytes);
        keys(0..440).for_each(|key| put(&writer.pin(), 0, &key, &key).unwrap());
        let grown = store.clone();
        let writing = spawn(move || {
            keys(440..560).for_each(|key| put(&writer.pin(), 0, &key, &key).unwrap());
            grown.grow_crowded_shard();
            grown.reclaim();
        });
        keys(0..440)
            .for_each(|key| assert_eq!(get(&reader.pin(), &key).as_deref(), Some(&key[..])));
        writing.join().unwrap();
    });
}

#[test]
fn changes_made_while_a_shard_is_rebuilt_are_carried_over() {
    explore(300, || {
        let (store, keys) = (store(32), |range: std::ops::Range<u16>| {
            range.map(u16::to_le_bytes)
        });
        let mut writer = Reader::new(store.clone());
        keys(0..445).for_each(|key| put(&writer.pin(), 0, &key, b"old").unwrap());
        let (grown, before) = (store.clone(), store.index_bytes());
        let growing = spawn(move || assert!(grown.grow_crowded_shard()));
        for ((replaced, removed), added) in keys(0..20).zip(keys(20..40)).zip(keys(445..465)) {
            let (pin, removed) = (writer.pin(), store.key(0, &removed));
            put(&pin, 0, &replaced, b"new")
                .and(put(&pin, 0, &added, b"new"))
                .unwrap();
            let item = pin.get(&removed).unwrap();
            assert!(pin.lock(removed.hash()).remove(removed.hash(), item));
        }
        growing.join().unwrap();
        assert!(store.index_bytes() > before && store.index_waits() == 0);
        for (range, value) in [
            (0..20, Some(&b"new"[..])),
            (20..40, None),
            (40..445, Some(b"old")),
            (445..465, Some(b"new")),
        ] {
            keys(range).for_each(|key| assert_eq!(get(&writer.pin(), &key).as_deref(), value));
        }
    });
}
