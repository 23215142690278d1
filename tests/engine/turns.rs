//! A batch ends, and other connections get their turn, however short the requests that ask for much work.

use tenure::protocol::{Conversation, NoServer, Output, Pause, Terms};
use tenure_engine::cache::{Capacity, Scope, Settings, TenantSpec, Write};
use tenure_engine::driver::Inline;
use tenure_engine::time::Now;
use tenure_wasm::Program;

const NOW: Now = Now::SIMULATION_START;

#[test]
fn a_few_costly_requests_fill_a_batch_and_many_cheap_ones_do_not() {
    let lru = Program::built_in("lru").unwrap();
    let names = (0..1000)
        .map(|number| format!("t{number}"))
        .chain(["default".into()]);
    let tenants = names.map(|name| TenantSpec {
        prefixes: Vec::from_iter(name.strip_prefix('t').map(Vec::from)),
        ..TenantSpec::new(&name, lru.clone())
    });
    let settings = Settings::inline(
        Capacity::Memory {
            bytes: 1 << 30,
            ceiling: 1 << 30,
        },
        1,
    );
    let mut engine = Inline::new(settings, tenants.collect(), Default::default(), NOW).unwrap();
    let mut in_one_batch = |request: &[u8]| {
        let answered = engine.request(NOW, |session| {
            session.write(
                &session.key(Scope::Shared, b"big").unwrap(),
                &Write::default(),
                &vec![0; 300_000],
            )?;
            let (mut conversation, mut buffer) = (
                Conversation::new(Some(Scope::Shared), Terms::default()),
                Vec::new(),
            );
            Ok(conversation.process(
                &mut NoServer,
                session,
                &request.repeat(500),
                &mut Output::new(&mut buffer, false),
            ))
        });
        answered
            .map(|(read, pause)| (read / request.len(), pause))
            .unwrap()
    };
    assert_eq!(
        in_one_batch(b"set small 0 0 1 noreply\r\nv\r\n"),
        (500, Pause::Input(0))
    );
    let quiet_binary_flush = [&[0x80, 0x18][..], &[0; 22]].concat();
    let costly: [&[u8]; 5] = [
        b"append big 0 0 1 noreply\r\nv\r\n",
        b"md big I q\r\n",
        b"flush_all noreply\r\n",
        b"stats reset\r\n",
        &quiet_binary_flush,
    ];
    for request in costly {
        assert_eq!(
            in_one_batch(request),
            (3, Pause::Output),
            "{}",
            request.escape_ascii()
        );
    }
}
