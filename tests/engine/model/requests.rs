//! Makes up requests, and runs them through their waits for the cleaner and for flash.

use rand::RngExt;
use tenure_engine::cache::Refusal;
use tenure_engine::cleaner::Step;
use tenure_engine::flash::{Extent, ReadBytes, Reads};

use super::{Request, World};

/// `safe:` fits in its reservation, so it must never miss. `b:`, `b:x` and `safe:1` come and go as
/// tenants, and their items move with them.
const PREFIXES: [&str; 6] = ["safe:", "capped:", "classes:", "b:", "b:x", "other:"];

pub struct Paused {
    request: Request,
    reads: Reads,
    /// What the disk had when the request paused.
    early: Vec<Option<ReadBytes>>,
}

impl World {
    pub fn request(&mut self) {
        let (rng, second) = (&mut self.rng, self.now.second());
        let prefix = PREFIXES[rng.random_range(0..PREFIXES.len())];
        let safe = prefix == "safe:";
        let key = format!(
            "{prefix}{}",
            // A few keys are hot, so that they are made plain again.
            match (safe, rng.random_ratio(1, 8)) {
                (true, _) => rng.random_range(0..200),
                (_, true) => rng.random_range(0..40),
                _ => rng.random_range(0..3000),
            }
        )
        .into_bytes();
        let length = if !safe && rng.random_ratio(1, 800) {
            rng.random_range(60_000..150_000)
        } else if !safe && rng.random_ratio(1, 60) {
            rng.random_range(0..40_000)
        } else if !safe && self.flash.is_some() {
            rng.random_range(0..5000)
        } else {
            rng.random_range(0..900)
        };
        let fresh: Vec<u8> = if rng.random_ratio(1, 8) {
            rng.random::<u16>().to_string().into()
        } else if rng.random_ratio(1, 8) {
            rng.random::<[u8; 8]>().repeat(length / 8)
        } else if rng.random_ratio(1, 16) {
            (0..length / 8)
                .flat_map(|_| rng.random::<[u8; 8]>())
                .collect()
        } else {
            (0..length / 24)
                .flat_map(|_| self.words[rng.random_range(0..self.words.len())])
                .collect()
        };
        let expires = if rng.random_ratio(1, 4) {
            second + rng.random_range(0..6)
        } else {
            0
        };
        let request = Request {
            key,
            choice: rng.random_range(0..20),
            fresh,
            flags: rng.random_range(0..3),
            expires,
            cost: Some(1 << rng.random_range(0..12)),
            looks_first: rng.random_ratio(1, 4),
        };
        // So that a change often comes between a read of flash and its use.
        let request = match self.paused.last().filter(|_| rng.random_ratio(1, 10)) {
            Some(paused) => Request {
                key: paused.request.key.clone(),
                ..request
            },
            None => request,
        };
        self.run(request, Reads::default());
    }

    /// Until it is done, or has to wait for flash. The cleaner, the disk and the reclaimer take turns.
    fn run(&mut self, mut request: Request, reads: Reads) {
        self.engine.advance(self.now);
        self.worker.reads = reads;
        let mut give_up = false;
        for attempts in 0.. {
            assert!(attempts < 100_000, "a request waits for ever");
            match self.attempt(&request, give_up) {
                Ok(()) => break,
                Err(Refusal::Wait) => {
                    // The look is a request of its own, which a server would not repeat with the change.
                    request.looks_first &= attempts < 8;
                    give_up = self.engine.step(self.now) == Step::Stuck;
                    if self.rng.random() {
                        self.engine.write_to_disk();
                    }
                    (0..self.rng.random_range(0..8))
                        .for_each(|_| _ = self.engine.reclaim(self.now));
                }
                Err(Refusal::AwaitFlash) => {
                    let reads = std::mem::take(&mut self.worker.reads);
                    let early = reads
                        .wanted()
                        .map(|(_, extent)| self.engine.disk.read(extent))
                        .collect();
                    self.paused.push(Paused {
                        request,
                        reads,
                        early,
                    });
                    break;
                }
                Err(refusal) => panic!("{refusal:?}"),
            }
        }
        self.worker.reads = Reads::default();
        if self.engine.cache.tap.length() >= 256 {
            self.engine.keeper.drain(self.now);
        }
    }

    /// Ends the reads of any one that is waiting. A few wait for thousands of requests, or for ever.
    pub fn resume_one(&mut self) {
        let rng = &mut self.rng;
        let waiting = self.paused.len();
        let number = if rng.random_ratio(1, 200) {
            rng.random_range(0..waiting)
        } else {
            rng.random_range(waiting.min(17) - 1..waiting)
        };
        let Paused {
            request,
            mut reads,
            early,
        } = self.paused.swap_remove(number);
        for ((number, extent), early) in reads.wanted().collect::<Vec<_>>().into_iter().zip(early) {
            let mut bytes = if rng.random() {
                early
            } else {
                self.engine.disk.read(extent)
            };
            let fault = rng.random_range(0..100);
            self.faulty_reads += u64::from(fault < 5);
            match (fault, &mut bytes) {
                (0, _) => return,
                (1, _) => bytes = None,
                (2, Some(bytes)) => bytes
                    .buffer
                    .truncate(rng.random_range(0..bytes.buffer.len())),
                (3, Some(bytes)) => {
                    bytes.buffer[bytes.start + rng.random_range(0..extent.bytes)] ^=
                        1 << rng.random_range(0..8)
                }
                (4, _) => {
                    bytes = self.engine.disk.read(Extent {
                        offset: extent.offset / 16 * 8,
                        ..extent
                    })
                }
                _ => {}
            }
            reads.deliver(number, bytes);
        }
        self.run(request, reads);
    }
}
