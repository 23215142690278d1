//! Random changes to every key, by the file and by the API, and to the files that keys name.
//!
//! A *step* is a few changes, so that some follow each other with no reload between. After each step
//! `config check`, a reload and a start are given the same files and saved changes, and must agree.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::TcpStream;

use base64::prelude::{BASE64_STANDARD, Engine};
use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use serde_json::{Value as Json, json};
use tenure::input::units::{show_size, size};
use toml::{Table, Value};

use super::keys::Keys;
use super::setting;
use super::site::{Files, Site};
use crate::modules::module;
use crate::support::{Client, seeded};

const NAMES: [&str; 4] = ["default", "a", "b", "c"];
const MOST_CHANGES_PER_STEP: u64 = 9;
/// Without these, a server would take ports and lose changes that are not its own to.
const NEVER_UNSET: [&str; 3] = ["listen", "admin.listen", "state_dir"];
/// With so many more, three tenants are all that fit in 1 MiB.
const CROWD: usize = 29;
/// Of a tenant's status, what the configuration decides.
const SETTINGS: [&str; 14] = [
    "prefix",
    "prefixes",
    "ignore_shared_flush",
    "max_requests_per_second",
    "max_bytes_per_second",
    "listen",
    "login",
    "policy",
    "params",
    "reserved_bytes",
    "max_bytes",
    "weight",
    "protect",
    "autopilot",
];

/// What a server says of its configuration.
#[derive(Clone, Debug, Default, PartialEq)]
struct View {
    /// As the first line of `config check` has it.
    summary: String,
    tenants: BTreeMap<String, Json>,
}

fn texts(list: &Json) -> Vec<&str> {
    list.as_array()
        .unwrap()
        .iter()
        .map(|text| text.as_str().unwrap())
        .collect()
}

impl View {
    fn of(site: &Site) -> Self {
        let status = site.api("GET", "status?brief=true", Json::Null).unwrap();
        let summary = format!(
            "valid: {} on {}, arbiter {}",
            show_size(status["server"]["memory_bytes"].as_u64().unwrap()),
            texts(&status["server"]["listen"]).join(" and "),
            status["arbiter"].as_str().unwrap()
        );
        let tenants = status["tenants"].as_array().unwrap().iter().map(|tenant| {
            let settings = SETTINGS.iter().map(|&field| (field, tenant[field].clone()));
            (tenant["name"].as_str().unwrap().into(), settings.collect())
        });
        Self {
            summary,
            tenants: tenants.collect(),
        }
    }

    fn assert_matches(&self, checked: &str) {
        let mut lines = checked.lines();
        assert_eq!(lines.next().unwrap(), self.summary);
        let rows: Vec<_> = lines.skip(1).collect();
        assert_eq!(rows.len(), self.tenants.len(), "{checked}\n{self:#?}");
        for (row, (name, tenant)) in rows.iter().zip(&self.tenants) {
            let row = row.split_whitespace().collect::<Vec<_>>().join(" ");
            let shown = |field: &str| tenant[field].as_u64().map_or("-".into(), show_size);
            let policy = tenant["policy"].as_str().unwrap();
            let end = format!(
                "{} {} {policy}",
                shown("reserved_bytes"),
                shown("max_bytes")
            );
            let mut ways = texts(&tenant["listen"])
                .into_iter()
                .chain(tenant["prefix"].as_str());
            let has_its_ways = ways.all(|way| row.contains(way))
                && row.contains('*') == tenant["prefix"].is_string()
                && row.contains("login") == (tenant["login"] == true);
            assert!(
                row.starts_with(name) && row.ends_with(&end) && has_its_ways,
                "{row}\n{tenant}"
            );
        }
    }

    /// The tenants' own listeners that need no password.
    fn open_doors(&self) -> BTreeSet<(&str, &str)> {
        let open = self
            .tenants
            .iter()
            .filter(|(_, tenant)| tenant["login"] == false);
        open.flat_map(|(name, tenant)| {
            texts(&tenant["listen"])
                .into_iter()
                .map(move |door| (&**name, door))
        })
        .collect()
    }
}

struct World {
    site: Site,
    files: Files,
    keys: Keys,
    random: StdRng,
    /// Two sound policies, and one that is not.
    policies: [Vec<u8>; 3],
    identity: [Vec<u8>; 2],
    /// `None` while the server has no API.
    view: Option<View>,
    /// The API has added these, and no entry in the file has counted for them since.
    apis_own: BTreeSet<String>,
    /// How often each outcome has come, so that a run that tests nothing fails.
    tally: BTreeMap<&'static str, u64>,
}

