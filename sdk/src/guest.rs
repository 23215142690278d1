//! Turns the columns of the WIT into calls of a [`Policy`]. Only `export_policy!` uses this.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::marker::PhantomData;

use bindings::tenure::policy::types as wit;

use crate::params::configured;
use crate::{Access, AccessKind, Inputs, Item, Params, Partition, Policy};

#[allow(unsafe_code, missing_docs, clippy::all)]
pub mod bindings {
    wit_bindgen::generate!({
        path: "wit",
        world: "policy",
        pub_export_macro: true,
        export_macro_name: "export_component",
    });
}

pub trait Export {
    type Policy: Policy;
    const NAME: &'static str;
    const ABOUT: &'static str;
}

pub struct Component<E>(PhantomData<E>);

thread_local! {
    static SETTINGS: RefCell<Vec<(String, String)>> = const { RefCell::new(Vec::new()) };
    /// The policy value of each partition. A static cannot be generic, hence `Any`.
    static POLICIES: RefCell<Vec<Option<Box<dyn Any>>>> = const { RefCell::new(Vec::new()) };
}

pub(crate) fn log_info(message: &str) {
    bindings::log(wit::Level::Info, message);
}

fn with_policy<P: Policy, R>(partition: &wit::Partition, work: impl FnOnce(&mut P) -> R) -> R {
    POLICIES.with_borrow_mut(|policies| {
        let id = partition.id as usize;
        if policies.len() <= id {
            policies.resize_with(id + 1, || None);
        }
        let make = || {
            SETTINGS
                .with_borrow(|given| configured::<P>(given))
                .expect("the settings were accepted")
        };
        let policy = policies[id].get_or_insert_with(|| Box::new(make()));
        let policy: &mut P = policy
            .downcast_mut()
            .expect("a component exports one policy");
        policy.prepare(&Partition {
            id: partition.id,
            now: partition.now,
            unix_millis: partition.unix_millis,
            ticks_per_second: partition.ticks_per_second,
            items: partition.items,
            bytes: partition.bytes,
            target_bytes: partition.target_bytes,
        });
        work(policy)
    })
}

/// Shows each row as an item. Inlined, so that columns which the policy ignores are never read.
#[inline(always)]
fn each_item<P: Policy>(now: u64, items: &wit::Items, mut visit: impl FnMut(usize, &Item)) {
    let count = items.key_hash.len();
    let (size, hits, gap) = (
        &items.size[..count],
        &items.hits[..count],
        &items.gap[..count],
    );
    let (admitted, written) = (&items.admitted[..count], &items.written[..count]);
    let (last_access, ttl) = (&items.last_access[..count], &items.ttl_seconds[..count]);
    let (cost, flags, state) = (
        &items.cost_micros[..count],
        &items.client_flags[..count],
        &items.state[..count],
    );
    let mut key_start = 0;
    for row in 0..count {
        let key = P::INPUTS.contains(Inputs::KEYS).then(|| {
            let end = items.key_ends[row] as usize;
            &items.key_bytes[std::mem::replace(&mut key_start, end)..end]
        });
        let item = Item {
            now,
            key,
            key_hash: items.key_hash[row],
            size: size[row],
            hits: hits[row],
            admitted: admitted[row],
            written: written[row],
            last_access: last_access[row],
            gap: gap[row],
            ttl_seconds: ttl[row],
            cost_micros: cost[row],
            client_flags: flags[row],
            state: Cell::new(state[row]),
        };
        visit(row, &item);
    }
}

impl<E: Export> bindings::Guest for Component<E> {
    fn describe() -> wit::Description {
        std::panic::set_hook(Box::new(|panic| {
            bindings::log(wit::Level::Error, &panic.to_string())
        }));
        let mut params = Params::default();
        // A policy may refuse its own defaults to make a parameter required. `configure` reports that.
        let _ = E::Policy::default().configure(&mut params);
        let mut inputs = wit::Inputs::empty();
        inputs.set(wit::Inputs::KEYS, E::Policy::INPUTS.contains(Inputs::KEYS));
        inputs.set(
            wit::Inputs::EVICTIONS,
            E::Policy::INPUTS.contains(Inputs::EVICTIONS),
        );
        inputs.set(
            wit::Inputs::SAMPLES,
            E::Policy::INPUTS.contains(Inputs::SAMPLES),
        );
        let declared = params.declared.into_iter();
        let parameters = declared.map(|p| wit::Parameter {
            name: p.name,
            default_value: p.default,
            about: p.about,
        });
        wit::Description {
            name: E::NAME.into(),
            about: E::ABOUT.into(),
            parameters: parameters.collect(),
            inputs,
        }
    }

    fn configure(settings: Vec<wit::Setting>) -> Result<(), String> {
        let given: Vec<_> = settings
            .into_iter()
            .map(|setting| (setting.name, setting.value))
            .collect();
        POLICIES.set(vec![Some(Box::new(configured::<E::Policy>(&given)?))]);
        SETTINGS.set(given);
        Ok(())
    }

    fn rank(partition: wit::Partition, items: wit::Items) -> wit::Ranking {
        let mut ranks = vec![0.0; items.key_hash.len()];
        let mut states = Vec::new();
        with_policy(&partition, |policy: &mut E::Policy| {
            each_item::<E::Policy>(partition.now, &items, |row, item| {
                let before = item.state();
                ranks[row] = policy.rank(item);
                if item.state() != before {
                    if states.is_empty() {
                        states.clone_from(&items.state);
                    }
                    states[row] = item.state();
                }
            });
        });
        wit::Ranking { ranks, states }
    }

    fn evicted(partition: wit::Partition, items: wit::Items, ranks: Vec<f64>) {
        with_policy(&partition, |policy: &mut E::Policy| {
            each_item::<E::Policy>(partition.now, &items, |row, item| {
                policy.evicted(item, ranks[row])
            });
        });
    }

    fn observe(partition: wit::Partition, accesses: wit::Accesses) {
        with_policy(&partition, |policy: &mut E::Policy| {
            for (row, &key_hash) in accesses.key_hash.iter().enumerate() {
                policy.observe(&Access {
                    key_hash,
                    time: accesses.time[row],
                    kind: match accesses.kind[row] {
                        wit::AccessKind::Hit => AccessKind::Hit,
                        wit::AccessKind::Miss => AccessKind::Miss,
                        wit::AccessKind::Write => AccessKind::Write,
                        wit::AccessKind::Delete => AccessKind::Delete,
                    },
                    size: accesses.size[row],
                    cost_micros: accesses.cost_micros[row],
                    sample_rate: accesses.sample_rate,
                });
            }
        });
    }
}
