//! Talks to the admin API of one server or several.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::output::say;
use crate::config::{DEFAULT_ADMIN, PolicySource, Sources};

const CONNECT_TIME: Duration = Duration::from_secs(5);
const ANSWER_TIME: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct Fleet {
    /// The server's admin address, or https://HOST:PORT. Repeat it for several servers. The token comes from TENURE_TOKEN
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADMIN, env = "TENURE_ADMIN", value_delimiter = ',')]
    admin: Vec<String>,
    /// Trust the certificates in this PEM file for https
    #[arg(long, value_name = "FILE", env = "TENURE_CA")]
    ca: Option<PathBuf>,
}

pub struct Node {
    pub address: String,
    agent: ureq::Agent,
}

impl Fleet {
    pub fn nodes(&self) -> Result<Vec<Node>> {
        let mut tls = TlsConfig::builder();
        if let Some(path) = &self.ca {
            let roots = crate::server::tls::certificates(path)?;
            tls = tls.root_certs(RootCerts::from(
                roots
                    .iter()
                    .map(|root| Certificate::from_der(root).to_owned()),
            ));
        }
        // A token must go nowhere but to the address given.
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .tls_config(tls.build());
        let agent: ureq::Agent = config
            .timeout_connect(Some(CONNECT_TIME))
            .timeout_recv_response(Some(ANSWER_TIME))
            .build()
            .into();
        let mut nodes: Vec<Node> = Vec::new();
        for address in self
            .admin
            .iter()
            .map(|address| address.trim().trim_end_matches('/'))
        {
            let address = if address.parse::<u16>().is_ok() {
                format!("127.0.0.1:{address}")
            } else {
                address.into()
            };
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

    pub fn only(&self) -> Result<Node> {
        let [node] = self
            .nodes()?
            .try_into()
            .map_err(|_| anyhow!("this command takes one --admin address"))?;
        Ok(node)
    }

    /// Prints what `act` says of each server. A failure on one does not stop the others.
    pub fn each(&self, mut act: impl FnMut(&Node) -> Result<String>) -> Result<()> {
        let nodes = self.nodes()?;
        if let [node] = &nodes[..] {
            return act(node).map(say);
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
}

impl Node {
    pub fn send(&self, method: &str, path: &str, body: &Value) -> Result<ureq::Body> {
        let scheme = if self.address.contains("://") {
            ""
        } else {
            "http://"
        };
        let mut request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("{scheme}{}{path}", self.address));
        if let Some(token) = std::env::var("TENURE_TOKEN")
            .ok()
            .filter(|token| !token.trim().is_empty())
        {
            request = request.header("authorization", format!("Bearer {}", token.trim()));
        }
        let bad = || format!("--admin {} or TENURE_TOKEN is not usable", self.address);
        let response = match body {
            Value::Null => self.agent.run(request.body(()).with_context(bad)?),
            body => self.agent.run(
                request
                    .header("content-type", "application/json")
                    .body(body.to_string())
                    .with_context(bad)?,
            ),
        };
        let hint = match response {
            Err(ureq::Error::Protocol(_)) => "; if it uses TLS, give --admin https://HOST:PORT",
            _ => "",
        };
        let response = response.with_context(|| {
            format!(
                "cannot reach a server's admin listener at {}{hint}",
                self.address
            )
        })?;
        let (status, mut body) = (response.status(), response.into_body());
        if !status.is_success() {
            let answer: Option<Value> = body
                .read_to_vec()
                .ok()
                .and_then(|bytes| serde_json::from_slice(&bytes).ok());
            match answer.as_ref().and_then(|answer| answer["error"].as_str()) {
                Some(reason) => bail!("{reason}"),
                None => bail!(
                    "{} answered {status}; is it a Tenure admin listener?",
                    self.address
                ),
            }
        }
        Ok(body)
    }

    pub fn call<T: DeserializeOwned>(&self, method: &str, path: &str, body: &Value) -> Result<T> {
        let reader = std::io::BufReader::new(self.send(method, path, body)?.into_reader());
        serde_json::from_reader(reader).with_context(|| {
            format!(
                "{} did not answer as a Tenure admin listener does",
                self.address
            )
        })
    }
}

pub fn tenant_path(name: &str, rest: &str) -> String {
    format!(
        "/v1/tenants/{}{rest}",
        percent_encoding::utf8_percent_encode(name, percent_encoding::NON_ALPHANUMERIC)
    )
}

/// A built-in's name, or a file relative to the working folder.
pub fn policy_source(policy: &str) -> Result<PolicySource> {
    Sources::default().policy(policy.into())
}

/// A policy as the API takes it.
pub fn policy_json(policy: &str) -> Result<Value> {
    let source = policy_source(policy)?;
    Ok(if source.built_in {
        source.label.into()
    } else {
        json!({ "wasm": BASE64_STANDARD.encode(&source.bytes) })
    })
}
