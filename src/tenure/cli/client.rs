//! Talks to the admin API. A `Node` is one server, and a `Fleet` is all that `--admin` names.

use std::io::BufReader;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};
use ureq::http::{Request, Response, request};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body};

use super::output::{say, say_json};
use crate::config::{DEFAULT_ADMIN, PolicySource, Sources};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Until the start of an answer, before which a server may have policies to compile. The body has
/// no limit, since a recording streams for as long as it was asked to.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct Fleet {
    /// The server's admin address, or https://HOST:PORT. Repeat it for several servers. The token
    /// comes from TENURE_TOKEN
    #[arg(
        long,
        value_name = "ADDR",
        default_value = DEFAULT_ADMIN,
        env = "TENURE_ADMIN",
        value_delimiter = ','
    )]
    admin: Vec<String>,
    /// Trust the certificates in this PEM file for https
    #[arg(long, value_name = "FILE", env = "TENURE_CA")]
    ca: Option<PathBuf>,
}

impl Fleet {
    pub fn nodes(&self) -> Result<Vec<Node>> {
        let agent = self.agent()?;
        let mut nodes: Vec<Node> = Vec::new();
        for given in &self.admin {
            let address = full_address(given);
            ensure!(
                nodes.iter().all(|node| node.address != address),
                "--admin {address} is given twice"
            );
            nodes.push(Node {
                address,
                agent: agent.clone(),
            });
        }
        Ok(nodes)
    }

    /// The server, for a command that cannot take several.
    pub fn only(&self) -> Result<Node> {
        let Ok([node]) = <[Node; 1]>::try_from(self.nodes()?) else {
            bail!("this command takes one --admin address");
        };
        Ok(node)
    }

    /// Prints what `act` says of each server. A failure on one does not stop the others.
    pub fn each(&self, mut act: impl FnMut(&Node) -> Result<String>) -> Result<()> {
        let nodes = self.nodes()?;
        if let [node] = &nodes[..] {
            say(act(node)?);
            return Ok(());
        }
        let mut failed = Vec::new();
        for node in &nodes {
            match act(node) {
                Ok(text) => say(format!("{}: {text}", node.address)),
                Err(error) => failed.push(format!("{}: {error:#}", node.address)),
            }
        }
        ensure!(
            failed.is_empty(),
            "{} of {} servers failed\n{}",
            failed.len(),
            nodes.len(),
            failed.join("\n")
        );
        Ok(())
    }

    /// Prints the object that `fetch` gets from the server. Of several servers, one that fails gets
    /// an entry with its error, and then fails the command.
    pub fn print_json(&self, fetch: impl Fn(&Node) -> Result<Value>) -> Result<()> {
        let nodes = self.nodes()?;
        if let [node] = &nodes[..] {
            return say_json(&fetch(node)?);
        }
        let mut answers = Vec::new();
        for node in &nodes {
            let mut answer = match fetch(node) {
                Ok(answer) => answer,
                Err(error) => json!({ "error": format!("{error:#}") }),
            };
            answer
                .as_object_mut()
                .context("the answer is not an object")?
                .insert("admin".into(), node.address.as_str().into());
            answers.push(answer);
        }
        say_json(&json!({ "nodes": answers }))?;
        let errors: Vec<&str> = answers
            .iter()
            .filter_map(|answer| answer["error"].as_str())
            .collect();
        ensure!(errors.is_empty(), "{}", errors.join("\n"));
        Ok(())
    }

    fn agent(&self) -> Result<Agent> {
        let config = Agent::config_builder()
            // A token must go nowhere but to the address given.
            .proxy(None)
            .max_redirects(0)
            // The body of a refusal has its reason.
            .http_status_as_error(false)
            .tls_config(self.tls_config()?)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_recv_response(Some(ANSWER_TIMEOUT))
            .build();
        Ok(config.into())
    }

    fn tls_config(&self) -> Result<TlsConfig> {
        let mut tls = TlsConfig::builder();
        if let Some(path) = &self.ca {
            let certificates = crate::server::tls::certificates(path)?;
            let roots = certificates
                .iter()
                .map(|root| Certificate::from_der(root).to_owned());
            tls = tls.root_certs(RootCerts::from(roots));
        }
        Ok(tls.build())
    }
}

