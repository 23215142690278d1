//! The changes that go through the API. Each must be in force at once, or leave all as it was.

use std::net::TcpStream;

use base64::prelude::{BASE64_STANDARD, Engine};
use rand::RngExt;
use serde_json::{Value as Json, json};
use tenure::input::units::size;
use toml::Table;

use super::World;
use super::by_file::put;
use super::view::texts;
use crate::support::Client;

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

    pub fn change_arbiter_by_api(&mut self) {
        let key = self.keys.draw_key("arbiter.", &mut self.random);
        let value = self.draw(&format!("arbiter.{key}"), 60);
        assert!(self.ask("PATCH", "arbiter", json!({ key: value })));
    }

    pub fn remove_by_api(&mut self) {
        let name = self.name();
        if self.ask("DELETE", &format!("tenants/{name}"), Json::Null) {
            self.apis_own.remove(name);
        }
    }

    pub fn change_tenant_by_api(&mut self) {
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
