//! Cuts a formula into tokens.

use crate::mistake::{Mistake, mistake, quoted};

/// Longer ones come first, so that `<=` is not read as `<`.
const SYMBOLS: [&str; 20] = [
    "<=", ">=", "==", "!=", "&&", "||", "<", ">", "!", "+", "-", "*", "/", "%", "^", "(", ")", ",",
    "?", ":",
];
/// Words that mean the same as a symbol.
const WORDS_FOR_SYMBOLS: [(&str, &str); 3] = [("and", "&&"), ("or", "||"), ("not", "!")];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind<'f> {
    Number(f64),
    Name,
    /// What is between the quotes.
    Text(&'f str),
    Symbol(&'static str),
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'f> {
    pub kind: Kind<'f>,
    /// As it was written, and its offset in the formula.
    pub written: &'f str,
    pub at: usize,
}

/// The last is `Kind::End`.
pub fn tokens(formula: &str) -> Result<Vec<Token<'_>>, Mistake> {
    let mut tokens = Vec::new();
    let mut rest = formula;
    loop {
        rest = rest.trim_start();
        let at = formula.len() - rest.len();
        let (kind, bytes) = first_token(rest, at)?;
        let (written, after) = rest.split_at(bytes);
        tokens.push(Token { kind, written, at });
        if kind == Kind::End {
            return Ok(tokens);
        }
        rest = after;
    }
}

/// With its length. `at` is where `text` starts in the formula.
fn first_token(text: &str, at: usize) -> Result<(Kind<'_>, usize), Mistake> {
    let Some(first) = text.chars().next() else {
        return Ok((Kind::End, 0));
    };
    if let Some(symbol) = SYMBOLS.into_iter().find(|symbol| text.starts_with(symbol)) {
        return Ok((Kind::Symbol(symbol), symbol.len()));
    }
    match first {
        '0'..='9' | '.' => number(text, at),
        'a'..='z' | 'A'..='Z' | '_' => Ok(word(text)),
        '"' | '\'' => match text[1..].split_once(first) {
            Some((inside, _)) => Ok((Kind::Text(inside), inside.len() + 2)),
            None => mistake(at, "this quote is never closed"),
        },
        '=' => mistake(at, "to compare, write `==`"),
        '“' | '”' | '‘' | '’' => mistake(at, "write a straight quote, `\"` or `'`"),
        _ => mistake(at, format!("{first:?} has no meaning in a formula")),
    }
}

fn word(text: &str) -> (Kind<'_>, usize) {
    let end = text.find(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let word = &text[..end.unwrap_or(text.len())];
    let mut symbols = WORDS_FOR_SYMBOLS.into_iter();
    match symbols.find(|(name, _)| name.eq_ignore_ascii_case(word)) {
        Some((_, symbol)) => (Kind::Symbol(symbol), word.len()),
        None => (Kind::Name, word.len()),
    }
}

/// Letters that follow it are taken in too, so that `10k` is refused whole.
fn number(text: &str, at: usize) -> Result<(Kind<'_>, usize), Mistake> {
    let mut length = 0;
    for byte in text.bytes() {
        let is_sign_of_exponent =
            matches!(byte, b'+' | b'-') && text[..length].ends_with(['e', 'E']);
        if !byte.is_ascii_alphanumeric() && byte != b'.' && !is_sign_of_exponent {
            break;
        }
        length += 1;
    }
    let written = &text[..length];
    match written.parse() {
        Ok(number) => Ok((Kind::Number(number), length)),
        Err(_) => {
            let advice = "sizes are in bytes, times in seconds and costs in microseconds";
            mistake(at, format!("{} is not a number; {advice}", quoted(written)))
        }
    }
}
