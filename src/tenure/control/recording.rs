//! Turns a tenant's live requests into a CSV trace, without their values.
//!
//! Each recording has a thread, which takes sampled requests from a feed on the tenant and sends
//! chunks of lines to the API. Workers never wait for it: when the feed is full they drop requests.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use tenure_engine::cache::{Feed, Tenant};
use tenure_engine::driver::Op;
use tenure_engine::time::Now;
use tokio::sync::mpsc::{self, error::TrySendError};

use super::permit::Permit;
use super::refusal::Refused;
use super::threads::spawn;
use crate::server::Shared;
use crate::trial::{Fills, Step};

/// At once, for the operator, and as many again for all tenants' tokens together.
const MOST_RECORDINGS: usize = 4;
/// So that one tenant's token cannot take all of those places.
const MOST_FOR_A_TENANT: usize = 2;
const LONGEST_RECORDING: Duration = Duration::from_secs(86_400);
/// How many sampled requests can wait for the thread.
const FEED_REQUESTS: usize = 1 << 15;
/// A chunk is sent once it is this long, or when the feed is empty.
const CHUNK_BYTES: usize = 64 << 10;
/// How many chunks can wait for the reader.
const QUEUED_CHUNKS: usize = 8;
/// The pause while the feed is empty, or the reader's queue is full.
const RETRY: Duration = Duration::from_millis(2);
/// A reader that takes nothing for this long loses the recording.
const STALL: Duration = Duration::from_secs(30);

const USUAL_COLUMNS: &str = "time,key,op,size,ttl,cost,flags";
/// A hash does not show its key's family, so that has a column. It is only a number, since a pattern
/// would give away a part of the key.
const FAMILY_COLUMN: &str = ",family";
/// For a tenant that compresses: the bytes that stand for each value in memory.
const COMPRESSED_COLUMN: &str = ",compressed";
/// The bytes of a plain key that could upset a reader of CSV, and the escape itself.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b',').add(b'%');

/// For each one that is running, the tenant whose token asked for it, or `None` for the operator.
static RECORDINGS: Mutex<Vec<Option<String>>> = Mutex::new(Vec::new());

pub struct Recording {
    /// The share of the keys that are followed.
    pub sample_rate: f64,
    pub duration: Duration,
    pub max_bytes: u64,
    /// Otherwise keys are hashed.
    pub plain_keys: bool,
    pub permit: Permit,
}

/// The trace, in chunks of whole lines. If requests were dropped, its last line is a comment that
/// says how many.
pub fn record(
    shared: Arc<Shared>,
    tenant: Arc<Tenant>,
    recording: Recording,
) -> Result<mpsc::Receiver<Vec<u8>>> {
    ensure!(
        recording.sample_rate > 0.0 && recording.sample_rate <= 1.0,
        "the sample rate must be above 0 and at most 1"
    );
    ensure!(
        recording.duration <= LONGEST_RECORDING,
        "a recording may last a day at most"
    );
    // Dropping the recorder leaves the place, so nothing may fail before that is made.
    take_place(recording.permit.tenant())?;
    let feed = Arc::new(Feed::new(recording.sample_rate, FEED_REQUESTS));
    let (sender, receiver) = mpsc::channel(QUEUED_CHUNKS);
    tenant.attach(&feed);
    let recorder = Recorder {
        started: shared.now(),
        salt: rand::random(),
        has_compressed_sizes: (shared.cache.directory().owner(tenant.slot))
            .is_some_and(|member| member.spec.compress),
        shared,
        tenant,
        feed,
        recording,
        sender,
    };
    spawn("recording".into(), move || {
        // There is nobody left to tell of an error.
        let _ = recorder.run();
    })?;
    Ok(receiver)
}

fn take_place(asker: Option<&str>) -> Result<()> {
    let mut running = RECORDINGS.lock();
    let in_same_pool = running
        .iter()
        .filter(|other| other.is_some() == asker.is_some())
        .count();
    let own = running
        .iter()
        .filter(|other| other.as_deref() == asker)
        .count();
    let busy = |limit: usize| {
        Refused::Busy(format!(
            "{limit} recordings are running already, which is the limit"
        ))
    };
    ensure!(in_same_pool < MOST_RECORDINGS, busy(MOST_RECORDINGS));
    if asker.is_some() {
        ensure!(own < MOST_FOR_A_TENANT, busy(MOST_FOR_A_TENANT));
    }
    running.push(asker.map(String::from));
    Ok(())
}

fn leave_place(asker: Option<&str>) {
    let mut running = RECORDINGS.lock();
    if let Some(index) = running.iter().position(|other| other.as_deref() == asker) {
        running.swap_remove(index);
    }
}

struct Recorder {
    shared: Arc<Shared>,
    tenant: Arc<Tenant>,
    feed: Arc<Feed>,
    recording: Recording,
    sender: mpsc::Sender<Vec<u8>>,
    started: Now,
    /// Never revealed, so that a key cannot be found by hashing guesses.
    salt: [u8; 16],
    has_compressed_sizes: bool,
}

/// The lines that have not been sent yet.
struct Chunk {
    lines: Vec<u8>,
    /// What earlier chunks have left of `max_bytes`.
    room_bytes: u64,
}

