#!/usr/bin/env python3
"""Runs Tenure and its peers in turns, and prints Tenure's figures as ratios to theirs. A peer is a memcached, or
another build of Tenure. Every turn counts: none is repeated or left out."""

import argparse
import itertools
import json
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import TextIO

from servers import Server, drop_from_page_cache, is_tenure, serving, spread, stolen_ticks, version_of
from simulation import TENURE, Json, header, row

READ = "--keys 1000000 --zipf 1"
EVICTING = "--keys 20000000 --zipf 0"
LARGE = "--keys 2000 --zipf 1 --value-size 100000"
PRELOAD = "--preload --duration 1ms --reads 1"
# Each load's memory in MiB, the runs that prepare a server for it, and its flags. By default 95% are reads.
LOADS = {
    "read": (512, [READ], f"{READ} --connections 32"),
    "read-pipelined": (512, [READ], f"{READ} --connections 8 --depth 32"),
    "write-evicting": (128, ["--keys 1500000"], f"{EVICTING} --reads 0 --connections 8 --depth 32"),
    "100-key gets": (512, [READ], f"{READ} --connections 8 --multiget 100"),
    # Three times, so that no server is still touching its memory for the first time.
    "100 KB values": (512, [LARGE] * 3, f"{LARGE} --connections 8"),
    "2,000 connections": (512, [READ], f"{READ} --connections 2000"),
}
SECTIONS = ["speed", "latency", "stretches", "start", "density", "sizes", "scale", "replay"]
# A machine's speed drifts within seconds, so running servers take short turns.
TURNS = 5
SEEDS = itertools.count(1)
STARTS = 15


def run(server: Server, flags: str) -> Json:
    return server.bench(*flags.split(), "--seed", next(SEEDS))


def fill(server: Server, value_bytes: int, mebibytes: int) -> None:
    run(server, f"{PRELOAD} --keys {(mebibytes << 20) // (23 + value_bytes)} --value-size {value_bytes}")


def take_turns(runs: Sequence[tuple[Server, str]], turns: int, log: TextIO | None = None) -> list[list[Json]]:
    """For each server, its reports. A run before the turns warms it up, and each turn starts with another."""
    for server, flags in runs:
        run(server, flags)
    reports: list[list[Json]] = [[] for _ in runs]
    for turn, step in itertools.product(range(turns), range(len(runs))):
        side = (turn + step) % len(runs)
        server, flags = runs[side]
        stolen_before = stolen_ticks()
        report = run(server, flags)
        reports[side].append(report)
        if log:
            stolen = stolen_ticks() - stolen_before
            print(json.dumps({"binary": server.binary, "flags": flags, "stolen": stolen, **report}), file=log)
    return reports


