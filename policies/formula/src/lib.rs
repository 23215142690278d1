//! Ranks items by a formula that the operator gives as a parameter, such as `hits * cost / size`.
//!
//! A formula is compiled once: [`lexer`] cuts it into tokens, and [`parser`] turns those into the
//! steps of a [`program`], which then runs for each batch. [`names`] has the words that it knows.

mod lexer;
mod mistake;
mod names;
mod parser;
mod program;
#[cfg(test)]
mod tests;

use tenure_sdk::{Access, Adaptive, Batch, Inputs, Item, Params, Partition, Policy, export_policy};

use program::{Input, LANES, Program};

#[derive(Default)]
pub struct Formula {
    rank: Program,
    /// `None` keeps every item until its room is needed.
    keep: Option<Program>,
    /// For which items, once evicted, flash is the first choice, and for which it is none.
    to_flash: Option<Program>,
    off_flash: Option<Program>,
    /// The default policy, if a formula names it.
    adaptive: Option<Box<Adaptive>>,
}

impl Formula {
    fn programs(&self) -> impl Iterator<Item = &Program> {
        let conditions = [&self.keep, &self.to_flash, &self.off_flash];
        conditions.into_iter().flatten().chain([&self.rank])
    }

    fn reads(&self, input: Input) -> bool {
        self.programs().any(|program| program.reads(input))
    }
}

impl Policy for Formula {
    const INPUTS: Inputs = Inputs::KEYS.and(Adaptive::INPUTS);

    fn configure(&mut self, params: &mut Params) -> Result<(), String> {
        let rank: String = params.get("rank", "-idle".into(), "the lowest is evicted first")?;
        let keep: String = params.get(
            "keep",
            String::new(),
            "if given, items for which it is false go at once",
        )?;
        let to_flash: String = params.get(
            "to_flash",
            String::new(),
            "evicted items for which it is true go to flash first",
        )?;
        let off_flash: String = params.get(
            "off_flash",
            String::new(),
            "those for which it is true never do",
        )?;
        self.rank = compile("rank", &rank)?;
        self.keep = compile_if_given("keep", &keep)?;
        self.to_flash = compile_if_given("to_flash", &to_flash)?;
        self.off_flash = compile_if_given("off_flash", &off_flash)?;
        self.adaptive = self.reads(Input::Adaptive).then(Box::default);
        Ok(())
    }

    fn screens_items(&self) -> bool {
        self.keep.is_some()
    }

    fn reads_keys(&self) -> bool {
        self.programs().any(Program::reads_keys)
    }

    fn unused_inputs(&self) -> Inputs {
        if self.adaptive.is_some() {
            Inputs::NONE
        } else if self.reads(Input::Refill) || self.reads(Input::Small) {
            Inputs::EVICTIONS.and(Inputs::SAMPLES).and(Inputs::FAMILIES)
        } else {
            Adaptive::INPUTS
        }
    }

    fn prepare(&mut self, partition: &Partition) {
        if let Some(adaptive) = &mut self.adaptive {
            adaptive.prepare(partition);
        }
    }

    fn prefetch(&self, key_hashes: &[u64]) {
        if let Some(adaptive) = &self.adaptive {
            adaptive.prefetch(key_hashes);
        }
    }

    fn evicted(&mut self, item: &Item, rank: f64) {
        if let Some(adaptive) = &mut self.adaptive {
            adaptive.evicted(item, rank);
        }
    }

    fn observe(&mut self, access: &Access) {
        if let Some(adaptive) = &mut self.adaptive {
            adaptive.observe(access);
        }
    }

    fn rank(&mut self, mut item: &Item) -> f64 {
        let mut rank = [0.0];
        self.rank_batch(&mut item, &mut rank);
        rank[0]
    }

    fn rank_batch(&mut self, batch: &mut impl Batch, ranks: &mut [f64]) {
        let mut by_adaptive = [0.0; LANES];
        for (first_row, ranks) in (0..).step_by(LANES).zip(ranks.chunks_mut(LANES)) {
            let rows = first_row..first_row + ranks.len();
            if let Some(adaptive) = &mut self.adaptive {
                batch.each(rows.clone(), |row, item| {
                    by_adaptive[row % LANES] = adaptive.rank(item)
                });
            }
            ranks.copy_from_slice(self.rank.run(batch, rows.clone(), &by_adaptive));
            let mut act_where = |condition: &mut Option<Program>, is_true: bool, act: fn(&Item)| {
                let Some(condition) = condition else { return };
                let results = condition.run(batch, rows.clone(), &by_adaptive);
                batch.each(rows.clone(), |row, item| {
                    if (results[row - first_row] != 0.0) == is_true {
                        act(item);
                    }
                });
            };
            act_where(&mut self.keep, false, |item| item.release());
            act_where(&mut self.to_flash, true, |item| item.send_to_flash());
            act_where(&mut self.off_flash, true, |item| item.keep_off_flash());
        }
    }
}

fn compile_if_given(parameter: &str, text: &str) -> Result<Option<Program>, String> {
    (!text.trim().is_empty())
        .then(|| compile(parameter, text))
        .transpose()
}

fn compile(parameter: &str, text: &str) -> Result<Program, String> {
    parser::parse(text).map_err(|mistake| {
        let character = text[..mistake.at].chars().count() + 1;
        format!("{parameter}, at character {character}: {}", mistake.reason)
    })
}

export_policy!(Formula);
