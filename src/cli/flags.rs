//! The flags of `tenure serve`, which include memcached's.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::ArgAction;
use toml::Value;

use crate::config::Document;
use crate::input::units;

#[derive(clap::Args)]
#[command(args_override_self = true)]
pub struct Flags {
    /// A TOML configuration. Flags override it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Memory for all that grows with the data, in MiB or with a unit [default: 64]
    #[arg(short, long, visible_alias = "memory-limit", value_name = "MiB")]
    memory: Option<String>,
    /// The shared listener's port [default: 11211]
    #[arg(short, long)]
    port: Option<u16>,
    /// Addresses to listen on, each with or without a port [default: 127.0.0.1]
    #[arg(short, long, value_name = "ADDR", value_delimiter = ',', action = ArgAction::Append)]
    listen: Vec<String>,
    /// Worker threads [default: one for each core, up to 16]
    #[arg(short, long, value_name = "N")]
    threads: Option<u32>,
    /// The admin listener's address, or `off` [default: 127.0.0.1:11280]
    #[arg(long, value_name = "ADDR|off")]
    admin: Option<String>,
    /// The policy of every tenant that names none: a built-in or a .wasm file [default: adaptive]
    #[arg(long, value_name = "P")]
    policy: Option<String>,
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
    #[arg(short, long, value_name = "N")]
    conn_limit: Option<u32>,
    /// The largest value [default: 1m]
    #[arg(short = 'I', long, value_name = "SIZE")]
    max_item_size: Option<String>,
    /// Listen on this Unix socket instead of TCP
    #[arg(short = 's', long, value_name = "PATH")]
    unix_socket: Option<PathBuf>,
    /// The Unix socket's mode, in octal [default: 0700]
    #[arg(short = 'a', long, value_name = "MASK")]
    unix_mask: Option<String>,
    /// If started as root, become this user
    #[arg(short, long)]
    pub user: Option<String>,
    /// Go to the background once serving
    #[arg(short, long)]
    pub daemon: bool,
    /// Write the process id here
    #[arg(short = 'P', long, value_name = "FILE")]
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
    /// Require a login, from this file of user:password lines. Each user is a tenant
    #[arg(short = 'Y', long, value_name = "FILE")]
    auth_file: Option<PathBuf>,
    /// Require a login. Users come from the configuration, -Y, or the file in MEMCACHED_SASL_PWDB
    #[arg(short = 'S', long)]
    enable_sasl: bool,
    /// Use TLS, with -o ssl_chain_cert=FILE,ssl_key=FILE
    #[arg(short = 'Z', long)]
    enable_ssl: bool,
    /// memcached's extended options: ssl_chain_cert, ssl_key, ssl_ca_cert, ssl_verify_mode, ssl_min_version
    #[arg(short = 'o', long, value_name = "OPTIONS", value_delimiter = ',', action = ArgAction::Append)]
    extended: Vec<String>,
    /// Only 0: there is no UDP
    #[arg(short = 'U', long, value_name = "PORT")]
    udp_port: Option<u16>,
    /// Print the version
    #[arg(short = 'V', long)]
    pub version: bool,
    #[arg(long, hide = true)]
    pub as_memcached: bool,
    #[command(flatten)]
    others: Others,
}

