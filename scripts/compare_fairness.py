#!/usr/bin/env python3
"""Measures a quiet tenant's latency beside a flood, on Tenure and its peers, and how closely Tenure keeps to a
tenant's limits. A peer is a memcached, or another build of Tenure."""

import argparse
import contextlib
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from statistics import median, quantiles

from servers import CLIENT_CORE, Server, is_tenure, serving, version_of
from simulation import TENURE, header, row

FLOOD = ["--connections", "200", "--depth", "32", "--keys", "100000"]
ROUNDS = 5
WARM_UP_SECONDS = 1
SECONDS = 4
QUIET_PAUSE_SECONDS = 0.002
# Each limit's key, its value, and the figures of `stats` that it bounds.
LIMITS = [
    ("max_requests_per_second", 2_000, ["cmd_get", "cmd_set"]),
    ("max_requests_per_second", 100_000, ["cmd_get", "cmd_set"]),
    ("max_bytes_per_second", 4 << 20, ["bytes_read", "bytes_written"]),
]


@contextlib.contextmanager
def flooded(binary: str, config: str) -> Iterator[Server]:
    """The flood's keys start with `t0:`. It gives way to this script, which shares its core."""
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        file.write(f'tenants.quiet.password = "secret"\ntenants.flood.prefix = "t0:"\n{config}')
        file.flush()
        with serving(binary, 256, ["--config", file.name] if is_tenure(binary) else []) as server:
            bench = [TENURE, "bench", "--server", f"127.0.0.1:{server.port}", "--prefixes", "1", "--duration", "60s"]
            with subprocess.Popen(["chrt", "--idle", "0", *bench, *FLOOD], stdout=subprocess.DEVNULL) as flood:
                try:
                    time.sleep(WARM_UP_SECONDS)
                    yield server
                    if flood.poll() is not None:
                        raise RuntimeError("the flood has ended early")
                finally:
                    flood.kill()


def quiet_micros(server: Server) -> list[float]:
    """To memcached, which has no tenants, the login is a plain write."""
    times = []
    with socket.create_connection(("127.0.0.1", server.port)) as link:
        link.sendall(b"set login 0 0 12\r\nquiet secret\r\n")
        if link.recv(100) != b"STORED\r\n":
            raise RuntimeError("the login has failed")
        end = time.monotonic() + SECONDS
        while (began := time.monotonic()) < end:
            link.sendall(b"get key\r\n")
            link.recv(100)
            times.append((time.monotonic() - began) * 1e6)
            time.sleep(QUIET_PAUSE_SECONDS)
    return times


def compare_latency(peers: list[str]) -> None:
    cases = [("No limit", TENURE, ""), ("Flood limited", TENURE, "tenants.flood.max_requests_per_second = 100000")]
    cases += [(version_of(peer), peer, "") for peer in peers]
    times: dict[str, list[float]] = {name: [] for name, _, _ in cases}
    rates: dict[str, list[float]] = {name: [] for name, _, _ in cases}
    for _ in range(ROUNDS):
        for name, binary, config in cases:
            with flooded(binary, config) as server:
                before = server.stat("cmd_get")
                times[name] += quiet_micros(server)
                rates[name].append((server.stat("cmd_get") - before) / SECONDS)
    header(["Server", "Quiet tenant's median, µs", "99th percentile", "Flood's reads, thousands a second"])
    for name, own in times.items():
        row(name, f"{median(own):,.0f}", f"{quantiles(own, n=100)[-1]:,.0f}", f"{median(rates[name]) / 1000:,.0f}")


def compare_limits() -> None:
    header(["Limit", "Served, against the limit"])
    for key, limit, names in LIMITS:
        with flooded(TENURE, f"tenants.flood.{key} = {limit}") as server:
            before, began = sum(map(server.stat, names)), time.monotonic()
            time.sleep(ROUNDS * SECONDS)
            rate = (sum(map(server.stat, names)) - before) / (time.monotonic() - began)
        row(f"`{key} = {limit}`", f"{rate / limit:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", nargs="*", help="a binary of memcached or of Tenure")
    peers = parser.parse_args().peer
    os.sched_setaffinity(0, {CLIENT_CORE})
    compare_latency(peers)
    compare_limits()


if __name__ == "__main__":
    main()
