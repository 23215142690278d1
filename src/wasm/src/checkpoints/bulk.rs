//! Two functions that stand in for `memory.fill` and `memory.copy`, and work a piece at a time.
//!
//! A policy has one memory, so every index of a memory means the same as 0.

use wasm_encoder::{BlockType, Function, InstructionSink};
use wasmparser::Operator;

/// Under a millisecond of work, even on pages that are new.
const PIECE_BYTES: i32 = 1 << 20;

/// The type of both functions, encoded: three `i32` in, and nothing out.
pub const SIGNATURE: [u8; 6] = [0x60, 3, 0x7f, 0x7f, 0x7f, 0];
/// Their parameters. The second is the byte for a fill, and the source for a copy.
const TARGET: u32 = 0;
const SOURCE: u32 = 1;
const LENGTH: u32 = 2;

/// The two functions' places in one module.
pub struct Helpers {
    first_index: u32,
    used: bool,
}

impl Helpers {
    pub fn numbered_from(first_index: u32) -> Self {
        Self {
            first_index,
            used: false,
        }
    }

    pub fn are_used(&self) -> bool {
        self.used
    }

    /// The function to call in place of an instruction, if any.
    pub fn replacement(&mut self, operator: &Operator) -> Option<u32> {
        // In the order in which the two are appended to the module.
        let offset = match operator {
            Operator::MemoryFill { .. } => 0,
            Operator::MemoryCopy { .. } => 1,
            _ => return None,
        };
        self.used = true;
        Some(self.first_index.saturating_add(offset))
    }
}

/// Fills whole pieces, and then the rest.
pub fn fill() -> Function {
    let mut function = Function::new([]);
    let mut code = function.instructions();
    for_each_whole_piece(&mut code, |code| {
        code.local_get(TARGET)
            .local_get(SOURCE)
            .i32_const(PIECE_BYTES)
            .memory_fill(0);
        skip_piece(code, TARGET);
    });
    code.local_get(TARGET)
        .local_get(SOURCE)
        .local_get(LENGTH)
        .memory_fill(0)
        .end();
    function
}

/// The ranges may overlap. So a copy downward starts with the first piece, and one upward with the
/// last.
pub fn copy() -> Function {
    let mut function = Function::new([]);
    let mut code = function.instructions();
    for_each_whole_piece(&mut code, |code| {
        code.local_get(TARGET)
            .local_get(SOURCE)
            .i32_le_u()
            .if_(BlockType::Empty);
        code.local_get(TARGET)
            .local_get(SOURCE)
            .i32_const(PIECE_BYTES)
            .memory_copy(0, 0);
        skip_piece(code, TARGET);
        skip_piece(code, SOURCE);
        code.else_();
        // The length has been lowered already, so it is the offset of the last piece.
        code.local_get(TARGET).local_get(LENGTH).i32_add();
        code.local_get(SOURCE).local_get(LENGTH).i32_add();
        code.i32_const(PIECE_BYTES).memory_copy(0, 0).end();
    });
    code.local_get(TARGET)
        .local_get(SOURCE)
        .local_get(LENGTH)
        .memory_copy(0, 0)
        .end();
    function
}

/// `while length > PIECE_BYTES { length -= PIECE_BYTES; work }`
fn for_each_whole_piece(code: &mut InstructionSink, work: impl FnOnce(&mut InstructionSink)) {
    code.loop_(BlockType::Empty);
    code.local_get(LENGTH)
        .i32_const(PIECE_BYTES)
        .i32_gt_u()
        .if_(BlockType::Empty);
    code.local_get(LENGTH)
        .i32_const(PIECE_BYTES)
        .i32_sub()
        .local_set(LENGTH);
    work(code);
    code.br(1).end().end();
}

/// `address += PIECE_BYTES`
fn skip_piece(code: &mut InstructionSink, address: u32) {
    code.local_get(address)
        .i32_const(PIECE_BYTES)
        .i32_add()
        .local_set(address);
}
