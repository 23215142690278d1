//! Builds the cache for one simulation, and runs it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use tenure_engine::arbiter::Kind;
use tenure_engine::cache::{Capacity, Classes, Settings, TenantSpec};
use tenure_engine::driver::{Inline, Miniature, Sizing};
use tenure_engine::flash::{Admission, FlashSettings};
use tenure_engine::time::Now;
use tenure_store::{HEADER_BYTES, MAX_KEY_BYTES};
use tenure_wasm::{Compiler, Program};

use super::replay::Replay;
use super::report::Run;
use super::request::{Request, Source};
use crate::config::{Config, Programs};

/// With `--items`, policies and samplers are told that an item has about this many bytes, so that
/// their own memory, which is not charged, does not hold them back.
const NOMINAL_ITEM_BYTES: usize = 8192;
/// With `--items`, every item has room for a key of this many bytes, which is enough to tell its
/// family. Longer keys are shortened, unless something reads them.
const SHORT_KEY_BYTES: usize = 64;
const WHOLE_KEY_BYTES: usize = MAX_KEY_BYTES.next_multiple_of(8);
/// It also has room for an expiry and client flags.
const OPTIONAL_BYTES: usize = 8;
const REQUESTS_PER_PROGRESS_REPORT: u64 = 1 << 15;

/// One run's settings.
#[derive(Clone)]
pub struct Experiment {
    pub config: Config,
    /// Hold this many items, whatever their sizes, instead of `config.memory`.
    pub items: Option<u64>,
    /// For every tenant, instead of what `config` gives it.
    pub policy: Option<Arc<Program>>,
    /// How the flash of `config` chooses what to write.
    pub admission: Admission,
    /// Whether a trace may name tenants that `config` does not have.
    pub admits_new_tenants: bool,
    /// The scores `after_warm_up` leave out this much of the start.
    pub warm_up: Duration,
    pub seed: u64,
}

impl Experiment {
    pub fn with_arbiter(mut self, kind: Kind) -> Self {
        self.config.arbiter.kind = kind;
        self
    }

    /// Plays all of `source`, and now and then tells `progress` how far it is, from 0 to 1.
    pub fn run(&self, source: &mut dyn Source, progress: &dyn Fn(f64)) -> Result<Run> {
        let mut request = Request::default();
        ensure!(source.next(&mut request)?, "there are no requests");
        let mut specs = self.specs()?;
        let (mut settings, sizing) = match self.items {
            None => self.cache_of_bytes(),
            Some(items) => self.cache_of_items(items, &mut specs),
        };
        settings.has_labelled_keys = request.family.is_some();
        let arbiter = self.config.arbiter.clone();
        let engine = Inline::new(settings, specs.clone(), arbiter, Now::SIMULATION_START)?;
        let mut replay = Replay::new(&self.config, Miniature::new(engine, sizing), specs)?;
        loop {
            replay.advance_to(request.micros, self.warm_up);
            if replay.lacks_tenant_of(&request) {
                ensure!(
                    self.admits_new_tenants,
                    "request {}: the configuration has no tenant {:?}",
                    replay.requests() + 1,
                    request.tenant
                );
                replay.add_tenant(&request.tenant)?;
            }
            replay.play(&mut request);
            if replay
                .requests()
                .is_multiple_of(REQUESTS_PER_PROGRESS_REPORT)
            {
                progress(source.progress());
            }
            if !source.next(&mut request)? {
                return Ok(replay.finish());
            }
        }
    }

    fn specs(&self) -> Result<Vec<TenantSpec>> {
        let mut programs = Programs::new(Compiler::InProcess);
        let mut specs = Vec::new();
        for (name, tenant) in &self.config.tenants {
            let policy = match &self.policy {
                Some(policy) => policy.clone(),
                None => programs.for_tenant(name, tenant)?,
            };
            // The values here are zeros. A trace says what real ones would shrink to.
            specs.push(TenantSpec {
                compress: false,
                ..tenant.spec(name, policy)
            });
        }
        Ok(specs)
    }

    /// The cache that a server with this configuration would have.
    fn cache_of_bytes(&self) -> (Settings, Sizing) {
        let bytes = self.config.memory;
        let capacity = Capacity::Memory {
            bytes,
            ceiling: bytes,
        };
        let settings = Settings {
            max_value_bytes: self.config.fixed.max_value,
            evictions: self.config.fixed.evictions,
            flash: self.config.flash.settings().map(|flash| FlashSettings {
                admission: self.admission,
                ..flash
            }),
            ..Settings::inline(capacity, self.seed)
        };
        (settings, Sizing::Real)
    }

    /// A cache that holds a number of items, by storing them all at one size. The reservations and
    /// limits in `specs` are changed so that they keep their share of the whole.
    fn cache_of_items(&self, items: u64, specs: &mut [TenantSpec]) -> (Settings, Sizing) {
        let key_bytes = if specs.iter().any(needs_real_keys) {
            WHOLE_KEY_BYTES
        } else {
            SHORT_KEY_BYTES
        };
        let payload = key_bytes + OPTIONAL_BYTES;
        let record_bytes = HEADER_BYTES + payload;
        let rescale = |bytes: u64| {
            let share = bytes as f64 / self.config.memory as f64;
            (share * items as f64) as u64 * record_bytes as u64
        };
        for spec in specs.iter_mut() {
            spec.reserved = rescale(spec.reserved);
            spec.max = spec.max.map(rescale);
        }
        let settings = Settings {
            size_scale: (NOMINAL_ITEM_BYTES / record_bytes) as u64,
            ..Settings::inline(Capacity::Items { items, payload }, self.seed)
        };
        (settings, Sizing::Uniform { payload, key_bytes })
    }
}

/// Whether anything reads this tenant's keys, so that they cannot be shortened.
fn needs_real_keys(spec: &TenantSpec) -> bool {
    spec.policy.wants().keys
        || !spec.costs.is_empty()
        || !spec.protect.is_empty()
        || matches!(spec.classes, Classes::ByPrefix(_))
}
