use tenure_sdk::testing::{Cache, Value};

use super::Formula;

/// For `shop:1`: 200 bytes, flags 6, a cost of 50, three hits, 4 s old and idle for 1.5 s.
fn rank(formula: &str) -> Result<f64, String> {
    let mut cache = Cache::<Formula>::with_params(1000, &[("rank", formula)])?;
    cache.store("shop:1", Value::sized(200).client_flags(6).cost_micros(50));
    for tick in 1..=4000 {
        cache.get(if matches!(tick, 1 | 2 | 2500) {
            "shop:1"
        } else {
            ""
        });
    }
    Ok(cache.rank("shop:1").unwrap())
}

#[test]
fn formulas_have_their_values() {
    for (formula, value) in [
        ("hits * cost / size", 0.75),
        ("age", 4.0),
        (" -IDLE\r\n", -1.5),
        ("1 + 2 * 3 - 8 / 4 / 2", 6.0),
        ("-2 ^ 2 + 2 ^ 3 ^ 2 + pow(4, -.5)", 508.5),
        ("floor(flags / 4) % 2 + abs(-1e-1) + sqrt(16)", 5.1),
        ("min(size, 7, cost) + max(1, hits) + log(1)", 10.0),
        ("hits > 2 and not size >= 201 or 0", 1.0),
        ("hits == 2 ? 1 : hits != 3 ? 2 : 3", 3.0),
        ("if(prefix('shop:') && !prefix(\"shop:2\"), 5, 6)", 5.0),
        ("ttl", 4_294_967_295.0),
        ("2 / 0 / 1e9 + 0 / 0 + 5 % 0", 2.0),
        ("floor(log(0))", -21.0),
        ("sqrt(-1)", 0.0),
    ] {
        let found = rank(formula).unwrap();
        assert!((found - value).abs() < 1e-6, "{formula} gives {found}");
    }
}

#[test]
fn a_mistake_is_refused_with_its_position() {
    for (formula, refusal) in [
        ("cost * hit", "8: unknown name `hit`; did you mean `hits`?"),
        ("szie", "1: unknown name `szie`; did you mean `size`?"),
        (
            "prefix('é') + tll",
            "15: unknown name `tll`; did you mean `ttl`?",
        ),
        ("", "1: expected a number, a name or `(`, but found the end"),
        ("(hits", "6: expected `)`, but found the end"),
        ("hits size", "6: expected an operator, but found `size`"),
        ("hits = 1", "6: to compare, write `==`"),
        ("1 < hits < 5", "10: join two comparisons"),
        ("size > 10KiB", "8: `10KiB` is not a number"),
        ("min(1)", "1: `min` takes two numbers or more"),
        ("prefix(shop)", "8: expected text in quotes"),
        ("prefix('shop)", "8: this quote is never closed"),
        (
            &"(".repeat(40),
            "34: a formula may be nested at most 32 deep",
        ),
        (
            &"1+".repeat(400),
            "252: a formula may have at most 248 numbers",
        ),
        (
            &" ".repeat(1001),
            "1001: a formula may have at most 1000 characters",
        ),
    ] {
        let found = rank(formula).unwrap_err();
        assert!(
            found.starts_with(&format!("rank, at character {refusal}")),
            "{found}"
        );
    }
}

struct Random(u64);

impl Random {
    fn below(&mut self, limit: usize) -> usize {
        self.0 = self
            .0
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (self.0 >> 33) as usize % limit
    }
}

/// A formula with only the brackets that it needs, its value, and how tightly its last operator binds.
fn random_formula(random: &mut Random, depth: u32) -> (String, f64, u8) {
    if depth == 0 {
        let leaves = [
            ("size", 200.0),
            ("hits", 0.0),
            ("flags", 0.0),
            ("2.5", 2.5),
            ("7", 7.0),
        ];
        let (text, value) = leaves[random.below(leaves.len())];
        return (text.into(), value, 9);
    }
    let (symbol, binding) = [
        ("or", 1),
        ("and", 2),
        ("<", 3),
        (">=", 3),
        ("+", 4),
        ("-", 4),
        ("*", 5),
        ("/", 5),
    ][random.below(8)];
    let mut side = |least_binding: u8| {
        let depth = random.below(depth as usize) as u32;
        let (text, value, binding) = random_formula(random, depth);
        (
            if binding < least_binding {
                format!("({text})")
            } else {
                text
            },
            value,
        )
    };
    let (left_text, left) = side(binding + u8::from(binding == 3));
    let (right_text, right) = side(binding + 1);
    let value = match symbol {
        "or" => f64::from(left != 0.0 || right != 0.0),
        "and" => f64::from(left != 0.0 && right != 0.0),
        "<" => f64::from(left < right),
        ">=" => f64::from(left >= right),
        "+" => left + right,
        "-" => left - right,
        "*" => left * right,
        _ => left / if right == 0.0 { 1e-9 } else { right },
    };
    (format!("{left_text} {symbol} {right_text}"), value, binding)
}

fn rank_of_a_new_item(formula: &str) -> Result<f64, String> {
    let mut cache = Cache::<Formula>::with_params(1000, &[("rank", formula)])?;
    cache.set("key", 200);
    Ok(cache.rank("key").unwrap())
}

#[test]
fn random_formulas_have_the_values_of_the_trees_that_they_were_written_from() {
    let mut random = Random(1);
    for _ in 0..3000 {
        let (formula, value, _) = random_formula(&mut random, 6);
        assert_eq!(rank_of_a_new_item(&formula), Ok(value), "{formula}");
    }
}

#[test]
fn any_run_of_tokens_gives_a_rank_or_a_position_within_it() {
    let words: Vec<_> =
        "( ) ( ) , ? : - - ^ / % < not min log pow if prefix 'a' ' é 0 1e999 1e age ttl hits"
            .split(' ')
            .collect();
    let mut random = Random(2);
    let mut accepted = 0;
    for _ in 0..100_000 {
        let formula: String = (0..random.below(8))
            .map(|_| words[random.below(words.len())])
            .collect();
        match rank_of_a_new_item(&formula) {
            Ok(_) => accepted += 1,
            Err(refusal) => {
                let position = refusal.split([' ', ':']).nth(3).unwrap();
                assert!(
                    position.parse::<usize>().unwrap() <= formula.chars().count() + 1,
                    "{refusal}"
                );
            }
        }
    }
    assert!(accepted > 1000);
}

#[test]
fn keep_releases_the_items_for_which_it_is_false() {
    let mut cache = Cache::<Formula>::with_params(1000, &[("keep", "size < 100")]).unwrap();
    cache.set("small", 99);
    cache.set("large", 100);
    assert!(cache.contains("small") && !cache.contains("large"));
}

#[test]
fn a_formula_can_ask_for_patterns_marks_and_the_default_policy_s_rank() {
    let formula = "match('*:7') * 100 + refill * 10 + small + (adaptive == 1e999) * 1000";
    let mut cache = Cache::<Formula>::with_params(1000, &[("rank", formula)]).unwrap();
    cache.get("page:7");
    cache.set("page:7", 100);
    cache.store("lock:1", Value::sized(100).small());
    assert_eq!(
        (cache.rank("page:7"), cache.rank("lock:1")),
        (Some(110.0), Some(1001.0))
    );
}
