//! Every key of the configuration, with values to draw from. They are few, so that they often clash.

use std::collections::BTreeSet;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use toml::{Table, Value};

use crate::support::{Home, tenure};

/// As TOML. `HOST` stands for the site's address, and `FRESH` for a secret that has not been used yet.
const VALUES: &str = r#"
memory = ["1MiB", "4MiB", "8MiB", "16MiB"]
listen = ["HOST:2001", "HOST:2002", ["HOST:2001", "unix:shared.sock"]]
policy = ["adaptive", "one.wasm", "two.wasm"]
compress = [true, false]
max_connections = [100, 200]
backlog = [100]
idle_timeout = ["1h"]
requests_per_turn = [1, 20]
protocol = ["auto", "ascii", "ascii", "binary"]
allow_flush = [true, false]
allow_listing = [true, false]
allow_watch = [true, false]
allow_shutdown = [true, false]
detail_delimiter = ["/"]
require_login = [true, false]
login_file = ["logins"]
state_dir = ["state", "link-to-state"]
threads = [1, 2]
cleaners = [1, 2]
max_value = ["64KiB", "1MiB"]
evictions = [true, false]
buffer_memory = ["8MiB"]
lock_memory = [true, false]
socket_mode = ["0770"]
"log.level" = ["warn", "debug"]
"log.format" = ["text", "json"]
"admin.listen" = ["HOST:2000", "HOST:2000", "HOST:2003", "off"]
"admin.token" = ["FRESH", "the-same-in-all-places-that-have-it"]
"admin.token_file" = ["operator.secret"]
"admin.token_env" = ["SECRET", "UNSET"]
"admin.tls" = [true, false]
"tls.certificate" = ["certificate.pem"]
"tls.key" = ["key.pem"]
"tls.client_ca" = ["certificate.pem"]
"tls.client_certificate" = ["required", "optional", "never"]
"tls.min_version" = ["1.2", "1.3"]
"tls.ciphers" = [["ECDHE-ECDSA-AES128-GCM-SHA256"]]
"arbiter.kind" = ["aet-dp", "static", "idle-tax", "shadow-queue"]
"arbiter.minimize" = ["misses", "cost"]
"arbiter.tax_rate" = [0.25, 1]
"arbiter.idle_time" = ["1h"]
"arbiter.credit_size" = ["1KiB"]
"arbiter.shadow_size" = ["64KiB"]
"flash.files" = ["flash:16MiB", ["flash:16MiB", "more-flash:16MiB"]]
"flash.write_budget" = ["1GiB"]
"flash.least_item" = [100]
"flash.idle_time" = ["1h"]
"flash.io" = ["auto", "threads"]
"flash.overwrite" = [true, false]
"tenants.prefix" = ["x:", "y:", "z:", ["w:", "x:"]]
"tenants.ignore_shared_flush" = [true, false]
"tenants.max_requests_per_second" = [100000]
"tenants.max_bytes_per_second" = ["100MiB"]
"tenants.flash_reserved" = ["8MiB"]
"tenants.flash_max" = ["16MiB"]
"tenants.listen" = ["HOST:2002", "HOST:2003", "HOST:2004", "HOST:2005", "unix:own.sock", "mtls:HOST:2006"]
"tenants.password" = ["FRESH"]
"tenants.password_file" = ["one.secret", "two.secret"]
"tenants.password_env" = ["SECRET", "UNSET"]
"tenants.token" = ["FRESH", "the-same-in-all-places-that-have-it"]
"tenants.token_file" = ["one.secret", "two.secret"]
"tenants.token_env" = ["SECRET", "UNSET"]
"tenants.reserved" = ["512KiB", "3MiB", "6MiB"]
"tenants.max" = ["1MiB", "4MiB", "12MiB"]
"tenants.weight" = [2.0, 0.5]
"tenants.policy" = ["adaptive", "one.wasm", "two.wasm"]
"tenants.params" = [{}, {}, { unknown = 1 }]
"tenants.costs" = [{ "x:" = "1ms" }]
"tenants.penalty_classes" = [true, ["x:1"]]
"tenants.protect" = [["x:*"], ["y:*", "lock"]]
"tenants.compress" = [true, false]
"tenants.compress_except" = [["x:*"]]
"tenants.max_connections" = [50]
"tenants.autopilot" = [["adaptive"], ["one.wasm"], ["two.wasm", "adaptive"]]
"tenants.dump_budget" = ["1MiB"]
"tenants.dump_after" = ["1h"]
"#;
/// These decide who gets in, and are drawn more often.
const DOORS: [&str; 5] = ["prefix", "listen", "password", "password_file", "reserved"];

pub struct Keys {
    values: Table,
    secrets: u64,
}

impl Keys {
    pub fn new(host: &str) -> Self {
        let values = VALUES.replace("HOST", host).parse().unwrap();
        Self { values, secrets: 0 }
    }

    /// Long enough never to wait behind wrong ones.
    pub fn fresh_secret(&mut self) -> String {
        self.secrets += 1;
        format!("secret-{:024}", self.secrets)
    }

    /// With `""`, a dotted key of the server's. Otherwise one of that section, without its name.
    pub fn draw_key(&self, section: &str, random: &mut StdRng) -> String {
        if section == "tenants." && random.random() {
            return DOORS.choose(random).unwrap().to_string();
        }
        let keys = self
            .values
            .keys()
            .filter_map(|key| key.strip_prefix(section));
        let keys: Vec<_> = keys.filter(|key| !key.starts_with("tenants.")).collect();
        keys.choose(random).unwrap().to_string()
    }

    pub fn draw_value(&mut self, dotted_key: &str, random: &mut StdRng) -> Value {
        let values = self.values[dotted_key].as_array().unwrap();
        match values.choose(random).unwrap().clone() {
            Value::String(text) if text == "FRESH" => self.fresh_secret().into(),
            value => value,
        }
    }
}

/// As the error for an unknown key lists them.
fn keys_of(section: &str) -> BTreeSet<String> {
    let home = Home::new(&format!(
        "{}no_such_key = 1",
        section.replace("tenants.", "tenants.a.")
    ));
    let file = home.path("tenure.toml").display().to_string();
    let error = tenure(&["config", "check", &file]).unwrap_err();
    let (_, list) = error.split_once("the keys here are ").expect(&error);
    list.trim()
        .split(", ")
        .map(|key| format!("{section}{key}"))
        .collect()
}

#[test]
fn the_simulation_has_every_key() {
    let drawn: BTreeSet<String> = Keys::new("").values.keys().cloned().collect();
    let mut known = keys_of("");
    for section in drawn.iter().filter_map(|key| Some(key.split_once('.')?.0)) {
        if known.remove(section) {
            known.extend(keys_of(&format!("{section}.")));
        }
    }
    assert_eq!(drawn, known);
}
