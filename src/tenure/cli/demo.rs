//! `tenure demo`: a server and the traffic of a built-in scenario, in one process.

use std::io::Write;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use parking_lot::Mutex;

use super::output::say;
use super::parsers::parsed;
use super::serve::serve;
use super::succession::Succession;
use crate::bench::{self, Plan};
use crate::config::{Document, Sources};
use crate::control::{Blueprint, Control, Server};
use crate::input::units;
use crate::simulate::{Generator, Scenario};
use crate::state::Edit;

const SCENARIO: &str = include_str!("../../../examples/scenarios/demo.toml");
/// Memory is split evenly at first, to show what the arbiter then gains.
const EVEN_SPLIT_FOR: Duration = Duration::from_secs(15);
/// The scenario lasts this much longer than the demo, so that its requests do not run out first.
const SCENARIO_MARGIN: Duration = Duration::from_secs(60);
/// The traffic has a single connection, which keeps its order, with up to this many requests in
/// flight.
const PIPELINE_DEPTH: usize = 64;
const SEED: u64 = 1;

#[derive(clap::Args)]
pub struct Args {
    /// The dashboard's address [default: a free port on loopback]
    #[arg(
        long,
        value_name = "ADDR",
        default_value = "127.0.0.1:0",
        hide_default_value = true
    )]
    admin: String,
    /// Stop after this long
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = parsed(units::duration))]
    duration: Duration,
}

pub fn run(args: &Args) -> Result<()> {
    let scenario = scenario(args.duration)?;
    // A server reads its tenants from a file, which must stay for as long as it may reload.
    let mut file = tempfile::NamedTempFile::with_suffix(".toml")?;
    file.write_all(scenario.table.to_string().as_bytes())?;
    let blueprint = Blueprint::read(document(file.path(), &args.admin))?;
    serve(
        blueprint,
        None,
        &mut Succession::default(),
        |server, admin| {
            let admin = admin.context("the demo needs the admin listener")?;
            let address = server.shared.live().listeners[0].0.parse()?;
            announce(admin, address);
            let traffic = Traffic {
                scenario,
                address,
                duration: args.duration,
            };
            traffic.start(server);
            Ok(())
        },
    )
}

fn scenario(demo_duration: Duration) -> Result<Scenario> {
    let mut table: toml::Table = SCENARIO.parse()?;
    let duration = demo_duration + SCENARIO_MARGIN;
    table.insert("duration".into(), duration.as_secs_f64().into());
    Scenario::parse(table, Sources::default())
}

fn document(file: &Path, admin: &str) -> Document {
    Document {
        file: Some(file.into()),
        overrides: vec![
            ("admin.listen", admin.into()),
            ("arbiter.kind", "static".into()),
            ("log.level", "warn".into()),
        ],
        // Any free port, so that the demo can run beside a real server.
        port: Some(0),
        ..Document::default()
    }
}

fn announce(admin: SocketAddr, clients: SocketAddr) {
    say(format!(
        "Dashboard: http://{admin}/\n\
         Status:    tenure status --admin {admin}\n\
         Clients:   {clients}"
    ));
    eprintln!(
        "Memory is split evenly for {} s, and then the arbiter takes over. Ctrl-C stops the demo.",
        EVEN_SPLIT_FOR.as_secs()
    );
}

struct Traffic {
    scenario: Scenario,
    address: SocketAddr,
    duration: Duration,
}

impl Traffic {
    /// Plays on a thread of its own, and then stops the server by a signal, as a user would.
    fn start(self, server: &Server) {
        let control = server.control.clone();
        let shared = server.shared.clone();
        std::thread::spawn(move || {
            // After Ctrl-C the server closes the connection, which is no error worth telling.
            if let Err(error) = self.play(&control)
                && !shared.is_stopping()
            {
                eprintln!("error: {error:#}");
            }
            kill(Pid::this(), Signal::SIGTERM)
        });
    }

    fn play(&self, control: &Mutex<Control>) -> Result<()> {
        let mut load = Generator::new(&self.scenario, SEED)?;
        self.send(&mut load, self.duration.min(EVEN_SPLIT_FOR))?;
        let start_arbiter = Edit::from([("kind".into(), Some("aet-dp".into()))]);
        control.lock().edit_arbiter(start_arbiter)?;
        self.send(&mut load, self.duration.saturating_sub(EVEN_SPLIT_FOR))
    }

    fn send(&self, load: &mut Generator, duration: Duration) -> Result<()> {
        let workloads = self.scenario.workloads.iter();
        let rate = workloads.map(|workload| workload.phases[0].rate).sum();
        let plan = Plan {
            server: self.address,
            connections: 1,
            depth: PIPELINE_DEPTH,
            duration,
            rate: Some(rate),
            fill: true,
            values: &bench::Values::Random,
            // Nothing sets this: the traffic ends with its server.
            stop: &AtomicBool::new(false),
        };
        bench::run(&plan, load)?;
        Ok(())
    }
}
