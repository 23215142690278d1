#!/usr/bin/env python3
"""Watches what a server says that twice the memory would save, beside a server that has twice the memory."""

import json
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

from servers import Server, free_port, serving
from simulation import TENURE, Json, header, row

SECONDS = 480
# Each load's memory in MiB, and its flags.
LOADS = {
    "Long tail": (32, "--keys 2000000 --zipf 0.95 --value-size 1000"),
    "Mixed sizes": (32, "--keys 200000 --zipf 0.7 --value-size 100..4KiB"),
    "Uniform": (16, "--keys 80000 --zipf 0 --value-size 700"),
}
TRAFFIC = f"--reads 1 --fill --rate 6000 --connections 2 --depth 16 --duration {SECONDS + 10}s"


def saving_at(admin: str) -> Json | None:
    status = json.loads(subprocess.check_output([TENURE, "status", "--json", "--admin", admin]))
    saving: Json | None = (status["server"]["estimated_miss_ratios"] or {}).get("double_saving")
    return saving


def miss_ratio(server: Server, since: tuple[int, int]) -> float:
    return (server.stat("get_misses") - since[0]) / (server.stat("cmd_get") - since[1])


def watch(name: str) -> list[str]:
    """The real saving is that of the last third of the time."""
    mebibytes, flags = LOADS[name]
    admin = f"127.0.0.1:{free_port()}"
    with serving(TENURE, mebibytes, admin=admin) as small, serving(TENURE, 2 * mebibytes) as large:
        with ThreadPoolExecutor() as pool:
            loads = [pool.submit(server.bench, *f"{flags} {TRAFFIC}".split()) for server in (small, large)]
            began, savings = time.monotonic(), []
            for second in range(SECONDS):
                time.sleep(max(0, began + second - time.monotonic()))
                savings.append(saving_at(admin))
                if second == SECONDS * 2 // 3:
                    marks = [(server.stat("get_misses"), server.stat("cmd_get")) for server in (small, large)]
            real = 1 - miss_ratio(large, marks[1]) / miss_ratio(small, marks[0])
        for load in loads:
            load.result()

    shown = [saving for saving in savings if saving]
    estimates = [saving["estimate"] for saving in shown]
    minutes = [estimates[start : start + 61] for start in range(len(estimates))]
    return [
        name,
        f"{real:.1%}",
        "{estimate:.1%} ({low:.0%} to {high:.0%})".format_map(shown[-1]),
        f"{savings.index(shown[0])} s",
        f"{max(max(minute) - min(minute) for minute in minutes) * 100:.1f}",
        f"{sum(saving['low'] <= real <= saving['high'] for saving in shown)} of {len(shown)}",
    ]


def main() -> None:
    columns = ["Real saving", "Last estimate", "Shown after", "Most points moved in a minute", "Ranges that hold it"]
    header(["Load", *columns])
    with ThreadPoolExecutor() as pool:
        for cells in pool.map(watch, LOADS):
            row(*cells)


if __name__ == "__main__":
    main()
