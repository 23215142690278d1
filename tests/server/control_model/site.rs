//! A server that has no flags, so that its file decides all. It has a loopback address to itself.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::net::UnixDatagram;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value as Json;
use toml::{Table, Value};
use ureq::Agent;
use ureq::tls::TlsConfig;

use crate::support::{BINARY, Home, PATIENCE, outcome};

pub const SECRET_IN_ENVIRONMENT: &str = "the-secret-in-the-environment";

/// All that the operator writes.
#[derive(Clone, Default)]
pub struct Files {
    /// By dotted key.
    pub server: Table,
    pub tenants: BTreeMap<String, Table>,
    /// Those that keys name. `None` for one that has been removed.
    pub others: BTreeMap<&'static str, Option<Vec<u8>>>,
}

impl Files {
    pub fn text(&self) -> String {
        let mut text = String::new();
        for (key, value) in &self.server {
            text += &format!("{key} = {value}\n");
        }
        for (name, keys) in &self.tenants {
            text += &format!("tenants.{name} = {}\n", Value::from(keys.clone()));
        }
        text
    }

    /// What the three keys of a secret come to. `find` looks one up by its ending.
    pub fn secret<'v>(&self, find: impl Fn(&str) -> Option<&'v Value>) -> Option<String> {
        if let Some(file) = find("_file") {
            let bytes = self.others[file.as_str()?].clone()?;
            return String::from_utf8(bytes).ok();
        }
        let from_environment = find("_env").map(|_| SECRET_IN_ENVIRONMENT);
        find("")
            .and_then(Value::as_str)
            .or(from_environment)
            .map(String::from)
    }
}

pub struct Site {
    pub home: Home,
    notices: UnixDatagram,
    server: Option<Child>,
    agent: Agent,
    /// What the running server has last accepted.
    pub accepted: Files,
}

fn new_agent() -> Agent {
    let config = Agent::config_builder()
        .proxy(None)
        .http_status_as_error(false)
        .timeout_global(Some(PATIENCE));
    let tls = TlsConfig::builder().disable_verification(true).build();
    config.tls_config(tls).build().into()
}

impl Site {
    pub fn new() -> Self {
        let home = Home::new("");
        fs::create_dir(home.path("state")).unwrap();
        std::os::unix::fs::symlink("state", home.path("link-to-state")).unwrap();
        let notices = UnixDatagram::bind(home.path("notices")).unwrap();
        notices
            .set_read_timeout(Some(Duration::from_millis(5)))
            .unwrap();
        Self {
            home,
            notices,
            server: None,
            agent: new_agent(),
            accepted: Files::default(),
        }
    }

    /// A certificate and its key.
    pub fn new_identity(&self) -> [Vec<u8>; 2] {
        let line = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
            -out certificate.pem -keyout key.pem";
        let mut openssl = Command::new("openssl");
        outcome(
            openssl
                .args(line.split_whitespace())
                .current_dir(self.home.path("")),
        )
        .unwrap();
        ["certificate.pem", "key.pem"].map(|name| fs::read(self.home.path(name)).unwrap())
    }

    pub fn write(&self, files: &Files) {
        self.home.configure(&files.text());
        for (name, bytes) in &files.others {
            if fs::read(self.home.path(name)).ok() != *bytes {
                self.put(name, bytes.as_deref());
            }
        }
    }

    pub fn put(&self, name: &str, bytes: Option<&[u8]>) {
        match bytes {
            Some(bytes) => fs::write(self.home.path(name), bytes).unwrap(),
            None => drop(fs::remove_file(self.home.path(name))),
        }
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(BINARY);
        command
            .args(line.split_whitespace())
            .current_dir(self.home.path(""))
            .env("SECRET", SECRET_IN_ENVIRONMENT)
            .env("NOTIFY_SOCKET", self.home.path("notices"));
        command
    }

    pub fn check(&self, flags: &str) -> Result<String, String> {
        outcome(&mut self.command(&format!("config check tenure.toml {flags}")))
    }

    pub fn reload(&mut self, files: &Files) -> Result<(), String> {
        if self.has_api() {
            self.api("POST", "reload", Json::Null)?;
        } else {
            let pid = self.server.as_ref().unwrap().id();
            outcome(&mut self.command(&format!("reload --pid {pid}")))?;
        }
        self.accepted = files.clone();
        Ok(())
    }

    pub fn kill(&mut self) {
        if let Some(mut server) = self.server.take() {
            server.kill().unwrap();
            server.wait().unwrap();
        }
    }

    pub fn start(&mut self, files: &Files) -> Result<(), String> {
        let log = File::create(self.home.path("log")).unwrap();
        let mut command = self.command("serve --config tenure.toml");
        let server = self
            .server
            .insert(command.stdin(Stdio::null()).stderr(log).spawn().unwrap());
        let started = Instant::now();
        while self.notices.recv(&mut [0; 64]).is_err() {
            assert!(started.elapsed() < PATIENCE, "the server does not start");
            if server.try_wait().unwrap().is_some() {
                self.server = None;
                return Err(fs::read_to_string(self.home.path("log")).unwrap());
            }
        }
        self.accepted = files.clone();
        self.agent = new_agent();
        Ok(())
    }

    pub fn setting(&self, dotted_key: &str) -> Option<&Value> {
        self.accepted.server.get(dotted_key)
    }

    pub fn has_api(&self) -> bool {
        self.setting("admin.listen") != Some(&"off".into())
    }

    pub fn operators_token(&self) -> Option<String> {
        self.accepted
            .secret(|ending| self.setting(&format!("admin.token{ending}")))
    }

    pub fn api(&self, method: &str, path: &str, body: Json) -> Result<Json, String> {
        self.api_with(
            &self.operators_token().unwrap_or_default(),
            method,
            path,
            body,
        )
    }

    pub fn api_with(
        &self,
        token: &str,
        method: &str,
        path: &str,
        body: Json,
    ) -> Result<Json, String> {
        let has_tls = self.setting("admin.tls") == Some(&true.into());
        let scheme = if has_tls { "https" } else { "http" };
        let address = self.setting("admin.listen").unwrap().as_str().unwrap();
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("{scheme}://{address}/v1/{path}"))
            .header("Authorization", format!("Bearer {token}"));
        let response = match body {
            Json::Null => self.agent.run(request.body(()).unwrap()),
            body => self.agent.run(request.body(body.to_string()).unwrap()),
        };
        let mut response = response.unwrap();
        let text = response.body_mut().read_to_string().unwrap();
        assert!(!response.status().is_server_error(), "{text}");
        match response.status().is_success() {
            true => Ok(serde_json::from_str(&text).unwrap_or_default()),
            false => Err(text),
        }
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.kill();
    }
}
