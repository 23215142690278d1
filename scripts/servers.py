"""Starts a cache server on one core and `tenure bench` on another, for the benchmark scripts."""

import contextlib
import functools
import json
import os
import shutil
import signal
import socket
import subprocess
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import quantiles

from simulation import TENURE, Json

SERVER_CORE, CLIENT_CORE = sorted(os.sched_getaffinity(0))[:2]
ALL_CORES = ",".join(map(str, sorted(os.sched_getaffinity(0))))


def spread(ours: list[float], theirs: list[float], *, digits: int = 2) -> str:
    """The median of the pairs' ratios, and their quartiles."""
    low, middle, high = quantiles((a / b for a, b in zip(ours, theirs, strict=True)), method="inclusive")
    return f"{middle:.{digits}f}× ({low:.{digits}f}–{high:.{digits}f})"


def drop_from_page_cache(binary: str) -> None:
    """How much of a program counts as resident depends on how its file was last read or written, by several MiB."""
    with open(shutil.which(binary) or binary, "rb") as file:
        os.fsync(file)
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def stolen_ticks() -> int:
    """The time that this virtual machine's cores have waited for its host."""
    return int(Path("/proc/stat").read_text().split()[8])


@functools.cache
def version_of(binary: str) -> str:
    return subprocess.check_output([binary, "-V"], text=True).strip()


def is_tenure(binary: str) -> bool:
    return version_of(binary).startswith("tenure")


@dataclass
class Server:
    binary: str
    port: int
    pid: int

    def bench(self, *flags: object) -> Json:
        """On one core, memcached's evicting thread can fall behind, and it then refuses writes. Such a run
        counts, and its refusals count as operations. Any other failure, and any of Tenure's, ends the script."""
        command = [TENURE, "bench", "--server", f"127.0.0.1:{self.port}", "--json", *map(str, flags)]
        done = subprocess.run(["taskset", "-c", str(CLIENT_CORE), *command], capture_output=True, text=True)
        is_refusal = not is_tenure(self.binary) and "out of memory" in done.stderr
        if done.returncode != 0 and not is_refusal:
            raise RuntimeError(f"{self.binary}: {done.stderr}")
        # A preload with refusals has still sent every key, but gives no report.
        report: Json = json.loads(done.stdout or "{}")
        return report

    def stat(self, name: str, group: str = "") -> int:
        with socket.create_connection(("127.0.0.1", self.port)) as link, link.makefile() as lines:
            link.sendall(f"stats {group}\r\n".encode())
            return next(int(line.split()[2]) for line in lines if line.startswith(f"STAT {name} "))

    def stop(self) -> None:
        """As an operator would, so that it saves its state."""
        os.kill(self.pid, signal.SIGTERM)
        os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOWAIT)

    def cpu_seconds(self) -> float:
        """Of all its threads, those that have ended too."""
        # This is the clock that `clock_getcpuclockid` gives for a process.
        return time.clock_gettime((~self.pid << 3) | 2)

    def resident_mib(self, field: str = "VmRSS") -> float:
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) / 1024 for line in lines if line.startswith(f"{field}:"))


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port: int = probe.getsockname()[1]
    return port


@contextlib.contextmanager
def serving(
    binary: str, mebibytes: int, flags: Sequence[str] = (), admin: str = "off", cores: str = str(SERVER_CORE)
) -> Iterator[Server]:
    """One worker. By default all of the server's other threads are on the same core."""
    port = free_port()
    command = [binary, "serve", "--admin", admin] if is_tenure(binary) else [binary]
    command += ["-l", "127.0.0.1", "-p", str(port), "-m", str(mebibytes), "-t", "1", "-c", "4096", *flags]
    command += ["-u", "root"] if os.geteuid() == 0 else []
    with subprocess.Popen(["taskset", "-c", cores, *command], stderr=subprocess.DEVNULL) as process:
        try:
            while process.poll() is None:
                with contextlib.suppress(ConnectionRefusedError):
                    Server(binary, port, process.pid).stat("pid")
                    break
                time.sleep(0.001)
            yield Server(binary, port, process.pid)
        finally:
            process.kill()
