#!/usr/bin/env python3
"""Prints how a tenant fares beside one that writes flat out under a greedy policy, and under `lru`."""

import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from servers import serving, spread
from simulation import ROOT, TENURE, Json, header, row

ROUNDS = 3
SECONDS = 4
NEIGHBOUR = "--prefixes 1 --keys 400000 --zipf 0.9 --reads 1 --fill --value-size 273 --connections 4 --depth 32"
# The policy misbehaves for keys with this prefix.
FLOOD = "duration = 1000\ntenants.a = { prefix = 'evil:', traffic = { rate = 1e7, pattern = 'scan', writes = 1 } }"
WITHIN_ITS_SHARE = {"mode": "slow", "rounds": "20000"}
MODES = {
    "Never returns": {"mode": "spin"},
    "Recurses without end": {"mode": "recurse"},
    "Hoards memory": {"mode": "hoard"},
    "Floods the log": {"mode": "flood"},
    "20 million steps a call, just inside the limit": {"mode": "slow", "rounds": "20000000"},
    "500,000 steps a call": {"mode": "slow", "rounds": "500000"},
    "20,000 steps a call": WITHIN_ITS_SHARE,
}


def measure(params: dict[str, str]) -> Json:
    """The neighbour's report, and the policy's faults. With no parameters, the flood has `lru`."""
    policy = str(ROOT / "tests/fixtures/misbehaving.wasm") if params else "lru"
    lines = ["[tenants.t0]", "prefix = 't0:'", "[tenants.evil]", "prefix = 'evil:'", f"policy = {json.dumps(policy)}"]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:
        config, flood = Path(folder, "tenure.toml"), Path(folder, "flood.toml")
        config.write_text("\n".join([*lines, *(f"params.{name} = '{value}'" for name, value in params.items())]))
        flood.write_text(FLOOD)
        with serving(TENURE, 64, ["--config", str(config)]) as server:
            flooding = pool.submit(server.bench, "--trace", flood, "-c", 4, "--depth", 32, "-d", 2 * SECONDS + 0.5)
            report = server.bench(*NEIGHBOUR.split(), "--warm-up", SECONDS, "--duration", SECONDS)
            flooding.result()
            faults = server.stat("evil:policy_faults", "tenants")
            if params != WITHIN_ITS_SHARE and (faults > 0) != bool(params):
                raise RuntimeError(f"the policy with {params} had {faults} faults, so it is not the load intended")
            return {**report, "faults": faults}


def main() -> None:
    rounds = [{name: measure(params) for name, params in {"lru": {}, **MODES}.items()} for _ in range(ROUNDS)]
    header(["The flooding tenant's policy", "Faults", "The neighbour's hit ratio", "Its throughput"])
    for name in rounds[0]:
        ours, usual = ([reports[policy]["operations_per_second"] for reports in rounds] for policy in (name, "lru"))
        hit_ratio, faults = (median(reports[name][field] for reports in rounds) for field in ("hit_ratio", "faults"))
        row(name, faults, f"{hit_ratio:.3f}", spread(ours, usual))


if __name__ == "__main__":
    main()
