#!/usr/bin/env python3
"""Prints every built-in policy's misses on real traces and on scenarios, and the error of `tenure mrc`.

Exits with 1 if a policy or the curves are further from the reference than they should be.
"""

import argparse
import csv
import sys
from pathlib import Path
from statistics import fmean, geometric_mean

from simulation import change, header, repeated, row, scenario, tenure, warm

POLICIES = ["lru", "lfu", "slru", "hyperbolic", "greedy-dual", "s3fifo", "sieve", "arc", "w-tinylfu", "adaptive"]
# The policies that reference.csv has exact results for, and their columns there.
PUBLISHED = {"s3fifo": "s3fifo", "sieve": "sieve", "arc": "arc", "w-tinylfu": "wtinylfu"}
SCENARIOS = ["cost-baseline", "cost-rubis", "cost-tpcw", *(f"twitter-{n}" for n in (12, 14, 29, 37, 45, 52))]


def against_reference(traces: Path, policies: list[str]) -> list[str]:
    """Returns what fell short."""
    ratios: dict[str, list[float]] = {policy: [] for policy in policies}
    of_exact: dict[str, list[float]] = {policy: [] for policy in policies if policy in PUBLISHED}
    errors: dict[str, list[float]] = {"1": [], "auto": []}
    header(["Trace", "Items", "Exact LRU", *(f"`{policy}`" for policy in policies)])
    for reference in csv.DictReader((traces / "reference.csv").read_text().splitlines()):
        trace, exact = [traces / f"{reference['trace']}.txt.gz", "--items", reference["items"]], float(reference["lru"])
        for run in tenure("simulate", *trace, *repeated("--policy", policies))["runs"]:
            policy = run["policy"]
            ratios[policy].append(run["miss_ratio"] / exact)
            if policy in of_exact:
                of_exact[policy].append(run["miss_ratio"] / float(reference[PUBLISHED[policy]]))
        for rate, found in errors.items():
            found.append(abs(tenure("mrc", *trace, "--sample-rate", rate)["points"][0]["miss_ratio"] - exact))
        row(reference["trace"], reference["items"], f"{exact:.4f}", *(f"{found[-1]:.3f}" for found in ratios.values()))
    row("geometric mean", "", "", *(f"{geometric_mean(found):.3f}" for found in ratios.values()))
    print(f"\nMean error of `mrc`: {fmean(errors['1']):.4f} unsampled, {fmean(errors['auto']):.4f} sampled.")
    bounds = {
        "lru is within 2% on every row": all(abs(ratio - 1) <= 0.02 for ratio in ratios["lru"]),
        "adaptive is at most 0.935 of LRU": geometric_mean(ratios["adaptive"]) <= 0.935,
        "adaptive is at most 1.02 of LRU on every row": max(ratios["adaptive"]) <= 1.02,
        "mrc is within 0.005, and 0.015 sampled": fmean(errors["1"]) <= 0.005 and fmean(errors["auto"]) <= 0.015,
    }
    if of_exact:
        header(["Policy", "Geometric mean", "Worst row"])
    for policy, found in of_exact.items():
        row(f"`{policy}`", f"{geometric_mean(found):.3f}", f"{max(found):.3f}")
        is_close = geometric_mean(found) <= 1.02 and max(found) <= 1.06
        bounds[f"{policy} is within 2% of the exact algorithm, and 6% on every row"] = is_close
    return [bound for bound, held in bounds.items() if not held]


def with_memory_charged(traces: Path) -> None:
    def show(name: str, losses: list[float]) -> None:
        row(name, *(f"{loss / losses[0]:.3f}" for loss in losses[1:]), change(losses[-1], min(losses[:-1])))

    header(["Workload", *(f"`{policy}`" for policy in POLICIES[1:]), "`adaptive` against the best other"])
    every = repeated("--policy", POLICIES)
    for memory in ("16MiB", "64MiB"):
        runs = tenure("simulate", traces / "adaptsize.csv.gz", "--memory", memory, *every)["runs"]
        show(f"adaptsize, {memory}", [run["miss_ratio"] for run in runs])
    for name in SCENARIOS:
        show(name, warm(scenario(name), "miss_cost" if name.startswith("cost") else "miss_ratio", *every))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", type=Path, help="the folder with the traces and reference.csv")
    parser.add_argument("--quick", action="store_true", help="only `lru`, `adaptive` and the curves")
    arguments = parser.parse_args()
    failures = against_reference(arguments.traces, ["lru", "adaptive"] if arguments.quick else POLICIES)
    if not arguments.quick:
        with_memory_charged(arguments.traces)
    print(*(f"does not hold: {failure}" for failure in failures), sep="\n", file=sys.stderr)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
