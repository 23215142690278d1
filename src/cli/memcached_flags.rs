//! The flags and `-o` options that Tenure knows only so that memcached's command lines work.
//!
//! One that merely tunes memcached's internals is ignored, with a warning. One that promises
//! something that Tenure would not do is refused. The options for TLS become settings.

use std::path::Path;

use anyhow::{Context, Result, bail};
use toml::Value;

/// Dotted keys of the configuration, and the values that flags give them.
pub type Overrides = Vec<(&'static str, Value)>;

/// How the names start of the `-o` options that tune parts which Tenure does not have.
const TUNING_OPTIONS: [&str; 22] = [
    "slab_",
    "no_slab_",
    "lru_",
    "no_lru_",
    "hot_",
    "warm_",
    "temporary_ttl",
    "hash",
    "no_hashexpand",
    "modern",
    "no_modern",
    "no_chunked_items",
    "tail_repair_time",
    "track_sizes",
    "maxconns_fast",
    "no_maxconns_fast",
    "no_inline_ascii_resp",
    "resp_obj_mem_limit",
    "ssl_wbuf_size",
    "ssl_session_cache",
    "watcher_logbuf_size",
    "worker_logbuf_size",
];

/// memcached's flags that have no counterpart.
#[derive(clap::Args)]
pub struct Others {
    #[arg(short = 'f', long, hide = true)]
    slab_growth_factor: Option<String>,
    #[arg(short = 'n', long, hide = true)]
    slab_min_size: Option<String>,
    #[arg(short = 'R', long, hide = true)]
    max_reqs_per_event: Option<String>,
    #[arg(short = 'b', long, hide = true)]
    listen_backlog: Option<String>,
    #[arg(short = 'L', long, hide = true)]
    enable_largepages: bool,
    #[arg(short = 'C', long, hide = true)]
    disable_cas: bool,
    #[arg(short = 'r', long, hide = true)]
    enable_coredumps: bool,
    #[arg(short = 'B', long, hide = true)]
    protocol: Option<String>,
    #[arg(short = 'k', long, hide = true)]
    lock_memory: bool,
    #[arg(short = 'A', long, hide = true)]
    enable_shutdown: bool,
    #[arg(short = 'X', long, hide = true)]
    disable_dumping: bool,
    #[arg(short = 'W', long, hide = true)]
    disable_watch: bool,
    #[arg(short = 'D', hide = true)]
    delimiter: Option<String>,
    #[arg(short = 'e', long, hide = true)]
    memory_file: Option<String>,
    #[arg(short = 'N', long, hide = true)]
    napi_ids: Option<String>,
}

impl Others {
    /// Fails for a flag whose promise would be broken.
    pub fn refuse_unsupported(&self) -> Result<()> {
        let reason = if self.lock_memory {
            "-k: memory cannot be locked"
        } else if self.enable_shutdown {
            "-A: there is no shutdown command; send SIGTERM"
        } else if self.disable_dumping {
            "-X: a connection can always list the keys that it can read"
        } else if self.delimiter.is_some() {
            "-D: there are no statistics by delimiter; make each prefix a tenant"
        } else if self.memory_file.is_some() {
            "-e: there is no memory file; --state-dir gives warm restarts"
        } else if self.napi_ids.is_some() {
            "-N: connections cannot be placed by NAPI id"
        } else if self.protocol.as_ref().is_some_and(|name| name != "auto") {
            "-B: every protocol is always on; only -B auto is accepted"
        } else {
            return Ok(());
        };
        bail!("unsupported flag {reason}")
    }

    /// The harmless flags that were given.
    pub fn ignored(&self) -> Vec<String> {
        let harmless = [
            (self.slab_growth_factor.is_some(), "-f"),
            (self.slab_min_size.is_some(), "-n"),
            (self.max_reqs_per_event.is_some(), "-R"),
            (self.listen_backlog.is_some(), "-b"),
            (self.enable_largepages, "-L"),
            (self.disable_cas, "-C"),
            (self.enable_coredumps, "-r"),
            (self.disable_watch, "-W"),
        ];
        harmless
            .into_iter()
            .filter(|(is_given, _)| *is_given)
            .map(|(_, flag)| flag.into())
            .collect()
    }
}

/// What the `-o` options come to.
#[derive(Default)]
pub struct Extended {
    pub overrides: Overrides,
    pub ignored: Vec<String>,
}

impl Extended {
    /// `has_tls` is whether `-Z` was given.
    pub fn parse(options: &[String], has_tls: bool) -> Result<Self> {
        let mut extended = Self::default();
        // These two make settings only together, and may come in either order.
        let mut client_ca = None;
        let mut client_certificate = None;
        for option in options.iter().filter(|option| !option.is_empty()) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            if TUNING_OPTIONS.iter().any(|start| name.starts_with(start)) {
                extended.ignored.push(format!("-o {name}"));
                continue;
            }
            if name.starts_with("ssl_") && !has_tls {
                bail!("-o {name} needs -Z");
            }
            match (name, value) {
                ("ssl_chain_cert", file) => extended.set("tls.certificate", path_value(file)?),
                ("ssl_key", file) => extended.set("tls.key", path_value(file)?),
                ("ssl_ca_cert", file) => client_ca = Some(path_value(file)?),
                ("ssl_verify_mode", "0") => client_certificate = None,
                ("ssl_verify_mode", "1") => client_certificate = Some("optional"),
                ("ssl_verify_mode", "2" | "3") => client_certificate = Some("required"),
                // PEM and TLS 1.2, which hold anyway.
                ("ssl_keyformat", "1") | ("ssl_min_version", "2" | "tlsv1.2") => {}
                ("ssl_min_version", "3" | "tlsv1.3") => extended.set("tls.min_version", "1.3"),
                _ => {
                    bail!("unsupported option -o {option}; docs/memcached.md lists those that work")
                }
            }
        }
        if let Some(need) = client_certificate {
            let ca = client_ca.context("-o ssl_verify_mode needs -o ssl_ca_cert")?;
            extended.set("tls.client_ca", ca);
            extended.set("tls.client_certificate", need);
        }
        Ok(extended)
    }

    fn set(&mut self, key: &'static str, value: impl Into<Value>) {
        self.overrides.push((key, value.into()));
    }
}

/// A flag's path as a setting. It is made absolute, since the configuration would take a relative
/// one from its file's folder, not the working folder.
pub fn path_value(path: impl AsRef<Path>) -> Result<Value> {
    let absolute = std::path::absolute(path)?;
    let text = absolute.to_str().context("a path is not UTF-8")?;
    Ok(text.into())
}
