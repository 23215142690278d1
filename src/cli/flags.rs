//! The flags of `tenure serve`, which include memcached's.
//!
//! Most flags override one key of the configuration. Their values are checked there, along with
//! the file's, and not here.

use std::net::UdpSocket;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::ArgAction;
use toml::Value;

use super::memcached_flags::{Extended, Others, Overrides, path_value};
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
    /// memcached's extended options: ssl_chain_cert, ssl_key, ssl_ca_cert, ssl_verify_mode,
    /// ssl_min_version
    #[arg(
        short = 'o',
        long,
        value_name = "OPTIONS",
        value_delimiter = ',',
        action = ArgAction::Append
    )]
    extended: Vec<String>,
    /// Only 0: there is no UDP
    #[arg(short = 'U', long, value_name = "PORT")]
    udp_port: Option<u16>,
    /// Print the version
    #[arg(short = 'V', long)]
    pub version: bool,
    // Added by `main` when the binary is run under the name `memcached`.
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
}

impl Flags {
    pub fn translate(&self) -> Result<Translation> {
        ensure!(
            self.udp_port.unwrap_or(0) == 0,
            "unsupported flag -U: there is no UDP; only -U 0 is accepted"
        );
        self.others.refuse_unsupported()?;
        let mut ignored = self.others.ignored();
        let mut overrides = self.overrides()?;
        let extended = Extended::parse(&self.extended, self.wants_tls())?;
        ignored.extend(extended.ignored);
        overrides.extend(extended.overrides);

        let mut document = Document {
            file: self.config.clone(),
            overrides,
            ..Document::default()
        };
        if self.unix_socket.is_none() {
            document.hosts = self.hosts();
            document.port = self.port;
        }
        Ok(Translation { document, ignored })
    }

    pub fn wants_tls(&self) -> bool {
        self.enable_ssl
    }

    fn overrides(&self) -> Result<Overrides> {
        let text = |value: &Option<String>| value.as_deref().map(Value::from);
        let path = |value: Option<&Path>| value.map(path_value).transpose();
        let settings = [
            ("memory", self.memory_value()),
            ("threads", self.threads.map(Value::from)),
            ("admin.listen", text(&self.admin)),
            ("policy", self.policy_value()?),
            ("arbiter.kind", text(&self.arbiter)),
            ("state_dir", path(self.state_dir.as_deref())?),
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

    /// As in memcached, a number with no unit is in MiB.
    fn memory_value(&self) -> Option<Value> {
        let text = self.memory.as_deref()?;
        if units::number(text).is_ok() {
            Some(format!("{text}MiB").into())
        } else {
            Some(text.into())
        }
    }

    fn policy_value(&self) -> Result<Option<Value>> {
        let Some(policy) = self.policy.as_deref() else {
            return Ok(None);
        };
        let is_file = policy.contains(['/', '.']);
        if is_file {
            Ok(Some(path_value(policy)?))
        } else {
            Ok(Some(policy.into()))
        }
    }

    fn login_file(&self) -> Option<PathBuf> {
        if self.auth_file.is_none() && self.enable_sasl {
            return std::env::var_os("MEMCACHED_SASL_PWDB").map(PathBuf::from);
        }
        self.auth_file.clone()
    }

    /// Empty where the configuration is to decide.
    fn hosts(&self) -> Vec<String> {
        // memcached listens on every interface unless told otherwise, and its clients count on it.
        if self.as_memcached && self.listen.is_empty() && self.config.is_none() {
            every_interface()
        } else {
            self.listen.clone()
        }
    }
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
            let config = flags.translate().unwrap().document.config().unwrap();
            assert_eq!(config.listen[0].address.to_string(), clients);
            assert!(
                matches!(config.fixed.admin, Admin::IfFree(address) if address.ip().is_loopback())
            );
        }
    }
}
