//! Which key families are found, how right their figures are, and what the default policy makes of them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus as Random;
use rand::{RngExt, SeedableRng};
use tenure::cache::{Capacity, Scope, Settings, TenantSpec, Write};
use tenure::engine::{Inline, Miniature, Op, Shape};
use tenure::families::{Family, FamilyReport};
use tenure::policy::Program;
use tenure::time::Now;

const HEX: &[u8] = b"0123456789abcdef";
const SMALL: &[u8] = b"abcdefghijklmnopqrstuvwxyz0123456789";
const MIXED: &[u8] = b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789";

/// The same for the same number.
fn token(number: u64, alphabet: &[u8], length: usize) -> String {
    let mut random = Random::seed_from_u64(number);
    (0..length)
        .map(|_| alphabet[random.random_range(0..alphabet.len())] as char)
        .collect()
}

/// Can be pronounced, so that nothing but its company shows it to be a name.
fn word(number: u64) -> String {
    let syllable = |place| {
        token(number * 8 + place, b"bdklmnprst", 1) + &token(number * 8 + place + 4, b"aeiou", 1)
    };
    (0..3).map(syllable).collect()
}

struct Bench {
    cache: Miniature,
    random: Random,
    now: Now,
}

impl Bench {
    fn new(policy: &str, mebibytes: u64) -> Self {
        let bytes = mebibytes << 20;
        let settings = Settings::inline(
            Capacity::Memory {
                bytes,
                ceiling: bytes,
            },
            1,
        );
        let tenants = vec![TenantSpec::new(
            "default",
            Program::built_in(policy).unwrap(),
        )];
        let now = Now::SIMULATION_START;
        let engine = Inline::new(settings, tenants, Default::default(), now).unwrap();
        Self {
            cache: Miniature::new(engine, Shape::Real),
            random: Random::seed_from_u64(7),
            now,
        }
    }

    /// Ten thousand of these take a second. Says whether it was a read that missed.
    fn play(&mut self, op: Op, key: impl AsRef<[u8]>, size: u32, ttl: u32) -> bool {
        self.now = self.now.after(Duration::from_micros(100));
        let write = Write {
            expires: if ttl == 0 { 0 } else { self.now.second() + ttl },
            ..Write::default()
        };
        self.cache.play(self.now, 0, op, key.as_ref(), size, &write)
    }

    fn read(&mut self, key: impl AsRef<[u8]>, size: u32) -> bool {
        self.play(Op::Read, key, size, 0)
    }

    /// Small numbers are far commoner than large ones.
    fn popular(&mut self, keys: u64) -> u64 {
        (keys as f64).powf(self.random.random()) as u64
    }

    /// What the key's item is charged, or 0.
    fn held(&mut self, key: &str) -> u64 {
        let look = self.cache.engine.request(self.now, |session| {
            let item = session.peek(&session.key(Scope::Shared, key.as_bytes()).unwrap());
            Ok(item.map_or(0, |item| session.cache.charge(item.log_bytes())))
        });
        look.unwrap()
    }

    fn report(&self) -> Vec<FamilyReport> {
        let cache = &self.cache.engine.cache;
        let directory = cache.directory();
        cache.report_families(
            &directory,
            &directory.members().collect::<Vec<_>>(),
            self.now,
        )
    }

    fn patterns(&self) -> BTreeSet<String> {
        self.report()
            .into_iter()
            .map(|family| family.pattern)
            .collect()
    }

    fn family_of(&self, key: &str) -> Family {
        let directory = self.cache.engine.cache.directory();
        directory
            .named("default")
            .unwrap()
            .tenant
            .families
            .of(key.as_bytes())
    }
}

fn patterns_of<K: AsRef<[u8]>>(spell: impl Fn(&mut Bench, u64) -> K) -> Vec<String> {
    let mut bench = Bench::new("lru", 8);
    for number in 0..40_000 {
        let key = spell(&mut bench, number);
        bench.read(key, 200);
    }
    bench.patterns().into_iter().collect()
}

