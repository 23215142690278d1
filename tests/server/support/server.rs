//! A real server on ports that the kernel chooses, with a folder that outlives it.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use super::{Client, PATIENCE, wait_until};

pub const BINARY: &str = env!("CARGO_BIN_EXE_tenure");

pub fn fixture(name: &str) -> String {
    format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// Standard output if the command succeeds, and standard error if it fails.
pub fn outcome(command: &mut Command) -> Result<String, String> {
    let output = command.env_remove("TENURE_TOKEN").output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() {
        Ok(text(output.stdout))
    } else {
        Err(text(output.stderr))
    }
}

/// Runs a command that needs no admin listener.
pub fn tenure(arguments: &[&str]) -> Result<String, String> {
    outcome(Command::new(BINARY).args(arguments))
}

/// A temporary folder with a `tenure.toml`.
#[derive(Clone)]
pub struct Home(Arc<TempDir>);

impl Home {
    pub fn new(config: &str) -> Self {
        let home = Self(Arc::new(TempDir::new().unwrap()));
        home.configure(config);
        home
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn configure(&self, config: &str) {
        fs::write(self.path("tenure.toml"), config).unwrap();
    }

    /// Replaces the folder's binary as a package manager would. Once there is one, servers are started from it.
    pub fn install(&self, binary: impl AsRef<Path>) {
        // If this process wrote it, a child of another test could keep it open, and so from running.
        let mut copy = Command::new("install");
        outcome(copy.arg(binary.as_ref()).arg(self.path("tenure.new"))).unwrap();
        fs::rename(self.path("tenure.new"), self.path("tenure")).unwrap();
    }

    pub fn start(&self) -> Server {
        self.spawn(None).ready()
    }

    /// With the state folder `state`, as if `--config` had been forgotten.
    pub fn start_without_file(&self) -> Server {
        self.spawn_with("--state-dir", "state", None).ready()
    }

    /// Does not wait for it. `ulimit` is that command's arguments.
    pub fn spawn(&self, ulimit: Option<&str>) -> Server {
        self.spawn_with("--config", "tenure.toml", ulimit)
    }

    fn spawn_with(&self, flag: &str, file: &str, ulimit: Option<&str>) -> Server {
        let (log, path) = tempfile::Builder::new()
            .prefix("log-")
            .tempfile_in(self.0.path())
            .unwrap()
            .keep()
            .unwrap();
        let limit = ulimit.map_or(String::new(), |limit| format!("ulimit {limit} && "));
        let installed = Some(self.path("tenure")).filter(|path| path.exists());
        let child = Command::new("sh")
            .args(["-c", &format!("{limit}exec \"$@\""), "sh"])
            .arg(installed.unwrap_or(BINARY.into()))
            .args(["serve", flag])
            .arg(self.path(file))
            .args(["-p", "0", "--admin", "127.0.0.1:0", "--log-format", "json"])
            .env_remove("NOTIFY_SOCKET")
            .stdin(Stdio::null())
            .stderr::<File>(log)
            .spawn()
            .unwrap();
        Server {
            home: self.clone(),
            child,
            log: path,
            port: 0,
            admin: String::new(),
        }
    }

    /// What a server says as it refuses to start.
    pub fn refusal(&self) -> String {
        let mut server = self.spawn(None);
        assert!(
            !server.wait().success(),
            "it exited as if all were well: {}",
            server.log()
        );
        server.log()
    }
}

/// Killed when dropped.
pub struct Server {
    pub home: Home,
    pub port: u16,
    pub admin: String,
    child: Child,
    log: PathBuf,
}

impl Server {
    pub fn start(config: &str) -> Self {
        Home::new(config).start()
    }

    pub fn ready(mut self) -> Self {
        wait_until("the server is ready", || {
            assert!(
                self.child.try_wait().unwrap().is_none(),
                "the server stopped: {}",
                self.log()
            );
            !self.events("ready").is_empty()
        });
        self.admin = self.events("ready")[0]["admin"].as_str().unwrap().into();
        self.port = port_of(&self.status()["server"]);
        self
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into()
    }

    /// The log's entries whose message starts so.
    pub fn events(&self, message: &str) -> Vec<Value> {
        let wanted = |event: &Value| {
            event["message"]
                .as_str()
                .is_some_and(|text| text.starts_with(message))
        };
        self.log()
            .lines()
            .filter_map(|line| serde_json::from_str(line).ok())
            .filter(wanted)
            .collect()
    }

    pub fn client(&self) -> Client {
        Client::connect(self.port)
    }

    /// Connects to a tenant's own listener.
    pub fn client_of(&self, tenant: &str) -> Client {
        Client::connect(port_of(&self.tenant(tenant)))
    }

    /// Calls the admin API. A null `body` is none.
    pub fn http(&self, method: &str, path: &str, body: Value) -> Result<(u16, Value), ureq::Error> {
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false);
        let agent = ureq::Agent::from(config.timeout_global(Some(PATIENCE)).build());
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.admin));
        let mut response = match body {
            Value::Null => agent.run(request.body(())?),
            body => agent.run(
                request
                    .header("Content-Type", "application/json")
                    .body(body.to_string())?,
            ),
        }?;
        let text = response.body_mut().read_to_string()?;
        Ok((
            response.status().as_u16(),
            serde_json::from_str(&text).unwrap_or(Value::String(text)),
        ))
    }

    #[track_caller]
    pub fn api(&self, method: &str, path: &str, body: Value) -> Value {
        let (status, reply) = self.http(method, path, body).unwrap();
        assert!(status < 300, "{method} {path}: {status} {reply}");
        reply
    }

    /// Sends a request such as `GET /metrics` with a token, and leaves the reply unread.
    pub fn raw_request(&self, request: &str, token: &str, body: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.admin).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let head = format!(
            "Authorization: Bearer {token}\r\nConnection: close\r\nContent-Length: {}",
            body.len()
        );
        stream
            .write_all(
                format!("{request} HTTP/1.1\r\nHost: localhost\r\n{head}\r\n\r\n{body}").as_bytes(),
            )
            .unwrap();
        stream
    }

    /// The status, and the body if it is JSON.
    pub fn call_with_token(&self, request: &str, token: &str, body: &str) -> (u16, Value) {
        let mut reply = String::new();
        self.raw_request(request, token, body)
            .read_to_string(&mut reply)
            .unwrap();
        let (head, body) = reply.split_once("\r\n\r\n").unwrap();
        (
            head.split(' ').nth(1).unwrap().parse().unwrap(),
            serde_json::from_str(body).unwrap_or_default(),
        )
    }

    pub fn status_with_token(&self, request: &str, token: &str) -> u16 {
        self.call_with_token(request, token, "").0
    }

    pub fn status(&self) -> Value {
        self.api("GET", "/v1/status?brief=true", Value::Null)
    }

    pub fn tenant(&self, name: &str) -> Value {
        self.api("GET", &format!("/v1/tenants/{name}"), Value::Null)
    }

    /// A `tenure` command for this server, to run in its folder. `line` is split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(BINARY);
        command
            .args(line.split(' '))
            .env("TENURE_ADMIN", &self.admin)
            .current_dir(self.home.0.path());
        command
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        outcome(&mut self.command(line)).unwrap_or_else(|error| panic!("tenure {line}: {error}"))
    }

    #[track_caller]
    pub fn refused(&self, line: &str) -> String {
        outcome(&mut self.command(line)).expect_err(line)
    }

    /// A size from the kernel's account of the process, such as `RssAnon` or `VmHWM`, in MiB.
    pub fn mebibytes(&self, field: &str) -> f64 {
        let status = fs::read_to_string(self.in_proc("status")).unwrap();
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))
            .unwrap();
        line.split_whitespace()
            .next()
            .unwrap()
            .parse::<f64>()
            .unwrap()
            / 1024.0
    }

    pub fn in_proc(&self, name: &str) -> PathBuf {
        Path::new("/proc")
            .join(self.child.id().to_string())
            .join(name)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the server exits", || {
            self.child.try_wait().unwrap().is_some()
        });
        self.child.wait().unwrap()
    }

    /// A clean shutdown.
    pub fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        assert!(self.wait().success(), "{}", self.log());
    }

    pub fn kill(self) {}
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("the server's log ended:");
            self.log()
                .lines()
                .rev()
                .take(12)
                .collect::<Vec<_>>()
                .iter()
                .rev()
                .for_each(|line| eprintln!("{line}"));
        }
    }
}

fn port_of(listener: &Value) -> u16 {
    listener["listen"][0]
        .as_str()
        .unwrap()
        .rsplit(':')
        .next()
        .unwrap()
        .parse()
        .unwrap()
}
