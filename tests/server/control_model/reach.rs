//! Random edits, API calls, reloads, refusals and restarts, against a plain model of who may see what.

use std::net::TcpListener;
use std::thread;

use nix::sys::signal::Signal;
use rand::RngExt;
use rand::rngs::StdRng;
use serde_json::{Value, json};

use super::setting;
use crate::support::{Client, Home, Server, seeded, tenure};

const NAMES: [&str; 3] = ["a", "b", "c"];

#[derive(Clone, PartialEq, Debug)]
enum Reach {
    Prefix(String),
    Password(String),
}

/// Each tenant has one key. Whoever changed its reach last, the file or the API, has won.
struct Tenant {
    name: &'static str,
    in_file: Reach,
    reach: Reach,
    value: Option<Vec<u8>>,
    /// All that the key has had, in this tenant and in those that it has replaced.
    old_cas: Vec<u64>,
    revoked: Option<String>,
    /// Open since the tenant's reach last changed.
    client: Option<Client>,
}

struct World {
    server: Server,
    tenants: [Tenant; 3],
    /// The password of `default`, which guards the tenants with a prefix too. Only the API sets it.
    shared_password: Option<String>,
    shared_client: Client,
    random: StdRng,
    step: u64,
}

fn log_in(server: &Server, user: &str, password: &str) -> Option<Client> {
    let mut client = server.client();
    let credentials = format!("{user} {password}");
    let reply = client.store(
        &format!("set login 0 0 {}", credentials.len()),
        credentials.as_bytes(),
    );
    (reply == "STORED").then_some(client)
}

fn connect_to_shared(server: &Server, password: Option<&str>) -> Client {
    match password {
        None => server.client(),
        Some(password) => {
            log_in(server, "default", password).expect("the shared password in force should work")
        }
    }
}

impl Reach {
    fn is_private(&self) -> bool {
        matches!(self, Self::Password(_))
    }

    fn json(&self) -> Value {
        match self {
            Self::Prefix(prefix) => json!({ "prefix": prefix, "password": null }),
            Self::Password(password) => json!({ "prefix": null, "password": password }),
        }
    }
}

impl Tenant {
    fn new(name: &'static str) -> Self {
        let reach = Reach::Prefix(format!("{name}:"));
        Self {
            name,
            in_file: reach.clone(),
            reach,
            value: None,
            old_cas: Vec::new(),
            revoked: None,
            client: None,
        }
    }

    fn key(&self) -> String {
        format!("{}:key", self.name)
    }

    /// Never what the file says now. Both prefixes cover the key.
    fn other_reach(&self, is_private: bool, step: u64) -> Reach {
        let short = Reach::Prefix(format!("{}:", self.name));
        match is_private {
            true => Reach::Password(format!("secret{step}")),
            false if self.in_file == short => Reach::Prefix(format!("{}:k", self.name)),
            false => short,
        }
    }

    fn moved(&mut self, reach: Reach) {
        if reach.is_private() != self.reach.is_private() {
            self.value = None;
        }
        if let Reach::Password(old) = std::mem::replace(&mut self.reach, reach) {
            assert!(
                self.client
                    .take()
                    .is_none_or(|mut client| client.is_closed()),
                "{old} still works"
            );
            self.revoked = Some(old);
        }
    }

    /// Has a private tenant's client write its value again and again, until the server ends the connection.
    fn race(&mut self) -> Option<thread::JoinHandle<()>> {
        let value = String::from_utf8(self.value.clone()?).unwrap();
        let writes = format!(
            "set {} 0 0 {} noreply\r\n{value}\r\n",
            self.key(),
            value.len()
        )
        .repeat(1000);
        let client = self.client.take()?;
        Some(thread::spawn(move || {
            client.send_until_closed(writes.as_bytes())
        }))
    }

    fn check_and_write(&mut self, server: &Server, shared_client: &mut Client, step: u64) {
        let key = self.key();
        let client = match &self.reach {
            Reach::Prefix(_) => shared_client,
            Reach::Password(password) => {
                assert_eq!(
                    shared_client.get(&key),
                    None,
                    "step {step}: {key} is readable without its login"
                );
                let log_in = || {
                    log_in(server, self.name, password).expect("the password in force should work")
                };
                self.client.get_or_insert_with(log_in)
            }
        };
        assert_eq!(
            client.get(&key),
            self.value,
            "step {step}: {key} with {:?}",
            self.reach
        );
        client.set(&key, self.value.insert(step.to_string().into_bytes()));
        let cas = client
            .gets(std::slice::from_ref(&key))
            .remove(0)
            .unwrap()
            .cas;
        assert!(
            !self.old_cas.contains(&cas),
            "step {step}: {key} has a CAS value that it had before"
        );
        self.old_cas.push(cas);
    }
}

