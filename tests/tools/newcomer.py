"""A newcomer's steps: build a policy outside the checkout, load it, and see what an overfilled server keeps."""

import contextlib
import json
import os
import subprocess
from pathlib import Path

import harness
from pymemcache.client.base import Client

TARGET = Path(os.environ.get("CARGO_TARGET_DIR", harness.ROOT / "target")).resolve()
# One folder for all policies, since some toolchains build the standard library in each.
POLICY_ENV = {"CARGO_TARGET_DIR": str(TARGET / "test-policies")}
MEMORY_MIB = 16

KEEP_SMALL = """\
use tenure_sdk::{Item, Policy, export_policy};

#[derive(Default)]
struct KeepSmall;

impl Policy for KeepSmall {
    fn rank(&mut self, item: &Item) -> f64 {
        -(item.size() as f64)
    }
}

export_policy!(KeepSmall);
"""


def run(*command, cwd=None, env=None):
    """Runs a command that must succeed."""
    command, env = list(map(str, command)), {**os.environ, "CARGO_TERM_COLOR": "never", **(env or {})}
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True, timeout=3600)
    assert done.returncode == 0, f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}"
    return done


def build_keep_small(folder):
    run(harness.TENURE, "policy", "new", "keep-small", cwd=folder)
    (folder / "keep-small/src/lib.rs").write_text(KEEP_SMALL)
    run(harness.TENURE, "policy", "build", cwd=folder / "keep-small", env=POLICY_ENV)
    return folder / "keep-small/keep-small.wasm"


def default_tenant(server):
    return json.loads(server.cli("status", "--json").stdout)["tenants"][0]


def share_kept(policy, *params, prefix="old:", size=4000, read=False, old=None, flood=None):
    """The share of 500 old items that outlast three times the server's memory in newer ones of 4,000 bytes.

    `old` and `flood` are further arguments of each group's `set`.
    """
    with harness.Server("-m", MEMORY_MIB) as server:
        loaded = server.cli("policy", "load", policy, "--tenant", "default", *params)
        assert loaded.returncode == 0, loaded.stderr
        with contextlib.closing(Client(("127.0.0.1", server.port), default_noreply=False, timeout=60)) as client:
            items = {f"{prefix}{n}": str(n).encode().ljust(size) for n in range(500)}
            assert client.set_many(items, **(old or {})) == []
            if read:
                assert client.get_many(items) == items
            for batch in range(3 * (MEMORY_MIB << 20) // (100 * 4000)):
                assert client.set_many({f"new:{batch}:{n}": bytes(4000) for n in range(100)}, **(flood or {})) == []
            kept = client.get_many(items)
        assert kept.items() <= items.items(), "a value has changed"
        tenant = default_tenant(server)
        assert (tenant["policy"], tenant["policy_faults"]) == (Path(policy).name.split(".")[0], 0), tenant
        return len(kept) / len(items)


def small_items_kept(policy):
    return share_kept(policy, size=50)
