//! Which key families are found, and how right their figures are.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use rand::RngExt;
use tenure_engine::driver::Op;
use tenure_engine::families::Family;

use super::{Bench, HEX, MIXED, SMALL, token, word};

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
        Some("tenure tenant add wp --prefix 'wp_:'")
    );
    let application = |pattern: &str| {
        report[pattern]
            .application
            .as_ref()
            .unwrap()
            .prefixes
            .join(" ")
    };
    assert_eq!(application("views/items/*/summary"), "views/");
    assert_eq!(application("laravel_cache:*"), "laravel_cache:");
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