fn file_of(tenants: &[Tenant]) -> String {
    let line = |tenant: &Tenant| match &tenant.in_file {
        Reach::Prefix(prefix) => format!("tenants.{}.prefix = '{prefix}'\n", tenant.name),
        Reach::Password(password) => format!("tenants.{}.password = '{password}'\n", tenant.name),
    };
    format!(
        "state_dir = 'state'\npolicy = 'lru'\n{}",
        tenants.iter().map(line).collect::<String>()
    )
}

impl World {
    fn new(seed: u64) -> Self {
        let tenants = NAMES.map(Tenant::new);
        let server = Server::start(&file_of(&tenants));
        Self {
            shared_client: server.client(),
            server,
            tenants,
            shared_password: None,
            random: seeded(seed),
            step: 0,
        }
    }

    fn step(&mut self) {
        let chosen = self.random.random_range(0..NAMES.len());
        let reach = self.tenants[chosen].other_reach(self.random.random(), self.step);
        match self.random.random_range(0..200) {
            0..4 => self.restart(chosen, reach),
            4..20 => self.fail_to_reload(),
            20..40 => self.reload(),
            40..55 => self.change_shared_password(),
            55..120 => self.change_by_file(chosen, reach),
            _ => self.change_by_api(chosen, reach),
        }
        for tenant in &mut self.tenants {
            tenant.check_and_write(&self.server, &mut self.shared_client, self.step);
        }
        self.step += 1;
    }

    fn reload(&self) {
        self.server.home.configure(&file_of(&self.tenants));
        self.server.api("POST", "/v1/reload", json!({}));
    }

    fn fail_to_reload(&self) {
        self.server
            .home
            .configure("state_dir = 'state'\nevictions = false");
        assert_eq!(
            self.server.http("POST", "/v1/reload", json!({})).unwrap().0,
            400
        );
    }

    fn change_by_file(&mut self, chosen: usize, reach: Reach) {
        self.tenants[chosen].in_file = reach.clone();
        self.reload();
        self.tenants[chosen].moved(reach);
    }

    fn change_by_api(&mut self, chosen: usize, reach: Reach) {
        let tenant = &mut self.tenants[chosen];
        let racer = if self.random.random() {
            tenant.race()
        } else {
            None
        };
        self.server.api(
            "PATCH",
            &format!("/v1/tenants/{}", tenant.name),
            reach.json(),
        );
        tenant.moved(reach);
        if let Some(racer) = racer {
            racer.join().unwrap();
        }
    }

    fn change_shared_password(&mut self) {
        let is_lifted = self.shared_password.is_some() && self.random.random();
        self.shared_password = (!is_lifted).then(|| format!("shared{}", self.step));
        self.server.api(
            "PATCH",
            "/v1/tenants/default",
            json!({ "password": self.shared_password }),
        );
        assert!(
            self.shared_client.is_closed(),
            "step {}: the shared listener's old terms still work",
            self.step
        );
        self.shared_client = connect_to_shared(&self.server, self.shared_password.as_deref());
    }

    /// While the server is down, the file may change, and other starts may come to nothing.
    fn restart(&mut self, chosen: usize, reach: Reach) {
        let home = self.server.home.clone();
        let mut loses_items = self.random.random();
        if loses_items {
            self.server.signal(Signal::SIGKILL);
            self.server.wait();
        } else {
            self.server.stop();
        }
        if self.random.random() {
            fail_to_start(&home);
        }
        if self.random.random_ratio(1, 4) {
            change_something_without_the_file(&home);
            loses_items = true;
        }
        if self.random.random() {
            self.tenants[chosen].in_file = reach.clone();
            self.tenants[chosen].moved(reach);
        }
        home.configure(&file_of(&self.tenants));
        self.server = home.start();
        self.shared_client = connect_to_shared(&self.server, self.shared_password.as_deref());
        for tenant in &mut self.tenants {
            tenant.client = None;
            tenant.value.take_if(|_| loses_items);
            if let (true, Some(revoked)) = (tenant.reach.is_private(), &tenant.revoked) {
                assert!(
                    log_in(&self.server, tenant.name, revoked).is_none(),
                    "step {}: {revoked} is back",
                    self.step
                );
            }
        }
    }
}

/// With a file that would overrule every change, and an admin address that is taken.
fn fail_to_start(home: &Home) {
    home.configure("state_dir = 'state'\npolicy = 'lru'");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let [file, admin] = [
        home.path("tenure.toml").display().to_string(),
        taken.local_addr().unwrap().to_string(),
    ];
    assert!(
        tenure(&["serve", "--config", &file, "-p", "0", "--admin", &admin])
            .unwrap_err()
            .contains("cannot listen")
    );
}

fn change_something_without_the_file(home: &Home) {
    let server = home.start_without_file();
    server.api("POST", "/v1/tenants/other", json!({ "prefix": "other:" }));
    server.api("DELETE", "/v1/tenants/other", Value::Null);
}

#[test]
fn the_server_agrees_with_the_model() {
    let mut world = World::new(setting("TENURE_SEED", 1));
    for _ in 0..setting("TENURE_CHANGES", 1000) {
        world.step();
    }
}
