//! The configuration as the operator gave it, before it is checked: a file, with flags and login files on top.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use toml::{Table, Value};

use super::{Config, Sources, check_name};
use crate::input::section::{self, normalise};
use crate::input::text;

#[derive(Clone, Default)]
pub struct Document {
    pub file: Option<PathBuf>,
    /// Dotted keys and their values, from flags.
    pub overrides: Vec<(&'static str, Value)>,
    /// `-l` and `-p` each replace their half of the file's `listen`.
    pub hosts: Vec<String>,
    pub port: Option<u16>,
}

impl Document {
    /// Names the file in an error.
    pub fn blame<T>(&self, result: Result<T>) -> Result<T> {
        match &self.file {
            Some(file) => section::blame(file, result),
            None => result,
        }
    }

    pub fn config(&self) -> Result<Config> {
        let (table, mut sources) = self.read()?;
        self.blame(Config::parse(table, &mut sources))
    }

    /// Reads the files anew. The keys of the top level, `arbiter` and each tenant come back normalised.
    pub fn read(&self) -> Result<(Table, Sources)> {
        let table = self
            .file
            .as_deref()
            .map_or_else(|| Ok(Table::new()), section::read_file)?;
        let sources = Sources::relative_to(
            self.file
                .as_deref()
                .and_then(Path::parent)
                .unwrap_or(Path::new("")),
        );
        let table = self.blame(self.merge(table, &sources))?;
        Ok((table, sources))
    }

    fn merge(&self, table: Table, sources: &Sources) -> Result<Table> {
        let mut table = normalise(table)?;
        subtable(&mut table, "arbiter")?;
        for (key, value) in &self.overrides {
            match key.split_once('.') {
                Some((section, key)) => {
                    subtable(&mut table, section)?.insert(key.into(), value.clone())
                }
                None => table.insert((*key).into(), value.clone()),
            };
        }
        if self.port.is_some() || !self.hosts.is_empty() {
            let listen = self.listen(table.remove("listen"))?;
            table.insert("listen".into(), listen.into());
        }
        let mut tenants = table
            .remove("tenants")
            .map_or_else(|| Ok(Table::new()), section::table)
            .context("tenants")?;
        for (name, tenant) in tenants.iter_mut() {
            *tenant = section::table(tenant.clone())
                .and_then(normalise)
                .with_context(|| format!("tenants.{name}"))?
                .into();
        }
        if let Some(path) = table.remove("login_file") {
            let logins = sources
                .path(path)
                .and_then(|path| read_logins(&path))
                .context("login_file")?;
            for (user, password) in logins {
                let tenant = tenants
                    .entry(&user)
                    .or_insert(Table::new().into())
                    .as_table_mut()
                    .context("tenants")?;
                let earlier = tenant.insert("password".into(), password.into());
                ensure!(
                    earlier.is_none(),
                    "login_file: user {user} has two passwords"
                );
            }
            table.entry("require_login").or_insert(true.into());
        }
        table.insert("tenants".into(), tenants.into());
        Ok(table)
    }

    fn listen(&self, in_file: Option<Value>) -> Result<Vec<String>> {
        let in_file = in_file
            .map_or_else(
                || Ok(Vec::new()),
                |value| section::list(value, section::string),
            )
            .context("listen")?;
        let in_file: Vec<(String, Option<u16>)> = in_file
            .iter()
            .filter(|text| !text.contains('/'))
            .map(|text| split_port(text))
            .collect();
        let port = self
            .port
            .or(in_file.first().and_then(|(_, port)| *port))
            .unwrap_or(11211);
        let mut listen: Vec<String> = match (&self.hosts[..], &in_file[..]) {
            ([], []) => vec![format!("127.0.0.1:{port}")],
            ([], hosts) => hosts
                .iter()
                .map(|(host, _)| format!("{host}:{port}"))
                .collect(),
            (hosts, _) => hosts
                .iter()
                .map(|text| split_port(text))
                .map(|(host, own)| format!("{host}:{}", own.unwrap_or(port)))
                .collect(),
        };
        listen.dedup();
        Ok(listen)
    }
}

/// A host, in brackets if it is IPv6, and the port if there is one.
fn split_port(text: &str) -> (String, Option<u16>) {
    let (scheme, text) = text
        .trim()
        .strip_prefix("notls:")
        .map_or(("", text.trim()), |rest| ("notls:", rest));
    let (host, port) = match text.rsplit_once(':') {
        _ if text.parse::<std::net::Ipv6Addr>().is_ok() => (format!("[{text}]"), None),
        Some((host, port)) if port.parse::<u16>().is_ok() => (host.into(), port.parse().ok()),
        None if text.parse::<u16>().is_ok() => ("127.0.0.1".into(), text.parse().ok()),
        _ => (text.into(), None),
    };
    (
        format!("{scheme}{}", if host == "*" { "0.0.0.0" } else { &host }),
        port,
    )
}

fn subtable<'t>(table: &'t mut Table, key: &str) -> Result<&'t mut Table> {
    let inner = table
        .remove(key)
        .map_or_else(|| Ok(Table::new()), section::table)
        .and_then(normalise);
    table
        .entry(key)
        .or_insert(inner.context(key.to_string())?.into())
        .as_table_mut()
        .context(key.to_string())
}

/// memcached's `user:password` lines. No error quotes a line, since it may be all password.
fn read_logins(path: &Path) -> Result<Vec<(String, String)>> {
    let mut logins = Vec::new();
    for (number, line) in (1..).zip(text::read(path)?.lines().map(str::trim)) {
        match line
            .split_once(':')
            .map(|(user, password)| (user.trim(), password.trim()))
        {
            _ if line.is_empty() || line.starts_with('#') => {}
            Some((user, password)) if check_name(user).is_ok() && !password.is_empty() => {
                logins.push((user.into(), password.into()))
            }
            _ => bail!(
                "{}: line {number} is not of the form user:password, with no space in the user",
                path.display()
            ),
        }
    }
    ensure!(
        !logins.is_empty(),
        "{} has no user:password line",
        path.display()
    );
    Ok(logins)
}