impl World {
    fn new(seed: u64) -> Self {
        let [_, a, b, c] = std::process::id().to_be_bytes();
        let host = format!("127.{}.{b}.{c}", a + 1);
        let site = Site::new();
        let mut world = Self {
            identity: site.new_identity(),
            site,
            files: Files::default(),
            keys: Keys::new(&host),
            random: seeded(seed),
            policies: [module(&[]), module(&[("rank", "(nop)")]), b"\0asm".into()],
            view: None,
            apis_own: BTreeSet::new(),
            tally: BTreeMap::new(),
        };
        let first =
            format!("listen = '{host}:2001'\n'admin.listen' = '{host}:2000'\nstate_dir = 'state'");
        world.files.server = first.parse().unwrap();
        let names = "one.secret two.secret operator.secret logins one.wasm two.wasm certificate.pem key.pem";
        for name in names.split(' ') {
            let sound = world.sound_content(name);
            world.files.others.insert(name, Some(sound));
        }
        world.site.write(&world.files);
        world.site.start(&world.files).unwrap();
        world.view = world.look();
        world
    }

    fn count(&mut self, outcome: &'static str) {
        *self.tally.entry(outcome).or_default() += 1;
    }

    fn look(&self) -> Option<View> {
        self.site.has_api().then(|| View::of(&self.site))
    }

    fn name(&mut self) -> &'static str {
        NAMES.choose(&mut self.random).unwrap()
    }

    fn change(&mut self) {
        let by_api = if self.site.has_api() { 100 } else { 40 };
        match self.random.random_range(0..by_api) {
            0..8 => self.change_server_in_file(),
            8..25 => self.change_tenant_in_file(),
            25..29 => {
                let name = self.name();
                self.files.tenants.remove(name);
            }
            29 => self.change_crowd(),
            30..40 => self.change_other_file(),
            40..44 => self.change_arbiter_by_api(),
            44..50 => self.remove_by_api(),
            50..52 => {
                let path = format!("tenants/{}/policy/rollback", self.name());
                let _ = self.site.api("POST", &path, Json::Null);
                self.view = self.look();
            }
            _ => self.change_tenant_by_api(),
        }
    }
}

/// The operator's editor.
impl World {
    fn draw(&mut self, dotted_key: &str, set_percent: u32) -> Option<Value> {
        let is_set =
            NEVER_UNSET.contains(&dotted_key) || self.random.random_ratio(set_percent, 100);
        is_set.then(|| self.keys.draw_value(dotted_key, &mut self.random))
    }

    fn change_server_in_file(&mut self) {
        let key = match self.random.random_range(0..8) {
            0 => "memory".into(),
            _ => self.keys.draw_key("", &mut self.random),
        };
        let value = self.draw(&key, if key == "memory" { 90 } else { 35 });
        // Neither is of any use alone.
        let pair = ["tls.certificate", "tls.key"];
        if pair.contains(&&*key) {
            self.files.server.retain(|key, _| !key.starts_with("tls."));
            for key in pair.into_iter().filter(|_| value.is_some()) {
                let value = self.draw(key, 100);
                put(&mut self.files.server, key, value);
            }
        } else {
            put(&mut self.files.server, &key, value);
        }
    }

    fn change_tenant_in_file(&mut self) {
        let name = self.name();
        let key = self.keys.draw_key("tenants.", &mut self.random);
        let value = self.draw(&format!("tenants.{key}"), 50);
        put(
            self.files.tenants.entry(name.into()).or_default(),
            &key,
            value,
        );
    }

    fn change_crowd(&mut self) {
        self.files
            .tenants
            .retain(|name, _| NAMES.contains(&&**name));
        if self.random.random_ratio(1, 4) {
            let crowd = (0..CROWD).map(|number| (format!("extra{number}"), Table::new()));
            self.files.tenants.extend(crowd);
        }
    }

    fn sound_content(&mut self, name: &str) -> Vec<u8> {
        match name {
            "certificate.pem" => self.identity[0].clone(),
            "key.pem" => self.identity[1].clone(),
            "logins" => format!("{}:{}", self.name(), self.keys.fresh_secret()).into(),
            _ if name.ends_with(".wasm") => self.policies[self.random.random_range(0..2)].clone(),
            _ => self.keys.fresh_secret().into(),
        }
    }

    /// This is on disk at once, for the API to find.
    fn change_other_file(&mut self) {
        let name = *self.files.others.keys().choose(&mut self.random).unwrap();
        let content = match self.random.random_range(0..10) {
            0 => None,
            1 if name.ends_with(".wasm") => Some(self.policies[2].clone()),
            1 => Some(Vec::new()),
            _ => Some(self.sound_content(name)),
        };
        self.site.put(name, content.as_deref());
        self.files.others.insert(name, content);
    }
}

