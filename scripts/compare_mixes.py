#!/usr/bin/env python3
"""Prints the misses of applications as tenants, as a share of their misses in one undivided cache."""

import argparse
import csv
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import geometric_mean

from simulation import header, repeated, row, tenure

POLICIES = repeated("--policy", ["lru", "adaptive"])


@contextmanager
def stretched(trace: Path, factor: float) -> Iterator[Path]:
    """The trace with every time multiplied."""
    with trace.open(newline="") as source, tempfile.NamedTemporaryFile("w", suffix=".csv", newline="") as copy:
        rows = csv.reader(source)
        names = next(rows)
        time = names.index("time")
        writer = csv.writer(copy)
        writer.writerow(names)
        writer.writerows([*cells[:time], f"{float(cells[time]) * factor:.4f}", *cells[time + 1 :]] for cells in rows)
        copy.flush()
        yield Path(copy.name)


def miss_ratios(trace: Path, memory: str, *flags: object) -> list[float]:
    """Under `lru` and under `adaptive`."""
    return [run["miss_ratio"] for run in tenure("simulate", trace, "--memory", memory, *POLICIES, *flags)["runs"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", type=Path, nargs="+", help="CSV files, each with its tenants in a .toml beside it")
    parser.add_argument("--memory", default="16MiB")
    parser.add_argument("--stretch", type=float, default=1, help="multiply every time by this")
    arguments = parser.parse_args()
    header(["Trace", "`lru` against one cache", "`adaptive` against one cache", "`adaptive` against `static`"])
    table = []
    for original in arguments.traces:
        tenants = ["--config", original.with_suffix(".toml")]
        with stretched(original, arguments.stretch) as trace:
            one_lru, one_adaptive = miss_ratios(trace, arguments.memory)
            lru, adaptive = miss_ratios(trace, arguments.memory, *tenants)
            _, even = miss_ratios(trace, arguments.memory, *tenants, "--arbiter", "static")
        table.append([lru / one_lru, adaptive / one_adaptive, adaptive / even])
        row(original.stem, *(f"{ratio:.3f}" for ratio in table[-1]))
    row("geometric mean", *(f"{geometric_mean(column):.3f}" for column in zip(*table, strict=True)))
    row("worst", *(f"{max(column):.3f}" for column in zip(*table, strict=True)))


if __name__ == "__main__":
    main()
