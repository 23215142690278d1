//! The letters of the flags in a meta request.

// What the reply is to include.

pub const RETURN_VALUE: u8 = b'v';
pub const RETURN_KEY: u8 = b'k';
/// The length of the value.
pub const RETURN_SIZE: u8 = b's';
/// The seconds until the item expires, or -1 for never.
pub const RETURN_TIME_TO_LIVE: u8 = b't';
pub const RETURN_CAS: u8 = b'c';
pub const RETURN_CLIENT_FLAGS: u8 = b'f';
/// The seconds since the last access.
pub const RETURN_IDLE_SECONDS: u8 = b'l';
/// 1 if the item had been read since it was written, or else 0.
pub const RETURN_WAS_READ: u8 = b'h';
/// Its token is sent back as it is, so that the client can match the reply to its request.
pub const OPAQUE: u8 = b'O';

// Options without a token.

pub const BASE64_KEY: u8 = b'b';
/// Leave out the reply that a client can assume: a miss for `mg`, and success for the others.
pub const QUIET: u8 = b'q';
/// Do not count this read as a use of the item.
pub const LEAVE_NO_TRACE: u8 = b'u';
/// For `md`: keep the item, marked stale. For `ms`: accept a CAS value that is too old, and mark
/// the item stale.
pub const INVALIDATE: u8 = b'I';
/// For `md`: keep the item, with an empty value.
pub const EMPTY_VALUE: u8 = b'x';

// Options whose token is an exptime.

/// Give the item this expiry.
pub const TOUCH: u8 = b'T';
/// On a miss, create the item with this expiry.
pub const VIVIFY: u8 = b'N';
/// Win the task of refreshing the item if it expires sooner than this.
pub const RECACHE: u8 = b'R';

// Options with other tokens.

pub const SET_CLIENT_FLAGS: u8 = b'F';
/// Make the change only if the item has this CAS value. For `mg`: leave out the value if it has.
pub const COMPARE_CAS: u8 = b'C';
/// Give the changed item this CAS value.
pub const SET_CAS: u8 = b'E';
/// One more letter: the kind of write for `ms`, or the direction for `ma`.
pub const MODE: u8 = b'M';
/// For `ma`: the number in an item that it creates.
pub const INITIAL: u8 = b'J';
/// For `ma`: how much to add or subtract.
pub const DELTA: u8 = b'D';

// Hints for a proxy, which memcached itself ignores.

pub const PROXY_PATH: u8 = b'P';
/// Here, `Lcost=<microseconds>` says what a miss of the item costs.
pub const HINT: u8 = b'L';
