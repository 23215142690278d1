//! The meta commands: `mg` (get), `ms` (set), `md` (delete), `ma` (arithmetic) and `me` (debug).
//!
//! After the key come *flags*. Each is a word of one letter, and some have a *token* joined to it.
//! They change what the command does, or ask for something in the reply. A reply is a two-letter
//! code, and the flags that were asked for:
//!
//! ```text
//! client: mg greeting v t T60        return the value and the time to live; touch to 60 seconds
//! server: VA 5 t12                   a value of 5 bytes follows; it had 12 seconds left
//!         hello
//! ```
//!
//! The flags also let clients agree on who refreshes an item, so that they do not all ask the
//! database at once. The first to read an item that is missing, *stale* (marked as out of date) or
//! about to expire can *win* that task. The others are told that it is taken.
//!
//! `letter` names the flags and `flags` parses them. `commands` executes a request, and `reply`
//! writes the answer.

mod commands;
mod flags;
mod letter;
mod reply;
