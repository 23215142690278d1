//! A compiled formula: a list of steps, each of which puts its result in a register of its own.
//!
//! There are no jumps. Both sides of a condition are worked out, which is safe since no step fails.
//! So each step can be done for many items at once, and finding out what to do costs next to nothing.

use std::ops::Range;

use tenure_sdk::{Batch, Item};

/// What a divisor of 0 counts as, and the least number that a logarithm is taken of.
const ALMOST_ZERO: f64 = 1e-9;
/// The `ttl` of an item that never expires: 136 years.
const NO_TTL_SECONDS: u32 = u32::MAX;

/// A register holds a number for each of this many items.
pub const LANES: usize = 64;
/// Steps work on whole runs of this many, since the sandbox checks the time at each turn of a loop.
const RUN: usize = 8;
type Lanes = [f64; LANES];

pub type Register = u8;
pub const REGISTERS: usize = 1 << Register::BITS;

/// Each of the first `INPUTS` is also the number of its register. The others take one if named.
#[derive(Clone, Copy, PartialEq)]
pub enum Input {
    Size,
    Hits,
    Age,
    Idle,
    Ttl,
    Cost,
    Flags,
    Refill,
    Small,
    /// The rank that the default policy gives.
    Adaptive,
}

pub const INPUTS: usize = Input::Flags as usize + 1;

#[derive(Clone, Copy)]
pub enum KeyTest {
    Prefix,
    Pattern,
}

/// Those of one number ignore their second. True is 1 and false is 0, and any number but 0 counts
/// as true.
#[derive(Clone, Copy)]
pub enum Operation {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
    Min,
    Max,
    Less,
    LessOrEqual,
    Equal,
    NotEqual,
    And,
    Or,
    Not,
    Negate,
    Log,
    Root,
    Absolute,
    Floor,
    /// 0 in place of what is no number, such as the root of -1.
    NumberOrZero,
    /// The first number if this register is true, and otherwise the second.
    Choose(Register),
}

struct Step {
    operation: Operation,
    left: Register,
    right: Register,
    result: Register,
}

pub struct Program {
    registers: Vec<Lanes>,
    steps: Vec<Step>,
    /// Each with its text, and the register that says whether the key passes.
    key_tests: Vec<(KeyTest, Vec<u8>, Register)>,
    /// Those that the formula names.
    inputs: Vec<(Input, Register)>,
    pub result: Register,
}

impl Default for Program {
    fn default() -> Self {
        Self {
            registers: vec![[0.0; LANES]; INPUTS],
            steps: Vec::new(),
            key_tests: Vec::new(),
            inputs: Vec::new(),
            result: 0,
        }
    }
}

/// Building it. Each of these gives the register of a value, or `None` if none is left.
impl Program {
    pub fn input(&mut self, input: Input) -> Option<Register> {
        if let Some(&(_, register)) = self.inputs.iter().find(|(named, _)| *named == input) {
            return Some(register);
        }
        let register = if (input as usize) < INPUTS {
            input as Register
        } else {
            self.constant(0.0)?
        };
        self.inputs.push((input, register));
        Some(register)
    }

    pub fn constant(&mut self, number: f64) -> Option<Register> {
        let register = Register::try_from(self.registers.len()).ok()?;
        self.registers.push([number; LANES]);
        Some(register)
    }

    pub fn key_test(&mut self, test: KeyTest, text: &str) -> Option<Register> {
        let register = self.constant(0.0)?;
        self.key_tests.push((test, text.into(), register));
        Some(register)
    }

    pub fn step(
        &mut self,
        operation: Operation,
        left: Register,
        right: Register,
    ) -> Option<Register> {
        let result = self.constant(0.0)?;
        self.steps.push(Step {
            operation,
            left,
            right,
            result,
        });
        Some(result)
    }
}

impl Program {
    pub fn reads_keys(&self) -> bool {
        !self.key_tests.is_empty()
    }

    pub fn reads(&self, input: Input) -> bool {
        self.inputs.iter().any(|(named, _)| *named == input)
    }

    /// The results for up to `LANES` rows. `adaptive` has their ranks under the default policy.
    pub fn run(&mut self, batch: &mut impl Batch, rows: Range<usize>, adaptive: &[f64]) -> &[f64] {
        let count = rows.len();
        self.load(batch, rows, adaptive);
        for step in &self.steps {
            // A step's register comes after all that it reads.
            let (earlier, later) = self.registers.split_at_mut(step.result.into());
            step.work_out(earlier, &mut later[0][..count.next_multiple_of(RUN)]);
        }
        &self.registers[usize::from(self.result)][..count]
    }

