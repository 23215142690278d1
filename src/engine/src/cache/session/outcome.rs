//! How a request to change a key ends.

/// The cache's answer to a request that it could deal with.
#[derive(Clone, Copy)]
pub enum Outcome<T> {
    Done(T),
    /// The mode's condition was not met, as when `add` finds an item.
    NotStored,
    /// The CAS value did not match.
    Exists,
    NotFound,
}

impl<T> Outcome<T> {
    #[inline]
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Outcome<U> {
        match self {
            Self::Done(done) => Outcome::Done(convert(done)),
            Self::NotStored => Outcome::NotStored,
            Self::Exists => Outcome::Exists,
            Self::NotFound => Outcome::NotFound,
        }
    }
}

/// Why it could not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
// In a `Result` it lies over a word of an item. If it were narrower, that word would be moved in pieces.
#[repr(usize)]
pub enum Refusal {
    /// There is no room yet, and the key's item is as it was. End the batch, let the cleaner run,
    /// then repeat the request. The client is told nothing.
    Wait,
    /// The key may be on flash. End the batch, read what `Worker::reads` wants, then repeat the request.
    AwaitFlash,
    /// The value is longer than `Settings::max_value_bytes`.
    TooLarge,
    /// There is no room, and waiting will not help.
    OutOfMemory,
    NotANumber,
}

impl Refusal {
    /// Whether the request is to be repeated.
    #[inline]
    pub fn is_for_now(self) -> bool {
        matches!(self, Self::Wait | Self::AwaitFlash)
    }
}
