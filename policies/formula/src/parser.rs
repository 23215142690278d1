//! Turns a formula's tokens into a program, with a function for each line of this grammar. Later
//! lines bind more tightly.
//!
//! ```text
//! choice      either [ ? choice : choice ]
//! either      both { or both }
//! both        negation { and negation }
//! negation    not negation | comparison
//! comparison  sum [ < <= > >= == != sum ]
//! sum         product { + - product }
//! product     signed { * / % signed }
//! signed      - signed | value [ ^ signed ]
//! value       number | name | function ( choice , ... ) | function ( "text" ) | ( choice )
//! ```

use crate::lexer::{Kind, Token, tokens};
use crate::mistake::{Mistake, mistake, quoted};
use crate::names::{Function, Meaning, meaning_of, nearest};
use crate::program::{INPUTS, KeyTest, Operation, Program, REGISTERS, Register};

const MOST_CHARACTERS: usize = 1000;
/// Each level takes some of the sandbox's small stack.
const MOST_NESTING: usize = 32;

const COMPARISONS: [(&str, Operation); 6] = [
    ("<", Operation::Less),
    ("<=", Operation::LessOrEqual),
    // These two swap their sides.
    (">", Operation::Less),
    (">=", Operation::LessOrEqual),
    ("==", Operation::Equal),
    ("!=", Operation::NotEqual),
];

/// The register that will hold a part's value.
type Parsed = Result<Register, Mistake>;

pub fn parse(formula: &str) -> Result<Program, Mistake> {
    if let Some((at, _)) = formula.char_indices().nth(MOST_CHARACTERS) {
        return mistake(
            at,
            format!("a formula may have at most {MOST_CHARACTERS} characters"),
        );
    }
    let mut parser = Parser {
        tokens: tokens(formula)?,
        next: 0,
        nesting: 0,
        program: Program::default(),
    };
    let value = parser.choice()?;
    if parser.peek().kind != Kind::End {
        return parser.expected("an operator");
    }
    parser.program.result = parser.step(Operation::NumberOrZero, value, value)?;
    Ok(parser.program)
}

struct Parser<'f> {
    tokens: Vec<Token<'f>>,
    /// Never moves past the last token, which is the end.
    next: usize,
    nesting: usize,
    program: Program,
}

/// The grammar.
impl Parser<'_> {
    fn choice(&mut self) -> Parsed {
        let condition = self.either()?;
        if !self.take("?") {
            return Ok(condition);
        }
        let if_true = self.nested(Self::choice)?;
        self.require(":")?;
        let if_false = self.nested(Self::choice)?;
        self.step(Operation::Choose(condition), if_true, if_false)
    }

    fn either(&mut self) -> Parsed {
        self.chain(&[("||", Operation::Or)], Self::both)
    }

    fn both(&mut self) -> Parsed {
        self.chain(&[("&&", Operation::And)], Self::negation)
    }

    fn negation(&mut self) -> Parsed {
        if !self.take("!") {
            return self.comparison();
        }
        let value = self.nested(Self::negation)?;
        self.step(Operation::Not, value, value)
    }

    fn comparison(&mut self) -> Parsed {
        let left = self.sum()?;
        let Some((symbol, operation)) = self.take_any(&COMPARISONS) else {
            return Ok(left);
        };
        let right = self.sum()?;
        let at = self.peek().at;
        if self.take_any(&COMPARISONS).is_some() {
            return mistake(
                at,
                "join two comparisons with `and`, as in `1 < hits and hits < 5`",
            );
        }
        if symbol.starts_with('>') {
            self.step(operation, right, left)
        } else {
            self.step(operation, left, right)
        }
    }

    fn sum(&mut self) -> Parsed {
        self.chain(
            &[("+", Operation::Add), ("-", Operation::Subtract)],
            Self::product,
        )
    }

    fn product(&mut self) -> Parsed {
        let operators = [
            ("*", Operation::Multiply),
            ("/", Operation::Divide),
            ("%", Operation::Remainder),
        ];
        self.chain(&operators, Self::signed)
    }

    fn signed(&mut self) -> Parsed {
        if self.take("-") {
            let value = self.nested(Self::signed)?;
            return self.step(Operation::Negate, value, value);
        }
        let base = self.value()?;
        if !self.take("^") {
            return Ok(base);
        }
        let exponent = self.nested(Self::signed)?;
        self.step(Operation::Power, base, exponent)
    }

    fn value(&mut self) -> Parsed {
        let token = self.peek();
        match token.kind {
            Kind::Number(number) => {
                self.next += 1;
                self.build(|program| program.constant(number))
            }
            Kind::Name => {
                self.next += 1;
                self.name(token)
            }
            Kind::Symbol("(") => {
                self.next += 1;
                let inside = self.nested(Self::choice)?;
                self.require(")")?;
                Ok(inside)
            }
            Kind::Text(_) => mistake(
                token.at,
                "text can stand only in prefix(\"...\") and match(\"...\")",
            ),
            Kind::Symbol(_) | Kind::End => self.expected("a number, a name or `(`"),
        }
    }

    fn name(&mut self, name: Token) -> Parsed {
        match meaning_of(name.written) {
            Some(Meaning::Input(input)) => self.build(|program| program.input(input)),
            Some(Meaning::Function(function)) => {
                self.require("(")?;
                self.call(name, function)
            }
            None => {
                let unknown = quoted(name.written);
                let nearest = nearest(name.written);
                mistake(
                    name.at,
                    format!("unknown name {unknown}; did you mean `{nearest}`?"),
                )
            }
        }
    }

    /// What follows a function's opening bracket.
    fn call(&mut self, name: Token, function: Function) -> Parsed {
        if let Function::OfKey(test) = function {
            return self.key_test(test);
        }
        let mut arguments = vec![self.nested(Self::choice)?];
        while self.take(",") {
            arguments.push(self.nested(Self::choice)?);
        }
        self.require(")")?;

        let takes =
            |count: &str| mistake(name.at, format!("{} takes {count}", quoted(name.written)));
        match (function, &arguments[..]) {
            (Function::OfOne(operation), &[only]) => self.step(operation, only, only),
            (Function::OfOne(_), _) => takes("one number"),
            (Function::OfTwo(operation), &[left, right]) => self.step(operation, left, right),
            (Function::OfTwo(_), _) => takes("two numbers"),
            (Function::OfTwoOrMore(operation), &[first, _, ..]) => {
                let mut others = arguments[1..].iter();
                others.try_fold(first, |so_far, &next| self.step(operation, so_far, next))
            }
            (Function::OfTwoOrMore(_), _) => takes("two numbers or more"),
            (_, &[condition, if_true, if_false]) => {
                self.step(Operation::Choose(condition), if_true, if_false)
            }
            _ => takes("a condition and two numbers"),
        }
    }

    fn key_test(&mut self, test: KeyTest) -> Parsed {
        let Kind::Text(text) = self.peek().kind else {
            return self.expected("text in quotes");
        };
        self.next += 1;
        self.require(")")?;
        self.build(|program| program.key_test(test, text))
    }
}

