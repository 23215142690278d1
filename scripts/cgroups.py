"""Limits a process's page cache or its disk, in a cgroup of either version. That takes root."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/sys/fs/cgroup")
IS_VERSION_2 = (ROOT / "cgroup.controllers").exists()


@contextlib.contextmanager
def confined(pid: int, controller: str, settings: dict[str, str]) -> Iterator[None]:
    parent = ROOT if IS_VERSION_2 else ROOT / controller
    group = parent / f"tenure-{controller}-{pid}"
    group.mkdir()
    try:
        for name, value in settings.items():
            (group / name).write_text(value)
        (group / "cgroup.procs").write_text(str(pid))
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            (parent / "cgroup.procs").write_text(str(pid))
        # Reads that are being held back go on once their group has gone.
        group.rmdir()


def memory_limited(pid: int, mebibytes: int) -> contextlib.AbstractContextManager[None]:
    return confined(pid, "memory", {"memory.max" if IS_VERSION_2 else "memory.limit_in_bytes": f"{mebibytes}M"})


def disk_stalled(pid: int, folder: Path) -> contextlib.AbstractContextManager[None]:
    """Two reads and two writes a second, which is the least that can be set, on the disk of `folder`."""
    device = folder.stat().st_dev
    node = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}").resolve()
    disk = ((node.parent if (node / "partition").exists() else node) / "dev").read_text().strip()
    if IS_VERSION_2:
        return confined(pid, "io", {"io.max": f"{disk} riops=2 wiops=2"})
    return confined(pid, "blkio", {f"blkio.throttle.{way}_iops_device": f"{disk} 2" for way in ("read", "write")})
