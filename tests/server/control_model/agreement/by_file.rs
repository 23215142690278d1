//! The changes that an operator makes in an editor.

use rand::RngExt;
use rand::seq::IteratorRandom;
use toml::{Table, Value};

use super::{NAMES, World};

/// Without these, a server would take ports and lose changes that are not its own to.
const NEVER_UNSET: [&str; 3] = ["listen", "admin.listen", "state_dir"];
/// With so many more, three tenants are all that fit in 1 MiB.
const CROWD: usize = 29;

impl World {
    pub fn draw(&mut self, dotted_key: &str, set_percent: u32) -> Option<Value> {
        let is_set =
            NEVER_UNSET.contains(&dotted_key) || self.random.random_ratio(set_percent, 100);
        is_set.then(|| self.keys.draw_value(dotted_key, &mut self.random))
    }

    pub fn change_server_in_file(&mut self) {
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

    pub fn change_tenant_in_file(&mut self) {
        let name = self.name();
        let key = self.keys.draw_key("tenants.", &mut self.random);
        let value = self.draw(&format!("tenants.{key}"), 50);
        put(
            self.files.tenants.entry(name.into()).or_default(),
            &key,
            value,
        );
    }

    pub fn change_crowd(&mut self) {
        self.files
            .tenants
            .retain(|name, _| NAMES.contains(&&**name));
        if self.random.random_ratio(1, 4) {
            let crowd = (0..CROWD).map(|number| (format!("extra{number}"), Table::new()));
            self.files.tenants.extend(crowd);
        }
    }

    pub fn sound_content(&mut self, name: &str) -> Vec<u8> {
        match name {
            "certificate.pem" => self.identity[0].clone(),
            "key.pem" => self.identity[1].clone(),
            "logins" => format!("{}:{}", self.name(), self.keys.fresh_secret()).into(),
            _ if name.ends_with(".wasm") => self.policies[self.random.random_range(0..2)].clone(),
            _ => self.keys.fresh_secret().into(),
        }
    }

    /// This is on disk at once, for the API to find.
    pub fn change_other_file(&mut self) {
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

pub fn put(table: &mut Table, key: &str, value: Option<Value>) {
    match value {
        Some(value) => table.insert(key.into(), value),
        None => table.remove(key),
    };
}
