//! Random changes to every key, by the file and by the API, and to the files that keys name.
//!
//! A *step* is a few changes, so that some follow each other with no reload between. After each step
//! `config check`, a reload and a start are given the same files and saved changes, and must agree.

mod by_api;
mod by_file;
mod end_of_step;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use serde_json::Value as Json;

use super::keys::Keys;
use super::setting;
use super::site::{Files, Site};
use crate::modules::module;
use crate::support::seeded;
use view::View;

const NAMES: [&str; 4] = ["default", "a", "b", "c"];
const MOST_CHANGES_PER_STEP: u64 = 9;

struct World {
    site: Site,
    files: Files,
    keys: Keys,
    random: StdRng,
    /// Two sound policies, and one that is not.
    policies: [Vec<u8>; 3],
    identity: [Vec<u8>; 2],
    /// `None` while the server has no API.
    view: Option<View>,
    /// The API has added these, and no entry in the file has counted for them since.
    apis_own: BTreeSet<String>,
    /// How often each outcome has come, so that a run that tests nothing fails.
    tally: BTreeMap<&'static str, u64>,
}

impl World {
    fn new(seed: u64) -> Self {
        let [_, a, b, c] = std::process::id().to_be_bytes();
        let host = format!("127.{}.{b}.{c}", a + 1);
        let site = Site::new();
        let mut world = Self {
            identity: site.new_identity(),
            site,
            files: Files::default(),
            keys: Keys::new(&host),
            random: seeded(seed),
            policies: [module(&[]), module(&[("rank", "(nop)")]), b"\0asm".into()],
            view: None,
            apis_own: BTreeSet::new(),
            tally: BTreeMap::new(),
        };
        let first =
            format!("listen = '{host}:2001'\n'admin.listen' = '{host}:2000'\nstate_dir = 'state'");
        world.files.server = first.parse().unwrap();
        let names = "one.secret two.secret operator.secret logins one.wasm two.wasm certificate.pem key.pem";
        for name in names.split(' ') {
            let sound = world.sound_content(name);
            world.files.others.insert(name, Some(sound));
        }
        world.site.write(&world.files);
        world.site.start(&world.files).unwrap();
        world.view = world.look();
        world
    }

    fn count(&mut self, outcome: &'static str) {
        *self.tally.entry(outcome).or_default() += 1;
    }

    fn look(&self) -> Option<View> {
        self.site.has_api().then(|| View::of(&self.site))
    }

    fn name(&mut self) -> &'static str {
        NAMES.choose(&mut self.random).unwrap()
    }

    fn change(&mut self) {
        let by_api = if self.site.has_api() { 100 } else { 40 };
        match self.random.random_range(0..by_api) {
            0..8 => self.change_server_in_file(),
            8..25 => self.change_tenant_in_file(),
            25..29 => {
                let name = self.name();
                self.files.tenants.remove(name);
            }
            29 => self.change_crowd(),
            30..40 => self.change_other_file(),
            40..44 => self.change_arbiter_by_api(),
            44..50 => self.remove_by_api(),
            50..52 => {
                let path = format!("tenants/{}/policy/rollback", self.name());
                let _ = self.site.api("POST", &path, Json::Null);
                self.view = self.look();
            }
            _ => self.change_tenant_by_api(),
        }
    }
}

impl Drop for World {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let saved = fs::read(self.site.home.path("state/changes")).unwrap_or_default();
            let json = saved
                .split(|&byte| byte < b' ')
                .max_by_key(|text| text.len())
                .unwrap();
            eprintln!(
                "after {:?}, with\n{}and {}",
                self.tally,
                self.files.text(),
                String::from_utf8_lossy(json)
            );
        }
    }
}

#[test]
fn config_check_a_reload_and_a_start_agree_after_changes_to_any_key() {
    let mut world = World::new(setting("TENURE_SEED", 1));
    let mut changes_left = setting("TENURE_CHANGES", 3000);
    while changes_left > 0 {
        let changes = world
            .random
            .random_range(1..=MOST_CHANGES_PER_STEP.min(changes_left));
        (0..changes).for_each(|_| world.change());
        world.assert_agreement();
        changes_left -= changes;
    }
    eprintln!("{:?}", world.tally);
    assert_eq!(world.tally.len(), 7, "some outcome has never come");
}
