//! Holds `config check`, a reload and a start to each other.

use std::fs;

use toml::Table;

use super::World;
use super::view::{View, texts};
use crate::control_model::site::Files;

impl World {
    pub fn assert_agreement(&mut self) {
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
