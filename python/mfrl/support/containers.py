"""The limits of the control groups that hold this process, as Docker and Kubernetes set them."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

ROOT = Path("/")


def field(path: Path, name: str) -> int | None:
    """A number in one of the kernel's listings, in bytes if it is a size."""
    with suppress(OSError):
        if match := re.search(rf"^{name}:?\s+(\d+)( kB)?", path.read_text(), re.MULTILINE):
            return int(match[1]) * (1024 if match[2] else 1)
    return None


def _folders(controller: str) -> Iterator[Path]:
    """The process's own group and those above it, in either version of control groups."""
    with suppress(OSError):
        for line in (ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                for level in (Path(group), *Path(group).parents):
                    yield ROOT / f"sys/fs/cgroup/{controllers and controller}{level}"


def _numbers(*paths: Path) -> list[int]:
    """Nothing if a file is missing, or says "max"."""
    try:
        return [int(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


def memory_rooms() -> Iterator[int]:
    """The bytes left under each limit. Cached files can be dropped, but shared memory cannot."""
    for folder in _folders("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            held = ("total_rss", "total_shmem") if name.endswith("bytes") else ("anon", "shmem")
            for limit in _numbers(folder / name):
                yield limit - sum(field(folder / "memory.stat", each) or 0 for each in held)


def cpu_quotas() -> Iterator[float]:
    """In cores."""
    for folder in _folders("cpu"):
        match _numbers(folder / "cpu.max") or _numbers(
            folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"
        ):
            case [quota, period] if quota > 0 and period > 0:
                yield quota / period
