//! The parts, one at a time: `cargo bench`.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use divan::Bencher;
use divan::counter::ItemsCount;
use rand::{RngExt, SeedableRng};
use tenure::protocol::{Conversation, NoServer, Output, Terms};
use tenure_engine::arbiter::{Bid, plan};
use tenure_engine::cache::{Cache, Capacity, Scope, Settings, TenantSpec, Worker, Write};
use tenure_engine::driver::{Inline, Miniature, Op, Sizing};
use tenure_engine::ranking::{Items, MAX_BATCH, PartitionInfo, RankerSlot};
use tenure_engine::time::{Now, Timeline};
use tenure_wasm::{Program, builtin};

const NOW: Now = Now::SIMULATION_START;
const KEYS: u64 = 1_000_000;
const BATCH: usize = 32;

type Key = [u8; 23];

fn main() {
    divan::main();
}

fn key(number: u64) -> Key {
    let mut key = [b'k'; 23];
    key[7..]
        .iter_mut()
        .zip(0..)
        .for_each(|(digit, place)| *digit = b'a' + (number >> (4 * place) & 15) as u8);
    key
}

fn engine(bytes: u64, policy: &str, keys: u64) -> Inline {
    let settings = Settings {
        workers: 3,
        ..Settings::inline(
            Capacity::Memory {
                bytes,
                ceiling: bytes,
            },
            1,
        )
    };
    let tenants = vec![TenantSpec::new(
        "default",
        Program::built_in(policy).unwrap(),
    )];
    let mut engine = Inline::new(settings, tenants, Default::default(), NOW).unwrap();
    (0..keys)
        .rev()
        .for_each(|number| write(&mut engine, number));
    engine.keeper.round(NOW);
    engine
}

fn write(engine: &mut Inline, number: u64) {
    let key = key(number);
    engine
        .request(NOW, |session| {
            session
                .write(
                    &session.key(Scope::Shared, &key).unwrap(),
                    &Write::default(),
                    &[0; 100],
                )
                .map(drop)
        })
        .unwrap();
}

/// Requests for a few keys that are in the processor's cache, from bytes to bytes.
#[divan::bench(args = ["get {}", "mg {} v f k"])]
fn parse_and_answer(bencher: Bencher, command: &str) {
    let engine = engine(64 << 20, "lru", 100_000);
    let line = |number| {
        format!(
            "{}\r\n",
            command.replace("{}", str::from_utf8(&key(number)).unwrap())
        )
    };
    let (input, mut buffer): (String, _) = ((0..BATCH as u64).map(line).collect(), Vec::new());
    let (mut worker, mut conversation) = (
        Worker::new(engine.cache.clone(), 1),
        Conversation::new(Some(Scope::Shared), Terms::default()),
    );
    bencher.counter(ItemsCount::new(BATCH)).bench_local(|| {
        worker.batch(NOW, |session| {
            conversation.process(
                &mut NoServer,
                session,
                input.as_bytes(),
                &mut Output::new(&mut buffer, false),
            )
        })
    });
}

fn read_all(cache: &Arc<Cache>, number: usize, keys: &[Key]) {
    let mut worker = Worker::new(cache.clone(), number);
    for batch in keys.chunks_exact(BATCH) {
        worker.batch(NOW, |session| {
            let keys: [_; BATCH] =
                std::array::from_fn(|n| session.key(Scope::Shared, &batch[n]).unwrap());
            session.prefetch(keys.iter());
            let mut value = [0; 100];
            keys.iter().for_each(|key| {
                session
                    .get(key)
                    .unwrap()
                    .unwrap()
                    .stored_pieces(|piece| value.copy_from_slice(piece))
            });
            divan::black_box(value);
        });
    }
}

/// Zipf reads of a million items. Each thread does the same amount, so compare the items a second.
#[divan::bench(args = [1, 2], sample_count = 15, sample_size = 1)]
fn look_up(bencher: Bencher, threads: usize) {
    let (engine, zipf) = (
        engine(512 << 20, "adaptive", KEYS),
        rand_distr::Zipf::new(KEYS as f64, 1.0).unwrap(),
    );
    let stream = |seed| {
        rand::rngs::SmallRng::seed_from_u64(seed)
            .sample_iter(zipf)
            .take(1 << 21)
            .map(|rank| key(rank as u64 - 1))
            .collect()
    };
    let (streams, cache): (Vec<Vec<Key>>, _) =
        ((0..threads as u64).map(stream).collect(), &engine.cache);
    bencher
        .counter(ItemsCount::new(threads << 21))
        .bench_local(|| {
            std::thread::scope(|scope| {
                (1..).zip(&streams).for_each(|(number, keys)| {
                    _ = scope.spawn(move || read_all(cache, number, keys))
                })
            });
        });
}

/// Writes of new keys, with memory to spare.
#[divan::bench(sample_count = 100, sample_size = 10_000)]
fn append(bencher: Bencher) {
    let (mut engine, mut number) = (engine(1 << 30, "lru", KEYS), KEYS);
    bencher
        .counter(ItemsCount::new(1u8))
        .bench_local(|| (number += 1, write(&mut engine, number)));
}

