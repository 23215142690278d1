#!/usr/bin/env python3
"""Runs Tenure's flash and memcached's extstore in turns, on files in one folder. It needs root, and fio."""

import argparse
import contextlib
import json
import os
import random
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median

from cgroups import disk_stalled, memory_limited
from compare_memcached import PRELOAD, run
from servers import CLIENT_CORE, SERVER_CORE, Server, is_tenure, serving, spread, version_of
from simulation import TENURE, Json, header, row

SECTIONS = ["bursts", "large", "reads", "stall"]
# The items of each burst, and their values' bytes.
BURSTS = [(40_000, 20_000), (800_000, 1000), (3_000_000, 200)]
BOTH_CORES = f"{SERVER_CORE},{CLIENT_CORE}"
# What the page cache and the program may take besides -m.
SPARE_MIB = 128
TURNS = 7
NOISE = random.Random(1).randbytes(1 << 20)


def key_of(number: int) -> bytes:
    return b"item:%018d" % number


def value_of(number: int, size: int) -> bytes:
    start = number * 7919 % (len(NOISE) - size)
    return number.to_bytes(8) + NOISE[start : start + size - 8]


def write_all(server: Server, count: int, size: int) -> float:
    """From one client that waits for no reply. Returns the MB a second."""
    began = time.monotonic()
    with socket.create_connection(("127.0.0.1", server.port)) as link, link.makefile("rb") as replies:
        step = (1 << 20) // size
        for first in range(0, count, step):
            numbers = range(first, min(first + step, count))
            sets = (b"set %b 0 0 %d noreply\r\n%b\r\n" % (key_of(n), size, value_of(n, size)) for n in numbers)
            link.sendall(b"".join(sets))
        link.sendall(b"mn\r\n")
        while replies.readline() != b"MN\r\n":
            pass
    return count * size / 1e6 / (time.monotonic() - began)


def share_read_back(server: Server, numbers: Sequence[int], size: int) -> float:
    found = 0
    with socket.create_connection(("127.0.0.1", server.port)) as link, link.makefile("rb") as replies:
        for first in range(0, len(numbers), 100):
            link.sendall(b"get %b\r\n" % b" ".join(map(key_of, numbers[first : first + 100])))
            while (line := replies.readline()).startswith(b"VALUE"):
                if replies.read(size + 2)[:-2] != value_of(int(line.split()[1].removeprefix(b"item:")), size):
                    raise RuntimeError(f"{server.binary} gave a wrong value: {line!r}")
                found += 1
    return found / len(numbers)


@contextlib.contextmanager
def with_flash(binary: str, mebibytes: int, size: str, folder: Path, cores: str, io: str = "auto") -> Iterator[Server]:
    flags = ["-o", f"ext_path={folder}/flash:{size}"]
    flags += ["--state-dir", f"{folder}/state"] if is_tenure(binary) else []
    os.environ["TENURE_FLASH_IO"] = io
    with (
        serving(binary, mebibytes, flags, cores=cores) as server,
        memory_limited(server.pid, mebibytes + SPARE_MIB),
    ):
        yield server


class Comparison:
    def __init__(self, memcached: str, folder: Path) -> None:
        self.memcached = memcached
        self.folder = folder

    @contextlib.contextmanager
    def new_folder(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self.folder) as name:
            yield Path(name)

    def bursts(self) -> None:
        header(["Values", "Server", "Written, MB/s", "Read back", "Most resident MiB", "After a restart"], 2)
        for count, size in BURSTS:
            for binary in (TENURE, self.memcached):
                with self.new_folder() as folder:
                    with with_flash(binary, 64, "1g", folder, BOTH_CORES) as server:
                        rate = write_all(server, count, size)
                        share = share_read_back(server, range(count), size)
                        resident = server.resident_mib("VmHWM")
                        server.stop()
                    with with_flash(binary, 64, "1g", folder, BOTH_CORES) as server:
                        later = share_read_back(server, range(count), size)
                        resident = max(resident, server.resident_mib("VmHWM"))
                cells = [f"{rate:.0f}", f"{share:.2%}", f"{resident:.0f}", f"{later:.2%}"]
                row(f"{count:,} of {size:,} bytes", version_of(binary), *cells)

    def large(self) -> None:
        count, size = 9_500_000, 1000
        sample = random.Random(1).sample(range(count), 100_000)
        with self.new_folder() as folder:
            with with_flash(TENURE, 256, "10g", folder, BOTH_CORES) as server:
                write_all(server, count, size)
                items, memory = server.stat("extstore_objects_used"), server.stat("flash_memory_bytes")
                resident = server.resident_mib("VmHWM")
                began = time.monotonic()
                server.stop()
            stopped = time.monotonic()
            with with_flash(TENURE, 256, "10g", folder, BOTH_CORES) as server:
                started = time.monotonic()
                share = share_read_back(server, sample, size)
        header(["On flash", "Bytes of memory each", "Most resident MiB", "Stop, s", "Start, s", "Read back"], 0)
        times = [f"{stopped - began:.1f}", f"{started - stopped:.1f}"]
        row(f"{items:,}", f"{memory / items:.1f}", f"{resident:.0f}", *times, f"{share:.2%}")

    def reads(self) -> None:
        keys = "--keys 2000000 --zipf 0 --value-size 1000 --random-values"
        with contextlib.ExitStack() as stack:
            servers = []
            folders = [stack.enter_context(self.new_folder()) for _ in range(3)]
            for (binary, io), folder in zip(
                [(TENURE, "uring"), (TENURE, "threads"), (self.memcached, "")], folders, strict=True
            ):
                server = stack.enter_context(with_flash(binary, 256, "4g", folder, str(SERVER_CORE), io))
                fill_wholly(server, keys)
                servers.append(server)
            names = ["io_uring", "Threads"]
            columns = ["Thousands a CPU-second", "Against extstore", "Thousands a second", "Of `fio`'s"]
            header(["Reads from flash", "By", *columns], 2)
            for name, load in [("32 connections", "-c 32"), ("100-key gets", "-c 8 --multiget 100")]:
                *ours, theirs = flash_reads(servers, f"{keys} --reads 1 --duration 2s {load}")
                disk = fio_reads_per_second(folders[0] / "flash")
                for way, own in zip([*names, "extstore"], [*ours, theirs], strict=True):
                    rates = [[turn["per_cpu_second"] for turn in turns] for turns in (own, theirs)]
                    rate = median(turn["per_second"] for turn in own)
                    cells = [f"{median(rates[0]) / 1000:.0f}", spread(*rates), f"{rate / 1000:.0f}"]
                    row(name, way, *cells, f"{rate / disk:.0%}")

            header(["By", "One key, µs", "100 keys, µs", "Ratio"])
            one, many = (flash_reads(servers, f"{keys} --reads 1 --duration 1s -c 1 --multiget {n}") for n in (1, 100))
            for way, *turns in zip([*names, "extstore"], one, many, strict=True):
                short, long = (median(turn["micros"] for turn in own) for own in turns)
                row(way, f"{short:.0f}", f"{long:.0f}", f"{long / short:.1f}")

    def stall(self) -> None:
        """The keys that are read fit in memory. Meanwhile another client writes, and reads from flash."""
        hot = "--keys 100000 --zipf 1"
        header(["By", "Thousands of reads a second", "With the disk stalled"])
        for io in ("uring", "threads"):
            with self.new_folder() as folder, with_flash(TENURE, 256, "2g", folder, str(SERVER_CORE), io) as server:
                write_all(server, 1_000_000, 1000)
                run(server, f"{hot} {PRELOAD}")
                rates: list[list[float]] = [[], []]
                with troubled(server):
                    for turn in range(2 * TURNS):
                        with disk_stalled(server.pid, folder) if turn % 2 else contextlib.nullcontext():
                            report = run(server, f"{hot} --reads 1 --duration 2s")
                        rates[turn % 2].append(report["operations_per_second"])
                row(io, f"{median(rates[0]) / 1000:.0f}", spread(rates[1], rates[0]))


