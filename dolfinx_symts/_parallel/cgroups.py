"""The limits that a container or a batch system sets through Linux's control groups."""

import math
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/")
_MEMORY_FILES = {
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    2: ("memory.max", "memory.current", ""),
}
"""For each version: the files of the limit and of the usage, and the prefix of the statistics."""


def free_memory(root: Path = ROOT) -> float:
    """Return the bytes that the tightest group around this process has left."""
    free = math.inf
    for version, folder in _groups(root, "memory"):
        limit_file, usage_file, prefix = _MEMORY_FILES[version]
        limit = _words(folder / limit_file)
        usage = _words(folder / usage_file)
        statistics = _words(folder / "memory.stat")
        if limit and limit[0].isdigit():
            # The kernel drops cached files before it kills, however often they have been read.
            counts = dict(zip(statistics[::2], statistics[1::2], strict=False))
            cached = sum(
                int(counts.get(prefix + name, 0)) for name in ("inactive_file", "active_file")
            )
            used = int(usage[0]) if usage else 0
            free = min(free, int(limit[0]) - max(used - cached, 0))
    return free


def core_quota(root: Path = ROOT) -> float:
    """Return the cores' worth of time that the tightest group allows."""
    quota = math.inf
    for version, folder in _groups(root, "cpu"):
        names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        words = [word for name in names for word in _words(folder / name)]
        if len(words) == 2 and words[0].isdigit():
            quota = min(quota, int(words[0]) / int(words[1]))
    return quota


def _groups(root: Path, controller: str) -> Iterator[tuple[int, Path]]:
    """Yield the version and folder of this process's group and of each that contains it.

    A container may show only the innermost, at the top; the other folders then do not exist.
    """
    mount = root / "sys/fs/cgroup"
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            version = 1 if controllers else 2
            top = mount / controller if controllers else mount
            for folder in group, *group.parents:
                yield version, top / folder


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