class Comparison:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.binaries: list[str] = [TENURE, *arguments.peer]
        self.peers = [f"Against {version_of(binary)}" for binary in arguments.peer]
        self.rounds: int = arguments.rounds
        self.duration: str = arguments.duration
        self.loads: list[str] = arguments.load or list(LOADS)
        self.trace: Path | None = arguments.trace
        self.log: TextIO | None = arguments.turns

    def each(self, mebibytes: int, measure: Callable[[Server], float]) -> list[float]:
        results = []
        for binary in self.binaries:
            with serving(binary, mebibytes) as server:
                results.append(measure(server))
        return results

    def in_turns(self, mebibytes: int, preloads: list[str], flags: str, rounds: int) -> list[list[Json]]:
        """By binary, the report of each turn. Each round has new servers."""
        results: list[list[Json]] = [[] for _ in self.binaries]
        for _ in range(rounds):
            with ExitStack() as stack:
                servers = [stack.enter_context(serving(binary, mebibytes)) for binary in self.binaries]
                for server, preload in itertools.product(servers, preloads):
                    run(server, f"{preload} {PRELOAD}")
                runs = [(server, f"{flags} --duration {self.duration}") for server in servers]
                for own, reports in zip(results, take_turns(runs, TURNS, self.log), strict=True):
                    own += reports
        return results

    def speed(self) -> None:
        header(["Load", "Thousands a CPU-second", *self.peers, "Thousands a second", *self.peers])
        for name in self.loads:
            results, cells = self.in_turns(*LOADS[name], self.rounds), []
            for measure in ("operations_per_cpu_second", "operations_per_second"):
                ours, *others = ([report[measure] for report in own] for own in results)
                cells += [f"{median(ours) / 1000:,.0f}", *(spread(ours, theirs) for theirs in others)]
            row(name, *cells)

    def latency(self) -> None:
        preloads, flags = LOADS["write-evicting"][1], f"{EVICTING} --reads 0.5 --connections 32"
        flat_out = self.in_turns(128, preloads, flags, 1)[1:]
        peak = min(median(report["operations_per_second"] for report in own) for own in flat_out)
        results = self.in_turns(128, preloads, f"{flags} --rate {peak / 2:.0f}", self.rounds)
        header([f"Latency at {peak / 2:,.0f} a second", "Microseconds", *self.peers])
        for quantile in ("p50", "p99", "p999"):
            ours, *others = ([report["latency_micros"][quantile] for report in own] for own in results)
            row(quantile, f"{median(ours):.0f}", *(spread(ours, theirs) for theirs in others))

    def stretches(self) -> None:
        """A segment is four times as large in the larger cache, and so is a cleaning pass."""
        header(["Server", "Memory", "Cleaner's stretches", "Median, µs", "99th percentile", "99.9th"])
        for mebibytes, binary in itertools.product((128, 1024), filter(is_tenure, self.binaries)):
            with serving(binary, mebibytes) as server:
                fill(server, 100, mebibytes)
                run(server, f"{LOADS['write-evicting'][2]} --duration {self.rounds * 2}s")
                figures = (server.stat(name, "cleaner") for name in ("stretches", "p50_us", "p99_us", "p999_us"))
                row(version_of(binary), f"{mebibytes} MiB", *(f"{figure:,}" for figure in figures))

    def start(self) -> None:
        def milliseconds(binary: str) -> float:
            began = time.monotonic()
            with serving(binary, 64):
                took = time.monotonic() - began
            return took * 1000

        ours, *others = zip(*([milliseconds(binary) for binary in self.binaries] for _ in range(STARTS)), strict=True)
        header(["Milliseconds to the first reply", *self.peers])
        row(f"{median(ours):.0f}", *(spread(list(ours), list(theirs)) for theirs in others))

    def density(self) -> None:
        for binary in self.binaries:
            drop_from_page_cache(binary)
        header(["Value bytes", "Items a resident MiB", *self.peers])
        for value_bytes in (25, 273, 1030):

            def measure(server: Server, value_bytes: int = value_bytes) -> float:
                fill(server, value_bytes, 256 if value_bytes < 100 else 400)
                return server.stat("curr_items") / server.resident_mib()

            rounds = [self.each(256, measure) for _ in range(self.rounds)]
            ours, *others = (list(own) for own in zip(*rounds, strict=True))
            row(value_bytes, f"{median(ours):,.0f}", *(spread(ours, theirs, digits=3) for theirs in others))

    def sizes(self) -> None:
        header(["Value bytes, in turn", "Items", "Share of `memory` in keys and values"])
        with serving(TENURE, 256) as server:
            # The same keys each time, and more of them than fit at either size.
            for value_bytes in (100, 10_000, 100):
                fill(server, value_bytes, 2_000_000 * (23 + value_bytes) >> 20)
                items = server.stat("curr_items")
                row(value_bytes, f"{items:,}", f"{items * (23 + value_bytes) / (256 << 20):.1%}")

    def scale(self) -> None:
        shapes, runs, longest = [(1024, 10), (1024, 1000), (10240, 10)], [], []
        with ExitStack() as stack:
            for mebibytes, tenants in shapes:
                config = stack.enter_context(tempfile.NamedTemporaryFile("w", suffix=".toml"))
                config.writelines(f'tenants.t{n}.prefix = "t{n}:"\n' for n in range(tenants))
                config.flush()
                server = stack.enter_context(serving(TENURE, mebibytes, ["--config", config.name]))
                # Twice as many keys as fit, so that every tenant evicts.
                load = f"--prefixes {tenants} --keys {(mebibytes << 21) // 330} --value-size 273 -c 8 --depth 32"
                waits = []
                while server.stat("evictions") == 0:
                    waits.append(run(server, f"{load} --zipf 0 --reads 0 -d 1s")["latency_micros"]["max"])
                run(server, f"{load} --zipf 0.9 --reads 0.8 -d 5s")
                runs.append((server, f"{load} --zipf 0.9 --reads 0.8 -d 1s"))
                longest.append(max(waits))
            results = take_turns(runs, self.rounds * TURNS, self.log)
            costs = [[1e9 / report["operations_per_cpu_second"] for report in own] for own in results]
            columns = ["CPU ns an operation", "Against the first", "Anonymous memory over `memory`"]
            header(["Memory, tenants", *columns, "`index_waits`", "Longest request while filling, ms"])
            for (mebibytes, tenants), (server, _), cost, wait in zip(shapes, runs, costs, longest, strict=True):
                speed = [f"{median(cost):.0f}", spread(cost, costs[0])]
                resident = f"{server.resident_mib('RssAnon') / mebibytes:.3f}"
                row(
                    f"{mebibytes >> 10} GiB, {tenants}", *speed, resident, server.stat("index_waits"), round(wait / 1e3)
                )

    def replay(self) -> None:
        if self.trace:
            flags = ["--trace", self.trace, "--value-size", 1000, "--connections", 1, "--depth", 1]
            ours, *others = self.each(32, lambda server: 1 - server.bench(*flags)["hit_ratio"])
            header(["Trace, at 32 MiB", "Miss ratio", *self.peers])
            row(self.trace.name, f"{ours:.4f}", *(f"{ours / theirs:.3f}× ({theirs:.4f})" for theirs in others))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", nargs="+", help="a binary of memcached or of Tenure")
    parser.add_argument("--turns", type=argparse.FileType("w"), help="gets the report of every turn, as JSON lines")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--duration", default="500ms", help=f"of each of a round's {TURNS} turns")
    parser.add_argument("--section", action="append", choices=SECTIONS, help="default: all; `scale` needs 13 GiB")
    parser.add_argument("--load", action="append", choices=LOADS, help="for `speed`; default: all")
    parser.add_argument("--trace", type=Path, help="for `replay`, with 1,000-byte values")
    arguments = parser.parse_args()
    comparison = Comparison(arguments)
    for section in arguments.section or SECTIONS:
        getattr(comparison, section)()


if __name__ == "__main__":
    main()
