//! Writes the reply to a meta request: a code, and the flags that were asked for.

use tenure_engine::cache::{Key, Outcome, Tenant, Value, value_bytes};
use tenure_store::{History, Item};

use super::flags::MetaRequest;
use super::letter;
use crate::protocol::exchange::Exchange;
use crate::protocol::expiry::NEVER;

/// The first word of a reply.
pub mod code {
    /// Success. The value's length comes next, and the value after the line.
    pub const VALUE: &str = "VA ";
    /// Success, with no value.
    pub const DONE: &str = "HD";
    /// A read found no item.
    pub const MISS: &str = "EN";
    /// A change found no item.
    pub const NOT_FOUND: &str = "NF";
    /// The item has another CAS value.
    pub const EXISTS: &str = "EX";
    /// The mode did not allow the write, as when `add` finds an item.
    pub const NOT_STORED: &str = "NS";
    /// The answer to `me`. The key comes next.
    pub const DEBUG: &str = "ME ";
}

/// The flags that `mg` adds to its reply without being asked.
pub mod mark {
    /// This client is to refresh the item.
    pub const WON: &str = " W";
    /// Another client is refreshing it.
    pub const ALREADY_WON: &str = " Z";
    pub const STALE: &str = " X";
}

/// The letters of the flags about an item that a reply answers. It ignores the others.
#[derive(Clone, Copy)]
pub struct Offered(&'static [u8]);

impl Offered {
    pub const NOTHING: Self = Self(&[]);
    pub const BY_GET: Self = Self(&[
        letter::RETURN_CAS,
        letter::RETURN_SIZE,
        letter::RETURN_CLIENT_FLAGS,
        letter::RETURN_WAS_READ,
        letter::RETURN_IDLE_SECONDS,
        letter::RETURN_TIME_TO_LIVE,
    ]);
    pub const BY_SET: Self = Self(&[letter::RETURN_CAS, letter::RETURN_SIZE]);
    pub const BY_ARITHMETIC: Self = Self(&[letter::RETURN_CAS, letter::RETURN_TIME_TO_LIVE]);
}

/// The item that a reply describes.
pub struct Subject<'p> {
    pub item: Item<'p>,
    /// From before the request.
    pub history: History,
    pub expiry_before: u32,
    /// Whether the request created it on a miss.
    pub created: bool,
}

impl<'p> Subject<'p> {
    /// For a reply that says nothing of the item's past.
    #[inline]
    pub fn written(item: Item<'p>) -> Self {
        Self {
            item,
            history: History::default(),
            expiry_before: NEVER,
            created: false,
        }
    }
}

impl<'p> Exchange<'_, '_, 'p> {
    /// A whole reply that has no value.
    pub(super) fn put_reply(
        &mut self,
        code: &str,
        request: &MetaRequest<'_, 'p>,
        subject: Option<&Subject<'p>>,
        offered: Offered,
    ) {
        self.out.put(code);
        self.put_flags(request, subject, offered);
        self.out.put("\r\n");
    }

    /// A whole reply for an outcome other than `Done`.
    pub(super) fn put_failure<T>(
        &mut self,
        outcome: &Outcome<T>,
        request: &MetaRequest<'_, 'p>,
        offered: Offered,
    ) {
        let code = match outcome {
            Outcome::Exists => code::EXISTS,
            Outcome::NotFound => code::NOT_FOUND,
            Outcome::NotStored | Outcome::Done(_) => code::NOT_STORED,
        };
        self.put_reply(code, request, None, offered);
    }

    /// Starts a successful reply, which is to include the value of `returned` if there is one.
    #[inline]
    pub(super) fn start_success(&mut self, returned: Option<Item<'p>>) {
        match returned {
            Some(item) => self.out.put(code::VALUE).number(value_bytes(item) as u64),
            None => self.out.put(code::DONE),
        };
    }

    /// Ends what `start_success` began, after the flags.
    #[inline]
    pub(super) fn end_success(&mut self, key: &Key<'_, 'p>, returned: Option<Item<'p>>) {
        self.out.put("\r\n");
        if let Some(item) = returned {
            self.out.value(Value::of(item, key.tenant())).put("\r\n");
        }
    }

    /// Answers the request's flags, in the order in which they were given.
    #[inline]
    pub(super) fn put_flags(
        &mut self,
        request: &MetaRequest<'_, 'p>,
        subject: Option<&Subject<'p>>,
        offered: Offered,
    ) {
        let flags = request.flags;
        // Flags act in order, so `t T60` returns the old time to live and `T60 t` the new one.
        let mut expires = subject.map_or(NEVER, |subject| subject.expiry_before);
        for word in request.flag_words {
            match word[0] {
                letter::OPAQUE => {
                    self.out.put(" ").put(word);
                }
                letter::RETURN_KEY => {
                    self.out.put([b' ', letter::RETURN_KEY]);
                    self.out.put(request.key_word);
                    if flags.has(letter::BASE64_KEY) {
                        self.out.put([b' ', letter::BASE64_KEY]);
                    }
                }
                letter::TOUCH => expires = flags.touch.unwrap_or(expires),
                letter::VIVIFY if subject.is_some_and(|subject| subject.created) => {
                    expires = flags.vivify.unwrap_or(expires);
                }
                letter if offered.0.contains(&letter) => {
                    self.put_item_flag(letter, request, subject, expires);
                }
                _ => {}
            }
        }
    }

    #[inline]
    fn put_item_flag(
        &mut self,
        letter: u8,
        request: &MetaRequest<'_, 'p>,
        subject: Option<&Subject<'p>>,
        expires: u32,
    ) {
        let Some(subject) = subject else {
            // A write has failed, so it has no CAS value, and its size is that of what was sent.
            let number = match letter {
                letter::RETURN_SIZE => request.sent_bytes,
                _ => 0,
            };
            self.out.put([b' ', letter]).number(number as u64);
            return;
        };
        let tenant = request.key.tenant();
        let number = match letter {
            letter::RETURN_CAS => tenant.cas_of(subject.item),
            letter::RETURN_SIZE => value_bytes(subject.item) as u64,
            letter::RETURN_CLIENT_FLAGS => subject.item.client_flags().into(),
            letter::RETURN_WAS_READ => subject.history.was_read().into(),
            letter::RETURN_IDLE_SECONDS => self.idle_seconds(tenant, subject.history),
            letter::RETURN_TIME_TO_LIVE if expires == NEVER => {
                self.out.put([b' ', letter]).put("-1");
                return;
            }
            letter::RETURN_TIME_TO_LIVE => expires.saturating_sub(self.session.second).into(),
            _ => return,
        };
        self.out.put([b' ', letter]).number(number);
    }

    pub(in crate::protocol) fn idle_seconds(&self, tenant: &Tenant, history: History) -> u64 {
        tenant
            .seconds_since(history.last_access, self.session.now)
            .into()
    }
}
