#!/usr/bin/env python3
"""Measures what compression gains and costs: beside the same build without it, and beside memcached.

A corpus is a file as `tenure bench --values` reads it, compressed by gzip.
"""

import argparse
import base64
import gzip
import json
import random
import socket
import tempfile
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from compare_memcached import LOADS, PRELOAD, TURNS, run, take_turns
from servers import Server, free_port, serving, spread
from simulation import TENURE, header, row, tenure

SECTIONS = ["density", "random", "speed", "restart"]
MAIN_LOADS = ["read", "read-pipelined", "write-evicting"]
OFF = ["--policy", "lru"]
ON = [*OFF, "--compress"]
# The cache gets this many times what it had been sent at its first eviction.
OVERFILL = 2
BATCH_ITEMS = 64
# Clients that compress commonly keep the result only if it saves this much.
CLIENT_LEAST_RATIO = 1.3

# Gives the key and the value of an item, by its number.
Items = Callable[[int], tuple[bytes, bytes]]


def read_corpus(path: Path, transform: Callable[[bytes], bytes] = bytes) -> Items:
    with gzip.open(path) as lines:
        examples = [
            (line["key"].encode(), transform(base64.b64decode(line["value"]))) for line in map(json.loads, lines)
        ]
    random.Random(1).shuffle(examples)

    def item(number: int) -> tuple[bytes, bytes]:
        key, value = examples[number % len(examples)]
        return b"%s%09d" % (key, number), value

    return item


def as_a_client_compresses(value: bytes) -> bytes:
    packed = zlib.compress(value)
    return packed if len(packed) * CLIENT_LEAST_RATIO < len(value) else value


def random_item(number: int) -> tuple[bytes, bytes]:
    return b"random:%09d" % number, random.Random(number).randbytes(1000)


def batches(count: int) -> Iterator[range]:
    return (range(first, min(first + BATCH_ITEMS, count)) for first in range(0, count, BATCH_ITEMS))


def overfill(server: Server, items: Items, bytes_per_second: float) -> int:
    """Returns how many items it has written."""
    began, sent_bytes, wanted = time.monotonic(), 0, None
    with socket.create_connection(("127.0.0.1", server.port)) as link, link.makefile("rb") as replies:
        for turn, batch in enumerate(batches(10**9)):
            sets = b"".join(b"set %s 0 0 %d\r\n%s\r\n" % (key, len(value), value) for key, value in map(items, batch))
            link.sendall(sets)
            for _ in batch:
                replies.readline()
            sent_bytes += len(sets)
            time.sleep(max(0, began + sent_bytes / bytes_per_second - time.monotonic()))
            if wanted is None and turn % 16 == 0 and server.stat("evictions") > 0:
                wanted = batch.stop * OVERFILL
            if wanted is not None and batch.stop >= wanted:
                return batch.stop
    raise RuntimeError("the cache never filled")


def count_whole(server: Server, items: Items, written: int) -> int:
    whole = 0
    with socket.create_connection(("127.0.0.1", server.port)) as link, link.makefile("rb") as replies:
        for batch in batches(written):
            expected = dict(map(items, batch))
            link.sendall(b"get %s\r\n" % b" ".join(expected))
            while (line := replies.readline()) != b"END\r\n":
                _, key, _, length = line.split()
                if replies.read(int(length) + 2)[:-2] != expected[key]:
                    raise RuntimeError(f"{server.binary}: a wrong value for {key!r}")
                whole += 1
    return whole


@dataclass
class Density:
    items: int
    per_resident_mib: float
    estimated_gain: float | None