fn put(table: &mut Table, key: &str, value: Option<Value>) {
    match value {
        Some(value) => table.insert(key.into(), value),
        None => table.remove(key),
    };
}

/// The API.
impl World {
    /// A refusal must leave all as it was.
    fn ask(&mut self, method: &str, path: &str, body: Json) -> bool {
        let outcome = self.site.api(method, path, body);
        let view = self.look();
        if let Err(refusal) = &outcome {
            assert_eq!(view, self.view, "{refusal}");
        }
        self.view = view;
        self.count(if outcome.is_ok() {
            "edit made"
        } else {
            "edit refused"
        });
        outcome.is_ok()
    }

    fn change_arbiter_by_api(&mut self) {
        let key = self.keys.draw_key("arbiter.", &mut self.random);
        let value = self.draw(&format!("arbiter.{key}"), 60);
        assert!(self.ask("PATCH", "arbiter", json!({ key: value })));
    }

    fn remove_by_api(&mut self) {
        let name = self.name();
        if self.ask("DELETE", &format!("tenants/{name}"), Json::Null) {
            self.apis_own.remove(name);
        }
    }

    fn change_tenant_by_api(&mut self) {
        let name = self.name();
        let mut body = json!({});
        let mut given = Table::new();
        for _ in 0..self.random.random_range(1..=2) {
            let key = self.keys.draw_key("tenants.", &mut self.random);
            let value = self.draw(&format!("tenants.{key}"), 65);
            body[&key] = self.with_uploads(json!(value));
            put(&mut given, &key, value);
        }
        let exists = self.view.as_ref().unwrap().tenants.contains_key(name);
        if !self.ask(
            if exists { "PATCH" } else { "POST" },
            &format!("tenants/{name}"),
            body,
        ) {
            return;
        }
        if !exists {
            self.apis_own.insert(name.into());
        }
        self.assert_in_force(name, &given);
    }

    /// The API takes code where the file has a path.
    fn with_uploads(&self, value: Json) -> Json {
        match value {
            Json::Array(list) => list
                .into_iter()
                .map(|each| self.with_uploads(each))
                .collect(),
            Json::String(name) if name.ends_with(".wasm") => {
                let code = self.files.others[&*name].clone().unwrap_or_default();
                json!({ "wasm": BASE64_STANDARD.encode(code) })
            }
            value => value,
        }
    }

    fn assert_in_force(&mut self, name: &str, given: &Table) {
        let tenant = self.view.as_ref().unwrap().tenants[name].clone();
        for (key, value) in given {
            match &**key {
                "prefix" if value.is_array() => assert_eq!(tenant["prefixes"], json!(value)),
                "prefix" | "weight" | "protect" => assert_eq!(tenant[key], json!(value)),
                "reserved" | "max" => {
                    assert_eq!(
                        tenant[format!("{key}_bytes")],
                        size(value.as_str().unwrap()).unwrap()
                    );
                }
                "listen" => assert_eq!(texts(&tenant["listen"]).len(), 1),
                _ => {}
            }
        }
        if let Some(token) = self
            .files
            .secret(|ending| given.get(&format!("token{ending}")))
        {
            let seen = self
                .site
                .api_with(&token, "GET", "status?brief=true", Json::Null)
                .unwrap();
            assert!(seen["server"].is_null() && seen["tenants"][0]["name"] == name);
            self.count("token tried");
        }
        if let Some(password) = self
            .files
            .secret(|ending| given.get(&format!("password{ending}")))
        {
            self.assert_logs_in(name, &password);
        }
    }

    /// Does nothing where that would take more than the text protocol on TCP.
    fn assert_logs_in(&mut self, name: &str, password: &str) {
        let tenant = self
            .site
            .api("GET", &format!("tenants/{name}"), Json::Null)
            .unwrap();
        let status = self
            .site
            .api("GET", "status?brief=true", Json::Null)
            .unwrap();
        let mut addresses = texts(&tenant["listen"])
            .into_iter()
            .chain(texts(&status["server"]["listen"]));
        let address = addresses.next().unwrap();
        let is_plain = self.site.setting("tls.key").is_none()
            && self.site.setting("protocol") != Some(&"binary".into())
            && !address.starts_with("unix:");
        if is_plain && tenant["login"] == true {
            let mut client = Client::over(TcpStream::connect(address).unwrap());
            let login = format!("{name} {password}");
            assert_eq!(
                client.store(&format!("set login 0 0 {}", login.len()), login.as_bytes()),
                "STORED"
            );
            self.count("password tried");
        }
    }
}

