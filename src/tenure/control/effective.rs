//! The one function from a file and the API's changes to the configuration in effect.
//!
//! A start, a reload, an edit through the API and `tenure config check` all call [`effective`]. It
//! knows nothing of a running server, and sees the world only through [`Sources`]. It promises:
//!
//! - **If the file alone is valid, so is the result.** A change that stands in the file's way gives
//!   way, and is reported as a [`Setback`].
//! - **It fails closed.** No listener loses its password unless one party, the file or the API, has
//!   said so by itself. A secret that cannot stand never gives way to an older one.

use anyhow::{Error, Result, anyhow, bail};
use tenure_engine::cache::DEFAULT_TENANT;
use toml::{Table, Value};

use super::setback::{Outcome, Setback};
use crate::config::{
    Config, Conflict, PolicySource, Sources, Subject, TOKEN_KEYS, TenantConfig, TenantDefaults,
};
use crate::input::section::Section;
use crate::state::{Changes, related_keys};

/// What a tenant gets whose own policy cannot be had.
pub const STAND_IN_POLICY: &str = "lru";
/// The keys that decide whether a listener needs a password.
const ACCESS_KEYS: [&str; 2] = ["listen", "password"];

/// The configuration file, with the environment and the flags on top.
#[derive(Clone)]
pub struct File {
    pub table: Table,
    /// False if there are only flags and variables, perhaps because `--config` was forgotten.
    pub is_given: bool,
}

pub struct Effective {
    pub config: Config,
    /// The changes that are to be kept.
    pub changes: Changes,
    /// The dotted keys of the changes that have lapsed because the file says something new for them.
    pub overruled: Vec<String>,
    pub setbacks: Vec<Setback>,
}

/// An error is the file's own.
pub fn effective(file: &File, saved: &Changes, sources: &mut Sources) -> Result<Effective> {
    let mut changes = saved.clone();
    let mut overruled = Vec::new();
    if file.speaks_of("tenants") {
        overruled.extend(changes.yield_tenants_to(&file.table));
    }
    if file.speaks_of("arbiter") {
        overruled.extend(changes.yield_arbiter_to(&file.table));
    }

    let mut merger = Merger {
        file: &file.table,
        changes: changes.clone(),
        sources,
        setbacks: Vec::new(),
    };
    merger.try_each_value();
    let config = merger.settle()?;
    // A start without the file must not cost changes that would stand with it.
    if file.is_given {
        changes = merger.changes;
    }
    Ok(Effective {
        config,
        changes,
        overruled,
        setbacks: merger.setbacks,
    })
}

impl File {
    /// Silence overrules a change only if there is a file. Otherwise a start without it would bring
    /// back the file's revoked passwords at the next.
    fn speaks_of(&self, section: &str) -> bool {
        let keys = self.table.get(section).and_then(Value::as_table);
        self.is_given || keys.is_some_and(|keys| !keys.is_empty())
    }
}

struct Merger<'m> {
    file: &'m Table,
    /// Those that still stand.
    changes: Changes,
    sources: &'m mut Sources,
    setbacks: Vec<Setback>,
}

