#!/usr/bin/env python3
"""Runs Tenure and one or more memcached binaries in turns, and prints Tenure's figures as ratios to theirs."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median

from servers import RunFailed, Server, serving, spread
from simulation import TENURE, Json, header, row

READ = "--preload --keys 1000000 --zipf 1 --reads 0.95"
EVICTING = "--keys 20000000 --zipf 0 --warm-up 1500ms"
# Each load's memory in MiB, and its flags.
LOADS = {
    "read": (512, f"{READ} --connections 32"),
    "read-pipelined": (512, f"{READ} --connections 8 --depth 32"),
    "write-evicting": (128, f"{EVICTING} --reads 0 --connections 8 --depth 32"),
    "100-key gets": (512, f"{READ} --connections 8 --multiget 100"),
    "100 KB values": (
        512,
        "--preload --keys 2000 --zipf 1 --reads 0.95 --value-size 100000 --connections 8 --warm-up 2s",
    ),
    "2,000 connections": (512, f"{READ} --connections 2000"),
}
SECTIONS = ["speed", "latency", "density", "sizes", "scale", "replay"]


def fill(server: Server, value_bytes: int, mebibytes: int) -> None:
    keys = (mebibytes << 20) // (23 + value_bytes)
    server.bench(
        "--preload",
        "--keys",
        keys,
        "--value-size",
        value_bytes,
        "--duration",
        "1ms",
        "--reads",
        1,
    )


class Comparison:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.binaries: list[str] = [TENURE, *arguments.memcached]
        versions = (subprocess.check_output([binary, "-V"], text=True) for binary in arguments.memcached)
        self.peers = [f"Against {version.strip()}" for version in versions]
        self.rounds: int = arguments.rounds
        self.duration: str = arguments.duration
        self.loads: list[str] = arguments.load or list(LOADS)
        self.trace: Path | None = arguments.trace

    def in_turns(self, mebibytes: int, measure: Callable[[Server], Json], rounds: int = 0) -> list[list[Json]]:
        """By binary, the result of each round, each from a new server."""
        results: list[list[Json]] = [[] for _ in self.binaries]
        for _ in range(rounds or self.rounds):
            for binary, own in zip(self.binaries, results, strict=True):
                # On one core, memcached's evicting thread can fall behind, and a write is then refused.
                for attempts_left in reversed(range(1 if binary == TENURE else 4)):
                    try:
                        with serving(binary, mebibytes) as server:
                            own.append(measure(server))
                        break
                    except RunFailed:
                        if attempts_left == 0:
                            raise
                        print(f"repeating a run of {binary}", file=sys.stderr)
        return results

    def timed(self, flags: str) -> Callable[[Server], Json]:
        return lambda server: server.bench(*flags.split(), "--duration", self.duration)

    def speed(self) -> None:
        header(["Load", "Thousands a CPU-second", *self.peers, "Thousands a second", *self.peers])
        for name in self.loads:
            results, cells = self.in_turns(LOADS[name][0], self.timed(LOADS[name][1])), []
            for measure in ("operations_per_cpu_second", "operations_per_second"):
                ours, *others = ([report[measure] for report in own] for own in results)
                cells += [f"{median(ours) / 1000:,.0f}", *(spread(ours, theirs) for theirs in others)]
            row(name, *cells)

    def latency(self) -> None:
        flags = f"{EVICTING} --reads 0.5 --connections 32"

        def full(more: str) -> Callable[[Server], Json]:
            def measure(server: Server) -> Json:
                fill(server, 100, 128)
                return self.timed(f"{flags} {more}")(server)

            return measure

        peak = min(own[0]["operations_per_second"] for own in self.in_turns(128, full(""), rounds=1)[1:])
        results = self.in_turns(128, full(f"--rate {peak / 2:.0f}"))
        header([f"Latency at {peak / 2:,.0f} a second", "Microseconds", *self.peers])
        for quantile in ("p50", "p99", "p999"):
            ours, *others = ([report["latency_micros"][quantile] for report in own] for own in results)
            row(quantile, f"{median(ours):.0f}", *(spread(ours, theirs) for theirs in others))

    def density(self) -> None:
        header(["Value bytes", "Items a resident MiB", *self.peers])
        for value_bytes in (25, 273, 1030):

            def measure(server: Server, value_bytes: int = value_bytes) -> Json:
                fill(server, value_bytes, 256 if value_bytes < 100 else 400)
                return {"density": server.stat("curr_items") / server.resident_mib()}

            ours, *others = (own[0]["density"] for own in self.in_turns(256, measure, rounds=1))
            row(value_bytes, f"{ours:,.0f}", *(f"{ours / theirs:.2f}×" for theirs in others))

    def sizes(self) -> None:
        header(["Value bytes, in turn", "Items", "Share of `memory` in keys and values"])
        with serving(TENURE, 256) as server:
            # The same keys each time, and more of them than fit at either size.
            for value_bytes in (100, 10_000, 100):
                fill(server, value_bytes, 2_000_000 * (23 + value_bytes) >> 20)
                items = server.stat("curr_items")
                row(value_bytes, f"{items:,}", f"{items * (23 + value_bytes) / (256 << 20):.1%}")

    def scale(self) -> None:
        header(
            [
                "Memory, tenants",
                "CPU ns an operation",
                "Anonymous memory over `memory`",
                "Longest wait while filling, ms",
            ]
        )
        for mebibytes, tenants in ((1024, 10), (1024, 1000), (10240, 10)):
            with tempfile.NamedTemporaryFile("w", suffix=".toml") as config:
                config.writelines(f'tenants.t{n}.prefix = "t{n}:"\n' for n in range(tenants))
                config.flush()
                with serving(TENURE, mebibytes, ["--config", config.name]) as server:
                    # Twice as many keys as fit, so that every tenant evicts.
                    keys = mebibytes * 2 * (1 << 20) // 330
                    shape = f"--prefixes {tenants} --value-size 273 --connections 8 --depth 32"
                    longest = 0.0
                    while server.stat("evictions") == 0:
                        flags = (
                            f"{shape} --keys {keys} --zipf 0 --reads 0 --duration 1s --seed {server.stat('cmd_set')}"
                        )
                        longest = max(longest, server.bench(*flags.split())["latency_micros"]["max"])
                    report = self.timed(f"{shape} --keys {keys} --zipf 0.9 --reads 0.8 --warm-up 5s")(server)
                    cpu, resident = (
                        1e9 / report["operations_per_cpu_second"],
                        server.resident_mib("RssAnon") / mebibytes,
                    )
                    row(f"{mebibytes >> 10} GiB, {tenants}", f"{cpu:.0f}", f"{resident:.3f}", f"{longest / 1000:.1f}")

    def replay(self) -> None:
        if self.trace:
            flags = ["--trace", self.trace, "--value-size", 1000, "--connections", 1, "--depth", 1]
            ours, *others = (
                1 - own[0]["hit_ratio"] for own in self.in_turns(32, lambda server: server.bench(*flags), 1)
            )
            header(["Trace, at 32 MiB", "Miss ratio", *self.peers])
            row(self.trace.name, f"{ours:.4f}", *(f"{ours / theirs:.3f}× ({theirs:.4f})" for theirs in others))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("memcached", nargs="+", help="a memcached binary")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--duration", default="3s", help="of each timed run")
    parser.add_argument("--section", action="append", choices=SECTIONS, help="default: all; `scale` needs 11 GiB")
    parser.add_argument("--load", action="append", choices=LOADS, help="for `speed`; default: all")
    parser.add_argument("--trace", type=Path, help="for `replay`, with 1,000-byte values")
    arguments = parser.parse_args()
    comparison = Comparison(arguments)
    for section in arguments.section or SECTIONS:
        getattr(comparison, section)()


if __name__ == "__main__":
    main()