/// A port alone means that port on loopback.
fn full_address(given: &str) -> String {
    let address = given.trim().trim_end_matches('/');
    if address.parse::<u16>().is_ok() {
        format!("127.0.0.1:{address}")
    } else {
        address.into()
    }
}

pub struct Node {
    pub address: String,
    agent: Agent,
}

impl Node {
    /// Sends a request, and parses the answer as JSON.
    pub fn call<T: DeserializeOwned>(&self, method: &str, path: &str, body: &Value) -> Result<T> {
        let answer = self.send(method, path, body)?;
        serde_json::from_reader(BufReader::new(answer.into_reader())).with_context(|| {
            format!(
                "{} did not answer as a Tenure admin listener does",
                self.address
            )
        })
    }

    /// Sends a request, with no body if `body` is null. Returns the answer unread, if its status
    /// is one of success.
    pub fn send(&self, method: &str, path: &str, body: &Value) -> Result<Body> {
        let request = self.request(method, path);
        let unusable = || format!("--admin {} or TENURE_TOKEN is not usable", self.address);
        let sent = if body.is_null() {
            self.agent.run(request.body(()).with_context(unusable)?)
        } else {
            let request = request
                .header("content-type", "application/json")
                .body(body.to_string());
            self.agent.run(request.with_context(unusable)?)
        };
        let response = sent.map_err(|error| self.connection_error(error))?;
        if !response.status().is_success() {
            return Err(self.refusal(response));
        }
        Ok(response.into_body())
    }

    fn request(&self, method: &str, path: &str) -> request::Builder {
        let url = if self.address.contains("://") {
            format!("{}{path}", self.address)
        } else {
            format!("http://{}{path}", self.address)
        };
        let request = Request::builder().method(method).uri(url);
        let token = std::env::var("TENURE_TOKEN").unwrap_or_default();
        match token.trim() {
            "" => request,
            token => request.header("authorization", format!("Bearer {token}")),
        }
    }

    fn connection_error(&self, error: ureq::Error) -> anyhow::Error {
        // To a plain request, a TLS listener answers with bytes that are not HTTP.
        let hint = match error {
            ureq::Error::Protocol(_) => "; if it uses TLS, give --admin https://HOST:PORT",
            _ => "",
        };
        anyhow::Error::new(error).context(format!(
            "cannot reach a server's admin listener at {}{hint}",
            self.address
        ))
    }

    /// Tenure gives its reason as `{"error": "..."}`.
    fn refusal(&self, response: Response<Body>) -> anyhow::Error {
        let status = response.status();
        let bytes = response.into_body().read_to_vec().unwrap_or_default();
        let answer: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        match answer["error"].as_str() {
            Some(reason) => anyhow!("{reason}"),
            None => anyhow!(
                "{} answered {status}; is it a Tenure admin listener?",
                self.address
            ),
        }
    }
}

/// The API's path to a tenant, followed by `rest`.
pub fn tenant_path(name: &str, rest: &str) -> String {
    let name = utf8_percent_encode(name, NON_ALPHANUMERIC);
    format!("/v1/tenants/{name}{rest}")
}

/// A built-in's name, or a file relative to the working folder.
pub fn policy_source(policy: &str) -> Result<PolicySource> {
    Sources::default().policy(policy.into())
}

/// A policy as the API takes it: a built-in by its name, and a file by its contents.
pub fn policy_json(policy: &str) -> Result<Value> {
    let source = policy_source(policy)?;
    if source.built_in {
        Ok(source.label.into())
    } else {
        Ok(json!({ "wasm": BASE64_STANDARD.encode(&source.bytes) }))
    }
}

/// The values of a repeated `KEY=VALUE` flag, as the API takes them.
pub fn json_object(pairs: &[(String, String)]) -> Map<String, Value> {
    pairs
        .iter()
        .map(|(key, value)| (key.clone(), value.as_str().into()))
        .collect()
}

/// Drops the fields of flags that were not given, so that the server leaves those settings alone.
pub fn only_given(settings: Value) -> Map<String, Value> {
    let Value::Object(mut settings) = settings else {
        return Map::new();
    };
    settings.retain(|_, value| match value {
        Value::Null => false,
        Value::Array(list) => !list.is_empty(),
        Value::Object(fields) => !fields.is_empty(),
        _ => true,
    });
    settings
}
