//! What is valid in a tenant's settings, but seems not to do what was meant.

use tenure_engine::cache::{Cache, Member};

use crate::config::{Config, likely_mistake};

pub fn warnings_for(cache: &Cache, member: &Member) -> Vec<String> {
    let mut warnings = Vec::new();
    for prefix in &member.spec.prefixes {
        let text = String::from_utf8_lossy(prefix);
        if let Some(mistake) = likely_mistake(&text)
            && !cache.has_key_under(&member.tenant, prefix)
        {
            warnings.push(format!("the prefix {text:?} matches no key: {mistake}"));
        }
    }
    warnings
}

/// Of the tenants whose prefixes are new. `before` is `None` at the start.
pub(super) fn log_warnings(cache: &Cache, before: Option<&Config>, config: &Config) {
    for member in cache.directory().members() {
        let name = &member.spec.name;
        let prefixes_in = |config: &Config| Some(config.tenants.get(name)?.prefixes.clone());
        if before.and_then(prefixes_in) != prefixes_in(config) {
            for warning in warnings_for(cache, member) {
                tracing::warn!(tenant = name, "{warning}");
            }
        }
    }
}