    fn load(&mut self, batch: &mut impl Batch, rows: Range<usize>, adaptive: &[f64]) {
        for &(input, register) in &self.inputs {
            let lanes = &mut self.registers[usize::from(register)];
            let rows = rows.clone();
            match input {
                Input::Size => fill(lanes, batch, rows, |item| item.size().into()),
                Input::Hits => fill(lanes, batch, rows, |item| item.hits().into()),
                Input::Age => fill(lanes, batch, rows, |item| item.age_seconds()),
                Input::Idle => fill(lanes, batch, rows, |item| item.idle_seconds()),
                Input::Cost => fill(lanes, batch, rows, |item| item.cost_micros().into()),
                Input::Flags => fill(lanes, batch, rows, |item| item.client_flags().into()),
                Input::Refill => fill(lanes, batch, rows, |item| item.is_refill().into()),
                Input::Small => fill(lanes, batch, rows, |item| item.is_small().into()),
                Input::Adaptive => lanes[..adaptive.len()].copy_from_slice(adaptive),
                Input::Ttl => fill(lanes, batch, rows, |item| {
                    item.ttl_seconds().unwrap_or(NO_TTL_SECONDS).into()
                }),
            }
        }
        for (test, text, register) in &self.key_tests {
            let lanes = &mut self.registers[usize::from(*register)];
            let rows = rows.clone();
            match test {
                KeyTest::Prefix => fill(lanes, batch, rows, |item| {
                    item.key().starts_with(text).into()
                }),
                KeyTest::Pattern => fill(lanes, batch, rows, |item| item.key_matches(text).into()),
            }
        }
    }
}

/// `rows` starts at a multiple of `LANES`.
#[inline(always)]
fn fill(
    lanes: &mut Lanes,
    batch: &mut impl Batch,
    rows: Range<usize>,
    value: impl Fn(&Item) -> f64,
) {
    batch.each(rows, |row, item| lanes[row % LANES] = value(item));
}

impl Step {
    #[cfg_attr(target_arch = "wasm32", target_feature(enable = "simd128"))]
    fn work_out(&self, registers: &[Lanes], results: &mut [f64]) {
        let left = &registers[usize::from(self.left)];
        let right = &registers[usize::from(self.right)];
        // A macro, so that each operation gets a loop of its own.
        macro_rules! each {
            (|$a:pat_param, $b:pat_param| $value:expr) => {
                for (number, run) in results.as_chunks_mut::<RUN>().0.iter_mut().enumerate() {
                    let lanes = number * RUN % LANES;
                    *run = std::array::from_fn(|lane| {
                        let $a = left[lanes + lane];
                        let $b = right[lanes + lane];
                        $value.into()
                    });
                }
            };
        }
        match self.operation {
            Operation::Add => each!(|a, b| a + b),
            Operation::Subtract => each!(|a, b| a - b),
            Operation::Multiply => each!(|a, b| a * b),
            Operation::Divide => each!(|a, b| a / if b == 0.0 { ALMOST_ZERO } else { b }),
            Operation::Remainder => each!(|a, b| if b == 0.0 { 0.0 } else { a % b }),
            Operation::Power => each!(|a, b| a.powf(b)),
            Operation::Min => each!(|a, b| a.min(b)),
            Operation::Max => each!(|a, b| a.max(b)),
            Operation::Less => each!(|a, b| a < b),
            Operation::LessOrEqual => each!(|a, b| a <= b),
            Operation::Equal => each!(|a, b| a == b),
            Operation::NotEqual => each!(|a, b| a != b),
            Operation::And => each!(|a, b| a != 0.0 && b != 0.0),
            Operation::Or => each!(|a, b| a != 0.0 || b != 0.0),
            Operation::Not => each!(|a, _| a == 0.0),
            Operation::Negate => each!(|a, _| -a),
            Operation::Log => each!(|a, _| a.max(ALMOST_ZERO).ln()),
            Operation::Root => each!(|a, _| a.sqrt()),
            Operation::Absolute => each!(|a, _| a.abs()),
            Operation::Floor => each!(|a, _| a.floor()),
            Operation::NumberOrZero => each!(|a, _| if a.is_nan() { 0.0 } else { a }),
            Operation::Choose(condition) => {
                let conditions = &registers[usize::from(condition)];
                for (lane, result) in results.iter_mut().enumerate() {
                    *result = if conditions[lane] == 0.0 {
                        right[lane]
                    } else {
                        left[lane]
                    };
                }
            }
        }
    }
}