impl Merger<'_> {
    /// Parses each value that the API has set by itself, since what it names may have gone.
    fn try_each_value(&mut self) {
        let changes = self.changes.clone();
        let any_defaults = TenantDefaults {
            policy: PolicySource::built_in(STAND_IN_POLICY).expect("it is built in"),
            compress: false,
        };
        for tenant in changes.tenants() {
            for (key, value) in changes.values(tenant) {
                let alone = Table::from_iter([(key.into(), value.clone())]);
                let parsed = Section::new(&format!("tenants.{tenant}"), alone)
                    .and_then(|alone| TenantConfig::parse(alone, &any_defaults, self.sources));
                if let Err(reason) = parsed {
                    self.do_without_value(tenant, key, value, reason);
                }
            }
        }
    }

    fn do_without_value(&mut self, tenant: &str, key: &str, value: &Value, reason: Error) {
        let names_a_secret = key.ends_with("_file") || key.ends_with("_env");
        let outcome = match key {
            "listen" => Outcome::NoListener,
            "policy" => Outcome::NoPolicy,
            _ if names_a_secret && self.sources.lock(tenant, key, value.clone()).is_ok() => {
                Outcome::Locked
            }
            _ => {
                self.changes.forget(tenant, key);
                Outcome::Lapsed
            }
        };
        self.setbacks
            .push(Setback::new(tenant, key, outcome, reason));
    }

    /// Has changes give way until no conflict is left. What the file has in their place may conflict
    /// with other changes, so this can take several rounds. Each leaves fewer changes in effect.
    fn settle(&mut self) -> Result<Config> {
        loop {
            let table = self.changes.applied_to(self.file);
            let mut config = Config::parse_keys(self.without_setbacks(&table), self.sources)?;
            for tenant in self.tenants_with(Outcome::NoListener) {
                if let Some(tenant) = config.tenants.get_mut(tenant) {
                    tenant.lacks_listeners = true;
                }
            }

            let is_changed = |tenant: &str, subject: Subject| self.is_changed(tenant, subject);
            let (of_changes, of_file): (Vec<_>, Vec<_>) = (config.conflicts(&is_changed))
                .into_iter()
                .partition(|conflict| is_changed(&conflict.tenant, conflict.subject));
            if !of_changes.is_empty() {
                of_changes.into_iter().for_each(|each| self.give_way(each));
            } else if !self.close_opened_listeners(&config, &table) {
                of_file
                    .into_iter()
                    .try_for_each(|each| self.put_up_with(each))?;
                self.note_open_listeners(&config, &table);
                return Ok(config);
            }
        }
    }

    fn tenants_with(&self, outcome: Outcome) -> impl Iterator<Item = &str> {
        let setbacks = self.setbacks.iter();
        let matching = setbacks.filter(move |setback| setback.outcome == outcome);
        // The change may have lapsed in a later round.
        matching
            .filter(|setback| self.is_key_changed(&setback.tenant, &setback.key))
            .map(|setback| &*setback.tenant)
    }

    /// The merged table, less what tenants have to do without.
    fn without_setbacks(&self, merged: &Table) -> Table {
        let mut table = merged.clone();
        let mut amend = |outcome: Outcome, amend: fn(&mut Table)| {
            for name in self.tenants_with(outcome) {
                let tenant = table.get_mut("tenants").and_then(|all| all.get_mut(name));
                if let Some(Value::Table(tenant)) = tenant {
                    amend(tenant);
                }
            }
        };
        amend(Outcome::NoListener, |tenant| drop(tenant.remove("listen")));
        amend(Outcome::NoToken, |tenant| {
            tenant.retain(|key, _| !TOKEN_KEYS.contains(&key));
        });
        amend(Outcome::NoPolicy, |tenant| {
            tenant.insert("policy".into(), STAND_IN_POLICY.into());
            tenant.remove("params");
        });
        table
    }

    fn is_changed(&self, tenant: &str, subject: Subject) -> bool {
        match subject {
            Subject::Existence => self.changes.has_added(tenant),
            _ => keys_of(subject)
                .iter()
                .any(|key| self.is_key_changed(tenant, key)),
        }
    }

    /// Or any other of its group.
    fn is_key_changed(&self, tenant: &str, key: &str) -> bool {
        let group = related_keys::group_of(key);
        group.iter().any(|key| self.changes.has(tenant, key))
    }

    fn give_way(&mut self, conflict: Conflict) {
        let Conflict {
            tenant,
            subject,
            reason,
        } = conflict;
        let keys = keys_of(subject);
        // The file's own token may be one that was revoked, and without `listen` a tenant's password
        // would work on the shared listener. So those two changes stay, and come to nothing.
        let outcome = match subject {
            Subject::Token => Outcome::NoToken,
            Subject::Listeners => Outcome::NoListener,
            _ => Outcome::Lapsed,
        };
        let key = keys.first().unwrap_or(&"tenant");
        self.setbacks
            .push(Setback::new(&tenant, key, outcome, anyhow!(reason)));
        if subject == Subject::Existence {
            self.changes.remove_tenant(self.file, &tenant);
        } else if outcome == Outcome::Lapsed {
            keys.iter()
                .for_each(|key| self.changes.forget(&tenant, key));
        }
    }

    /// The API may have removed the logins that the file counts on. They stay revoked.
    fn put_up_with(&mut self, conflict: Conflict) -> Result<()> {
        let Conflict { tenant, reason, .. } = conflict;
        if conflict.subject != Subject::Logins
            || Config::parse(self.file.clone(), self.sources).is_err()
        {
            bail!(reason);
        }
        let setback = Setback::new(&tenant, "require_login", Outcome::NoLogins, anyhow!(reason));
        self.setbacks.push(setback);
        Ok(())
    }

    fn tenants_with_changed_access(&self) -> Vec<String> {
        let has_changed_access = |tenant: &&str| {
            ACCESS_KEYS
                .iter()
                .any(|key| self.is_key_changed(tenant, key))
        };
        let tenants = self.changes.tenants();
        tenants
            .filter(has_changed_access)
            .map(String::from)
            .collect()
    }

    /// A listener can come to be without a password though neither party meant that: one has given
    /// the listener, and the other has taken the password away. Then the API's part lapses. Says
    /// whether any did.
    fn close_opened_listeners(&mut self, config: &Config, table: &Table) -> bool {
        let mut has_closed_any = false;
        for tenant in self.tenants_with_changed_access() {
            let open = open_listener(config, table, &tenant);
            if open.is_some_and(|listen| self.changes.was_not_open(&tenant, &listen)) {
                let reason = anyhow!(
                    "tenants.{tenant}.listen: with the file as it is now, the API's `listen` or \
                     `password` would leave it open to all"
                );
                self.setbacks
                    .push(Setback::new(&tenant, "listen", Outcome::Lapsed, reason));
                ACCESS_KEYS
                    .iter()
                    .for_each(|key| self.changes.forget(&tenant, key));
                has_closed_any = true;
            }
        }
        has_closed_any
    }

    fn note_open_listeners(&mut self, config: &Config, table: &Table) {
        for tenant in self.tenants_with_changed_access() {
            let open = open_listener(config, table, &tenant);
            self.changes.note_open(&tenant, open.as_ref());
        }
    }
}

/// A group is named by its first key.
fn keys_of(subject: Subject) -> &'static [&'static str] {
    match subject {
        Subject::WayIn => &["prefix", "listen", "password"],
        Subject::Bounds => &["max", "reserved"],
        Subject::Prefix => &["prefix"],
        Subject::Listeners => &["listen"],
        Subject::Token => &["token"],
        Subject::Reservation => &["reserved"],
        Subject::FlashBounds => &["flash_max", "flash_reserved"],
        Subject::FlashReservation => &["flash_reserved"],
        Subject::Dumps => &["dump_budget"],
        Subject::Existence | Subject::Logins | Subject::Server => &[],
    }
}

/// The `listen` by which a tenant is reached without a password, as `table` has it.
fn open_listener(config: &Config, table: &Table, name: &str) -> Option<Value> {
    let tenant = config.tenants.get(name)?;
    if tenant.needs_login {
        None
    } else if name == DEFAULT_TENANT {
        Some(
            table
                .get("listen")
                .cloned()
                .unwrap_or(DEFAULT_TENANT.into()),
        )
    } else {
        let listen = table.get("tenants")?.get(name)?.get("listen")?;
        tenant.has_own_listener().then(|| listen.clone())
    }
}
