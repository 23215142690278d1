//! The WebAssembly side of the interface in `wit/policy.wit`. Only `export_policy!` uses this.
//!
//! The server sends each batch as columns: one list for each field, all of the same length. This
//! turns each row into one call of a [`Policy`].

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::marker::PhantomData;
use std::ops::Range;

use bindings::tenure::policy::{batch, types as wit};

pub use crate::host::bindings;
use crate::params::configured;
use crate::timeline;
use crate::{
    Access, AccessKind, Batch, Family, FlashTier, Inputs, Item, Params, Partition, Policy,
};

/// The bits of a mark, as `wit/policy.wit` gives them.
const REFILL: u8 = 1;
const SMALL: u8 = 2;

/// What `export_policy!` says about the crate that it is used in.
pub trait Export {
    /// The policy to run.
    type Policy: Policy;
    /// The crate's name.
    const NAME: &'static str;
    /// The crate's description.
    const ABOUT: &'static str;
}

/// Implements the WIT's exports for the policy of `E`.
pub struct Component<E>(PhantomData<E>);

// The server never calls an instance from two threads, so these are the instance's globals.
thread_local! {
    /// The parameters that `configure` accepted, for the partitions that appear later.
    static SETTINGS: RefCell<Vec<(String, String)>> = const { RefCell::new(Vec::new()) };
    /// The policy value of each partition, by its id. A static cannot be generic, hence `Any`.
    static POLICIES: RefCell<Vec<Option<Box<dyn Any>>>> = const { RefCell::new(Vec::new()) };
}

pub(crate) fn log_info(message: &str) {
    bindings::log(wit::Level::Info, message);
}

/// The families of the present batch's rows. Empty unless the policy wants them.
#[inline(always)]
fn families<P: Policy>() -> Vec<u32> {
    if P::INPUTS.contains(Inputs::FAMILIES) {
        batch::families()
    } else {
        Vec::new()
    }
}

/// Likewise their marks.
#[inline(always)]
fn marks<P: Policy>() -> Vec<u8> {
    if P::INPUTS.contains(Inputs::MARKS) {
        batch::marks()
    } else {
        Vec::new()
    }
}

#[inline(always)]
fn has_mark(marks: &[u8], row: usize, mark: u8) -> bool {
    marks.get(row).is_some_and(|marks| (marks & mark) != 0)
}

#[inline(always)]
fn family_at(families: &[u32], row: usize) -> Family {
    families.get(row).copied().map_or(Family::OTHER, Family)
}

/// Runs one batch on the partition's policy value, which is made on first use, and prepared.
fn with_policy<P: Policy, R>(partition: &wit::Partition, work: impl FnOnce(&mut P) -> R) -> R {
    timeline::begin_batch(partition.now, partition.unix_millis);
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
            flash: batch::flash().map(|tier| FlashTier {
                lap_ticks: tier.lap_ticks,
                bytes: tier.bytes,
            }),
        });
        work(policy)
    })
}

/// A batch of items for the policy `P`, and what it has said of them besides their ranks.
struct Columns<'b, P> {
    now: u64,
    items: &'b wit::Items,
    families: Vec<u32>,
    marks: Vec<u8>,
    /// Left empty, this tells the server that no state word has changed.
    states: Vec<u32>,
    released: Vec<u32>,
    /// Empty until it has steered an item.
    flash_chances: Vec<f32>,
    policy: PhantomData<P>,
}

impl<'b, P: Policy> Columns<'b, P> {
    #[inline(always)]
    fn new(now: u64, items: &'b wit::Items) -> Self {
        Self {
            now,
            items,
            families: families::<P>(),
            marks: marks::<P>(),
            states: Vec::new(),
            released: Vec::new(),
            flash_chances: Vec::new(),
            policy: PhantomData,
        }
    }
}

impl<P: Policy> Batch for Columns<'_, P> {
    fn rows(&self) -> usize {
        self.items.key_hash.len()
    }

    /// Inlined, so that columns which the policy ignores are never read.
    #[inline(always)]
    fn each(&mut self, rows: Range<usize>, mut visit: impl FnMut(usize, &Item)) {
        let items = self.items;
        let end = rows.end;
        // Cutting each column here spares a bounds check in each row.
        let key_hash = &items.key_hash[..end];
        let size = &items.size[..end];
        let hits = &items.hits[..end];
        let gap = &items.gap[..end];
        let admitted = &items.admitted[..end];
        let written = &items.written[..end];
        let last_access = &items.last_access[..end];
        let ttl = &items.ttl_seconds[..end];
        let cost = &items.cost_micros[..end];
        let flags = &items.client_flags[..end];
        let state = &items.state[..end];
        for row in rows {
            let item = Item {
                now: self.now,
                key: if P::INPUTS.contains(Inputs::KEYS) {
                    key_at(items, row)
                } else {
                    None
                },
                key_hash: key_hash[row],
                family: family_at(&self.families, row),
                is_refill: has_mark(&self.marks, row, REFILL),
                is_small: has_mark(&self.marks, row, SMALL),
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
                is_released: Cell::new(false),
                flash_chance: Cell::new(None),
            };
            visit(row, &item);
            if item.is_released.get() {
                self.released.push(row as u32);
            }
            if let Some(chance) = item.flash_chance.get() {
                self.flash_chances.resize(items.key_hash.len(), f32::NAN);
                self.flash_chances[row] = chance;
            }
            if item.state() != state[row] {
                if self.states.is_empty() {
                    self.states.clone_from(&items.state);
                }
                self.states[row] = item.state();
            }
        }
    }
}

