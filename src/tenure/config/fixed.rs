//! The settings that only a restart can change.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use toml::Value;

use super::sources::Sources;
use crate::input::section::{Section, choice, count, flag, size, string};
use crate::input::units::show_size;

pub const DEFAULT_ADMIN: &str = "127.0.0.1:11280";
/// Only the server's own user may connect to a Unix socket.
const DEFAULT_SOCKET_MODE: u32 = 0o700;
/// The system may allow fewer.
const DEFAULT_BACKLOG: u64 = 4096;

/// If the system does not tell.
const ASSUMED_CORES: usize = 4;
/// By default there is a thread for each core, up to this many.
const MOST_DEFAULT_THREADS: u64 = 16;
/// To ask for more threads than this is a mistake.
pub const MOST_THREADS_ASKED: u64 = 1024;
/// No more threads than this are started, however many were asked for.
const MOST_THREADS: u64 = 256;
/// In bytes. Each thread keeps a segment of the log open, so a small cache cannot have many.
const MEMORY_PER_THREAD: u64 = 128 << 10;
/// By default.
const THREADS_PER_CLEANER: u64 = 8;
const MOST_CLEANERS: u64 = 16;

// For `max_value`, in bytes. The default is memcached's.
const LEAST_MAX_VALUE: u64 = 1 << 10;
const DEFAULT_MAX_VALUE: u64 = 1 << 20;
pub const MOST_MAX_VALUE: u64 = 128 << 20;

// `buffer_memory` has both this many bytes and room for this many of the largest values.
const LEAST_BUFFER_BYTES: u64 = 4 << 20;
const LEAST_BUFFERED_VALUES: u64 = 4;
const DEFAULT_BUFFER_BYTES: u64 = 32 << 20;
const DEFAULT_BUFFERED_VALUES: u64 = 8;

#[derive(Clone, Debug, PartialEq)]
pub struct Fixed {
    /// The threads that serve connections.
    pub threads: usize,
    /// The threads that evict and compact.
    pub cleaners: usize,
    /// The size of the largest value, in bytes.
    pub max_value: usize,
    /// Without evictions a full cache refuses writes.
    pub evictions: bool,
    /// In bytes, for all connections' unfinished requests and unsent replies. Beyond it they borrow
    /// from `memory`.
    pub buffer_memory: u64,
    /// The permissions of Unix sockets.
    pub socket_mode: u32,
    /// How many connections the system holds for each listener until they are accepted.
    pub backlog: i32,
    /// Whether to keep the server's memory from being swapped out.
    pub lock_memory: bool,
    pub state_dir: Option<PathBuf>,
    pub admin: Admin,
    pub admin_tls: bool,
    pub json_logs: bool,
    given: Given,
}

/// The keys whose values also depend on the machine or on `memory`, as they were written.
#[derive(Clone, Debug, PartialEq)]
struct Given {
    threads: Option<u64>,
    cleaners: Option<u64>,
    max_value: Option<u64>,
    buffer_memory: Option<u64>,
}

/// Where the admin API listens.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Admin {
    Off,
    /// The default address, which the server does without if it is taken.
    IfFree(SocketAddr),
    At(SocketAddr),
}

impl Fixed {
    pub(super) fn parse(
        top: &mut Section,
        admin: &mut Section,
        log: &mut Section,
        memory: u64,
        sources: &mut Sources,
    ) -> Result<Self> {
        let given_threads = top.take("threads", count(1..=MOST_THREADS_ASKED))?;
        let threads = choose_threads(given_threads, memory);
        let given_max_value = top.take("max_value", size)?;
        let max_value = choose_max_value(given_max_value, memory)?;
        let given_buffer_memory = top.take("buffer_memory", size)?;
        let buffer_memory = choose_buffer_memory(given_buffer_memory, max_value)?;
        let state_dir = top.take("state_dir", |value| sources.path(value))?;
        let given_cleaners = top.take("cleaners", count(1..=MOST_CLEANERS))?;
        let default_cleaners = threads.div_ceil(THREADS_PER_CLEANER).min(MOST_CLEANERS);
        let evictions = top.take("evictions", flag)?;
        let socket_mode = top.take("socket_mode", octal_mode)?;
        let backlog = top.take("backlog", count(1..=i32::MAX as u64))?;
        let lock_memory = top.take("lock_memory", flag)?;
        let admin_listen = admin.take("listen", |value| Admin::parse(value, sources))?;
        let admin_tls = admin.take("tls", flag)?;
        let json_logs = log.take("format", choice(&[("text", false), ("json", true)]))?;
        Ok(Self {
            threads: threads as usize,
            cleaners: given_cleaners.unwrap_or(default_cleaners) as usize,
            max_value: max_value as usize,
            evictions: evictions.unwrap_or(true),
            buffer_memory,
            socket_mode: socket_mode.unwrap_or(DEFAULT_SOCKET_MODE),
            backlog: backlog.unwrap_or(DEFAULT_BACKLOG) as i32,
            lock_memory: lock_memory.unwrap_or(false),
            state_dir,
            admin: admin_listen.unwrap_or(Admin::IfFree(DEFAULT_ADMIN.parse()?)),
            admin_tls: admin_tls.unwrap_or(false),
            json_logs: json_logs.unwrap_or(false),
            given: Given {
                threads: given_threads,
                cleaners: given_cleaners,
                max_value: given_max_value,
                buffer_memory: given_buffer_memory,
            },
        })
    }

