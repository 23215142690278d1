//! Turns a tenant's live requests into a CSV trace, without their values.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::{Permit, Refused};
use crate::cache::{Feed, Tenant};
use crate::engine::Op;
use crate::server::Shared;
use crate::time::Now;
use crate::trial::{Fills, Step};

/// For the operator, and as many again for all tenants' tokens together.
const MOST_RECORDINGS: usize = 4;
const MOST_FOR_A_TENANT: usize = 2;
const FEED_REQUESTS: usize = 1 << 15;
const CHUNK_BYTES: usize = 64 << 10;
const HEADER: &[u8] = b"time,key,op,size,ttl,cost\n";
/// A reader that takes nothing for this long loses the recording.
const STALL: Duration = Duration::from_secs(30);

/// For each one that is running, the tenant whose token asked for it.
static RECORDINGS: Mutex<Vec<Option<String>>> = Mutex::new(Vec::new());

pub struct Recording {
    pub sample_rate: f64,
    pub duration: Duration,
    pub max_bytes: u64,
    pub plain_keys: bool,
    pub permit: Permit,
}

fn take_place(tenant: Option<&str>) -> Result<()> {
    let mut running = RECORDINGS.lock();
    let alike = running
        .iter()
        .filter(|other| other.is_some() == tenant.is_some())
        .count();
    let own = running
        .iter()
        .filter(|other| other.as_deref() == tenant)
        .count();
    let busy = |limit: usize| {
        Refused::Busy(format!(
            "{limit} recordings are running already, which is the limit"
        ))
    };
    ensure!(alike < MOST_RECORDINGS, busy(MOST_RECORDINGS));
    ensure!(
        tenant.is_none() || own < MOST_FOR_A_TENANT,
        busy(MOST_FOR_A_TENANT)
    );
    running.push(tenant.map(String::from));
    Ok(())
}

fn leave_place(tenant: Option<&str>) {
    let mut running = RECORDINGS.lock();
    if let Some(index) = running.iter().position(|other| other.as_deref() == tenant) {
        running.swap_remove(index);
    }
}

/// The trace, in chunks of whole lines. If requests were dropped, its last line is a comment that says how many.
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
        recording.duration <= Duration::from_secs(86_400),
        "a recording may last a day at most"
    );
    take_place(recording.permit.tenant())?;
    let (feed, (sender, receiver)) = (
        Arc::new(Feed::new(recording.sample_rate, FEED_REQUESTS)),
        mpsc::channel(8),
    );
    tenant.attach(&feed);
    let (started, salt) = (shared.now(), rand::random());
    let recorder = Recorder {
        shared,
        tenant,
        feed,
        recording,
        sender,
        started,
        salt,
    };
    super::threads::spawn("recording".into(), move || _ = recorder.run())?;
    Ok(receiver)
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
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.tenant.detach(&self.feed);
        leave_place(self.recording.permit.tenant());
    }
}

impl Recorder {
    /// `None` if the reader has gone, or may no longer read.
    fn run(&self) -> Option<()> {
        let (mut fills, mut chunk, mut room) =
            (Fills::default(), HEADER.to_vec(), self.recording.max_bytes);
        let (mut over, mut heard_until) = (false, self.started);
        'recording: loop {
            while let Some(step) = fills.pop((!over).then_some(heard_until)) {
                let before = chunk.len();
                self.write(&step, &mut chunk);
                if chunk.len() as u64 > room {
                    chunk.truncate(before);
                    break 'recording;
                }
            }
            let (next, now) = (self.feed.next(), self.shared.now());
            if chunk.len() >= CHUNK_BYTES || next.is_none() && !chunk.is_empty() {
                room = room.saturating_sub(chunk.len() as u64);
                self.send(std::mem::take(&mut chunk))?;
            }
            heard_until = next.as_ref().map_or(now, |request| request.access.at);
            if over {
                break;
            }
            over = heard_until.since(self.started) >= self.recording.duration
                || self.shared.is_stopping()
                || self.sender.is_closed()
                || next.is_none() && !self.is_permitted();
            match next {
                Some(request) => fills.push(request),
                None => std::thread::sleep(Duration::from_millis(2)),
            }
        }
        if self.feed.dropped() > 0 {
            chunk.extend(
                format!(
                    "# {} requests were dropped; record a smaller sample\n",
                    self.feed.dropped()
                )
                .bytes(),
            );
        }
        self.send(chunk)
    }

    fn is_permitted(&self) -> bool {
        self.recording.permit.holds(&self.shared.live().config)
            && self.shared.cache.directory().has(&self.tenant)
    }

    fn send(&self, mut chunk: Vec<u8>) -> Option<()> {
        // Asked after the chunk was made, so that it has no request from after a change.
        self.is_permitted().then_some(())?;
        let began = self.shared.now();
        loop {
            match self.sender.try_send(chunk) {
                Err(mpsc::error::TrySendError::Full(back))
                    if self.shared.now().since(began) < STALL =>
                {
                    chunk = back
                }
                other => return other.ok(),
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    fn write(&self, Step { op, request }: &Step, out: &mut Vec<u8>) {
        let key = if self.recording.plain_keys {
            const ESCAPED: &percent_encoding::AsciiSet = &percent_encoding::CONTROLS
                .add(b' ')
                .add(b'"')
                .add(b',')
                .add(b'%');
            percent_encoding::percent_encode(&request.key, ESCAPED).to_string()
        } else {
            let digest = aws_lc_rs::digest::digest(
                &aws_lc_rs::digest::SHA256,
                &[&self.salt[..], &request.key].concat(),
            );
            // Padded to the key's own length, so that items take the room that they did.
            let hash = digest.as_ref()[..8]
                .iter()
                .fold(0, |hash, &byte| hash << 8 | u64::from(byte));
            format!("{hash:0width$x}", width = request.key.len().max(16))
        };
        let op = match op {
            Op::Read => "get",
            Op::Probe => "probe",
            Op::Write => "set",
            Op::Delete => "delete",
        };
        let (time, access) = (
            request.access.at.since(self.started).as_secs_f64(),
            &request.access,
        );
        let ttl = if access.expires == 0 {
            0
        } else {
            access
                .expires
                .saturating_sub(request.access.at.second())
                .max(1)
        };
        out.extend(
            format!(
                "{time:.3},{key},{op},{},{ttl},{}\n",
                request.value_bytes, access.cost
            )
            .bytes(),
        );
    }
}
