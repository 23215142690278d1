//! Whatever a client sends, the server gets on with it, gives the same replies however the bytes are cut into packets,
//! and neither shows nor changes the item of a tenant that is out of the client's reach.

use tenure::protocol::{Conversation, Host, Login, Output, Pause, Terms};
use tenure_engine::cache::{Scope, TenantSpec, Value, Worker, Write};
use tenure_engine::cleaner::Step;
use tenure_engine::driver::Inline;

use crate::{NOW, engine, tenant};

const BINARY_MAGIC: u8 = 0x80;
const SECRET_BYTE: u8 = 0xa7;
const SECRET_BYTES: usize = 2000;
const MOST_PAUSES: usize = 100_000;

/// Lets `user` log in with `password`.
struct OneLogin(Scope);

impl Host for OneLogin {
    fn has_logins(&self) -> bool {
        true
    }

    fn has_user(&self, user: &[u8]) -> bool {
        user == b"user"
    }

    fn login(&mut self, user: &[u8], password: &[u8]) -> Login {
        if self.has_user(user) && password == b"password" {
            Login::Granted(self.0)
        } else {
            Login::Refused
        }
    }
}

pub fn text(input: &[u8]) {
    if let Some((&options, requests)) = input.split_first() {
        check(
            options,
            &[b"\r\n", requests].concat()[if requests.starts_with(&[BINARY_MAGIC]) {
                0
            } else {
                2
            }..],
        );
    }
}

/// Each line that starts with a colon is a data block, and every other one a meta command without its `m`.
pub fn meta(input: &[u8]) {
    if let Some((&options, lines)) = input.split_first() {
        let line = |line: &[u8]| {
            [
                &line
                    .strip_prefix(b":")
                    .map_or([b"m", line].concat(), Vec::from)[..],
                b"\r\n",
            ]
            .concat()
        };
        check(
            options,
            &lines
                .split(|&byte| byte == b'\n')
                .flat_map(line)
                .collect::<Vec<u8>>(),
        );
    }
}

pub fn binary(input: &[u8]) {
    if let [options, _, requests @ ..] = input {
        check(*options, &[&[BINARY_MAGIC], requests].concat());
    }
}

/// The top bit of `options` requires a login, and the rest is the size of a packet.
fn check(options: u8, requests: &[u8]) {
    let (scope, packet_bytes) = (
        (options < 0x80).then_some(Scope::Shared),
        usize::from(options & 0x7f) + 1,
    );
    let [whole, cut] =
        [requests.len().max(1), packet_bytes].map(|bytes| replies(scope, requests.chunks(bytes)));
    let shows = |part: &[u8]| memchr::memmem::find(&whole, part).is_some();
    // The general statistics count processor time, and bytes a batch at a time.
    assert!(
        whole == cut || shows(b"rusage_user"),
        "{}\n{}",
        whole.escape_ascii(),
        cut.escape_ascii()
    );
    assert!(
        !shows(&[SECRET_BYTE; SECRET_BYTES]) || requests.contains(&SECRET_BYTE),
        "another tenant's value is shown"
    );
}

fn replies<'r>(scope: Option<Scope>, packets: impl Iterator<Item = &'r [u8]>) -> Vec<u8> {
    // The small limits make writes wait for the cleaner, and so be repeated.
    let capped = |name: &str| TenantSpec {
        max: Some(4 << 10),
        ..tenant(name)
    };
    let prefixed = TenantSpec {
        prefixes: vec![b"c".into()],
        ..capped("capped")
    };
    let mut engine = engine(vec![
        tenant("default"),
        prefixed,
        capped("user"),
        tenant("private"),
    ]);
    let [user, private] =
        ["user", "private"].map(|name| engine.cache.directory().named(name).unwrap().scope());
    let secret = [SECRET_BYTE; SECRET_BYTES];
    engine
        .request(NOW, |s| {
            s.write(&s.key(private, b"a").unwrap(), &Write::default(), &secret)
                .map(drop)
        })
        .unwrap();

    let replies = converse(
        &mut engine,
        Conversation::new(scope, Terms::default()),
        OneLogin(user),
        packets,
    );

    let mut kept = Vec::new();
    let read = engine.request(NOW, |s| {
        let key = s.key(private, b"a").unwrap();
        Ok(s.peek(&key)
            .map(|item| Value::of(item, key.tenant()).append_to(&mut kept)))
    });
    assert!(
        read.is_ok() && kept == secret,
        "another tenant's item has changed"
    );
    replies
}

fn converse<'r>(
    engine: &mut Inline,
    mut conversation: Conversation,
    mut host: OneLogin,
    mut packets: impl Iterator<Item = &'r [u8]>,
) -> Vec<u8> {
    let (mut worker, mut input, mut buffer, mut replies) = (
        Worker::new(engine.cache.clone(), 0),
        Vec::new(),
        Vec::new(),
        Vec::new(),
    );
    let (mut pause, mut give_up) = (Pause::Input(0), false);
    for _ in 0..MOST_PAUSES {
        match pause {
            Pause::Input(_) | Pause::LineEnd => {
                assert!(
                    !matches!(pause, Pause::Input(needed) if (1..=input.len()).contains(&needed)),
                    "it asks for bytes that it has"
                );
                let Some(packet) = packets.next() else {
                    return replies;
                };
                input.extend_from_slice(packet);
            }
            Pause::Cleaner => give_up = engine.clean(NOW) == Step::Stuck,
            Pause::Close | Pause::Events => return replies,
            Pause::Output | Pause::Sleep(_) => {}
            Pause::Flash => unreachable!("there is no flash"),
        }
        let done;
        (done, pause) = worker.batch(NOW, |session| {
            session.give_up = std::mem::take(&mut give_up);
            let mut out = Output::new(&mut buffer, true);
            let stopped = conversation.process(&mut host, session, &input, &mut out);
            replies.extend(out.slices().iter().flat_map(|slice| slice.iter()));
            stopped
        });
        input.drain(..done);
    }
    panic!("the conversation makes no progress");
}
