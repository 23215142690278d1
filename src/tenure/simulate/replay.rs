//! A simulation under way. It does for the cache what a server would: keeps the time, finds each
//! request's tenant, and dumps idle tenants to disk.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;
use tenure_engine::cache::{Directory, MAX_TENANTS, Scope, TenantSpec, Write};
use tenure_engine::driver::{Miniature, Tally};
use tenure_engine::time::Now;
use tenure_store::MAX_KEY_BYTES;

use super::report::Run;
use super::request::Request;
use crate::config::{Config, check_name};
use crate::state::{Parking, Rules};

pub struct Replay<'c> {
    config: &'c Config,
    /// A snapshot of the cache's tenants, taken anew when one is added.
    directory: Arc<Directory>,
    /// `None` unless a tenant has a `dump_budget`.
    dumps: Option<Dumps>,
    cache: Miniature,
    specs: Vec<TenantSpec>,
    now: Now,
    requests: u64,
    /// The tallies as they stood when the warm-up ended. `None` until then.
    at_warm_up: Option<Vec<Tally>>,
}

struct Dumps {
    parking: Parking,
    /// In which `parking` last had its turn. It has one in each second that has a request.
    second: u32,
    /// Is removed when this is dropped.
    _folder: TempDir,
}

impl<'c> Replay<'c> {
    /// `specs` are the tenants that `cache` was built with.
    pub fn new(config: &'c Config, cache: Miniature, specs: Vec<TenantSpec>) -> Result<Self> {
        let now = Now::SIMULATION_START;
        let mut dumps = None;
        if config
            .tenants
            .values()
            .any(|tenant| tenant.dump_budget.is_some())
        {
            let folder = tempfile::tempdir()?;
            dumps = Some(Dumps {
                parking: Parking::new(cache.engine.cache.clone(), folder.path().into(), now),
                second: 0,
                _folder: folder,
            });
        }
        Ok(Self {
            config,
            directory: cache.engine.cache.directory(),
            dumps,
            cache,
            specs,
            now,
            requests: 0,
            at_warm_up: None,
        })
    }

    /// How many have been played.
    #[inline]
    pub fn requests(&self) -> u64 {
        self.requests
    }

    /// Sets the clock to `micros` after the start, and does what is due by then.
    #[inline]
    pub fn advance_to(&mut self, micros: u64, warm_up: Duration) {
        let now = Now::SIMULATION_START.after(Duration::from_micros(micros));
        self.now = now;
        if self.at_warm_up.is_none() && micros >= warm_up.as_micros() as u64 {
            self.at_warm_up = Some(self.cache.tallies.clone());
        }
        if let Some(dumps) = &mut self.dumps
            && dumps.second != now.second()
        {
            dumps.second = now.second();
            let rules = |name: &str| dump_rules(self.config, name);
            dumps
                .parking
                .step(now, rules, &mut (&mut self.cache.engine, now));
        }
    }

    #[inline]
    pub fn lacks_tenant_of(&self, request: &Request) -> bool {
        !request.tenant.is_empty() && self.directory.named(&request.tenant).is_none()
    }

    /// Adds a tenant that the next request names. It gets the first tenant's policy.
    pub fn add_tenant(&mut self, name: &str) -> Result<()> {
        let number = self.requests + 1;
        ensure!(
            self.specs.len() < MAX_TENANTS,
            "request {number}: the trace has more than {MAX_TENANTS} tenants"
        );
        check_name(name).with_context(|| format!("request {number}: tenant {name:?}"))?;
        let policy = self.specs[0].policy.clone();
        self.specs.push(TenantSpec::new(name, policy));
        self.cache
            .engine
            .cache
            .set_tenants(self.specs.clone(), self.now);
        // No tenant is ever removed, so the new one has the next slot.
        self.cache.tallies.push(Tally::default());
        self.directory = self.cache.engine.cache.directory();
        Ok(())
    }

    /// The request's key may be changed.
    #[inline]
    pub fn play(&mut self, request: &mut Request) {
        let member = if request.tenant.is_empty() {
            self.directory.route(Scope::Shared, &request.key)
        } else {
            self.directory.named(&request.tenant)
        };
        let slot = member.map_or(0, |member| member.tenant.slot);
        let mut size = request.stored_size();
        if self.cache.engine.cache.settings.has_labelled_keys {
            let family = request.family.unwrap_or_default();
            family.label(&mut request.key, MAX_KEY_BYTES);
            // So that the item keeps its size.
            size = size.saturating_sub(1);
        }
        let write = Write {
            client_flags: request.client_flags,
            expires: request.expires(self.now.second()),
            cost: request.cost,
            ..Write::default()
        };
        self.cache
            .play(self.now, slot, request.op, &request.key, size, &write);
        self.requests += 1;
    }

    pub fn finish(mut self) -> Run {
        // If the requests ended during the warm-up, none came after it.
        let at_warm_up = self
            .at_warm_up
            .unwrap_or_else(|| self.cache.tallies.clone());
        let dumps = self.dumps.map_or(0, |dumps| dumps.parking.dumps);
        let arbiter = self.config.arbiter.kind;
        let mut run = Run::of(
            &mut self.cache,
            arbiter,
            &at_warm_up,
            self.requests,
            dumps,
            self.now.since(Now::SIMULATION_START),
        );
        let members: Vec<_> = self.directory.members().collect();
        run.families = self
            .cache
            .engine
            .cache
            .report_families(&self.directory, &members, self.now);
        run
    }
}

fn dump_rules(config: &Config, name: &str) -> Option<Rules> {
    let tenant = config.tenants.get(name)?;
    Some(Rules {
        budget_bytes: tenant.dump_budget?,
        after: tenant.dump_after,
    })
}