/// memcached's flags that have no counterpart.
#[derive(clap::Args)]
struct Others {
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

/// `-o` options that tune parts which Tenure does not have.
const TUNING: [&str; 22] = [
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

fn path(path: impl AsRef<std::path::Path>) -> Result<Value> {
    Ok(std::path::absolute(path)?
        .to_str()
        .context("a path is not UTF-8")?
        .into())
}

impl Others {
    /// Refuses those whose promise would be broken, and returns those that are harmless.
    fn ignored(&self) -> Result<Vec<String>> {
        let refused = [
            (self.lock_memory, "-k: memory cannot be locked"),
            (
                self.enable_shutdown,
                "-A: there is no shutdown command; send SIGTERM",
            ),
            (
                self.disable_dumping,
                "-X: a connection can always list the keys that it can read",
            ),
            (
                self.delimiter.is_some(),
                "-D: there are no statistics by delimiter; make each prefix a tenant",
            ),
            (
                self.memory_file.is_some(),
                "-e: there is no memory file; --state-dir gives warm restarts",
            ),
            (
                self.napi_ids.is_some(),
                "-N: connections cannot be placed by NAPI id",
            ),
            (
                self.protocol
                    .as_ref()
                    .is_some_and(|protocol| protocol != "auto"),
                "-B: every protocol is always on; only -B auto is accepted",
            ),
        ];
        if let Some((_, reason)) = refused.iter().find(|(given, _)| *given) {
            bail!("unsupported flag {reason}");
        }
        let ignored = [
            (self.slab_growth_factor.is_some(), "-f"),
            (self.slab_min_size.is_some(), "-n"),
            (self.max_reqs_per_event.is_some(), "-R"),
            (self.listen_backlog.is_some(), "-b"),
            (self.enable_largepages, "-L"),
            (self.disable_cas, "-C"),
            (self.enable_coredumps, "-r"),
            (self.disable_watch, "-W"),
        ];
        Ok(ignored
            .into_iter()
            .filter(|(given, _)| *given)
            .map(|(_, flag)| flag.into())
            .collect())
    }
}

impl Flags {
    /// Also returns the flags that have no effect.
    pub fn document(&self) -> Result<(Document, Vec<String>)> {
        ensure!(
            self.udp_port.unwrap_or(0) == 0,
            "unsupported flag -U: there is no UDP; only -U 0 is accepted"
        );
        let mut ignored = self.others.ignored()?;
        let text = |value: &Option<String>| value.as_deref().map(Value::from);
        let memory = self.memory.as_ref().map(|text| {
            if units::number(text).is_ok() {
                format!("{text}MiB")
            } else {
                text.clone()
            }
        });
        let policy = self.policy.as_ref().map(|policy| {
            if policy.contains(['/', '.']) {
                path(policy)
            } else {
                Ok(policy.as_str().into())
            }
        });
        let sasl_file = std::env::var_os("MEMCACHED_SASL_PWDB")
            .filter(|_| self.enable_sasl)
            .map(PathBuf::from);
        let given = [
            ("memory", text(&memory)),
            ("threads", self.threads.map(Value::from)),
            ("admin.listen", text(&self.admin)),
            ("policy", policy.transpose()?),
            ("arbiter.kind", text(&self.arbiter)),
            ("state_dir", self.state_dir.as_ref().map(path).transpose()?),
            ("log.format", text(&self.log_format)),
            ("max_connections", self.conn_limit.map(Value::from)),
            ("max_value", text(&self.max_item_size)),
            ("listen", self.unix_socket.as_ref().map(path).transpose()?),
            ("socket_mode", text(&self.unix_mask)),
            ("evictions", self.disable_evictions.then_some(false.into())),
            (
                "allow_flush",
                self.disable_flush_all.then_some(false.into()),
            ),
            (
                "login_file",
                self.auth_file
                    .as_ref()
                    .or(sasl_file.as_ref())
                    .map(path)
                    .transpose()?,
            ),
            ("require_login", self.enable_sasl.then_some(true.into())),
        ];
        let mut overrides: Vec<_> = given
            .into_iter()
            .filter_map(|(key, value)| Some((key, value?)))
            .collect();
        overrides.extend(self.extended_options(&mut ignored)?);

        let mut document = Document {
            file: self.config.clone(),
            overrides,
            ..Document::default()
        };
        if self.unix_socket.is_none() {
            (document.hosts, document.port) = (self.listen.clone(), self.port);
            // memcached listens on every interface unless told otherwise, and its clients count on that.
            if self.as_memcached && self.listen.is_empty() && self.config.is_none() {
                let has_ipv6 = std::net::UdpSocket::bind("[::1]:0").is_ok();
                document.hosts = ["0.0.0.0"]
                    .into_iter()
                    .chain(has_ipv6.then_some("::"))
                    .map(String::from)
                    .collect();
            }
        }
        Ok((document, ignored))
    }

    fn extended_options(&self, ignored: &mut Vec<String>) -> Result<Vec<(&'static str, Value)>> {
        let (mut overrides, mut ca, mut verify) = (Vec::new(), None, "0");
        for option in self.extended.iter().filter(|option| !option.is_empty()) {
            match option.split_once('=').unwrap_or((option, "")) {
                (name, _) if TUNING.iter().any(|start| name.starts_with(start)) => {
                    ignored.push(format!("-o {name}"))
                }
                (name, _) if name.starts_with("ssl_") && !self.enable_ssl => {
                    bail!("-o {name} needs -Z")
                }
                ("ssl_chain_cert", file) => overrides.push(("tls.certificate", path(file)?)),
                ("ssl_key", file) => overrides.push(("tls.key", path(file)?)),
                ("ssl_ca_cert", file) => ca = Some(path(file)?),
                ("ssl_verify_mode", mode @ ("0" | "1" | "2" | "3")) => verify = mode,
                ("ssl_keyformat", "1") | ("ssl_min_version", "2" | "tlsv1.2") => {}
                ("ssl_min_version", "3" | "tlsv1.3") => {
                    overrides.push(("tls.min_version", "1.3".into()))
                }
                _ => {
                    bail!("unsupported option -o {option}; docs/memcached.md lists those that work")
                }
            }
        }
        if verify != "0" {
            overrides.push((
                "tls.client_ca",
                ca.context("-o ssl_verify_mode needs -o ssl_ca_cert")?,
            ));
            overrides.push((
                "tls.client_certificate",
                if verify == "1" {
                    "optional"
                } else {
                    "required"
                }
                .into(),
            ));
        }
        Ok(overrides)
    }

    pub fn wants_tls(&self) -> bool {
        self.enable_ssl
    }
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
            let config = flags.document().unwrap().0.config().unwrap();
            assert_eq!(config.listen[0].address.to_string(), clients);
            assert!(
                matches!(config.fixed.admin, Admin::IfFree(address) if address.ip().is_loopback())
            );
        }
    }
}
