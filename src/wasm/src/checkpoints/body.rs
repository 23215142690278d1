//! Where the checkpoints go in one function.

use anyhow::Result;
use wasm_encoder::{BlockType, InstructionSink};
use wasmparser::{BinaryReader, FunctionBody, Operator};

use super::bulk::Helpers;

/// The most plain instructions between two checkpoints. Even if each one touches a new page, that
/// is about a millisecond.
const LONGEST_STRETCH: usize = 2048;
/// A fill or copy of a constant length up to this is as quick as a plain instruction.
const SHORT_BULK_BYTES: u32 = 256;

/// Copies a function, with a checkpoint after each instruction that may take long and after each
/// long stretch of others. Fills and copies that may be long become calls of the helpers.
pub fn rewrite(function: &[u8], helpers: &mut Helpers) -> Result<Vec<u8>> {
    let mut operators = FunctionBody::new(BinaryReader::new(function, 0)).get_operators_reader()?;
    let mut position = operators.original_position();
    // What comes before the first instruction declares the locals.
    let mut rewritten = function[..position].to_vec();
    let mut stretch = Stretch::default();
    let mut follows_short_length = false;
    while !operators.eof() {
        let operator = operators.read()?;
        let end = operators.original_position();
        let is_short_bulk = follows_short_length
            && matches!(
                operator,
                Operator::MemoryFill { .. } | Operator::MemoryCopy { .. }
            );
        if !is_short_bulk && let Some(helper) = helpers.replacement(&operator) {
            InstructionSink::new(&mut rewritten).call(helper);
        } else {
            rewritten.extend(&function[position..end]);
        }
        let ends_stretch = stretch.ends_after(&operator);
        let needs_checkpoint = ends_stretch || (may_take_long(&operator) && !is_short_bulk);
        // Nothing may follow the function's last `end`.
        if needs_checkpoint && !operators.eof() {
            InstructionSink::new(&mut rewritten)
                .loop_(BlockType::Empty)
                .end();
        }
        // The length is the last operand of a fill or copy, so it is pushed just before it.
        follows_short_length =
            matches!(operator, Operator::I32Const { value } if value as u32 <= SHORT_BULK_BYTES);
        position = end;
    }
    Ok(rewritten)
}

fn may_take_long(operator: &Operator) -> bool {
    matches!(
        operator,
        Operator::Call { .. }
            | Operator::CallIndirect { .. }
            | Operator::CallRef { .. }
            | Operator::MemoryGrow { .. }
            | Operator::MemoryFill { .. }
            | Operator::MemoryCopy { .. }
            | Operator::MemoryInit { .. }
            | Operator::TableGrow { .. }
            | Operator::TableFill { .. }
            | Operator::TableCopy { .. }
            | Operator::TableInit { .. }
    )
}

/// Cuts straight code into stretches, in a way that no branch can get round.
#[derive(Default)]
struct Stretch {
    /// Since the last stretch ended.
    instructions: usize,
    open_blocks: usize,
    /// How many of the open blocks, from the outermost on, have a stretch's end in them.
    blocks_with_end: usize,
}

impl Stretch {
    /// Must see every instruction, in order.
    fn ends_after(&mut self, operator: &Operator) -> bool {
        // A branch to here may have jumped over a checkpoint.
        let is_past_an_end = matches!(operator, Operator::Else | Operator::End)
            && self.blocks_with_end == self.open_blocks;
        match operator {
            Operator::Block { .. } | Operator::Loop { .. } | Operator::If { .. } => {
                self.open_blocks += 1
            }
            Operator::End => self.open_blocks = self.open_blocks.saturating_sub(1),
            _ => {}
        }
        self.instructions += 1;
        let ends = is_past_an_end || self.instructions >= LONGEST_STRETCH;
        if ends {
            self.instructions = 0;
            self.blocks_with_end = self.open_blocks;
        }
        ends
    }
}
