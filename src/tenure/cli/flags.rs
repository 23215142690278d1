//! The flags of `tenure serve`, which include memcached's.
//!
//! Most flags override one key of the configuration. Their values are checked there, along with
//! the file's, and not here.

use std::net::UdpSocket;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::ArgAction;
use toml::Value;

use super::environment::{Environment, policy_value};
use super::memcached_flags::{Extended, Others, Overrides, TlsUse, path_value};
use super::memcached_values as values;
use crate::config::{Document, MAX_CONNECTIONS, MOST_MAX_VALUE, MOST_THREADS_ASKED};
use crate::input::section;

#[derive(clap::Args)]
#[command(args_override_self = true, infer_long_args = true)]
pub struct Flags {
    /// A TOML configuration. Variables such as TENURE_MEMORY override it, and flags override those
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Memory for all that grows with the data, in MiB or with a unit [default: 64]
    #[arg(short, long, visible_alias = "memory-limit", value_name = "MiB")]
    #[arg(value_parser = values::mebibytes)]
    memory: Option<String>,
    /// The shared listener's port [default: 11211]
    #[arg(short, long, value_parser = values::port, allow_negative_numbers = true)]
    port: Option<u16>,
    /// Addresses to listen on, each with or without a port [default: 127.0.0.1]
    #[arg(short, long, value_name = "ADDR", value_delimiter = ',', action = ArgAction::Append)]
    #[arg(value_parser = values::text)]
    listen: Vec<String>,
    /// Worker threads [default: one for each core, up to 16]
    #[arg(short, long, value_name = "N", value_parser = values::count)]
    threads: Option<u32>,
    /// The admin listener's address, or `off` [default: 127.0.0.1:11280]
    #[arg(long, value_name = "ADDR|off")]
    admin: Option<String>,
    /// The policy of every tenant that names none: a built-in or a .wasm file [default: adaptive]
    #[arg(long, value_name = "P")]
    policy: Option<String>,
    /// Compress values when memory is short, for every tenant that does not say otherwise
    #[arg(long)]
    compress: bool,
    /// A file or device for what is evicted from memory, with its size. Repeat it for several
    #[arg(long, value_name = "PATH:SIZE", action = ArgAction::Append)]
    flash: Vec<String>,
    /// The most that is written to flash in a day
    #[arg(long, value_name = "SIZE")]
    write_budget: Option<String>,
    /// aet-dp, shadow-queue, idle-tax or static [default: aet-dp]
    #[arg(long, value_name = "KIND")]
    arbiter: Option<String>,
    /// Keep API changes here, and the items from a clean shutdown to the next start
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// text or json [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<String>,
    /// Connections at once [default: 4096]
    #[arg(short, long, value_name = "N", value_parser = values::count)]
    conn_limit: Option<u32>,
    /// The largest value [default: 1m]
    #[arg(short = 'I', long, value_name = "SIZE", value_parser = values::bytes)]
    max_item_size: Option<String>,
    /// Listen on this Unix socket instead of TCP
    #[arg(short = 's', long, value_name = "PATH", value_parser = values::path)]
    unix_socket: Option<PathBuf>,
    /// The Unix socket's mode, in octal [default: 0700]
    #[arg(short = 'a', long, value_name = "MASK", value_parser = values::text)]
    unix_mask: Option<String>,
    /// If started as root, become this user
    #[arg(short, long, value_parser = values::text)]
    pub user: Option<String>,
    /// Go to the background once serving
    #[arg(short, long)]
    pub daemon: bool,
    /// Write the process id here
    #[arg(short = 'P', long, value_name = "FILE", value_parser = values::path)]
    pub pidfile: Option<PathBuf>,
    /// Log more
    #[arg(short, long, action = ArgAction::Count)]
    pub verbose: u8,
    /// Refuse writes when memory is full, instead of evicting
    #[arg(short = 'M', long)]
    disable_evictions: bool,
    /// Refuse flush_all
    #[arg(short = 'F', long)]
    disable_flush_all: bool,
    /// Refuse the commands that list keys
    #[arg(short = 'X', long)]
    disable_dumping: bool,
    /// Refuse watch
    #[arg(short = 'W', long)]
    disable_watch: bool,
    /// Let clients of the shared listener stop the server with shutdown
    #[arg(short = 'A', long)]
    enable_shutdown: bool,
    /// ascii, binary or auto [default: auto]
    #[arg(short = 'B', long, value_name = "NAME", value_parser = values::text)]
    protocol: Option<String>,
    /// Count requests by the start of their keys, up to this character, for stats detail
    #[arg(short = 'D', value_name = "CHAR", value_parser = values::text)]
    delimiter: Option<String>,
    /// Keep the items from a clean shutdown to the next start, in the folder FILE.state
    #[arg(short = 'e', long, value_name = "FILE", value_parser = values::path)]
    memory_file: Option<PathBuf>,
    /// Keep the memory from being swapped out
    #[arg(short = 'k', long)]
    lock_memory: bool,
    /// Allow core files as large as the system does
    #[arg(short = 'r', long)]
    pub enable_coredumps: bool,
    /// Connections that may wait to be accepted [default: 4096]
    #[arg(short = 'b', long, value_name = "N", value_parser = values::count)]
    listen_backlog: Option<u32>,
    /// Requests of one connection before others get a turn [default: by their size]
    #[arg(short = 'R', long, value_name = "N", value_parser = values::count)]
    max_reqs_per_event: Option<u32>,
    /// Require a login, from this file of user:password lines. Each user is a tenant
    #[arg(short = 'Y', long, value_name = "FILE", value_parser = values::path)]
    auth_file: Option<PathBuf>,
    /// Require a login, as by SASL. Users come from the configuration, -Y, or the file in
    /// MEMCACHED_SASL_PWDB
    #[arg(short = 'S', long)]
    enable_sasl: bool,
    /// Use TLS, with -o ssl_chain_cert=FILE,ssl_key=FILE
    #[arg(short = 'Z', long)]
    enable_ssl: bool,
    /// memcached's extended options: idle_timeout, ext_path, ext_item_size, ext_item_age,
    /// ssl_chain_cert, ssl_key, ssl_ca_cert, ssl_verify_mode, ssl_min_version, ssl_ciphers. Those that
    /// tune its internals, such as modern and hashpower, are ignored
    #[arg(
        short = 'o',
        long,
        value_name = "OPTIONS",
        value_delimiter = ',',
        action = ArgAction::Append,
        value_parser = values::text
    )]
    extended: Vec<String>,
    /// Only 0: there is no UDP
    #[arg(short = 'U', long, value_name = "PORT", allow_negative_numbers = true)]
    udp_port: Option<String>,
    /// Print the version
    #[arg(short = 'V', long)]
    pub version: bool,
    /// Print the licence
    #[arg(short = 'i', long)]
    pub license: bool,
    // memcached passes over words that belong to no flag, and some scripts have such.
    #[arg(hide = true)]
    stray_words: Vec<String>,
    // Set by `main` when the binary is run under the name `memcached`.
    #[arg(long, hide = true)]
    pub as_memcached: bool,
    #[command(flatten)]
    others: Others,
}

