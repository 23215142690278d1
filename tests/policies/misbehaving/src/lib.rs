//! LRU, until it is shown a key that contains "evil". No made-up batch has one, so it passes the check at loading.

use std::hint::black_box;

use tenure_sdk::{Inputs, Item, Params, Partition, Policy, export_policy, log};

const MODES: [&str; 7] = ["spin", "trap", "hoard", "nan", "recurse", "flood", "slow"];

#[derive(Default)]
struct Misbehaving {
    mode: String,
    message: String,
    rounds: u64,
    burned_in_this_call: bool,
    hoard: Vec<Vec<u8>>,
}

impl Policy for Misbehaving {
    const INPUTS: Inputs = Inputs::KEYS;

    fn configure(&mut self, params: &mut Params) -> Result<(), String> {
        self.mode = params.get("mode", "trap".into(), &MODES.join(", "))?;
        self.message = params.get(
            "message",
            "an evil key".into(),
            "what trap panics with, and what flood logs",
        )?;
        // A policy has no clock, so it counts work.
        self.rounds = params.get(
            "rounds",
            10_000_000,
            "the work that slow does in a call; 2 or 3 ns each",
        )?;
        if MODES.contains(&self.mode.as_str()) {
            Ok(())
        } else {
            Err(format!("no mode {}", self.mode))
        }
    }

    fn prepare(&mut self, _: &Partition) {
        self.burned_in_this_call = false;
    }

    fn rank(&mut self, item: &Item) -> f64 {
        if item.key().windows(4).any(|part| part == b"evil") {
            match self.mode.as_str() {
                "spin" => burn(u64::MAX),
                "trap" => panic!("{}", self.message),
                "hoard" => loop {
                    self.hoard.push(vec![1; 64 << 10]);
                },
                "nan" => return f64::NAN,
                "recurse" => return descend(black_box(u64::MAX)) as f64,
                "flood" => loop {
                    log(&self.message);
                },
                _ if self.burned_in_this_call => {}
                _ => {
                    self.burned_in_this_call = true;
                    burn(self.rounds);
                }
            }
        }
        item.last_access() as f64
    }
}

/// Each step needs the one before, so that no compiler or processor can shorten the work.
fn burn(rounds: u64) {
    black_box((0..rounds).fold(black_box(1u64), |x, _| {
        (x ^ (x >> 29)).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }));
}

fn descend(depth: u64) -> u64 {
    if depth == 0 {
        0
    } else {
        black_box(descend(depth - 1))
    }
}

export_policy!(Misbehaving);