class Comparison:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.memcached: str = arguments.memcached
        self.corpora: list[Path] = arguments.corpus
        self.memories: list[int] = arguments.memory or [64, 1024]
        self.bytes_per_second: float = arguments.rate * 1e6
        self.rounds: int = arguments.rounds

    def measure(self, binary: str, mebibytes: int, flags: Sequence[str], items: Items) -> Density:
        admin = f"127.0.0.1:{free_port()}"
        with serving(binary, mebibytes, flags, admin) as server:
            written = overfill(server, items, self.bytes_per_second)
            whole = count_whole(server, items, written)
            per_resident_mib, estimate = whole / server.resident_mib(), None
            if binary == TENURE:
                estimate = tenure("status", "--admin", admin)["tenants"][0]["compression"]["estimated_gain"]
            return Density(whole, per_resident_mib, estimate)

    def density(self) -> None:
        against = ["Against off", "Against memcached", "Against it with zlib clients"]
        header(["Values", "MiB", "Items a resident MiB", *against, "Gain in items", "Its estimate"])
        for path in self.corpora:
            plain, packed = read_corpus(path), read_corpus(path, as_a_client_compresses)
            for mebibytes in self.memories:
                on, off = (self.measure(TENURE, mebibytes, flags, plain) for flags in (ON, OFF))
                peers = [self.measure(self.memcached, mebibytes, [], items) for items in (plain, packed)]
                ratios = [f"{on.per_resident_mib / other.per_resident_mib:.2f}×" for other in (off, *peers)]
                gains = [f"{on.items / off.items:.2f}×", f"{off.estimated_gain:.2f}×"]
                row(path.name.split(".")[0], mebibytes, f"{on.per_resident_mib:,.0f}", *ratios, *gains)

    def in_turns(self, sides: list[tuple[str, list[str]]], load: tuple[int, list[str], str]) -> list[list[float]]:
        """For each binary with its flags, the operations for each CPU-second of every turn."""
        mebibytes, preparations, flags = load
        results: list[list[float]] = [[] for _ in sides]
        for _ in range(self.rounds):
            with ExitStack() as stack:
                servers = [stack.enter_context(serving(binary, mebibytes, own)) for binary, own in sides]
                for server in servers:
                    for preparation in preparations:
                        run(server, preparation)
                reports = take_turns([(server, f"{flags} --duration 500ms") for server in servers], TURNS)
                for own, turns in zip(results, reports, strict=True):
                    own += [report["operations_per_cpu_second"] for report in turns]
        return results

    def random(self) -> None:
        on, off = (self.measure(TENURE, 256, flags, random_item) for flags in (ON, OFF))
        header(["Random bytes", "Against off"])
        row("Items a resident MiB", f"{on.per_resident_mib / off.per_resident_mib:.3f}×")
        for name in MAIN_LOADS:
            mebibytes, preloads, flags = LOADS[name]
            load = mebibytes, [f"{keys} {PRELOAD} --random-values" for keys in preloads], f"{flags} --random-values"
            row(name, spread(*self.in_turns([(TENURE, ["--compress"]), (TENURE, [])], load)))

    def speed(self) -> None:
        """Those that do not compress get the memory to hold the same items, so that all reads hit."""
        values = f"--values {self.corpora[0]}"
        keys = f"{values} --keys 150000"
        fill = [f"{keys} {PRELOAD}", f"{keys} --reads 1 --zipf 0 --fill --rate 20000 --duration 10s"]
        same_items = [(TENURE, ["--compress", "-m", "128"]), (TENURE, []), (self.memcached, [])]
        same_memory = [(TENURE, ["--compress"]), (TENURE, []), (self.memcached, [])]
        under_lru = [(TENURE, ON), (TENURE, OFF), (self.memcached, [])]
        writes = f"{values} --keys 20000000 --zipf 0 --reads 0 -c 8 --depth 32"
        paced = f"{writes} --rate 20000"
        header(["Load", "Thousands a CPU-second", "Against off", "Against memcached"])
        for name, sides, load in [
            ("Zipf reads", same_items, (512, fill, f"{keys} --reads 1 -c 32")),
            ("Zipf reads, pipelined", same_items, (512, fill, f"{keys} --reads 1 -c 8 --depth 32")),
            ("Uniform reads", same_items, (512, fill, f"{keys} --reads 1 --zipf 0 -c 32")),
            ("Evicting writes, flat out", same_memory, (128, [f"{writes} -d 2s"], writes)),
            ("The same under `lru`", under_lru, (128, [f"{writes} -d 2s"], writes)),
            ("The same at 20,000 a second", under_lru, (128, [f"{writes} -d 1s", f"{paced} -d 6s"], paced)),
        ]:
            ours, *others = self.in_turns(sides, load)
            row(name, f"{median(ours) / 1000:,.0f}", *(spread(ours, theirs) for theirs in others))

    def restart(self) -> None:
        items = read_corpus(self.corpora[0])
        header(["Warm restart at 256 MiB", "Items before", "After", "Microseconds an item"])
        for name, flags in (("Off", OFF), ("On", ON)):
            with tempfile.TemporaryDirectory() as folder:
                with serving(TENURE, 256, [*flags, "--state-dir", folder]) as server:
                    written = overfill(server, items, self.bytes_per_second)
                    before = count_whole(server, items, written)
                    server.stop()
                began = time.monotonic()
                with serving(TENURE, 256, [*flags, "--state-dir", folder]) as server:
                    micros = (time.monotonic() - began) * 1e6
                    after = count_whole(server, items, written)
            row(name, f"{before:,}", f"{after:,}", f"{micros / after:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("memcached", help="its binary")
    parser.add_argument("corpus", type=Path, nargs="+", help="`speed` and `restart` use only the first")
    parser.add_argument("--section", action="append", choices=SECTIONS, help="default: all")
    parser.add_argument("--memory", action="append", type=int, help="MiB, for `density`; default: 64 and 1024")
    parser.add_argument("--rate", type=float, default=40, help="MB a second, at which a cache is overfilled")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    comparison = Comparison(arguments)
    for section in arguments.section or SECTIONS:
        getattr(comparison, section)()


if __name__ == "__main__":
    main()
