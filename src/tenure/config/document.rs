//! The configuration as the operator gave it, before it is checked: a file, with flags and a login
//! file on top.

use std::collections::HashSet;
use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use toml::{Table, Value};

use super::address::{DEFAULT_PORT, split_options};
use super::{Config, Sources, TOKEN_KEYS, check_name};
use crate::input::section::{self, normalise, table_or_empty};
use crate::input::text;

#[derive(Clone, Default)]
pub struct Document {
    pub file: Option<PathBuf>,
    /// Dotted keys and their values, from the environment and from flags. The last for a key wins.
    pub overrides: Vec<(&'static str, Value)>,
    /// The environment's variables that gave some of those.
    pub variables: Vec<String>,
    /// From `-l`. They replace the hosts of the file's `listen`.
    pub hosts: Vec<String>,
    /// From `-p`. It replaces the ports of the file's `listen`.
    pub port: Option<u16>,
}

impl Document {
    /// Names the file and the variables in an error.
    pub fn blame<T>(&self, mut result: Result<T>) -> Result<T> {
        if let Some(file) = &self.file {
            result = section::blame(file, result);
        }
        if self.variables.is_empty() {
            return result;
        }
        result.with_context(|| format!("with {} set", self.variables.join(", ")))
    }

    pub fn config(&self) -> Result<Config> {
        let (table, mut sources) = self.read()?;
        self.blame(Config::parse(table, &mut sources))
    }

    /// Reads the files anew. The keys of the top level, of `arbiter` and of each tenant come back
    /// normalised, so that the API's changes can be matched with them.
    pub fn read(&self) -> Result<(Table, Sources)> {
        let table = match &self.file {
            Some(file) => section::read_file(file)?,
            None => Table::new(),
        };
        let folder = self.file.as_deref().and_then(Path::parent);
        let sources = Sources::relative_to(folder.unwrap_or(Path::new("")));
        let table = self.blame(self.merge(table, &sources))?;
        Ok((table, sources))
    }

    fn merge(&self, table: Table, sources: &Sources) -> Result<Table> {
        let mut table = normalise(table)?;
        normalise_subtable(&mut table, "arbiter")?;
        self.apply_overrides(&mut table)?;
        if self.port.is_some() || !self.hosts.is_empty() {
            let listen = self.merge_listen(table.remove("listen"))?;
            table.insert("listen".into(), listen.into());
        }
        let mut tenants = normalise_tenants(table.remove("tenants"))?;
        if let Some(login_file) = table.remove("login_file") {
            let path = sources.path(login_file).context("login_file")?;
            let logins = read_logins(&path).context("login_file")?;
            add_logins(&mut tenants, logins)?;
            table.entry("require_login").or_insert(true.into());
        }
        table.insert("tenants".into(), tenants.into());
        Ok(table)
    }

    fn apply_overrides(&self, top: &mut Table) -> Result<()> {
        for (dotted_key, value) in &self.overrides {
            if let Some((section, key)) = dotted_key.split_once('.') {
                let table = normalise_subtable(top, section)?;
                if TOKEN_KEYS.contains(&key) {
                    table.retain(|other, _| !TOKEN_KEYS.contains(&other));
                }
                table.insert(key.into(), value.clone());
            } else {
                top.insert((*dotted_key).into(), value.clone());
            }
        }
        Ok(())
    }

