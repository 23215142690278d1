//! What a server says of its configuration, and how that compares with `config check`.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value as Json;
use tenure::input::units::show_size;

use crate::control_model::site::Site;

/// Of a tenant's status, what the configuration decides.
const SETTINGS: [&str; 14] = [
    "prefix",
    "prefixes",
    "ignore_shared_flush",
    "max_requests_per_second",
    "max_bytes_per_second",
    "listen",
    "login",
    "policy",
    "params",
    "reserved_bytes",
    "max_bytes",
    "weight",
    "protect",
    "autopilot",
];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct View {
    /// As the first line of `config check` has it.
    summary: String,
    pub tenants: BTreeMap<String, Json>,
}

pub fn texts(list: &Json) -> Vec<&str> {
    list.as_array()
        .unwrap()
        .iter()
        .map(|text| text.as_str().unwrap())
        .collect()
}

impl View {
    pub fn of(site: &Site) -> Self {
        let status = site.api("GET", "status?brief=true", Json::Null).unwrap();
        let summary = format!(
            "valid: {} on {}, arbiter {}",
            show_size(status["server"]["memory_bytes"].as_u64().unwrap()),
            texts(&status["server"]["listen"]).join(" and "),
            status["arbiter"].as_str().unwrap()
        );
        let tenants = status["tenants"].as_array().unwrap().iter().map(|tenant| {
            let settings = SETTINGS.iter().map(|&field| (field, tenant[field].clone()));
            (tenant["name"].as_str().unwrap().into(), settings.collect())
        });
        Self {
            summary,
            tenants: tenants.collect(),
        }
    }

    pub fn assert_matches(&self, checked: &str) {
        let mut lines = checked.lines();
        assert_eq!(lines.next().unwrap(), self.summary);
        let rows: Vec<_> = lines.skip(1).collect();
        assert_eq!(rows.len(), self.tenants.len(), "{checked}\n{self:#?}");
        for (row, (name, tenant)) in rows.iter().zip(&self.tenants) {
            let row = row.split_whitespace().collect::<Vec<_>>().join(" ");
            let shown = |field: &str| tenant[field].as_u64().map_or("-".into(), show_size);
            let policy = tenant["policy"].as_str().unwrap();
            let end = format!(
                "{} {} {policy}",
                shown("reserved_bytes"),
                shown("max_bytes")
            );
            let mut ways = texts(&tenant["listen"])
                .into_iter()
                .chain(tenant["prefix"].as_str());
            let has_its_ways = ways.all(|way| row.contains(way))
                && row.contains('*') == tenant["prefix"].is_string()
                && row.contains("login") == (tenant["login"] == true);
            assert!(
                row.starts_with(name) && row.ends_with(&end) && has_its_ways,
                "{row}\n{tenant}"
            );
        }
    }

    /// The tenants' own listeners that need no password.
    pub fn open_doors(&self) -> BTreeSet<(&str, &str)> {
        let open = self
            .tenants
            .iter()
            .filter(|(_, tenant)| tenant["login"] == false);
        open.flat_map(|(name, tenant)| {
            texts(&tenant["listen"])
                .into_iter()
                .map(move |door| (&**name, door))
        })
        .collect()
    }
}
