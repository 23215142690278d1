//! The commands that tune memcached's slabs, its LRU and the thread that walks it.
//!
//! There are no such parts here. Scripts send these commands all the same, so a sound one gets `OK`
//! and changes nothing, just as the flags for those parts are ignored.

use super::replies::{BAD_COMMAND, BAD_FORMAT};
use super::words::{signed, unsigned32};

pub fn reply_to(command: &[u8], arguments: &[&[u8]]) -> &'static str {
    match (command, arguments) {
        (b"slabs", [b"reassign", _, _]) => "CLIENT_ERROR slab reassignment disabled",
        (b"slabs", [b"automove", b"ratio" | b"freeratio" | b"window", _])
        | (b"lru", [b"tune", _, _, _, _] | [b"mode", b"flat" | b"segmented"])
        | (b"lru_crawler", [b"enable" | b"disable"] | [b"crawl", _]) => "OK",
        (b"lru", [b"temp_ttl", seconds]) if signed(seconds).is_some() => "OK",
        (b"slabs", [b"automove", level]) => match unsigned32(level) {
            Some(0..=2) => "OK",
            Some(_) => BAD_COMMAND,
            None => BAD_FORMAT,
        },
        (b"lru_crawler", [b"sleep" | b"tocrawl", number]) => match unsigned32(number) {
            Some(_) => "OK",
            None => BAD_FORMAT,
        },
        _ => BAD_COMMAND,
    }
}