/// A pattern, how its keys are spelled, how many there are, and the size and TTL of their values.
type Spelling = (&'static str, fn(u64) -> String, u64, u32, u32);

const FRAMEWORKS: [Spelling; 13] = [
    (
        ":1:views.decorators.cache.cache_page..GET.*.en-us.UTC",
        |n| {
            format!(
                ":1:views.decorators.cache.cache_page..GET.{}.{}.en-us.UTC",
                token(n, HEX, 32),
                token(0, HEX, 32)
            )
        },
        30_000,
        3000,
        600,
    ),
    (
        ":1:django.contrib.sessions.cache*",
        |n| format!(":1:django.contrib.sessions.cache{}", token(n, SMALL, 32)),
        50_000,
        400,
        1_209_600,
    ),
    (
        "views/products/show:*/products/*",
        |n| {
            format!(
                "views/products/show:{}/products/{n}-20261224{:012}",
                token(1, HEX, 32),
                n * 7919
            )
        },
        20_000,
        1500,
        0,
    ),
    (
        "views/items/*/summary",
        |n| format!("views/items/{n}/summary"),
        9000,
        700,
        0,
    ),
    (
        "views/items/*/detail",
        |n| format!("views/items/{n}/detail"),
        9000,
        2000,
        0,
    ),
    (
        "enwiki:pcache:idhash:*-0!canonical",
        |n| format!("enwiki:pcache:idhash:{n}-0!canonical"),
        80_000,
        9000,
        86_400,
    ),
    (
        "WANCache:enwiki:page:*|#|v",
        |n| format!("WANCache:enwiki:page:{}:{}|#|v", n % 12, token(n, HEX, 40)),
        40_000,
        250,
        3600,
    ),
    ("wp_:posts:*", |n| format!("wp_:posts:{n}"), 15_000, 1200, 0),
    (
        "wp_:post_meta:*",
        |n| format!("wp_:post_meta:{n}"),
        15_000,
        300,
        0,
    ),
    (
        "wp_:userlogins:*",
        |n| format!("wp_:userlogins:{}", word(n)),
        5000,
        20,
        0,
    ),
    (
        "laravel_cache:users.*",
        |n| format!("laravel_cache:users.{n}"),
        7000,
        600,
        300,
    ),
    (
        "laravel_cache:*",
        |n| format!("laravel_cache:{}", token(n, MIXED, 40)),
        60_000,
        500,
        7200,
    ),
    (
        "memc.sess.key.*",
        |n| format!("memc.sess.key.{}", token(n, &SMALL[4..], 26)),
        100_000,
        900,
        1440,
    ),
];

#[test]
fn the_keys_of_six_frameworks_give_the_families_that_a_person_would_list_with_their_figures() {
    let mut bench = Bench::new("adaptive", 16);
    let mut hits_and_reads = [(0.0, 0.0); FRAMEWORKS.len()];
    let mut used = BTreeSet::new();
    for _ in 0..300_000 {
        let kind = bench.random.random_range(0..FRAMEWORKS.len());
        let (_, spell, keys, size, ttl) = FRAMEWORKS[kind];
        let number = bench.popular(keys);
        let missed = bench.play(Op::Read, spell(number), size, ttl);
        hits_and_reads[kind].0 += f64::from(!missed);
        hits_and_reads[kind].1 += 1.0;
        used.insert((kind, number));
    }
    let mut bytes = [0; FRAMEWORKS.len()];
    for (kind, number) in used {
        bytes[kind] += bench.held(&FRAMEWORKS[kind].1(number));
    }

    let report: BTreeMap<_, _> = bench
        .report()
        .into_iter()
        .map(|family| (family.pattern.clone(), family))
        .collect();
    let wanted: BTreeSet<_> = FRAMEWORKS.iter().map(|spelling| spelling.0).collect();
    assert_eq!(
        report.keys().map(String::as_str).collect::<BTreeSet<_>>(),
        wanted
    );
    let all_bytes: u64 = bytes.iter().sum();
    for (kind, (pattern, _, _, size, ttl)) in FRAMEWORKS.into_iter().enumerate() {
        let family = &report[pattern];
        let (hits, reads) = hits_and_reads[kind];
        let bytes_error = family.bytes as f64 / bytes[kind] as f64 - 1.0;
        let hits_error = family.hit_ratio / (hits / reads) - 1.0;
        eprintln!("{pattern}: bytes {bytes_error:+.3}, hit ratio {hits_error:+.3}");
        assert!(
            bytes[kind] * 20 < all_bytes || bytes_error.abs() < 0.1,
            "{pattern}"
        );
        assert!(hits_error.abs() < 0.1, "{pattern}");
        assert!(
            (family.reads_per_second * 30.0 / reads - 1.0).abs() < 0.15,
            "{family:?}"
        );
        assert_eq!(
            (family.typical_value_bytes, family.typical_ttl_seconds),
            (Some(size), Some(ttl))
        );
    }
    assert_eq!(
        report["wp_:posts:*"].command.as_deref(),
        Some("tenure tenant add wp-posts --prefix 'wp_:posts:'")
    );
    // No prefix picks these out alone.
    for pattern in ["views/items/*/summary", "laravel_cache:*"] {
        assert_eq!(report[pattern].command, None);
    }
}

#[test]
fn a_pattern_gives_away_no_id_token_or_name() {
    let one_session = token(5, SMALL, 26);
    assert_eq!(
        patterns_of(|_, n| format!("sess_{one_session}:item:{n}")),
        ["sess_*:item:*"]
    );
    assert_eq!(
        patterns_of(|_, n| format!("user:48213:order:{n}")),
        ["user:*:order:*"]
    );
    let posts_of_busy_users =
        |bench: &mut Bench, n| format!("profile:{}:post:{n}", word(bench.popular(5000)));
    assert_eq!(patterns_of(posts_of_busy_users), ["profile:*:post:*"]);
    assert_eq!(
        patterns_of(|_, n| format!("login:{}{n}@example.com", word(n))),
        ["login:*"]
    );
    let title = |bench: &mut Bench, _| {
        let words: Vec<_> = (0..5).map(|_| word(bench.popular(3000))).collect();
        format!("page:{}:html", words.join("-"))
    };
    assert_eq!(patterns_of(title), ["page:*:html"]);
    let uuid = |n| {
        [8, 4, 4, 4, 12]
            .map(|length| token(n * 13 + length as u64, HEX, length))
            .join("-")
    };
    assert_eq!(
        patterns_of(|_, n| format!("api:v2:order-{}", uuid(n))),
        ["api:v2:order-*"]
    );
    let sites =
        |_: &mut Bench, n| format!("{}:posts:{n}:{}", n % 5, ["en", "de", "fr"][n as usize % 3]);
    assert_eq!(patterns_of(sites), ["*:posts:*"]);
}

#[test]
fn keys_with_no_pattern_or_too_many_give_one_family() {
    assert_eq!(patterns_of(|_, n| token(n, HEX, 32)), ["other"]);
    assert_eq!(patterns_of(|_, n| token(n, HEX, 6)), ["other"]);
    assert_eq!(patterns_of(|_, n| n.to_string()), ["other"]);
    assert_eq!(
        patterns_of(|bench, _| bench.random.random::<[u8; 20]>()),
        ["other"]
    );
    assert_eq!(
        patterns_of(|_, n| format!("{}:{n}", word(n / 20))),
        ["other"]
    );
    assert_eq!(
        patterns_of(|_, n| format!("{}:{}:{n}", word(n % 500), word(n % 77))),
        ["other"]
    );
    assert_eq!(patterns_of(|_, n| token(n, b"ab:-", 250)), ["other"]);
    let tree = |bench: &mut Bench, _| {
        (0..12)
            .map(|_| word(bench.random.random_range(0..4)))
            .collect::<Vec<_>>()
            .join(":")
    };
    assert_eq!(patterns_of(tree), ["other"]);
    // They do not hide the families that are there.
    let beside_a_shop =
        |_: &mut Bench, n| format!("{}:{n}", if n % 4 == 0 { "shop".into() } else { word(n) });
    assert_eq!(patterns_of(beside_a_shop), ["other", "shop:*"]);
}

#[test]
fn families_are_limited_in_number_and_the_largest_are_kept() {
    let patterns = patterns_of(|_, n| match n % 3 {
        0 => format!("large/{n}"),
        _ => format!("{}:{n}:{}", word(n / 3 % 8), word(100 + n / 24 % 6)),
    });
    assert!(
        (20..=Family::SLOTS).contains(&patterns.len()),
        "{patterns:?}"
    );
    assert!(patterns.contains(&"large/*".into()) && patterns.contains(&"other".into()));
}

#[test]
fn a_family_keeps_its_number_through_a_pause_and_fades_when_it_has_gone() {
    let mut bench = Bench::new("lru", 4);
    let run = |bench: &mut Bench, prefix: &str, seconds: u64| {
        for _ in 0..seconds * 100 {
            let number: u32 = bench.random.random();
            bench.read(format!("{prefix}:{number}"), 1000);
            bench.now = bench.now.after(Duration::from_millis(10));
        }
    };
    run(&mut bench, "job", 30);
    let job = bench.family_of("job:1");
    assert_ne!(job, Family::OTHER);
    run(&mut bench, "site", 400);
    assert_eq!(bench.patterns(), ["site:*".into()].into());
    assert_eq!(bench.family_of("job:1"), job);
    run(&mut bench, "site", 3600);
    assert_eq!(bench.family_of("job:1"), Family::OTHER);
}

#[test]
fn the_share_that_is_never_read_is_measured() {
    let mut bench = Bench::new("lru", 16);
    for number in 0..30_000 {
        for (prefix, read_one_in) in [("audit", u64::MAX), ("draft", 4), ("job", 1)] {
            bench.play(Op::Write, format!("{prefix}:{number}"), 100, 0);
            if (number + 1) % read_one_in == 0 {
                bench.read(format!("{prefix}:{number}"), 100);
                bench.read(format!("{prefix}:{number}"), 100);
            }
        }
    }
    let found: BTreeMap<_, _> = bench
        .report()
        .into_iter()
        .map(|family| (family.pattern, family.never_read.unwrap()))
        .collect();
    for (pattern, share) in [("audit:*", 1.0), ("draft:*", 0.75), ("job:*", 0.0)] {
        assert!((found[pattern] - share).abs() < 0.06, "{found:?}");
    }
}

/// The misses of two applications that look alike until their first read: one's items are read once more, some
/// seconds later, and the other's never.
fn misses_beside_a_crawler(spell: fn(&str, u64) -> String) -> usize {
    let mut bench = Bench::new("adaptive", 8);
    let mut misses = 0;
    for number in 0..60_000 {
        for page in 0..3 {
            bench.read(spell("crawl", number * 3 + page), 1000);
        }
        bench.read(spell("order", number), 1000);
        let is_late_miss =
            number >= 5000 && bench.play(Op::Probe, spell("order", number - 5000), 0, 0);
        misses += usize::from(is_late_miss && number >= 30_000);
    }
    misses
}

#[test]
fn the_default_policy_learns_each_family_apart() {
    let apart = misses_beside_a_crawler(|name, number| format!("{name}:{number}"));
    let unnamed = misses_beside_a_crawler(|name, number| {
        token(number * 2 + u64::from(name == "order"), HEX, 12)
    });
    assert!(
        apart < 1500 && unnamed > 15_000,
        "{apart} and {unnamed} of 30,000"
    );
}

/// Small items that are read now and then, and some that never are. This fills 8 MiB several times over.
fn crowd(bench: &mut Bench, reads: usize, spell: fn(&str, u64) -> String) {
    for _ in 0..reads {
        let key = if bench.random.random_ratio(3, 10) {
            spell("once", bench.random.random::<u32>().into())
        } else {
            spell("item", bench.random.random_range(0..25_000))
        };
        bench.read(key, 300);
    }
}

/// Of 20 rounds of five large sessions, how many are gone after `gap` other reads. `is_read` is false if the
/// application does not come back for them.
fn sessions_lost(
    bench: &mut Bench,
    gap: usize,
    is_read: bool,
    spell: fn(&str, u64) -> String,
) -> usize {
    let mut lost = 0;
    for _ in 0..20 {
        let first = u64::from(bench.random.random::<u32>()) << 8;
        let sessions: Vec<_> = (first..first + 5)
            .map(|number| spell("session", number))
            .collect();
        for key in &sessions {
            bench.play(Op::Write, key, 8000, 600);
        }
        crowd(bench, gap, spell);
        for key in &sessions {
            lost += usize::from(bench.held(key) == 0);
            if is_read {
                bench.play(Op::Probe, key, 0, 0);
            }
        }
    }
    lost
}

#[test]
fn a_new_kind_of_large_item_gets_a_fair_time_to_be_read_with_or_without_a_family() {
    let named: fn(&str, u64) -> String = |name, number| format!("{name}:{number}");
    let hashed: fn(&str, u64) -> String =
        |name, number| token(number * 256 + u64::from(name.as_bytes()[0]), HEX, 16);
    for spell in [named, hashed] {
        let mut bench = Bench::new("adaptive", 8);
        crowd(&mut bench, 200_000, spell);
        assert_eq!(sessions_lost(&mut bench, 3000, true, spell), 0);
    }
}

#[test]
fn a_kind_that_is_never_read_loses_its_fair_time_and_gets_it_back_when_its_reads_miss() {
    let spell: fn(&str, u64) -> String = |name, number| format!("{name}:{number}");
    let mut bench = Bench::new("adaptive", 8);
    crowd(&mut bench, 100_000, spell);
    let unread: Vec<_> = (0..4)
        .map(|_| sessions_lost(&mut bench, 3000, false, spell))
        .collect();
    assert!(unread[3] > 50, "{unread:?}");
    let read: Vec<_> = (0..4)
        .map(|_| sessions_lost(&mut bench, 3000, true, spell))
        .collect();
    assert!(read[0] > 0 && read[3] == 0, "{read:?}");
}

#[test]
fn a_recorded_key_stays_the_same_key_when_its_family_is_found() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("recording.csv");
    std::fs::write(&path, "key,flags,family\nab,0,0\ncd,x,3\nab,0,3\ncd,0,3\n").unwrap();
    let scenario = crate::support::scenario("duration = 1\ntenants.default.traffic.rate = 1");
    let mut trace = tenure::simulate::Trace::open(&path, &Default::default()).unwrap();
    let run = crate::support::experiment(&scenario, None)
        .run(&mut trace, &|_| {})
        .unwrap();
    assert_eq!((run.score.reads, run.score.misses), (4, 2));
}
