//! The loop that answers a batch of requests, in either protocol.
//!
//! Clients often send many requests without waiting for replies. So the loop first *frames* a
//! window of them (finds where each ends, and its key), then finds all the keys' tenants, then prefetches their
//! items, and only then executes them in order. The waits for main memory overlap instead of adding up.

use smallvec::SmallVec;
use tenure_engine::cache::{Counter, Key};

use super::exchange::Exchange;
use super::pause::{ANY_INPUT, Flow, Pause};

/// The most requests that are framed ahead.
const WINDOW: usize = 32;
/// The most requests and keys together that are looked at for further reads from flash.
const MOST_KEYS_AHEAD: usize = 512;

/// A whole request. It borrows from the input.
pub struct Frame<'i, R> {
    pub request: R,
    /// Its first key, if it has a valid one.
    pub key: Option<&'i [u8]>,
    pub has_value: bool,
    /// How much of the input it takes.
    pub bytes: usize,
    /// Nothing after it may be framed until it has been executed. A login changes whose keys
    /// follow, and a refused value has to be skipped.
    pub barrier: bool,
}

impl<R> Frame<'_, R> {
    /// For a request whose execution closes the connection, so that its length does not matter.
    #[inline]
    pub fn fatal(request: R) -> Self {
        Self {
            request,
            key: None,
            has_value: false,
            bytes: 0,
            barrier: true,
        }
    }
}

/// A protocol.
pub trait Codec {
    type Request<'i>;

    /// Finds the request at the start of `input`, which is not empty. This changes nothing, so it
    /// can run ahead of `execute`, and run again after a pause.
    fn frame<'i>(
        exchange: &Exchange,
        input: &'i [u8],
    ) -> Result<Frame<'i, Self::Request<'i>>, Pause>;

    /// Where the first request would have its key, if it is sound. This checks nothing.
    fn likely_key(input: &[u8]) -> Option<&[u8]>;

    /// The keys whose items a request needs, leaving out so many bytes at the start of a list of them.
    fn needed_keys<'i>(
        request: &Self::Request<'i>,
        skipped_bytes: usize,
    ) -> impl Iterator<Item = &'i [u8]>;

    /// For the log. It never has a value, which may be a password.
    fn describe(request: &Self::Request<'_>) -> String;

    /// `key` is the frame's, if the connection can reach a tenant.
    fn execute<'i, 'p>(
        exchange: &mut Exchange<'_, '_, 'p>,
        frame: &Frame<'i, Self::Request<'i>>,
        key: Option<&Key<'i, 'p>>,
    ) -> Flow;
}

type Window<'i, R> = SmallVec<[Frame<'i, R>; WINDOW]>;
/// One for each frame of a window.
type Keys<'i, 'p> = SmallVec<[Option<Key<'i, 'p>>; WINDOW]>;

impl<'p> Exchange<'_, '_, 'p> {
    /// Returns how many bytes of `input` are done with, and why it stopped there.
    #[inline]
    pub(super) fn run_batch<C: Codec>(&mut self, input: &[u8]) -> (usize, Pause) {
        let mut read = 0;
        let mut requests_left = self.state.terms.requests_per_turn;
        let mut window = Window::new();
        let mut keys = Keys::new();
        let is_logged = self.host.logs_requests();
        loop {
            read += self.skip_refused_value(input.len() - read);

            // If framing has to pause, the requests before that point are still executed.
            let framing = self.fill_window::<C>(&input[read..], &mut window);
            keys.extend(window.iter().map(|frame| self.key(frame.key?)));
            if window.len() > 1 {
                self.session.prefetch(keys.iter().flatten());
            }
            for (frame, key) in window.iter().zip(&keys) {
                if let (true, Some(key)) = (frame.has_value, key) {
                    self.session.prefetch_for_write(key);
                }
            }

            for (frame, key) in window.iter().zip(&keys) {
                if self.must_yield() || requests_left == 0 {
                    self.count(Counter::Yields, 1);
                    return (read, Pause::Output);
                }
                requests_left -= 1;
                self.meter.read = read;
                let flow = C::execute(self, frame, key.as_ref());
                // After any other pause the request is repeated.
                if is_logged && matches!(flow, Ok(()) | Err(Pause::Close | Pause::Events)) {
                    self.host.log_request(&C::describe(&frame.request));
                }
                if let Err(pause) = flow {
                    if pause == Pause::Flash {
                        self.read_ahead::<C>(&input[read..]);
                    }
                    return (read, pause);
                }
                self.state.first_command = false;
                read += frame.bytes;
            }
            window.clear();
            keys.clear();

            if let Err(pause) = framing {
                // A request is of unknown length only while its line has no end.
                self.state.scanned_bytes = match pause {
                    ANY_INPUT | Pause::LineEnd => input.len() - read,
                    _ => 0,
                };
                return (read, pause);
            }
        }
    }

    /// The first request of `input` waits for flash. This has the reads of the keys that follow issued along
    /// with its own.
    #[cold]
    fn read_ahead<C: Codec>(&mut self, mut input: &[u8]) {
        let mut skipped_bytes = self.state.resume_at;
        let mut keys_left = MOST_KEYS_AHEAD;
        while keys_left > 0
            && !input.is_empty()
            && let Ok(frame) = C::frame(self, input)
        {
            keys_left -= 1;
            for bytes in C::needed_keys(&frame.request, skipped_bytes).take(keys_left) {
                keys_left -= 1;
                if self
                    .key(bytes)
                    .is_some_and(|key| !self.session.read_ahead(&key))
                {
                    return;
                }
            }
            if frame.barrier {
                return;
            }
            skipped_bytes = 0;
            input = &input[frame.bytes..];
        }
    }

    /// Returns how many of the `available` bytes belong to the value.
    #[inline]
    fn skip_refused_value(&mut self, available: usize) -> usize {
        let skipped = self.state.bytes_to_skip.min(available);
        self.state.bytes_to_skip -= skipped;
        skipped
    }

    /// Frames requests until the window is full or ends in a barrier, or no whole one is left.
    #[inline]
    fn fill_window<'i, C: Codec>(
        &mut self,
        mut input: &'i [u8],
        window: &mut Window<'i, C::Request<'i>>,
    ) -> Result<(), Pause> {
        while window.len() < WINDOW {
            if input.is_empty() {
                return Err(ANY_INPUT);
            }
            let frame = C::frame(self, input)?;
            self.state.scanned_bytes = 0;
            input = &input[frame.bytes..];
            let barrier = frame.barrier;
            window.push(frame);
            if barrier {
                break;
            }
        }
        Ok(())
    }
}
