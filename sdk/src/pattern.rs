//! Patterns of keys, as `tenure keys` prints them.

/// `*` stands for any run of bytes.
pub fn matches(pattern: &[u8], key: &[u8]) -> bool {
    let mut pieces = pattern.split(|&byte| byte == b'*');
    let Some(rest) = key.strip_prefix(pieces.next().unwrap_or_default()) else {
        return false;
    };
    let Some(last) = pieces.next_back() else {
        return rest.is_empty();
    };
    let Some(mut rest) = rest.strip_suffix(last) else {
        return false;
    };
    // The earliest place for each piece leaves the most room for those after it.
    for piece in pieces.filter(|piece| !piece.is_empty()) {
        match rest.windows(piece.len()).position(|window| window == piece) {
            Some(at) => rest = &rest[at + piece.len()..],
            None => return false,
        }
    }
    true
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_pattern_must_match_the_whole_key() {
        let matching = |pattern: &str| {
            ["ab", "aba", "a:b:a", "b"]
                .map(|key| super::matches(pattern.as_bytes(), key.as_bytes()))
        };
        assert_eq!(matching("ab"), [true, false, false, false]);
        assert_eq!(matching("a*"), [true, true, true, false]);
        assert_eq!(matching("ab*ba"), [false; 4]);
        assert_eq!(matching("a**b*a"), [false, true, true, false]);
        assert_eq!(matching("*b"), [true, false, false, true]);
    }
}
