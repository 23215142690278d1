#!/usr/bin/env python3
"""Prints how much of a core a server takes while it has items and no requests: Tenure, and each peer beside it."""

import argparse
import socket
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass

from servers import Server, is_tenure, serving, version_of
from simulation import TENURE, header, row

MEBIBYTES = 256
# More than fit, so that every policy has been started.
TRAFFIC = "--keys 1500000 --value-size 273"
SETTLING_SECONDS = 10


@dataclass
class Case:
    name: str
    config: str = ""
    load: str = ""
    watchers: int = 0


CASES = [
    Case("One tenant"),
    Case("1,000 tenants", "".join(f'tenants.t{n}.prefix = "t{n}:"\n' for n in range(1000)), "--prefixes 1000"),
    Case("A `keep` formula", """[tenants.default]\npolicy = "formula"\nparams.keep = 'not prefix("draft:")'\n"""),
    Case("20 silent watchers", watchers=20),
]


def prepare(stack: ExitStack, binary: str, case: Case) -> Server:
    config = stack.enter_context(tempfile.NamedTemporaryFile("w", suffix=".toml"))
    config.write(case.config)
    config.flush()
    server = stack.enter_context(serving(binary, MEBIBYTES, ["--config", config.name] if case.config else []))
    server.bench(*f"{TRAFFIC} {case.load} --preload --depth 32 --duration 3s".split())
    for _ in range(case.watchers):
        watcher = stack.enter_context(socket.create_connection(("127.0.0.1", server.port)))
        watcher.sendall(b"watch fetchers mutations\r\n")
        if not watcher.recv(100).startswith(b"OK"):
            raise RuntimeError(f"{binary} has refused a watcher")
    return server


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", nargs="*", help="a binary of memcached or of Tenure")
    parser.add_argument("--seconds", type=int, default=30)
    arguments = parser.parse_args()
    binaries = [TENURE, *arguments.peer]
    header(["Idle, with", *(version_of(binary) for binary in binaries)])
    for case in CASES:
        with ExitStack() as stack:
            able = [binary for binary in binaries if is_tenure(binary) or not case.config]
            servers = [prepare(stack, binary, case) for binary in able]
            time.sleep(SETTLING_SECONDS)
            before = [server.cpu_seconds() for server in servers]
            time.sleep(arguments.seconds)
            shares = {
                server.binary: f"{(server.cpu_seconds() - began) / arguments.seconds:.2%}"
                for server, began in zip(servers, before, strict=True)
            }
            row(case.name, *(shares.get(binary, "") for binary in binaries))


if __name__ == "__main__":
    main()
