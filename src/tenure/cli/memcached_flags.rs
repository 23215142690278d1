//! The flags and `-o` options that Tenure knows only so that memcached's command lines work.
//!
//! One that merely tunes memcached's internals is ignored, with a warning. One that promises
//! something that Tenure would not do is refused. The others become settings.

use std::path::Path;

use anyhow::{Context, Result, bail};
use toml::Value;

use super::memcached_values as values;
use crate::config::CIPHERS;

/// Dotted keys of the configuration, and the values that flags give them.
pub type Overrides = Vec<(&'static str, Value)>;

/// How the names start of the `-o` options that tune parts which Tenure does not have.
const TUNING_OPTIONS: [&str; 30] = [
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
    "inline_ascii_resp",
    "no_inline_ascii_resp",
    "resp_obj_mem_limit",
    "read_buf_mem_limit",
    "ssl_wbuf_size",
    "ssl_session_cache",
    "ssl_kernel_tls",
    "watcher_logbuf_size",
    "worker_logbuf_size",
    "drop_privileges",
    "no_drop_privileges",
    "relaxed_privileges",
    "ext_",
    // These do nothing without `proxy_config`, which is refused.
    "proxy_",
];

/// These start so too, and have a counterpart.
const EXTSTORE_OPTIONS: [&str; 3] = ["ext_path", "ext_item_size", "ext_item_age"];

// memcached's flags that have no counterpart.
#[derive(clap::Args)]
#[command(next_help_heading = "Ignored, since they tune memcached's internals")]
pub struct Others {
    #[arg(short = 'f', long, value_name = "N")]
    slab_growth_factor: Option<String>,
    #[arg(short = 'n', long, value_name = "N")]
    slab_min_size: Option<String>,
    #[arg(short = 'L', long)]
    enable_largepages: bool,
    #[arg(short = 'C', long)]
    disable_cas: bool,
    #[arg(short = 'N', long, alias = "napi_ids", value_name = "N")]
    napi_ids: Option<String>,
}

impl Others {
    /// Those that were given.
    pub fn ignored(&self) -> Vec<String> {
        let harmless = [
            (self.slab_growth_factor.is_some(), "-f"),
            (self.slab_min_size.is_some(), "-n"),
            (self.enable_largepages, "-L"),
            (self.disable_cas, "-C"),
            (self.napi_ids.is_some(), "-N"),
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
    /// Each as `PATH:SIZE`.
    pub flash_files: Vec<Value>,
    tls: TlsOptions,
}

/// These make settings only together, and may come in any order.
#[derive(Default)]
struct TlsOptions {
    certificate: Option<Value>,
    key: Option<Value>,
    client_ca: Option<Value>,
    /// `None` if clients are not asked for one.
    client_certificate: Option<&'static str>,
}

/// What the other flags say of TLS.
#[derive(Clone, Copy)]
pub struct TlsUse {
    pub is_on: bool,
    pub has_mutual_listener: bool,
}

impl Extended {
    pub fn parse(options: &[String], tls: TlsUse) -> Result<Self> {
        let mut extended = Self::default();
        for option in options.iter().filter(|option| !option.is_empty()) {
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            refuse_if_lacking(name)?;
            let is_tuning = TUNING_OPTIONS.iter().any(|start| name.starts_with(start))
                && !EXTSTORE_OPTIONS.contains(&name);
            if is_tuning || (name.starts_with("ssl_") && !tls.is_on) {
                extended.ignored.push(format!("-o {name}"));
            } else {
                extended
                    .take(name, value)
                    .with_context(|| format!("-o {option}"))?;
            }
        }
        extended.finish_tls(tls)?;
        Ok(extended)
    }

    fn take(&mut self, name: &str, value: &str) -> Result<()> {
        match (name, value) {
            ("idle_timeout", seconds) => {
                let seconds = values::count(seconds).map_err(anyhow::Error::msg)?;
                self.set("idle_timeout", seconds);
            }
            ("ext_path", file) => self.take_extstore_file(file)?,
            ("ext_item_size", bytes) => self.set(
                "flash.least_item",
                values::count(bytes).map_err(anyhow::Error::msg)?,
            ),
            ("ext_item_age", seconds) => self.set(
                "flash.idle_time",
                values::count(seconds).map_err(anyhow::Error::msg)?,
            ),
            ("ssl_chain_cert", file) => self.tls.certificate = Some(path_value(file)?),
            ("ssl_key", file) => self.tls.key = Some(path_value(file)?),
            ("ssl_ca_cert", file) => self.tls.client_ca = Some(path_value(file)?),
            ("ssl_verify_mode", "0") => self.tls.client_certificate = None,
            ("ssl_verify_mode", "1") => self.tls.client_certificate = Some("optional"),
            ("ssl_verify_mode", "2" | "3") => self.tls.client_certificate = Some("required"),
            // A key may be PEM or DER anyway, and TLS 1.2 is the oldest that there is.
            ("ssl_keyformat", "1" | "2") | ("ssl_min_version", "2" | "tlsv1.2") => {}
            ("ssl_min_version", "0" | "1" | "tlsv1.0" | "tlsv1.1") => {
                self.ignored.push(format!("-o {name}"));
            }
            ("ssl_min_version", "3" | "tlsv1.3") => self.set("tls.min_version", "1.3"),
            ("ssl_ciphers", list) => self.take_ciphers(list),
            _ => bail!("there is no such option or value; docs/memcached.md lists those that work"),
        }
        Ok(())
    }

    /// `FILE:SIZE[:BUCKET]`. A bucket says which of extstore's pages go there, and means nothing here.
    fn take_extstore_file(&mut self, value: &str) -> Result<()> {
        let mut parts = value.split(':');
        let path = parts.next().unwrap_or_default();
        let size = parts
            .next()
            .filter(|size| size.ends_with(['m', 'M', 'g', 'G', 't', 'T']));
        let size =
            size.context("give a size that ends in m, g or t, as in ext_path=/data/file:9g")?;
        self.flash_files.push(path_value(format!("{path}:{size}"))?);
        // As memcached does. The file may well be the one that it has left.
        self.set("flash.overwrite", true);
        Ok(())
    }

    /// OpenSSL's list may name suites, or classes of them such as `HIGH`. Every suite that Tenure
    /// has is in the strongest class, so only names make a difference.
    fn take_ciphers(&mut self, list: &str) {
        let is_known = |word: &&str| CIPHERS.iter().any(|(name, _)| name == word);
        let named: Vec<&str> = list.split([':', ' ']).filter(is_known).collect();
        if named.is_empty() {
            self.ignored.push("-o ssl_ciphers".into());
        } else {
            self.set("tls.ciphers", named);
        }
    }

    fn finish_tls(&mut self, tls: TlsUse) -> Result<()> {
        let options = std::mem::take(&mut self.tls);
        // The key may be in the certificate's file.
        if let Some(key) = options.key.or(options.certificate.clone()) {
            self.set("tls.key", key);
        }
        if let Some(certificate) = options.certificate {
            self.set("tls.certificate", certificate);
        }
        match (options.client_ca, options.client_certificate) {
            // With nothing to check them against, optional certificates change nothing.
            (None, Some("optional")) => self.ignored.push("-o ssl_verify_mode".into()),
            (None, Some(_)) => bail!("-o ssl_verify_mode needs -o ssl_ca_cert"),
            (Some(ca), need) if need.is_some() || tls.has_mutual_listener => {
                self.set("tls.client_ca", ca);
                self.set("tls.client_certificate", need.unwrap_or("never"));
            }
            _ => {}
        }
        Ok(())
    }

    fn set(&mut self, key: &'static str, value: impl Into<Value>) {
        self.overrides.push((key, value.into()));
    }
}

fn refuse_if_lacking(option: &str) -> Result<()> {
    let lack = match option {
        "proxy_config" => "there is no built-in proxy; remove it, or keep memcached as the proxy",
        "sock_cookie_id" => "sockets cannot be marked for a firewall; remove it",
        _ => return Ok(()),
    };
    bail!("unsupported option -o {option}: {lack}")
}

/// A flag's path as a setting. It is made absolute, since the configuration would take a relative
/// one from its file's folder, not the working folder.
pub fn path_value(path: impl AsRef<Path>) -> Result<Value> {
    let absolute = std::path::absolute(path)?;
    let text = absolute.to_str().context("a path is not UTF-8")?;
    Ok(text.into())
}
