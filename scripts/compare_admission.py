#!/usr/bin/env python3
"""Prints the misses with flash that a policy steers, as a share of those when it admits blindly.

The flash is eight times the memory. The budget is a third of what admitting everything writes."""

import argparse
import gzip
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import geometric_mean

from simulation import Json, header, row, tenure

MIB = 1 << 20
# A trace without sizes has values of 1 KiB. Each has memory for about a twentieth of its keys.
TRACES = {
    "orm-busy.txt.gz": 4,
    "web07.txt.gz": 1,
    "scarab-recs.txt.gz": 13,
    "ibm-docker.txt.gz": 6,
    "cloudphysics-w106.txt.gz": 14,
    "adaptsize.csv.gz": 64,
    "cloudphysics-io.oracleGeneral.bin.gz": 100,
    "mediawiki-django.csv.gz": 2,
}
MIX_MEMORY_MIB = 16
# A trace without times is spread over this many seconds, so that a budget has time to work.
SECONDS = 1200


def with_sizes(trace: Path, folder: Path) -> Path:
    if not trace.name.endswith(".txt.gz"):
        return trace
    keys = gzip.decompress(trace.read_bytes()).decode().split()
    copy = folder / trace.name.replace(".txt.gz", ".csv")
    lines = (f"{key},1024,{number * SECONDS / len(keys):.4f}\n" for number, key in enumerate(keys))
    copy.write_text("key,size,time\n" + "".join(lines))
    return copy


def compare(trace: Path, mebibytes: int, flags: list[object]) -> list[float]:
    def simulate(*more: object) -> Json:
        run: Json = tenure("simulate", trace, "--memory", mebibytes * MIB, *flags, *more)["runs"][0]
        return run

    flash = ["--flash", 8 * mebibytes * MIB]
    everything = simulate(*flash, "--admit-blindly")
    budget = [*flash, "--write-budget", everything["flash"]["written_bytes_per_day"] // 3]
    runs = [simulate(), simulate(*flash), simulate(*budget, "--admit-blindly"), simulate(*budget)]
    memory_alone, steered, at_random, within_budget = runs
    return [
        steered["misses"] / memory_alone["misses"],
        steered["misses"] / everything["misses"],
        steered["flash"]["written_bytes"] / everything["flash"]["written_bytes"],
        within_budget["misses"] / at_random["misses"],
        within_budget["flash"]["written_bytes"] / everything["flash"]["written_bytes"],
    ]


def cases(arguments: argparse.Namespace, folder: Path) -> Iterator[tuple[Path, int, list[object]]]:
    policy: list[object] = ["--policy", arguments.policy]
    for name, mebibytes in TRACES.items():
        rate = ["--rate", 50] if name.startswith("adaptsize") else []
        yield with_sizes(arguments.traces / name, folder), mebibytes, [*policy, *rate]
    for mix in arguments.mixes:
        yield mix, MIX_MEMORY_MIB, [*policy, "--config", mix.with_suffix(".toml")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", type=Path, help="the folder of the public traces")
    parser.add_argument("mixes", type=Path, nargs="*", help="CSV files, each with its tenants in a .toml beside it")
    parser.add_argument("--policy", default="adaptive")
    arguments = parser.parse_args()
    columns = ["Against memory alone", "Against everything", "Writes", "In a budget, against random", "Writes"]
    header(["Trace", *columns])
    table = []
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        all_cases = list(cases(arguments, Path(folder)))
        for (trace, *_), ratios in zip(all_cases, pool.map(lambda case: compare(*case), all_cases), strict=True):
            table.append(ratios)
            row(trace.name.split(".")[0], *(f"{ratio:.3f}" for ratio in ratios))
    row("geometric mean", *(f"{geometric_mean(column):.3f}" for column in zip(*table, strict=True)))
    row("worst", *(f"{max(column):.3f}" for column in zip(*table, strict=True)))


if __name__ == "__main__":
    main()
