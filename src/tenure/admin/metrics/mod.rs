//! `/metrics`, in Prometheus's text format. The names and labels are a released interface.
//!
//! `tenants` and `server` list the metrics, and `page` collects them. The only labels are the
//! tenant, of which there are at most 4,096, and a few with fixed values.

mod flash;
mod page;
mod server;
mod tenants;

use anyhow::Result;

use super::model::{Detail, Status};
use crate::control::Trials;
use crate::server::Shared;
use page::Page;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// With `only_tenant`, it says nothing of other tenants or of the whole server.
pub fn render(shared: &Shared, trials: &Trials, only_tenant: Option<&str>) -> Result<String> {
    let mut page = Page::default();
    let directory = shared.cache.directory();
    let status = Status::gather(shared, trials, only_tenant, Detail::Brief);
    let members: Vec<_> = status
        .tenants
        .iter()
        .filter_map(|tenant| directory.named(&tenant.name))
        .collect();

    tenants::add_counters(&mut page, &members);
    tenants::add_figures(&mut page, &members);
    tenants::add_statuses(&mut page, &status.tenants);
    tenants::add_estimates(&mut page, &status.tenants);
    flash::add_for_tenants(&mut page, &status.tenants);
    if let Some(totals) = &status.server {
        server::add_info(&mut page, &status);
        server::add_figures(&mut page, shared, totals);
        server::add_actions(&mut page, shared);
        server::add_estimates(&mut page, totals);
        server::add_latencies(&mut page, shared);
        if let Some(status) = &totals.flash {
            flash::add_for_server(&mut page, shared, status);
        }
    }
    page.text()
}
