//! What the server lays down for a connection when it opens.

use crate::config::Protocol;

#[derive(Clone, Copy)]
pub struct Terms {
    /// Its number in `stats conns` and `watch`.
    pub connection: u64,
    /// `None` leaves it to the client's first byte.
    pub protocol: Option<Protocol>,
    /// A batch answers no more requests than this before other connections get their turn.
    pub requests_per_turn: usize,
    /// For the line of a read, which can name any number of keys.
    pub max_read_line_bytes: usize,
}

impl Default for Terms {
    fn default() -> Self {
        Self {
            connection: 0,
            protocol: None,
            requests_per_turn: usize::MAX,
            max_read_line_bytes: 1 << 20,
        }
    }
}