def fill_wholly(server: Server, keys: str) -> None:
    """extstore drops what comes faster than it can write, so the keys that miss are written again."""
    run(server, f"{keys} {PRELOAD}")
    if not is_tenure(server.binary):
        run(server, f"{keys} --reads 1 --fill --duration 20s -c 8 --multiget 20")
    os.sync()


def flash_reads(servers: Sequence[Server], flags: str) -> list[list[Json]]:
    """For each server, each turn's figures. Only hits from flash count."""
    turns: list[list[Json]] = [[] for _ in servers]
    for turn in range(TURNS + 1):
        for server, own in zip(servers, turns, strict=True):
            hits_before, gets_before = flash_hits(server), server.stat("cmd_get")
            report = run(server, flags)
            share = (flash_hits(server) - hits_before) / (server.stat("cmd_get") - gets_before)
            # The first warms it up.
            if turn > 0:
                rates = {name: report[f"operations_{name}"] * share for name in ("per_second", "per_cpu_second")}
                own.append({**rates, "micros": report["latency_micros"]["p50"]})
    return turns


def flash_hits(server: Server) -> int:
    return server.stat("get_extstore") - server.stat("miss_from_extstore")


def fio_reads_per_second(file: Path) -> float:
    """Random ones of 4 KiB, from the part of the file that has been written."""
    job = "--name=reads --readonly --rw=randread --bs=4k --size=1500m --direct=1 --ioengine=io_uring --iodepth=128"
    command = ["taskset", "-c", str(SERVER_CORE), "fio", *job.split(), "--runtime=5", "--time_based"]
    report = json.loads(subprocess.check_output([*command, f"--filename={file}", "--output-format=json"]))
    return float(report["jobs"][0]["read"]["iops"])


@contextlib.contextmanager
def troubled(server: Server) -> Iterator[None]:
    """Each 10 ms, ten values are written and ten others are read, on connections that nobody waits for."""
    is_over = threading.Event()

    def trouble() -> None:
        rng = random.Random(1)
        with contextlib.ExitStack() as stack:
            links = [stack.enter_context(socket.create_connection(("127.0.0.1", server.port))) for _ in range(50)]
            while not is_over.wait(0.01):
                numbers = rng.sample(range(1_000_000), 20)
                writes = (b"set %b 0 0 1000 noreply\r\n%b\r\n" % (key_of(n), value_of(n, 1000)) for n in numbers[:10])
                links[0].sendall(b"".join(writes))
                reader = rng.choice(links[1:])
                reader.sendall(b"".join(b"mg %b\r\n" % key_of(number) for number in numbers[10:]))
                with contextlib.suppress(BlockingIOError):
                    reader.recv(1 << 16, socket.MSG_DONTWAIT)

    thread = threading.Thread(target=trouble)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memcached", default="memcached")
    parser.add_argument("--folder", type=Path, default=Path("/var/tmp"), help="with 13 GiB free, on the disk to try")
    parser.add_argument("--only", choices=SECTIONS, action="append")
    arguments = parser.parse_args()
    comparison = Comparison(arguments.memcached, arguments.folder)
    for section in arguments.only or SECTIONS:
        getattr(comparison, section)()


if __name__ == "__main__":
    main()
