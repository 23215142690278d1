//! `tenure demo`

use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};

use super::output::say;
use super::parsed;
use crate::bench::{self, Plan};
use crate::config::{Document, Sources};
use crate::input::units;
use crate::simulate::{Generator, Scenario};
use crate::state::Edit;

const SCENARIO: &str = include_str!("../../examples/scenarios/demo.toml");
/// Memory is split evenly at first, to show what the arbiter then gains.
const EVEN_SPLIT_FOR: Duration = Duration::from_secs(15);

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
    let mut table: toml::Table = SCENARIO.parse()?;
    table.insert(
        "duration".into(),
        (args.duration + Duration::from_secs(60))
            .as_secs_f64()
            .into(),
    );
    let scenario = Scenario::parse(table, Sources::default())?;
    let mut file = tempfile::NamedTempFile::with_suffix(".toml")?;
    file.write_all(scenario.table.to_string().as_bytes())?;
    let overrides = vec![
        ("admin.listen", args.admin.as_str().into()),
        ("arbiter.kind", "static".into()),
        ("log.level", "warn".into()),
    ];
    let document = Document {
        file: Some(file.path().into()),
        overrides,
        hosts: Vec::new(),
        port: Some(0),
    };
    super::serve::serve(
        crate::control::Blueprint::read(document)?,
        None,
        |server, admin| {
            let (admin, address) = (
                admin.context("the demo needs the admin listener")?,
                server.shared.live().listeners[0].0.parse()?,
            );
            say(format!(
                "Dashboard: http://{admin}/\nStatus:    tenure status --admin {admin}\nClients:   {address}"
            ));
            eprintln!(
                "Memory is split evenly for {} s, and then the arbiter takes over. Ctrl-C stops the demo.",
                EVEN_SPLIT_FOR.as_secs()
            );
            let (control, shared, duration) =
                (server.control.clone(), server.shared.clone(), args.duration);
            let drive = move || {
                let (mut load, rate) = (
                    Generator::new(&scenario, 1)?,
                    scenario
                        .workloads
                        .iter()
                        .map(|workload| workload.phases[0].rate)
                        .sum(),
                );
                // The demo ends with its server.
                let stop = &Default::default();
                let mut play = |duration| {
                    bench::run(
                        &Plan {
                            server: address,
                            connections: 1,
                            depth: 64,
                            duration,
                            rate: Some(rate),
                            fill: true,
                            stop,
                        },
                        &mut load,
                    )
                };
                play(duration.min(EVEN_SPLIT_FOR))?;
                control
                    .lock()
                    .edit_arbiter(Edit::from([("kind".into(), Some("aet-dp".into()))]))?;
                play(duration.saturating_sub(EVEN_SPLIT_FOR))
            };
            std::thread::spawn(move || {
                drive()
                    .err()
                    .filter(|_| !shared.is_stopping())
                    .inspect(|error| eprintln!("error: {error:#}"));
                kill(nix::unistd::Pid::this(), Signal::SIGTERM)
            });
            Ok(())
        },
    )
}