/// One pass that frees a segment, for each item that was written to fill it.
#[divan::bench(args = ["lru", "hyperbolic", "adaptive"], sample_count = 300, sample_size = 1)]
fn cleaning_pass(bencher: Bencher, policy: &str) {
    let (engine, next) = (
        std::cell::RefCell::new(engine(128 << 20, policy, 2 * KEYS)),
        AtomicUsize::new(2 * KEYS as usize),
    );
    let cache = engine.borrow().cache.clone();
    let fill = || {
        while cache.store.free_segments() > 0 {
            write(&mut engine.borrow_mut(), next.fetch_add(1, Relaxed) as u64);
        }
    };
    let items = cache.store.geometry().segment_bytes / 152;
    bencher
        .counter(ItemsCount::new(items))
        .with_inputs(fill)
        .bench_local_values(|()| engine.borrow_mut().clean(NOW));
}

/// Ranking through the SDK, with the call and the copying of the columns.
#[divan::bench(args = ["lru", "hyperbolic", "adaptive", "-idle", "(hits + 1) * cost / (age * size)"])]
fn wasm_call(bencher: Bencher, policy_or_formula: &str) {
    let program = Program::built_in(policy_or_formula).unwrap_or_else(|_| {
        let params = [("rank".into(), policy_or_formula.into())].into();
        Program::compile(builtin::find("formula").unwrap().1, params).unwrap()
    });
    // As long as a busy tenant's, since real time is found by a search of it.
    let mut timeline = Timeline::default();
    for second in 1..250 {
        timeline.record(second, u64::from(second) * 40);
    }
    let slot = RankerSlot::new(program.clone(), "bench", Arc::new(timeline.into()), None);
    let mut items = Items::default();
    items.resize(MAX_BATCH);
    for row in 0..MAX_BATCH {
        (items.size[row], items.cost_micros[row], items.hits[row]) =
            (100 + row as u32, 1, row as u32 % 5);
        (
            items.admitted[row],
            items.last_access[row],
            items.state[row],
        ) = (
            row as u64 * 7919 % 5000,
            5000 + row as u64 * 7919 % 5000,
            1 << 31,
        );
    }
    if program.wants.keys {
        (0..MAX_BATCH).for_each(|row| items.push_key(format!("shop:product:{row:010}").as_bytes()));
    }
    let partition = PartitionInfo {
        flash: None,
        id: 0,
        now: 10_000,
        unix_millis: 250_500,
        ticks_per_second: 0.0,
        items: 1,
        bytes: 1,
        target_bytes: 1,
    };
    items.labels.families = vec![0; MAX_BATCH];
    bencher
        .counter(ItemsCount::new(MAX_BATCH))
        .bench_local(|| slot.lock(NOW, 8 << 20).rank(partition, &items).unwrap());
}

/// Long tails, a third of them with a cliff, that all want more than there is.
#[divan::bench(sample_count = 5, sample_size = 1)]
fn plan_1000_tenants_in_64_gib(bencher: Bencher) {
    let bid = |tenant: u64| {
        let (cliff, rate) = (
            if tenant.is_multiple_of(3) {
                tenant << 19
            } else {
                0
            },
            (1 + tenant % 17) as f64,
        );
        let loss = move |bytes: u64| {
            rate * (f64::from(bytes < cliff) + (1.0 + bytes as f64 / 1e6).powf(-0.3))
        };
        Bid {
            least: 1 << 20,
            most: u64::MAX,
            useful: 64 << 30,
            loss: Box::new(loss),
        }
    };
    let bids: Vec<Bid> = (0..1000).map(bid).collect();
    bencher.bench_local(|| plan(&bids, 64 << 30).bytes);
}

/// All of a study but the programme, which has nothing to decide while everything fits. Every tracker is full.
#[divan::bench(sample_count = 5, sample_size = 1)]
fn study_1000_tenants_in_64_gib(bencher: Bencher) {
    const TENANTS: u64 = 1000;
    const KEYS_EACH: u64 = 8000;
    let bytes = 64 << 30;
    let policy = Program::built_in("adaptive").unwrap();
    let name = |number: u64| {
        if number == 0 {
            "default".into()
        } else {
            format!("t{number}")
        }
    };
    let tenants = (0..TENANTS)
        .map(|number| TenantSpec::new(&name(number), policy.clone()))
        .collect();
    let settings = Settings::inline(
        Capacity::Memory {
            bytes,
            ceiling: bytes,
        },
        1,
    );
    let mut cache = Miniature::new(
        Inline::new(settings, tenants, Default::default(), NOW).unwrap(),
        Sizing::Real,
    );
    let mut rng = rand::rngs::SmallRng::seed_from_u64(1);
    let mut now = NOW;
    for request in 0..2 * TENANTS * KEYS_EACH {
        now = NOW.after(std::time::Duration::from_micros(request));
        // In runs, as the clients of one tenant would send them.
        let slot = (request / 256 % TENANTS) as u16;
        cache.play(
            now,
            slot,
            Op::Read,
            &key(rng.random_range(0..KEYS_EACH)),
            500,
            &Write::default(),
        );
    }
    let directory = cache.engine.cache.directory();
    bencher.bench_local(|| cache.engine.keeper.arbiter.study(&directory, now));
}
