//! Which items are compressed, and when, in virtual time.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use tenure_engine::cache::*;
use tenure_engine::compression::Envelope;
use tenure_engine::driver::Inline;
use tenure_engine::families::Pattern;
use tenure_engine::time::Now;
use tenure_wasm::Program;

const MEMORY: u64 = 8 << 20;

fn random_bytes(seed: u64, bytes: usize) -> Vec<u8> {
    SmallRng::seed_from_u64(seed)
        .random_iter()
        .take(bytes)
        .collect()
}

/// Of 20-byte words. Each language has 200 of its own.
fn text(language: u64, seed: u64, bytes: usize) -> Vec<u8> {
    let mut choice = SmallRng::seed_from_u64(seed);
    let word = || random_bytes(language * 200 + choice.random_range(0..200), 20);
    std::iter::repeat_with(word).flatten().take(bytes).collect()
}

struct Bench {
    engine: Inline,
    now: Now,
}

impl Bench {
    fn new(except: &[&str]) -> Self {
        let spec = TenantSpec {
            compress: true,
            compress_except: except.iter().map(|text| Pattern::new(text)).collect(),
            ..TenantSpec::new("default", Program::built_in("lru").unwrap())
        };
        let settings = Settings::inline(
            Capacity::Memory {
                bytes: MEMORY,
                ceiling: MEMORY,
            },
            1,
        );
        let now = Now::SIMULATION_START;
        Self {
            engine: Inline::new(settings, vec![spec], Default::default(), now).unwrap(),
            now,
        }
    }

    fn tenant(&self) -> Arc<Tenant> {
        self.engine
            .cache
            .directory()
            .named("default")
            .unwrap()
            .tenant
            .clone()
    }

    fn set(&mut self, key: &str, value: &[u8]) {
        self.now = self.now.after(Duration::from_millis(1));
        let write = self.engine.request(self.now, |session| {
            let key = session.key(Scope::Shared, key.as_bytes()).unwrap();
            session.write(&key, &Write::default(), value).map(|_| ())
        });
        write.unwrap();
    }

    fn write_pages(&mut self, language: u64, numbers: Range<u64>) {
        for number in numbers {
            self.set(&format!("page:{number}"), &text(language, number, 1000));
        }
    }

    fn read(&mut self, key: &str) -> Option<Vec<u8>> {
        let read = self.engine.request(self.now, |session| {
            let key = session.key(Scope::Shared, key.as_bytes()).unwrap();
            Ok(session
                .get(&key)?
                .map(|item| Value::of(item, key.tenant()).to_vec()))
        });
        read.unwrap()
    }

    /// As a snapshot would have it. This is no read.
    fn saved(&mut self, key: &str) -> Option<SavedItem<'static>> {
        let look = self.engine.request(self.now, |session| {
            let key = session.key(Scope::Shared, key.as_bytes()).unwrap();
            Ok(session
                .peek(&key)
                .map(|item| SavedItem::of(item, key.tenant()).detach()))
        });
        look.unwrap()
    }

    fn is_compressed(&mut self, key: &str) -> bool {
        self.saved(key).expect(key).header.compressed
    }

    fn restore(&mut self, saved: &SavedItem) -> bool {
        let restored = self.engine.request(self.now, |session| {
            let key = session.key(Scope::Shared, &saved.key).unwrap();
            session.delete(&key, &Delete::default())?;
            let mut count = 0;
            session.restore(&mut &[(key.tenant().slot, saved.clone())][..], &mut count)?;
            Ok(count == 1)
        });
        restored.unwrap()
    }
}

#[test]
fn nothing_is_compressed_while_there_is_room_and_nothing_is_evicted_while_compressing_makes_some() {
    let mut bench = Bench::new(&[]);
    bench.write_pages(0, 0..4000);
    assert_eq!(bench.tenant().compression.items(), 0);
    bench.write_pages(0, 4000..20_000);
    assert_eq!(bench.tenant().items(), 20_000);
    assert_eq!(bench.read("page:0"), Some(text(0, 0, 1000)));
}

#[test]
fn an_item_is_plain_for_as_long_as_it_is_read_often() {
    let mut bench = Bench::new(&[]);
    bench.write_pages(0, 0..12_000);
    assert!(bench.is_compressed("page:5"));
    for number in 12_000..18_000 {
        bench.write_pages(0, number..number + 1);
        assert_eq!(bench.read("page:5"), Some(text(0, 5, 1000)));
    }
    assert!(!bench.is_compressed("page:5"));
    for _ in 0..3 {
        bench.write_pages(0, 6..18_000);
    }
    assert!(bench.is_compressed("page:5"));
}

