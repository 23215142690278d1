//! A request that is told "not now" has counted nothing, so it can be repeated.

use super::support::*;
use crate::cache::audience::Topic;
use crate::cache::{
    Arithmetic, Cache, Counter, Delete, Fetch, Mode, Refusal, Scope, Worker, Write,
};

#[test]
fn no_change_that_has_to_wait_is_counted_or_announced() {
    // It has no cleaner, so once it is full every change has to wait.
    let cache = Cache::new(settings(), vec![spec("default")], NOW).unwrap();
    let directory = cache.directory();
    let member = directory.named("default").unwrap();
    let mut worker = Worker::new(cache.clone(), 0);
    worker.batch(NOW, |session| {
        let counter = session.key(Scope::Shared, b"n").unwrap();
        session.write(&counter, &Write::default(), b"1").unwrap();
        let filler = session.key(Scope::Shared, b"f").unwrap();
        for bytes in [10_000, 0] {
            while session
                .write(&filler, &Write::default(), &vec![0; bytes])
                .is_ok()
            {}
        }
    });
    let subscription = cache
        .audiences
        .subscribe(Scope::Shared, &[Topic::Fetchers, Topic::Mutations])
        .unwrap();
    let counts = || {
        let counts = member.tenant.counters.total();
        [
            Counter::Sets,
            Counter::Stored,
            Counter::Reads,
            Counter::TouchHits,
            Counter::DeleteHits,
        ]
        .map(|counter| counts[counter])
    };
    let before = (counts(), member.tenant.costs.mean());

    let refusals = worker.batch(NOW, |session| {
        session.speak_for(1, Some(Scope::Shared));
        let key = session.key(Scope::Shared, b"n").unwrap();
        let append = Write {
            mode: Mode::Append,
            cost: Some(5000),
            ..Write::default()
        };
        let cas = Write {
            compare: Some(member.tenant.cas_of(session.peek(&key).unwrap())),
            ..Write::default()
        };
        let touch = Fetch {
            touch: Some(NOW.second() + 9),
            ..Fetch::default()
        };
        let invalidate = Delete {
            invalidate: true,
            ..Delete::default()
        };
        [
            session.write(&key, &append, b"0").err(),
            session.write(&key, &cas, b"2").err(),
            session.arithmetic(&key, &Arithmetic::default()).err(),
            session.fetch(&key, &touch).err(),
            session.delete(&key, &invalidate).err(),
        ]
    });
    assert_eq!(refusals, [Some(Refusal::Wait); 5]);
    assert_eq!((counts(), member.tenant.costs.mean()), before);
    assert_eq!(subscription.watcher.queued(), 0);

    worker.batch(NOW, |session| {
        session.speak_for(1, Some(Scope::Shared));
        session
            .get(&session.key(Scope::Shared, b"n").unwrap())
            .unwrap();
    });
    assert_eq!(subscription.watcher.queued(), 1);
}