/// What the grammar is written with.
impl<'f> Parser<'f> {
    fn peek(&self) -> Token<'f> {
        self.tokens[self.next]
    }

    /// Moves past the symbol if it comes next, and says whether it did.
    fn take(&mut self, symbol: &'static str) -> bool {
        let is_next = self.peek().kind == Kind::Symbol(symbol);
        self.next += usize::from(is_next);
        is_next
    }

    fn take_any(
        &mut self,
        operators: &[(&'static str, Operation)],
    ) -> Option<(&'static str, Operation)> {
        operators
            .iter()
            .copied()
            .find(|(symbol, _)| self.take(symbol))
    }

    fn require(&mut self, symbol: &'static str) -> Result<(), Mistake> {
        if self.take(symbol) {
            return Ok(());
        }
        self.expected(&quoted(symbol))
    }

    fn expected<T>(&self, what: &str) -> Result<T, Mistake> {
        let token = self.peek();
        let found = match token.kind {
            Kind::End => "the end".into(),
            _ => quoted(token.written),
        };
        mistake(token.at, format!("expected {what}, but found {found}"))
    }

    /// Parts with operators between them, which apply from left to right.
    fn chain(
        &mut self,
        operators: &[(&'static str, Operation)],
        part: fn(&mut Self) -> Parsed,
    ) -> Parsed {
        let mut so_far = part(self)?;
        while let Some((_, operation)) = self.take_any(operators) {
            let next = part(self)?;
            so_far = self.step(operation, so_far, next)?;
        }
        Ok(so_far)
    }

    fn nested(&mut self, part: fn(&mut Self) -> Parsed) -> Parsed {
        if self.nesting == MOST_NESTING {
            return mistake(
                self.peek().at,
                format!("a formula may be nested at most {MOST_NESTING} deep"),
            );
        }
        self.nesting += 1;
        let parsed = part(self);
        self.nesting -= 1;
        parsed
    }

    fn step(&mut self, operation: Operation, left: Register, right: Register) -> Parsed {
        self.build(|program| program.step(operation, left, right))
    }

    fn build(&mut self, add: impl FnOnce(&mut Program) -> Option<Register>) -> Parsed {
        match add(&mut self.program) {
            Some(register) => Ok(register),
            None => {
                // The last step of every formula takes a register too.
                let most = REGISTERS - INPUTS - 1;
                mistake(
                    self.peek().at,
                    format!("a formula may have at most {most} numbers and operations"),
                )
            }
        }
    }
}
