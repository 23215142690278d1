use std::path::{Path, PathBuf};

use tenure::config::Sources;
use tenure::simulate::{Experiment, Generator, Request, Run, Scenario, Source, TenantRun};
use tenure_wasm::Program;

pub fn path(relative: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(relative)
}

pub fn scenario(text: &str) -> Scenario {
    Scenario::parse(text.parse().unwrap(), Sources::default()).unwrap()
}

pub fn example(name: &str) -> Scenario {
    Scenario::read(&path(&format!("examples/scenarios/{name}.toml"))).unwrap()
}

pub fn drain(source: &mut dyn Source) -> anyhow::Result<Vec<Request>> {
    let (mut all, mut request) = (Vec::new(), Request::default());
    while source.next(&mut request)? {
        all.push(request.clone());
    }
    Ok(all)
}

pub fn requests(scenario: &Scenario) -> Vec<Request> {
    drain(&mut Generator::new(scenario, 1).unwrap()).unwrap()
}

pub fn experiment(scenario: &Scenario, policy: Option<&str>) -> Experiment {
    let policy = policy.map(|name| Program::built_in(name).unwrap());
    Experiment {
        admission: Default::default(),
        config: scenario.config(None).unwrap(),
        items: None,
        policy,
        admits_new_tenants: false,
        warm_up: scenario.warm_up,
        seed: 1,
    }
}

pub fn run(scenario: &Scenario, experiment: &Experiment) -> Run {
    experiment
        .run(&mut Generator::new(scenario, 1).unwrap(), &|_| {})
        .unwrap()
}

pub fn tenant<'r>(run: &'r Run, name: &str) -> &'r TenantRun {
    run.tenants
        .iter()
        .find(|tenant| tenant.name == name)
        .unwrap()
}

/// Of the memory that is held at the end.
pub fn share(run: &Run, name: &str) -> f64 {
    tenant(run, name).bytes as f64
        / run
            .tenants
            .iter()
            .map(|tenant| tenant.bytes as f64)
            .sum::<f64>()
}

/// For longer runs than the usual ones.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// Writes past the test runner's capture, so that it is seen.
pub fn skip_loudly() {
    std::io::Write::write_all(
        &mut std::io::stderr(),
        b"SKIPPED: there is no ../shared/traces\n",
    )
    .unwrap();
}

/// A scenario's requests, each changed on the way.
pub struct Changed<F>(pub Generator, pub F);

impl<F: FnMut(&mut Request)> Source for Changed<F> {
    fn next(&mut self, request: &mut Request) -> anyhow::Result<bool> {
        let more = self.0.next(request)?;
        (self.1)(request);
        Ok(more)
    }

    fn progress(&self) -> f64 {
        self.0.progress()
    }
}

pub fn run_undivided(scenario: &Scenario, policy: &str) -> Run {
    let mut settings = experiment(scenario, Some(policy));
    settings.config.tenants.retain(|name, _| name == "default");
    let into_one_tenant = |request: &mut Request| {
        request
            .key
            .splice(0..0, std::mem::take(&mut request.tenant).into_bytes());
    };
    settings
        .run(
            &mut Changed(Generator::new(scenario, 1).unwrap(), into_one_tenant),
            &|_| {},
        )
        .unwrap()
}