    /// Takes the running server's value for each key that is still written as it was. Otherwise a
    /// change of `memory` would move the defaults that depend on it, and so need a restart.
    pub fn keep_unchanged(&mut self, running: &Self) {
        if self.given.threads == running.given.threads {
            self.threads = running.threads;
        }
        if self.given.cleaners == running.given.cleaners {
            self.cleaners = running.cleaners;
        }
        if self.given.max_value == running.given.max_value {
            self.max_value = running.max_value;
        }
        if self.given.buffer_memory == running.given.buffer_memory {
            self.buffer_memory = running.buffer_memory;
        }
    }

    /// The keys in which the two differ.
    pub fn differences(&self, other: &Self) -> Vec<&'static str> {
        let keys = [
            ("threads", self.threads != other.threads),
            ("cleaners", self.cleaners != other.cleaners),
            ("max_value", self.max_value != other.max_value),
            ("evictions", self.evictions != other.evictions),
            ("buffer_memory", self.buffer_memory != other.buffer_memory),
            ("socket_mode", self.socket_mode != other.socket_mode),
            ("backlog", self.backlog != other.backlog),
            ("lock_memory", self.lock_memory != other.lock_memory),
            ("state_dir", self.state_dir != other.state_dir),
            ("admin.listen", self.admin != other.admin),
            ("admin.tls", self.admin_tls != other.admin_tls),
            ("log.format", self.json_logs != other.json_logs),
        ];
        keys.into_iter()
            .filter(|&(_, differs)| differs)
            .map(|(key, _)| key)
            .collect()
    }
}

impl Admin {
    fn parse(value: Value, sources: &mut Sources) -> Result<Self> {
        let text = string(value)?;
        let word = text.trim();
        if word.eq_ignore_ascii_case("off") || word.eq_ignore_ascii_case("false") {
            return Ok(Self::Off);
        }
        // A name that resolves has at least one address.
        Ok(Self::At(sources.resolve(&text)?[0]))
    }
}

fn choose_threads(given: Option<u64>, memory: u64) -> u64 {
    let cores = std::thread::available_parallelism().map_or(ASSUMED_CORES, usize::from) as u64;
    let wanted = given.unwrap_or(cores.min(MOST_DEFAULT_THREADS));
    wanted.min(memory / MEMORY_PER_THREAD).min(MOST_THREADS)
}

fn choose_max_value(given: Option<u64>, memory: u64) -> Result<u64> {
    let bytes = given.unwrap_or(DEFAULT_MAX_VALUE.min(memory / 4));
    let most = MOST_MAX_VALUE.min(memory / 2);
    ensure!(
        (LEAST_MAX_VALUE..=most).contains(&bytes),
        "max_value: it must be from 1 KiB to {}, with this memory",
        show_size(most)
    );
    Ok(bytes)
}

fn choose_buffer_memory(given: Option<u64>, max_value: u64) -> Result<u64> {
    let default = DEFAULT_BUFFER_BYTES.max(DEFAULT_BUFFERED_VALUES * max_value);
    let least = LEAST_BUFFER_BYTES.max(LEAST_BUFFERED_VALUES * max_value);
    let bytes = given.unwrap_or(default);
    ensure!(
        bytes >= least,
        "buffer_memory: it must be at least 4 MiB, and four times max_value"
    );
    Ok(bytes)
}

fn octal_mode(value: Value) -> Result<u32> {
    let text = string(value)?;
    match u32::from_str_radix(text.trim().trim_start_matches("0o"), 8) {
        Ok(mode) if mode <= 0o777 => Ok(mode),
        _ => bail!("{text:?} is not an octal mode such as \"0660\""),
    }
}
