#!/usr/bin/env python3
"""Prints the arbiters' misses after warm-up, beside those of the best fixed split that a search finds."""

import argparse
import itertools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from simulation import Json, change, header, on_scenario, repeated, row, scenario, warm

UNITS = 128
MOST_TRIES = 24
TRACES = {"orm-busy": 20000, "scarab-recs": 6000, "ibm-docker": 3500, "cloudphysics-w106": 20000}


def planned_split(settings: Json, memory: int) -> list[int]:
    """The best split by each tenant's unsampled curve over the whole run, in units."""
    sizes = repeated("--memory", [memory * units * 94 // 100 // UNITS for units in range(UNITS + 1)])
    best: dict[int, tuple[float, list[int]]] = {0: (0.0, [])}
    for name, tenant in settings["tenants"].items():
        curve = on_scenario("mrc", {**settings, "tenants": {name: tenant}}, *sizes)
        misses = [point["miss_ratio"] * curve["requests"] for point in curve["points"]]
        options = [
            (used + own, loss + misses[own], [*split, own])
            for used, (loss, split) in best.items()
            for own in range(1, UNITS + 1 - used)
        ]
        best = {used: (loss, split) for used, loss, split in sorted(options, key=lambda option: -option[1])}
    return best[UNITS][1]


def fixed(settings: Json, memory: int, split: list[int]) -> float:
    """`static` adds an even part of what is not reserved, so the least share is left out of the reservations."""
    reserved = [(units - min(split)) * (memory * 31 // 32) // UNITS for units in split]
    tenants = {
        name: {**tenant, "reserved": size}
        for (name, tenant), size in zip(settings["tenants"].items(), reserved, strict=True)
    }
    return warm({**settings, "tenants": tenants}, "miss_ratio", "--arbiter", "static")[0]


def search(settings: Json, memory: int, hint: list[int]) -> float:
    """From the better of two starts, moves memory between pairs of tenants in real runs for as long as that helps."""
    least, split = min((fixed(settings, memory, start), start) for start in (planned_split(settings, memory), hint))
    pairs = list(itertools.permutations(range(len(split)), 2))
    moves = [(giver, taker, step) for step in (3, 1) for giver, taker in pairs if split[giver] > step][:MOST_TRIES]
    with ThreadPoolExecutor(2) as pool:
        for batch in zip(moves[::2], moves[1::2], strict=False):
            tries = [
                [units + step * ((n == taker) - (n == giver)) for n, units in enumerate(split)]
                for giver, taker, step in batch
            ]
            tries = [candidate for candidate in tries if min(candidate) > 0]
            scores = pool.map(lambda candidate: fixed(settings, memory, candidate), tries)
            least, split = min([(least, split), *zip(scores, tries, strict=True)])
    return least


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=Path, help="a folder of real traces, to run together as tenants too")
    traces = parser.parse_args().traces
    scenarios = {name: scenario(name) for name in ("cliff-tail-scan", "mpart-mixed", "mpart-time-varying")}
    if traces:
        tenants = {
            name: {"traffic": {"trace": str(traces.resolve() / f"{name}.txt.gz"), "rate": rate, "size": 250}}
            for name, rate in TRACES.items()
        }
        scenarios["real traces"] = {
            "memory": "24MiB",
            "duration": 80,
            "warm_up": 20,
            "policy": "lru",
            "tenants": tenants,
        }
    header(["Scenario", "`aet-dp`", "Against the best fixed split", "Against `static`", "Against `shadow-queue`"])
    for name, settings in scenarios.items():
        memory = int(settings["memory"].removesuffix("MiB")) << 20
        runs = on_scenario("simulate", settings, *repeated("--arbiter", ["aet-dp", "static", "shadow-queue"]))["runs"]
        ours, even, shadow = (run["after_warm_up"]["miss_ratio"] for run in runs)
        targets = {tenant["name"]: tenant["target_bytes"] for tenant in runs[0]["tenants"]}
        hint = [max(1, targets[tenant] * UNITS // sum(targets.values())) for tenant in settings["tenants"]]
        row(name, f"{ours:.4f}", *(change(ours, other) for other in (search(settings, memory, hint), even, shadow)))


if __name__ == "__main__":
    main()
