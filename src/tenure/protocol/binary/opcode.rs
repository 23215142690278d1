//! The opcodes, and the commands that they stand for.
//!
//! Most commands have a second, *quiet* opcode, which leaves out the response that a client can
//! assume: a miss for a read, and success for the others. A client sends a `NOOP` after such
//! requests to learn that they are all done.

use tenure_engine::cache::Mode;

const GET: u8 = 0x00;
const SET: u8 = 0x01;
const ADD: u8 = 0x02;
const REPLACE: u8 = 0x03;
const DELETE: u8 = 0x04;
const INCREMENT: u8 = 0x05;
const DECREMENT: u8 = 0x06;
const QUIT: u8 = 0x07;
const FLUSH: u8 = 0x08;
const GET_QUIET: u8 = 0x09;
const NOOP: u8 = 0x0a;
const VERSION: u8 = 0x0b;
const GET_WITH_KEY: u8 = 0x0c;
const GET_WITH_KEY_QUIET: u8 = 0x0d;
const APPEND: u8 = 0x0e;
const PREPEND: u8 = 0x0f;
const STAT: u8 = 0x10;
const SET_QUIET: u8 = 0x11;
const ADD_QUIET: u8 = 0x12;
const REPLACE_QUIET: u8 = 0x13;
const DELETE_QUIET: u8 = 0x14;
const INCREMENT_QUIET: u8 = 0x15;
const DECREMENT_QUIET: u8 = 0x16;
const QUIT_QUIET: u8 = 0x17;
const FLUSH_QUIET: u8 = 0x18;
const APPEND_QUIET: u8 = 0x19;
const PREPEND_QUIET: u8 = 0x1a;
const TOUCH: u8 = 0x1c;
const GET_AND_TOUCH: u8 = 0x1d;
const GET_AND_TOUCH_QUIET: u8 = 0x1e;
const SASL_LIST_MECHANISMS: u8 = 0x20;
const SASL_AUTH: u8 = 0x21;
const SASL_STEP: u8 = 0x22;
const GET_AND_TOUCH_WITH_KEY: u8 = 0x23;
const GET_AND_TOUCH_WITH_KEY_QUIET: u8 = 0x24;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Command {
    Read(Read),
    Store(Mode),
    Delete,
    Arithmetic {
        decrement: bool,
    },
    Quit,
    Flush,
    Noop,
    Version,
    Stat,
    /// Asks in which ways a client can log in.
    ListMechanisms,
    Login,
    Unknown,
}

/// How the opcodes that look up an item differ.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Read {
    /// Whether the extras hold a new exptime for the item.
    pub touches: bool,
    pub returns_key: bool,
    pub returns_value: bool,
}

impl Read {
    const GET: Self = Self {
        touches: false,
        returns_key: false,
        returns_value: true,
    };
    const GET_AND_TOUCH: Self = Self {
        touches: true,
        ..Self::GET
    };
    const TOUCH: Self = Self {
        returns_value: false,
        ..Self::GET_AND_TOUCH
    };

    #[inline]
    fn with_key(self) -> Self {
        Self {
            returns_key: true,
            ..self
        }
    }
}

impl Command {
    #[inline]
    pub fn of(opcode: u8) -> Self {
        match opcode {
            GET | GET_QUIET => Self::Read(Read::GET),
            GET_WITH_KEY | GET_WITH_KEY_QUIET => Self::Read(Read::GET.with_key()),
            GET_AND_TOUCH | GET_AND_TOUCH_QUIET => Self::Read(Read::GET_AND_TOUCH),
            GET_AND_TOUCH_WITH_KEY | GET_AND_TOUCH_WITH_KEY_QUIET => {
                Self::Read(Read::GET_AND_TOUCH.with_key())
            }
            TOUCH => Self::Read(Read::TOUCH),
            SET | SET_QUIET => Self::Store(Mode::Set),
            ADD | ADD_QUIET => Self::Store(Mode::Add),
            REPLACE | REPLACE_QUIET => Self::Store(Mode::Replace),
            APPEND | APPEND_QUIET => Self::Store(Mode::Append),
            PREPEND | PREPEND_QUIET => Self::Store(Mode::Prepend),
            DELETE | DELETE_QUIET => Self::Delete,
            INCREMENT | INCREMENT_QUIET => Self::Arithmetic { decrement: false },
            DECREMENT | DECREMENT_QUIET => Self::Arithmetic { decrement: true },
            QUIT | QUIT_QUIET => Self::Quit,
            FLUSH | FLUSH_QUIET => Self::Flush,
            NOOP => Self::Noop,
            VERSION => Self::Version,
            STAT => Self::Stat,
            SASL_LIST_MECHANISMS => Self::ListMechanisms,
            SASL_AUTH | SASL_STEP => Self::Login,
            _ => Self::Unknown,
        }
    }

    #[inline]
    pub fn is_allowed_before_login(self) -> bool {
        matches!(self, Self::Version | Self::ListMechanisms | Self::Login)
    }

    #[inline]
    pub fn visits_all_tenants(self) -> bool {
        matches!(
            self,
            Self::Flush | Self::Stat | Self::ListMechanisms | Self::Login
        )
    }
}

#[inline]
pub fn is_quiet(opcode: u8) -> bool {
    // Apart from those of reads, the quiet opcodes are numbered in a row.
    matches!(
        opcode,
        GET_QUIET
            | GET_WITH_KEY_QUIET
            | GET_AND_TOUCH_QUIET
            | GET_AND_TOUCH_WITH_KEY_QUIET
            | SET_QUIET..=PREPEND_QUIET
    )
}
