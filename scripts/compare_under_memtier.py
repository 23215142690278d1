#!/usr/bin/env python3
"""The three main loads of compare_memcached.py, made by memtier_benchmark, which shares no code with Tenure."""

import argparse
import json
import subprocess
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass
from statistics import median

from servers import CLIENT_CORE, Server, is_tenure, serving, spread, version_of
from simulation import TENURE, header, row

# With its number, a key has about 23 bytes.
COMMON = "--protocol memcache_text --threads 1 --data-size 100 --key-prefix bench:memtier:key --key-minimum 1"
READ = "--key-maximum 1000000 --key-pattern Z:Z --ratio 1:19"
PIPELINED = "--clients 8 --pipeline 32"
# Each load's memory in MiB, the keys that are written first, and its flags.
LOADS = {
    "read": (512, 1_000_000, f"{READ} --clients 32"),
    "read-pipelined": (512, 1_000_000, f"{READ} {PIPELINED}"),
    "write-evicting": (128, 1_500_000, f"--key-maximum 20000000 --key-pattern R:R --ratio 1:0 {PIPELINED}"),
}
TURNS = 3


@dataclass
class Turn:
    operations_per_cpu_second: float
    busy_share: float


def run(memtier: str, server: Server, flags: str) -> Turn:
    with tempfile.NamedTemporaryFile() as report:
        command = [memtier, "--host", "127.0.0.1", "--port", str(server.port), "--json-out-file", report.name]
        command += f"{COMMON} {flags} --randomize --distinct-client-seed".split()
        began, cpu_before = time.monotonic(), server.cpu_seconds()
        subprocess.run(["taskset", "-c", str(CLIENT_CORE), *command], check=True, capture_output=True, timeout=120)
        cpu_seconds = server.cpu_seconds() - cpu_before
        totals = json.load(report)["ALL STATS"]["Totals"]
    return Turn(totals["Count"] / cpu_seconds, cpu_seconds / (time.monotonic() - began))


def flags_for(binary: str, load: str) -> list[str]:
    """memcached refuses writes when its evicting thread falls behind, and memtier_benchmark hangs on a refusal."""
    return ["-o", "no_lru_maintainer"] if load == "write-evicting" and not is_tenure(binary) else []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("memtier", help="a binary of memtier_benchmark, 2.2 or later")
    parser.add_argument("peer", nargs="+", help="a binary of memcached or of Tenure")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--load", action="append", choices=LOADS, help="default: all")
    arguments = parser.parse_args()
    binaries = [TENURE, *arguments.peer]
    against = [f"Against {version_of(binary)}" for binary in arguments.peer]
    header(["Load", "Thousands a CPU-second", *against, "Each server was busy"])
    for name in arguments.load or LOADS:
        mebibytes, keys, flags = LOADS[name]
        turns: list[list[Turn]] = [[] for _ in binaries]
        for _ in range(arguments.rounds):
            with ExitStack() as stack:
                servers = [stack.enter_context(serving(one, mebibytes, flags_for(one, name))) for one in binaries]
                preload = f"--key-maximum {keys} --key-pattern P:P --ratio 1:0 --requests allkeys {PIPELINED}"
                for server in servers:
                    run(arguments.memtier, server, preload)
                for turn in range(TURNS):
                    for step in range(len(servers)):
                        side = (turn + step) % len(servers)
                        turns[side].append(run(arguments.memtier, servers[side], f"{flags} --test-time 1"))
        ours, *others = ([turn.operations_per_cpu_second for turn in own] for own in turns)
        busy = ", ".join(f"{median(turn.busy_share for turn in own):.0%}" for own in turns)
        row(name, f"{median(ours) / 1000:,.0f}", *(spread(ours, theirs) for theirs in others), busy)


if __name__ == "__main__":
    main()