#[test]
fn a_dictionary_follows_its_values_and_goes_with_its_last_item() {
    let mut bench = Bench::new(&[]);
    let contents = |bench: &Bench| -> Vec<_> {
        let holds = bench.tenant().compression.dictionaries.hold_all();
        holds.iter().map(|hold| hold.content().clone()).collect()
    };
    bench.write_pages(0, 0..20_000);
    let (first, first_ratio) = (contents(&bench), bench.tenant().compression_ratio());
    assert!(!first.is_empty() && first_ratio > 2.5, "{first_ratio}");
    for _ in 0..4 {
        bench.write_pages(1, 0..20_000);
    }
    assert!(
        contents(&bench)
            .iter()
            .all(|content| !first.contains(content))
    );
    let ratio = bench.tenant().compression_ratio();
    assert!(ratio > first_ratio * 0.9, "{ratio} after {first_ratio}");
}

#[test]
fn keys_that_are_left_out_stay_plain_and_no_dictionary_learns_from_them() {
    let mut bench = Bench::new(&["secret:*"]);
    for number in 0..12_000 {
        bench.write_pages(0, number..number + 1);
        bench.set(&format!("secret:{}", number % 2000), &text(1, number, 1000));
    }
    assert!((0..2000).all(|number| !bench.is_compressed(&format!("secret:{number}"))));
    let dictionaries = bench.tenant().compression.dictionaries.hold_all();
    let knows_words_of = |language| {
        let word = text(language, 0, 20);
        dictionaries
            .iter()
            .any(|hold| hold.content().windows(20).any(|run| run == word))
    };
    assert!(knows_words_of(0) && !knows_words_of(1));
}

#[test]
fn a_family_that_does_not_shrink_is_left_alone() {
    let mut bench = Bench::new(&[]);
    for number in 0..20_000 {
        bench.set(&format!("noise:{number}"), &random_bytes(number, 1000));
    }
    let compression = &bench.tenant().compression;
    assert!(compression.plan_in_use().unwrap().leaves_all_alone());
    assert_eq!(
        (compression.items(), compression.dictionary_bytes()),
        (0, 0)
    );
}

#[test]
fn a_policy_is_told_the_size_that_a_new_item_is_about_to_have() {
    let mut bench = Bench::new(&[]);
    bench.write_pages(0, 0..20_000);
    let (cache, last) = (bench.engine.cache.clone(), b"page:19999");
    let sizes = bench.engine.request(bench.now, |session| {
        let key = session.key(Scope::Shared, last).unwrap();
        let item = session.peek(&key).unwrap();
        Ok((item.stored_bytes(), cache.scaled_charge(key.member, item)))
    });
    let (stored, told) = sizes.unwrap();
    assert!(stored == 1000 && told < 400, "{stored}, {told}");
}

#[test]
fn a_saved_value_that_is_damaged_or_claims_to_be_huge_is_not_restored() {
    let mut bench = Bench::new(&[]);
    bench.set("page:long", &text(0, 1, 200_000));
    bench.write_pages(0, 0..12_000);
    let max_value_bytes = bench.engine.cache.settings.max_value_bytes;
    let mut choice = SmallRng::seed_from_u64(1);
    for key in ["page:5", "page:long"] {
        let good = bench.saved(key).unwrap();
        assert!(good.header.compressed);
        let (envelope, frames) = Envelope::read(&good.value).unwrap();
        let with = |envelope: Envelope, frames: &[u8]| {
            let mut value = Vec::new();
            envelope.write(&mut value);
            value.extend_from_slice(frames);
            SavedItem {
                value: value.into(),
                ..good.clone()
            }
        };
        for value_bytes in [
            0,
            envelope.value_bytes - 1,
            envelope.value_bytes + 1,
            max_value_bytes + 1,
            1 << 34,
        ] {
            assert!(!bench.restore(&with(
                Envelope {
                    value_bytes,
                    ..envelope
                },
                frames
            )));
        }
        assert!(!bench.restore(&with(
            Envelope {
                dictionary: 200,
                ..envelope
            },
            frames
        )));
        assert!(!bench.restore(&with(envelope, &frames[..frames.len() - 1])));
        // A file's checksums find these. Without them, what loads must still be readable.
        for _ in 0..300 {
            let mut frames = frames.to_vec();
            let place = choice.random_range(0..frames.len());
            frames[place] = choice.random();
            if bench.restore(&with(envelope, &frames)) {
                assert_eq!(bench.read(key).unwrap().len(), envelope.value_bytes);
            }
        }
        assert!(bench.restore(&good));
    }
}
