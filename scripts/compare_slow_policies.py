#!/usr/bin/env python3
"""Prints how a tenant's writes fare beside eight tenants with slow policies, and beside eight with `lru`."""

import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from servers import Server, serving, spread
from simulation import ROOT, TENURE, Json, header, row

ROUNDS = 3
TURNS = 4
TURN_SECONDS = 2
# The policy is slow for keys that contain "evil".
SLOW_TENANTS = [f"evil{number}" for number in range(8)]
SLOW_WRITES_PER_SECOND = 20_000
NINTH = "--prefixes 1 --keys 20000000 --zipf 0 --reads 0 --connections 4 --depth 32"
POLICIES = {
    "Never return": {"mode": "spin"},
    "20 million steps a call, just inside the limit": {"mode": "slow", "rounds": "20000000"},
    "2 million steps a call": {"mode": "slow", "rounds": "2000000"},
}


def configure(file: Path, params: dict[str, str]) -> list[str]:
    """Writes a configuration, and returns the flags for it. With no parameters, the eight have `lru`."""
    policy = str(ROOT / "tests/fixtures/misbehaving.wasm") if params else "lru"
    lines = ["[tenants.t0]", "prefix = 't0:'"]
    for tenant in SLOW_TENANTS:
        lines += [f"[tenants.{tenant}]", f"prefix = '{tenant}:'", f"policy = {json.dumps(policy)}"]
        lines += [f"params.{name} = '{value}'" for name, value in params.items()]
    file.write_text("\n".join(lines))
    return ["--config", str(file)]


def take_turn(server: Server, scenario: Path, seed: int) -> Json:
    """The ninth tenant's report. It writes flat out, and the eight at a fixed rate."""
    common = ["--duration", TURN_SECONDS, "--seed", seed]
    with ThreadPoolExecutor() as pool:
        eight = pool.submit(server.bench, "--trace", scenario, "-c", 8, "--rate", SLOW_WRITES_PER_SECOND, *common)
        report = server.bench(*NINTH.split(), *common)
        eight.result()
    return report


def play_round(folder: Path, params: dict[str, str]) -> list[tuple[Json, Json]]:
    """For each turn, the reports beside the slow policies and beside `lru`."""
    scenario = folder / "eight.toml"
    traffic = "traffic = { rate = 1e6, pattern = 'scan', writes = 1 }"
    tenants = [f"tenants.{name} = {{ prefix = '{name}:', {traffic} }}" for name in SLOW_TENANTS]
    scenario.write_text("\n".join(["duration = 1000", *tenants]))
    with (
        serving(TENURE, 64, configure(folder / "slow.toml", params)) as slow,
        serving(TENURE, 64, configure(folder / "usual.toml", {})) as usual,
    ):
        # The first turn fills the caches.
        turns = [(take_turn(slow, scenario, seed), take_turn(usual, scenario, seed)) for seed in range(TURNS + 1)]
        if not any(slow.stat(f"{name}:policy_faults", "tenants") for name in SLOW_TENANTS):
            raise RuntimeError(f"no policy with {params} was held back, so it is not the load intended")
        return turns[1:]


def main() -> None:
    header(["The eight policies", "The ninth tenant's writes a second", "Its longest write", "Beside `lru`"])
    for name, params in POLICIES.items():
        with tempfile.TemporaryDirectory() as folder:
            turns = [turn for _ in range(ROUNDS) for turn in play_round(Path(folder), params)]
        sides = list(zip(*turns, strict=True))
        ours, usual = ([report["operations_per_second"] for report in side] for side in sides)
        longest = (max(report["latency_micros"]["max"] for report in side) / 1000 for side in sides)
        row(name, spread(ours, usual), *(f"{millis:.0f} ms" for millis in longest))


if __name__ == "__main__":
    main()
