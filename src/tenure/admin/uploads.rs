//! Limits how often a tenant's token may have a policy compiled, which takes processor time that
//! all tenants share. The operator has no limit.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use axum::http::StatusCode;
use parking_lot::Mutex;

use super::caller::Caller;
use super::failure::{Answer, Failure};

/// A tenant's token may upload this many policies at once, and then one in each interval.
const UPLOAD_BURST: u32 = 10;
const UPLOAD_INTERVAL: Duration = Duration::from_secs(3);

/// Each upload adds one interval to its tenant's debt, which time pays off.
#[derive(Default)]
pub struct Uploads {
    /// When each tenant that is in debt will be out of it.
    paid_off: Mutex<HashMap<String, Instant>>,
}

impl Uploads {
    /// Counts an upload, or refuses it.
    pub fn admit(&self, caller: &Caller) -> Answer<()> {
        let Some(tenant) = caller.tenant() else {
            return Ok(());
        };
        let mut tenants = self.paid_off.lock();
        let now = Instant::now();
        tenants.retain(|_, paid_off| *paid_off > now);
        let paid_off = tenants.entry(tenant.into()).or_insert(now);

        // A burst pays a little off while it lasts. Without the half interval, that would let one
        // more upload through.
        let most_debt = UPLOAD_INTERVAL * UPLOAD_BURST - UPLOAD_INTERVAL / 2;
        if *paid_off - now >= most_debt {
            let limit = format!(
                "too many policy changes; the limit is {UPLOAD_BURST}, then one every {} s",
                UPLOAD_INTERVAL.as_secs()
            );
            return Err(Failure::new(StatusCode::TOO_MANY_REQUESTS, limit));
        }
        *paid_off += UPLOAD_INTERVAL;
        Ok(())
    }
}