/// The keys lie end to end, so each starts where the one before it ends. This cannot panic, so it
/// is left out where the key is not used.
#[inline(always)]
fn key_at(items: &wit::Items, row: usize) -> Option<&[u8]> {
    let start = items
        .key_ends
        .get(row.wrapping_sub(1))
        .copied()
        .unwrap_or(0);
    let end = *items.key_ends.get(row)?;
    items.key_bytes.get(start as usize..end as usize)
}

fn wit_inputs(wanted: Inputs) -> wit::Inputs {
    let mut inputs = wit::Inputs::empty();
    inputs.set(wit::Inputs::KEYS, wanted.contains(Inputs::KEYS));
    inputs.set(wit::Inputs::EVICTIONS, wanted.contains(Inputs::EVICTIONS));
    inputs.set(wit::Inputs::SAMPLES, wanted.contains(Inputs::SAMPLES));
    inputs
}

/// Tells the server what a policy wants, with its parameters, beyond its description.
fn ask_for_inputs<P: Policy>(policy: &P) {
    let unused = policy.unused_inputs();
    let uses = |input| P::INPUTS.contains(input) && !unused.contains(input);
    let mut extras = batch::Extras::empty();
    extras.set(batch::Extras::FAMILIES, uses(Inputs::FAMILIES));
    extras.set(batch::Extras::SCREENING, policy.screens_items());
    extras.set(batch::Extras::NO_KEYS, !policy.reads_keys());
    if !extras.is_empty() {
        batch::ask_for(extras);
    }
    if uses(Inputs::MARKS) {
        batch::ask_for_marks();
    }
    if unused != Inputs::NONE {
        batch::decline(wit_inputs(unused));
    }
}

impl<E: Export> bindings::Guest for Component<E> {
    fn describe() -> wit::Description {
        // The server calls this first, and shows the last error before a trap as its cause.
        std::panic::set_hook(Box::new(|panic| {
            bindings::log(wit::Level::Error, &panic.to_string())
        }));

        // A dry run makes the policy declare its parameters. It may refuse its own defaults, to
        // make a parameter required; the real `configure` reports that.
        let mut params = Params::default();
        let _ = E::Policy::default().configure(&mut params);
        let parameters = params.declared.into_iter().map(|declared| wit::Parameter {
            name: declared.name,
            default_value: declared.default,
            about: declared.about,
        });
        wit::Description {
            name: E::NAME.into(),
            about: E::ABOUT.into(),
            parameters: parameters.collect(),
            inputs: wit_inputs(E::Policy::INPUTS),
        }
    }

    fn configure(settings: Vec<wit::Setting>) -> Result<(), String> {
        let given: Vec<_> = settings
            .into_iter()
            .map(|setting| (setting.name, setting.value))
            .collect();
        // The value that proves the settings good becomes that of partition 0.
        let policy = configured::<E::Policy>(&given)?;
        ask_for_inputs(&policy);
        POLICIES.set(vec![Some(Box::new(policy))]);
        SETTINGS.set(given);
        Ok(())
    }

    fn rank(partition: wit::Partition, items: wit::Items) -> wit::Ranking {
        let mut columns = Columns::<E::Policy>::new(partition.now, &items);
        let mut ranks = vec![0.0; columns.rows()];
        with_policy(&partition, |policy: &mut E::Policy| {
            policy.prefetch(&items.key_hash);
            policy.rank_batch(&mut columns, &mut ranks);
        });
        if !columns.released.is_empty() {
            batch::release(&columns.released);
        }
        if !columns.flash_chances.is_empty() {
            batch::steer_flash(&columns.flash_chances);
        }
        let states = columns.states;
        wit::Ranking { ranks, states }
    }

    fn evicted(partition: wit::Partition, items: wit::Items, ranks: Vec<f64>) {
        let mut columns = Columns::<E::Policy>::new(partition.now, &items);
        with_policy(&partition, |policy: &mut E::Policy| {
            policy.prefetch(&items.key_hash);
            columns.each(0..ranks.len(), |row, item| policy.evicted(item, ranks[row]));
        });
    }

    fn observe(partition: wit::Partition, accesses: wit::Accesses) {
        with_policy(&partition, |policy: &mut E::Policy| {
            let families = families::<E::Policy>();
            let marks = marks::<E::Policy>();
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
                    family: family_at(&families, row),
                    is_refill: has_mark(&marks, row, REFILL),
                });
            }
        });
    }
}