/// The flags in the configuration's terms.
pub struct Translation {
    pub document: Document,
    /// The flags that were given and have no effect.
    pub ignored: Vec<String>,
    /// The flags that ask for more than Tenure can have, each with what it gets.
    pub lowered: Vec<String>,
}

impl Flags {
    pub fn translate(&self, environment: Environment) -> Result<Translation> {
        ensure!(
            self.udp_port
                .as_deref()
                .is_none_or(|port| values::count(port) == Ok(0)),
            "unsupported flag -U: there is no UDP; remove it, or make it -U 0"
        );
        let mut ignored = self.others.ignored();
        if let Some(word) = self.stray_words.first() {
            ensure!(
                self.as_memcached,
                "unexpected argument {word:?}; see --help"
            );
            ignored.extend(self.stray_words.iter().map(|word| format!("{word:?}")));
        }
        let mut overrides = self.overrides()?;
        let lowered = lower_to_limits(&mut overrides);
        let tls = TlsUse {
            is_on: self.wants_tls(),
            has_mutual_listener: self.listen.iter().any(|list| list.contains("mtls:")),
        };
        let extended = Extended::parse(&self.extended, tls)?;
        ignored.extend(extended.ignored);
        overrides.extend(extended.overrides);
        let own_files = self
            .flash
            .iter()
            .map(path_value)
            .collect::<Result<Vec<_>>>()?;
        let flash_files = [own_files, extended.flash_files].concat();
        if !flash_files.is_empty() {
            overrides.push(("flash.files", flash_files.into()));
        }

        let file = self.config.clone().or(environment.file.clone());
        let is_listen_configured = file.is_some() || environment.has("listen");
        let mut document = Document {
            file,
            overrides: [environment.overrides, overrides].concat(),
            variables: environment.variables,
            ..Document::default()
        };
        if self.unix_socket.is_none() {
            document.hosts = self.hosts(is_listen_configured);
            document.port = self.port;
        }
        Ok(Translation {
            document,
            ignored,
            lowered,
        })
    }

    pub fn wants_tls(&self) -> bool {
        self.enable_ssl
    }