    /// The file's `listen` with `-l` and `-p` applied. That leaves out its Unix sockets.
    fn merge_listen(&self, in_file: Option<Value>) -> Result<Vec<String>> {
        let in_file = match in_file {
            Some(value) => section::list(value, section::string).context("listen")?,
            None => Vec::new(),
        };
        let in_file: Vec<HostAndPort> = in_file
            .iter()
            .filter(|text| !text.contains('/'))
            .map(|text| HostAndPort::split(text))
            .collect();
        let port_in_file = in_file.first().and_then(|first| first.port);
        let port = self.port.or(port_in_file).unwrap_or(DEFAULT_PORT);

        let mut listen = Vec::new();
        if !self.hosts.is_empty() {
            for text in &self.hosts {
                let given = HostAndPort::split(text);
                listen.push(format!("{}:{}", given.host, given.port.unwrap_or(port)));
            }
        } else if !in_file.is_empty() {
            for given in &in_file {
                listen.push(format!("{}:{port}", given.host));
            }
        } else {
            listen.push(format!("127.0.0.1:{port}"));
        }
        let mut seen = HashSet::new();
        listen.retain(|address| seen.insert(address.clone()));
        Ok(listen)
    }
}

/// The two halves of a TCP address as it was written.
struct HostAndPort {
    /// Ready to have `:PORT` added. It keeps any options, and is in brackets if it is IPv6.
    host: String,
    port: Option<u16>,
}

impl HostAndPort {
    fn split(text: &str) -> Self {
        let (options, address) = split_options(text.trim());
        let mut split = Self::split_address(address);
        split.host.insert_str(0, options);
        split
    }

    fn split_address(text: &str) -> Self {
        // This comes first, since the end of `::1` looks like a port.
        if text.parse::<Ipv6Addr>().is_ok() {
            return Self::new(&format!("[{text}]"), None);
        }
        let (host, port) = text.rsplit_once(':').unwrap_or(("127.0.0.1", text));
        match port.parse() {
            Ok(port) => Self::new(host, Some(port)),
            Err(_) => Self::new(text, None),
        }
    }

    fn new(host: &str, port: Option<u16>) -> Self {
        let host = if host == "*" { "0.0.0.0" } else { host };
        Self {
            host: host.into(),
            port,
        }
    }
}

/// Normalises the keys of an inner table, which is added if it is absent, and returns it.
fn normalise_subtable<'t>(table: &'t mut Table, key: &str) -> Result<&'t mut Table> {
    let inner = table_or_empty(table.remove(key))
        .and_then(normalise)
        .context(key.to_string())?;
    let inner = table.entry(key).or_insert(inner.into());
    inner.as_table_mut().context(key.to_string())
}

/// Normalises each tenant's keys. The tenants' names stay as they were written.
fn normalise_tenants(tenants: Option<Value>) -> Result<Table> {
    let mut tenants = table_or_empty(tenants).context("tenants")?;
    for (name, tenant) in tenants.iter_mut() {
        let settings = section::table(tenant.clone())
            .and_then(normalise)
            .with_context(|| format!("tenants.{name}"))?;
        *tenant = settings.into();
    }
    Ok(tenants)
}

struct Login {
    user: String,
    password: String,
}

impl Login {
    fn parse(line: &str) -> Option<Self> {
        let (user, password) = line.split_once(':')?;
        let user = user.trim();
        let password = password.trim();
        if check_name(user).is_err() || password.is_empty() {
            return None;
        }
        Some(Self {
            user: user.into(),
            password: password.into(),
        })
    }
}

/// Reads memcached's `user:password` lines. No error quotes a line, since it may be all password.
fn read_logins(path: &Path) -> Result<Vec<Login>> {
    let text = text::read(path)?;
    let mut logins = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let line = line.trim();
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let Some(login) = Login::parse(line) else {
            bail!(
                "{}: line {number} is not of the form user:password, with no space in the user",
                path.display()
            );
        };
        logins.push(login);
    }
    ensure!(
        !logins.is_empty(),
        "{} has no user:password line",
        path.display()
    );
    Ok(logins)
}

/// Each user is the tenant of that name, which is added if the file does not have it.
fn add_logins(tenants: &mut Table, logins: Vec<Login>) -> Result<()> {
    for Login { user, password } in logins {
        let tenant = tenants.entry(&user).or_insert(Table::new().into());
        let tenant = tenant.as_table_mut().context("tenants")?;
        let earlier = tenant.insert("password".into(), password.into());
        ensure!(
            earlier.is_none(),
            "login_file: user {user} has two passwords"
        );
    }
    Ok(())
}