/// The end of a step.
impl World {
    fn assert_agreement(&mut self) {
        self.site.write(&self.files);
        let before = self.site.accepted.clone();
        let saved = fs::read(self.site.home.path("state/changes")).ok();
        let checked = self.site.check("");

        let reloaded = self.site.reload(&self.files);
        let needs_restart = reloaded
            .as_ref()
            .is_err_and(|why| why.contains("needs a restart"));
        assert_eq!(
            reloaded.is_ok() || needs_restart,
            checked.is_ok(),
            "{reloaded:?}\n{checked:?}"
        );
        let after_reload = self.look();
        if reloaded.is_err() {
            assert_eq!(after_reload, self.view, "{reloaded:?}");
        }

        self.site.kill();
        self.site.put("state/changes", saved.as_deref());
        let started = self.site.start(&self.files);
        assert_eq!(started.is_ok(), checked.is_ok(), "{started:?}\n{checked:?}");
        let Ok(checked) = checked else {
            let alone = self.site.check("--state-dir no-changes");
            assert!(
                alone.is_err(),
                "the API's changes spoil a sound file: {started:?}"
            );
            return self.go_back_to(before);
        };

        let view = self.look();
        if let Some(view) = &view {
            view.assert_matches(&checked);
            assert!(
                needs_restart || after_reload.as_ref() == Some(view),
                "{after_reload:#?}\n{view:#?}"
            );
            self.assert_nothing_is_left_open(view);
        }
        let has_new_entry = |name: &String| {
            let entry = self.files.tenants.get(name);
            // A login has made an entry already, to which an empty one adds nothing.
            let adds_nothing = entry.is_some_and(Table::is_empty)
                && !before.tenants.contains_key(name)
                && is_in_logins(&before, name);
            entry.is_some() && entry != before.tenants.get(name) && !adds_nothing
        };
        self.apis_own.retain(|name| !has_new_entry(name));
        self.view = view;
        self.count(if needs_restart {
            "restart needed"
        } else {
            "file taken"
        });
    }

    fn go_back_to(&mut self, sound: Files) {
        self.files = sound;
        self.site.write(&self.files);
        self.site.start(&self.files).unwrap();
        self.view = self.look();
        self.count("file refused");
    }

    fn assert_nothing_is_left_open(&self, view: &View) {
        let is_in_logins = |name: &str| is_in_logins(&self.files, name);
        for name in view.tenants.keys() {
            let has_cause = name == "default"
                || self.files.tenants.contains_key(name)
                || is_in_logins(name)
                || self.apis_own.contains(name);
            assert!(
                has_cause,
                "{name} has been taken out of the file, and is still there"
            );
        }

        let Some(before) = &self.view else { return };
        for (name, door) in view.open_doors().difference(&before.open_doors()) {
            let entry = self.files.tenants.get(*name).cloned().unwrap_or_default();
            let has_password =
                is_in_logins(name) || entry.keys().any(|key| key.starts_with("password"));
            let is_files_wish = entry.contains_key("listen") && !has_password;
            // One that the API has left open may have had to wait for its port.
            let was_waiting = before.tenants.get(*name).is_some_and(|tenant| {
                tenant["login"] == false
                    && texts(&tenant["listen"]).is_empty()
                    && tenant["prefix"].is_null()
            });
            assert!(is_files_wish || was_waiting, "{name} is now open at {door}");
        }
    }
}

fn is_in_logins(files: &Files, name: &str) -> bool {
    let logins = files
        .server
        .get("login_file")
        .and(files.others["logins"].as_ref());
    logins.is_some_and(|line| line.starts_with(format!("{name}:").as_bytes()))
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let saved = fs::read(self.site.home.path("state/changes")).unwrap_or_default();
            let json = saved
                .split(|&byte| byte < b' ')
                .max_by_key(|text| text.len())
                .unwrap();
            eprintln!(
                "after {:?}, with\n{}and {}",
                self.tally,
                self.files.text(),
                String::from_utf8_lossy(json)
            );
        }
    }
}

#[test]
fn config_check_a_reload_and_a_start_agree_after_changes_to_any_key() {
    let mut world = World::new(setting("TENURE_SEED", 1));
    let mut changes_left = setting("TENURE_CHANGES", 3000);
    while changes_left > 0 {
        let changes = world
            .random
            .random_range(1..=MOST_CHANGES_PER_STEP.min(changes_left));
        (0..changes).for_each(|_| world.change());
        world.assert_agreement();
        changes_left -= changes;
    }
    eprintln!("{:?}", world.tally);
    assert_eq!(world.tally.len(), 7, "some outcome has never come");
}