    fn overrides(&self) -> Result<Overrides> {
        let text = |value: &Option<String>| value.as_deref().map(Value::from);
        let path = |value: Option<&Path>| value.map(path_value).transpose();
        let positive = |count: Option<u32>| count.filter(|&count| count > 0).map(Value::from);
        // As in memcached, only its first character counts.
        let delimiter = self
            .delimiter
            .as_deref()
            .map(|text| text.get(..1).unwrap_or(text));
        let settings = [
            ("memory", text(&self.memory)),
            ("threads", self.threads.map(Value::from)),
            ("admin.listen", text(&self.admin)),
            (
                "policy",
                self.policy.as_deref().map(policy_value).transpose()?,
            ),
            ("compress", self.compress.then_some(true.into())),
            ("flash.write_budget", text(&self.write_budget)),
            ("arbiter.kind", text(&self.arbiter)),
            ("state_dir", path(self.state_folder().as_deref())?),
            ("log.format", text(&self.log_format)),
            ("max_connections", self.conn_limit.map(Value::from)),
            ("max_value", text(&self.max_item_size)),
            ("listen", path(self.unix_socket.as_deref())?),
            ("socket_mode", text(&self.unix_mask)),
            ("evictions", self.disable_evictions.then_some(false.into())),
            (
                "allow_flush",
                self.disable_flush_all.then_some(false.into()),
            ),
            (
                "allow_listing",
                self.disable_dumping.then_some(false.into()),
            ),
            ("allow_watch", self.disable_watch.then_some(false.into())),
            (
                "allow_shutdown",
                self.enable_shutdown.then_some(true.into()),
            ),
            ("protocol", text(&self.protocol)),
            ("detail_delimiter", delimiter.map(Value::from)),
            ("lock_memory", self.lock_memory.then_some(true.into())),
            ("backlog", positive(self.listen_backlog)),
            ("requests_per_turn", positive(self.max_reqs_per_event)),
            ("login_file", path(self.login_file().as_deref())?),
            ("require_login", self.enable_sasl.then_some(true.into())),
        ];
        let mut overrides = Overrides::new();
        for (key, value) in settings {
            if let Some(value) = value {
                overrides.push((key, value));
            }
        }
        Ok(overrides)
    }

    fn state_folder(&self) -> Option<PathBuf> {
        let beside_memory_file = || Some(self.memory_file.as_ref()?.with_added_extension("state"));
        self.state_dir.clone().or_else(beside_memory_file)
    }

    fn login_file(&self) -> Option<PathBuf> {
        if self.auth_file.is_none() && self.enable_sasl {
            return std::env::var_os("MEMCACHED_SASL_PWDB").map(PathBuf::from);
        }
        self.auth_file.clone()
    }

    /// Empty where the configuration is to decide.
    fn hosts(&self, is_listen_configured: bool) -> Vec<String> {
        // memcached listens on every interface unless told otherwise, and its clients count on it.
        let lists = self.listen.iter().flat_map(|list| list.split(';'));
        let given: Vec<String> = lists
            .filter(|host| !host.is_empty())
            .map(Into::into)
            .collect();
        if self.as_memcached && self.listen.is_empty() && !is_listen_configured {
            every_interface()
        } else {
            given
        }
    }
}

/// memcached allows more of these than Tenure does, and people give them huge values to mean "no
/// limit". Returns the flags that were lowered.
fn lower_to_limits(overrides: &mut Overrides) -> Vec<String> {
    let mut lowered = Vec::new();
    for (key, value) in overrides {
        let (flag, most) = match *key {
            "max_value" => ("-I", MOST_MAX_VALUE),
            "max_connections" => ("-c", MAX_CONNECTIONS),
            "threads" => ("-t", MOST_THREADS_ASKED),
            _ => continue,
        };
        if section::size(value.clone()).is_ok_and(|asked| asked > most) {
            *value = Value::Integer(most as i64);
            lowered.push(format!("{flag} {most}"));
        }
    }
    lowered
}

fn every_interface() -> Vec<String> {
    let mut hosts = vec!["0.0.0.0".to_string()];
    let has_ipv6 = UdpSocket::bind("[::1]:0").is_ok();
    if has_ipv6 {
        hosts.push("::".into());
    }
    hosts
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::Flags;
    use crate::config::Admin;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        flags: Flags,
    }

    #[test]
    fn only_the_name_memcached_listens_beyond_loopback_unasked() {
        for (as_memcached, clients) in [(false, "127.0.0.1:11211"), (true, "0.0.0.0:11211")] {
            let flags = Flags {
                as_memcached,
                ..Line::parse_from(["tenure"]).flags
            };
            let config = flags
                .translate(Default::default())
                .unwrap()
                .document
                .config()
                .unwrap();
            assert_eq!(config.listen[0].address.to_string(), clients);
            assert!(
                matches!(config.fixed.admin, Admin::IfFree(address) if address.ip().is_loopback())
            );
        }
    }
}
