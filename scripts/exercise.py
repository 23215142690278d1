#!/usr/bin/env python3
"""Puts a build of Tenure through its usual work, so that the compiler can learn which code is hot.

What is left out here is compiled for size, so each protocol and each tier has a part. All the traffic is generated."""

import argparse
import socket
import struct
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from servers import ALL_CORES, Server, serving
from simulation import TENURE

MEBIBYTES = 64
PIPELINED = "--connections 8 --depth 32"
TENANTS = 50
BINARY_GET, BINARY_SET, BINARY_NOOP = 0x00, 0x01, 0x0A
REQUESTS_PER_BATCH = 32
BATCHES_PER_SECOND = 4000


def binary_request(opcode: int, extras: bytes = b"", key: bytes = b"", value: bytes = b"") -> bytes:
    body = extras + key + value
    return struct.pack(">BBHBxxxIIQ", 0x80, opcode, len(key), len(extras), len(body), 0, 0) + body


def in_binary(key: bytes, value: bytes | None) -> bytes:
    return binary_request(BINARY_SET, bytes(8), key, value) if value else binary_request(BINARY_GET, key=key)


def in_meta(key: bytes, value: bytes | None) -> bytes:
    return b"ms %s %d T600 F1\r\n%s\r\n" % (key, len(value), value) if value else b"mg %s v f t c\r\n" % key


def as_state(key: bytes, value: bytes | None) -> bytes:
    return b"add n%s 0 60 1\r\n0\r\n" % key if value else b"incr n%s 1\r\ngets %s\r\ntouch %s 600\r\n" % (key, key, key)


class Exercise:
    def __init__(self, seconds: float, folder: Path) -> None:
        self.seconds = seconds
        self.folder = folder

    @contextmanager
    def server(self, flags: Sequence[str] = ()) -> Iterator[Server]:
        with serving(TENURE, MEBIBYTES, flags, cores=ALL_CORES) as server:
            yield server
            # A profile is written only at a clean exit.
            server.stop()

    def load(self, server: Server, flags: str) -> None:
        server.bench(*flags.split(), "--duration", f"{self.seconds * 1000:.0f}ms")

    def converse(
        self, server: Server, request: Callable[[bytes, bytes | None], bytes], last: bytes, last_reply: bytes
    ) -> None:
        """For what `tenure bench` does not speak. One request in eight writes."""
        with socket.create_connection(("127.0.0.1", server.port), timeout=60) as link:
            for batch in range(round(self.seconds * BATCHES_PER_SECOND)):
                keys = [b"user:%d:name" % ((batch // 2 + n // 8) % 1000) for n in range(REQUESTS_PER_BATCH)]
                requests = [request(key, None if n % 8 else b"v" * 120) for n, key in enumerate(keys)]
                link.sendall(b"".join(requests) + last)
                replies = b""
                while not replies.endswith(last_reply):
                    more = link.recv(1 << 16)
                    if not more:
                        raise ConnectionError("the server has hung up")
                    replies += more

    def requests(self) -> None:
        noop = binary_request(BINARY_NOOP)
        with self.server() as server:
            self.load(server, "--keys 200000 --preload")
            self.load(server, f"--keys 200000 {PIPELINED}")
            self.load(server, f"--keys 300000 {PIPELINED} --key-size 40 --value-size 20..400 --ttl 600 --fill")
            self.load(server, "--keys 200000 --connections 8 --multiget 40")
            self.load(server, "--keys 300 --connections 8 --value-size 4KiB..200KiB --preload")
            self.converse(server, in_binary, noop, b"\x81" + noop[1:])
            self.converse(server, in_meta, b"mn\r\n", b"MN\r\n")
            self.converse(server, as_state, b"mn\r\n", b"MN\r\n")

    def evictions(self) -> None:
        with self.server() as server:
            self.load(server, f"--keys 1000000 --preload {PIPELINED} --zipf 0 --reads 0")
            self.load(server, f"--keys 1000000 {PIPELINED} --zipf 0.9 --reads 0.7 --deletes 0.02 --fill")
            self.load(server, f"--keys 100000 {PIPELINED} --zipf 0.8 --value-size 50..8KiB --ttl 300 --fill")

    def tenants_and_restarts(self) -> None:
        config = self.folder / "tenants.toml"
        config.write_text("".join(f'tenants.t{n}.prefix = "t{n}:"\n' for n in range(TENANTS)))
        for _ in range(2):
            with self.server(["--config", str(config), "--state-dir", str(self.folder / "state")]) as server:
                self.load(server, f"--prefixes {TENANTS} --keys 600000 --preload {PIPELINED} --zipf 0.9 --reads 0.8")

    def tiers(self) -> None:
        for flags in (["--compress"], ["--flash", f"{self.folder}/flash:256MiB"]):
            with self.server(flags) as server:
                self.load(server, f"--keys 150000 --value-size 500..1500 --preload {PIPELINED} --zipf 0.7 --fill")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3, help="of each load")
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        exercise = Exercise(seconds, Path(folder))
        exercise.requests()
        exercise.evictions()
        exercise.tenants_and_restarts()
        exercise.tiers()


if __name__ == "__main__":
    main()