impl Chunk {
    /// Returns false, and adds nothing, if the trace would grow too long.
    fn add(&mut self, line: &str) -> bool {
        let fits = (self.lines.len() + line.len()) as u64 <= self.room_bytes;
        if fits {
            self.lines.extend(line.bytes());
        }
        fits
    }

    fn take(&mut self) -> Vec<u8> {
        self.room_bytes = self.room_bytes.saturating_sub(self.lines.len() as u64);
        std::mem::take(&mut self.lines)
    }
}

/// The reader has gone, has stalled, or may no longer read.
struct ReaderLost;

impl Drop for Recorder {
    fn drop(&mut self) {
        self.tenant.detach(&self.feed);
        leave_place(self.recording.permit.tenant());
    }
}

impl Recorder {
    fn run(&self) -> Result<(), ReaderLost> {
        let mut header = String::from(USUAL_COLUMNS);
        if !self.recording.plain_keys {
            header += FAMILY_COLUMN;
        }
        if self.has_compressed_sizes {
            header += COMPRESSED_COLUMN;
        }
        let mut chunk = Chunk {
            lines: (header + "\n").into_bytes(),
            room_bytes: self.recording.max_bytes,
        };
        self.follow_feed(&mut chunk)?;
        let mut last_lines = chunk.take();
        let dropped = self.feed.dropped();
        if dropped > 0 {
            let note = format!("# {dropped} requests were dropped; record a smaller sample\n");
            last_lines.extend(note.bytes());
        }
        self.send(last_lines)
    }

    /// Writes and sends lines until the recording is over, or has reached its size.
    fn follow_feed(&self, chunk: &mut Chunk) -> Result<(), ReaderLost> {
        // It holds a miss back until the write that fills it has shown the item's size.
        let mut fills = Fills::default();
        // No request from before this time is still in the feed.
        let mut heard_until = self.started;
        let mut is_last_round = false;
        loop {
            // In the last round no miss waits for its fill any longer.
            let until = (!is_last_round).then_some(heard_until);
            while let Some(step) = fills.pop(until) {
                if !chunk.add(&self.line(&step)) {
                    return Ok(());
                }
            }

            let next = self.feed.next();
            let now = self.shared.now();
            let is_idle = next.is_none();
            if chunk.lines.len() >= CHUNK_BYTES || (is_idle && !chunk.lines.is_empty()) {
                self.send(chunk.take())?;
            }
            if is_last_round {
                return Ok(());
            }

            heard_until = next.as_ref().map_or(now, |request| request.access.at);
            // While requests come, `send` checks the permit.
            is_last_round = self.is_over(heard_until) || (is_idle && !self.is_permitted());
            match next {
                Some(request) => fills.push(request),
                None => std::thread::sleep(RETRY),
            }
        }
    }

    fn is_over(&self, heard_until: Now) -> bool {
        heard_until.since(self.started) >= self.recording.duration
            || self.shared.is_stopping()
            || self.sender.is_closed()
    }

    fn is_permitted(&self) -> bool {
        self.recording.permit.holds(&self.shared.live())
            && self.shared.cache.directory().has(&self.tenant)
    }

    fn send(&self, mut lines: Vec<u8>) -> Result<(), ReaderLost> {
        // Asked after the lines were made, so that they have no request from after a change.
        if !self.is_permitted() {
            return Err(ReaderLost);
        }
        let began = self.shared.now();
        loop {
            match self.sender.try_send(lines) {
                Ok(()) => return Ok(()),
                Err(TrySendError::Closed(_)) => return Err(ReaderLost),
                Err(TrySendError::Full(unsent)) => lines = unsent,
            }
            if self.shared.now().since(began) >= STALL {
                return Err(ReaderLost);
            }
            std::thread::sleep(RETRY);
        }
    }

    fn line(&self, Step { op, request }: &Step) -> String {
        let access = &request.access;
        let time = access.at.since(self.started).as_secs_f64();
        let key = if self.recording.plain_keys {
            percent_encode(&request.key, ESCAPED).to_string()
        } else {
            self.hashed(&request.key)
        };
        let op = match op {
            Op::Read | Op::Touch | Op::Update | Op::Add => access.verb.name(),
            Op::Probe => "probe",
            Op::Write => "set",
            Op::Delete => "delete",
        };
        let size = request.value_bytes;
        // 0 stands for no expiry, so an item that has one gets at least 1.
        let ttl = match access.expires {
            0 => 0,
            expires => expires.saturating_sub(access.at.second()).max(1),
        };
        let cost = access.cost;
        let flags = request.client_flags;
        let mut line = format!("{time:.3},{key},{op},{size},{ttl},{cost},{flags}");
        if !self.recording.plain_keys {
            line += &format!(",{}", access.family.0);
        }
        if self.has_compressed_sizes {
            line += &format!(",{}", request.stored_bytes);
        }
        line + "\n"
    }

    /// 64 bits in hex, padded to the key's own length so that items take the room that they did.
    fn hashed(&self, key: &[u8]) -> String {
        let digest = digest(&SHA256, &[&self.salt[..], key].concat());
        let first_bytes = digest.as_ref().first_chunk().expect("it has 32 bytes");
        let hash = u64::from_be_bytes(*first_bytes);
        format!("{hash:0width$x}", width = key.len().max(16))
    }
}
