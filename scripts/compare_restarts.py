#!/usr/bin/env python3
"""Fills a server through a pipelining client, stops it, starts it again, and reads a sample back. The server has
both cores. Its processor time for loading the snapshot is set against that for storing the items."""

import argparse
import tempfile
import time

from servers import ALL_CORES, serving, version_of
from simulation import TENURE, header, row

KEY_BYTES = 23
# An item's header, padding and share of the index, and some room to spare, so that none is evicted.
OVERHEAD_BYTES = 42


def restart(binary: str, mebibytes: int, value_bytes: int) -> list[str]:
    items = int(0.96 * (mebibytes << 20) / (KEY_BYTES + value_bytes + OVERHEAD_BYTES))
    keys = f"--keys {items} --value-size {value_bytes}".split()
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        flags = ["--state-dir", folder]
        with serving(binary, mebibytes, flags, cores=ALL_CORES) as server:
            server.bench(*keys, "--preload", "--duration", "1ms", "--reads", 1)
            storing = server.cpu_seconds()
            stored = server.stat("curr_items")
            began = time.monotonic()
            server.stop()
            saving_seconds = time.monotonic() - began
        began = time.monotonic()
        with serving(binary, mebibytes, flags, cores=ALL_CORES) as server:
            loading_seconds = time.monotonic() - began
            loading = server.cpu_seconds()
            loaded = server.stat("curr_items")
            # The client checks each value that it gets.
            sample = server.bench(*keys, "--zipf", 0, "--reads", 1, "--depth", 32, "--duration", "2s")
    counts = [f"{stored:,}", f"{loaded / stored:.2%}", f"{sample['hit_ratio']:.2%}"]
    seconds = [f"{saving_seconds:.1f}", f"{loading_seconds:.1f}"]
    return [*counts, *seconds, f"{loading / loaded * 1e9:,.0f}", f"{loading / storing:.2f}×"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", nargs="*", help="another build of Tenure")
    parser.add_argument("--memory", type=int, action="append", help="in MiB; default: 1024 and 4096")
    parser.add_argument("--value-size", type=int, action="append", help="default: 10 and 1000")
    arguments = parser.parse_args()
    columns = ["Items", "Loaded", "Of a sample, read back", "Seconds to stop", "To start"]
    header(["Server", "`-m`", "Value bytes", *columns, "CPU ns an item to load", "Against storing"])
    for mebibytes in arguments.memory or [1024, 4096]:
        for value_bytes in arguments.value_size or [10, 1000]:
            for binary in [TENURE, *arguments.peer]:
                row(version_of(binary), mebibytes, value_bytes, *restart(binary, mebibytes, value_bytes))


if __name__ == "__main__":
    main()
