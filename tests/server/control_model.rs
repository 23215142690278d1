//! Random edits, API calls, reloads, refusals and restarts, against a plain model of who may see what.
//!
//! `TENURE_CHANGES` and `TENURE_SEED` choose a longer run.

use std::net::TcpListener;

use rand::RngExt;
use serde_json::json;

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
    revoked: Option<String>,
    client: Option<Client>,
}

impl Tenant {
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
        if std::mem::discriminant(&reach) != std::mem::discriminant(&self.reach) {
            self.value = None;
        }
        if let Reach::Password(old) = std::mem::replace(&mut self.reach, reach) {
            assert!(self.client.take().is_none_or(|mut client| client.is_closed()), "{old} still works");
            self.revoked = Some(old);
        } else if matches!(self.reach, Reach::Password(_)) {
            self.client = None;
        }
    }

    fn log_in(&self, server: &Server, password: &str) -> Option<Client> {
        let (mut client, credentials) = (server.client(), format!("{} {password}", self.name));
        let reply = client.store(&format!("set login 0 0 {}", credentials.len()), credentials.as_bytes());
        (reply == "STORED").then_some(client)
    }

    /// Looks through a connection that has been open since the tenant's reach last changed.
    fn check_and_write(&mut self, server: &Server, anonymous: &mut Client, step: u64) {
        let key = self.key();
        if let Reach::Password(password) = &self.reach {
            assert_eq!(anonymous.get(&key), None, "step {step}: {key} is readable without a login");
            if self.client.is_none() {
                self.client = Some(self.log_in(server, password).expect("the password in force should work"));
            }
        }
        let client = self.client.get_or_insert_with(|| server.client());
        assert_eq!(client.get(&key), self.value, "step {step}: {key} with {:?}", self.reach);
        client.set(&key, self.value.insert(step.to_string().into_bytes()));
    }
}

fn file_of(tenants: &[Tenant]) -> String {
    let line = |tenant: &Tenant| match &tenant.in_file {
        Reach::Prefix(prefix) => format!("tenants.{}.prefix = '{prefix}'\n", tenant.name),
        Reach::Password(password) => format!("tenants.{}.password = '{password}'\n", tenant.name),
    };
    format!("state_dir = 'state'\npolicy = 'lru'\n{}", tenants.iter().map(line).collect::<String>())
}

/// With a file that would overrule every change, and an admin address that is taken.
fn fail_to_start(home: &Home) {
    home.configure("state_dir = 'state'\npolicy = 'lru'");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let [file, admin] = [home.path("tenure.toml").display().to_string(), taken.local_addr().unwrap().to_string()];
    assert!(tenure(&["serve", "--config", &file, "-p", "0", "--admin", &admin]).unwrap_err().contains("cannot listen"));
}

#[test]
fn the_server_agrees_with_the_model() {
    let setting = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let mut random = seeded(setting("TENURE_SEED", 1));
    let mut tenants = NAMES.map(|name| {
        let reach = Reach::Prefix(format!("{name}:"));
        Tenant { name, in_file: reach.clone(), reach, value: None, revoked: None, client: None }
    });
    let home = Home::new(&file_of(&tenants));
    let mut server = home.start();
    let mut anonymous = server.client();
    for step in 0..setting("TENURE_CHANGES", 1000) {
        let chosen = random.random_range(0..NAMES.len());
        let reach = tenants[chosen].other_reach(random.random(), step);
        match random.random_range(0..200) {
            0..4 => {
                let is_crash = random.random();
                if is_crash {
                    server.signal(nix::sys::signal::Signal::SIGKILL);
                    server.wait();
                } else {
                    server.stop();
                }
                if random.random() {
                    fail_to_start(&home);
                }
                if random.random() {
                    tenants[chosen].in_file = reach.clone();
                    tenants[chosen].moved(reach);
                }
                home.configure(&file_of(&tenants));
                server = home.start();
                anonymous = server.client();
                for tenant in &mut tenants {
                    tenant.client = None;
                    tenant.value.take_if(|_| is_crash);
                    if let (Reach::Password(_), Some(revoked)) = (&tenant.reach, &tenant.revoked) {
                        assert!(tenant.log_in(&server, revoked).is_none(), "step {step}: {revoked} is back");
                    }
                }
            }
            4..20 => {
                home.configure("state_dir = 'state'\nevictions = false");
                assert_eq!(server.http("POST", "/v1/reload", json!({})).unwrap().0, 400);
                home.configure(&file_of(&tenants));
            }
            20..40 => _ = server.api("POST", "/v1/reload", json!({})),
            40..110 => {
                tenants[chosen].in_file = reach.clone();
                home.configure(&file_of(&tenants));
                server.api("POST", "/v1/reload", json!({}));
                tenants[chosen].moved(reach);
            }
            _ => {
                let change = match &reach {
                    Reach::Prefix(prefix) => json!({ "prefix": prefix, "password": null }),
                    Reach::Password(password) => json!({ "prefix": null, "password": password }),
                };
                server.api("PATCH", &format!("/v1/tenants/{}", NAMES[chosen]), change);
                tenants[chosen].moved(reach);
            }
        }
        tenants.iter_mut().for_each(|tenant| tenant.check_and_write(&server, &mut anonymous, step));
    }
}
