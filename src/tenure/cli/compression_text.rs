//! Words what compression saves each tenant, or would save it.

use super::output::percent;
use crate::admin::model::TenantStatus;
use crate::input::units::show_size;

/// A smaller gain is not worth a mention.
const LEAST_GAIN: f64 = 1.1;
/// Of the tenants that do not compress, only those with the most to gain are named.
const MOST_OFFERS: usize = 3;

/// A paragraph for those that compress, and one for each offer.
pub fn paragraphs(tenants: &[TenantStatus]) -> Vec<String> {
    let mut paragraphs = Vec::new();
    let in_use: Vec<String> = tenants.iter().filter_map(savings).collect();
    if !in_use.is_empty() {
        paragraphs.push(format!("Compression\n  {}", in_use.join("\n  ")));
    }
    let gain = |tenant: &TenantStatus| tenant.compression.estimated_gain.unwrap_or(1.0);
    let room = |tenant: &TenantStatus| tenant.bytes as f64 * (gain(tenant) - 1.0);
    let mut gainers: Vec<_> = tenants
        .iter()
        .filter(|tenant| gain(tenant) >= LEAST_GAIN)
        .collect();
    gainers.sort_by(|a, b| room(b).total_cmp(&room(a)));
    gainers.truncate(MOST_OFFERS);
    paragraphs.extend(
        gainers
            .into_iter()
            .map(|tenant| offer(tenant, gain(tenant))),
    );
    paragraphs
}

fn savings(tenant: &TenantStatus) -> Option<String> {
    let compression = &tenant.compression;
    if compression.items == 0 {
        let is_waiting = compression.enabled && tenant.items > 0;
        return is_waiting.then(|| {
            format!(
                "{}: nothing yet; it begins when memory is short, with values that shrink",
                tenant.name
            )
        });
    }
    let state = if compression.enabled { "" } else { "off now; " };
    Some(format!(
        "{}: {state}{:.2}× less room, {} saved; dictionaries take {}; {:.1} s of processor time so far",
        tenant.name,
        compression.ratio,
        show_size(compression.saved_bytes),
        show_size(compression.dictionary_bytes),
        compression.busy_seconds
    ))
}

fn offer(tenant: &TenantStatus, gain: f64) -> String {
    let misses = tenant.locality.as_ref().and_then(|locality| {
        let now = percent(locality.miss_ratio_at_target);
        let then = percent(locality.miss_ratio_if_compressed?);
        let bound = if locality.double_known || then == percent(0.0) {
            ""
        } else {
            " or fewer"
        };
        (then != now).then(|| format!(", and miss {then}{bound} instead of {now}"))
    });
    format!(
        "With compression, {} would hold about {gain:.1}× as many items{}:\n  {}",
        tenant.name,
        misses.unwrap_or_default(),
        command(&tenant.name)
    )
}

/// As a shell takes it, whatever the name.
fn command(name: &str) -> String {
    let is_plain = name
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    let word = if is_plain {
        name.into()
    } else {
        format!("'{}'", name.replace('\'', r"'\''"))
    };
    if name.starts_with('-') {
        format!("tenure tenant set --compress -- {word}")
    } else {
        format!("tenure tenant set {word} --compress")
    }
}
