"""How large an input may be, and what memory, disk and CPU time there is for it.

The limits lie well above real use. They turn a wrong header or a wrong file into one clear line.
"""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from nnsembed.errors import DataError

MAX_DIMENSION = 1 << 24
MAX_MATRIX_SIDE = 1 << 12
MAX_POINTS = 2_000_000_000  # ids are 32-bit
MAX_LINE_BYTES = 1 << 28
MAX_NESTING = 32
MAX_WORD_BYTES = 1 << 16
MAX_MEMBERS = 1_000_000  # named arrays in one file

_ALWAYS_FITS = 1 << 24  # not worth reading /proc for
_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


def require_memory(nbytes: int, what: str) -> None:
    """Refuse an allocation that RAM, the control group or `ulimit` has no room for."""
    if nbytes <= _ALWAYS_FITS:
        return
    room = max(0, min(_rooms()))
    if nbytes > room:
        raise DataError(
            f"{what} would take {readable_size(nbytes)} of memory, but only "
            f"{readable_size(room)} is available: use less data at a time, or allow more memory"
        )


def exceeds_memory(nbytes: int) -> bool:
    """Whether so much of a mapped file cannot stay in memory beside what processes hold."""
    if nbytes <= _ALWAYS_FITS:
        return False
    available = _sizes_in("meminfo").get("MemAvailable", math.inf)
    return nbytes > min(available, *_resident_rooms(_sizes_in("self/status")))


def require_disk(nbytes: int, folder: Path, what: str) -> None:
    """Refuse to begin a file that would fill the disk."""
    status = os.statvfs(folder)
    if status.f_blocks and nbytes > (room := status.f_bavail * status.f_frsize):
        raise DataError(
            f"{what} would take {readable_size(nbytes)} of disk, but only {readable_size(room)} "
            f"is free in {folder}: use less data, or write elsewhere"
        )


def readable_size(nbytes: int) -> str:
    """Such as "512 bytes" or "1.5 GiB"."""
    for power, unit in ((50, "PiB"), (40, "TiB"), (30, "GiB"), (20, "MiB"), (10, "KiB")):
        if nbytes >> power:
            return f"{nbytes / (1 << power):.1f} {unit}"
    return f"{nbytes} bytes"


def _rooms() -> Iterator[int]:
    """The bytes left under each cap on this process."""
    used = _sizes_in("self/status")
    yield from _resident_rooms(used)
    for kind, counter in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        cap, _ = resource.getrlimit(kind)
        if cap != resource.RLIM_INFINITY:
            yield cap - used.get(counter, 0)


def _resident_rooms(used: dict[str, int]) -> list[int]:
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return [cap - used.get("RssAnon", 0) for cap in (physical, *_cgroup_caps())]


def _sizes_in(name: str) -> dict[str, int]:
    rows = (line.split() for line in _lines(_PROC / name) if line.endswith(" kB"))
    return {row[0].rstrip(":"): int(row[-2]) << 10 for row in rows if row[-2].isdigit()}


def cpu_quota() -> float:
    """How many CPUs' time this process's control groups allow it; inf if they set no limit."""
    quotas = [math.inf]
    for folder in _cgroup_folders("cpu"):
        names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"  # v2 has the first, v1 the rest
        words = [word for name in names for line in _lines(folder / name) for word in line.split()]
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            quotas.append(int(words[0]) / int(words[1]))
    return min(quotas)


def _cgroup_caps() -> Iterator[int]:
    for folder in _cgroup_folders("memory"):
        caps = _lines(folder / "memory.max") + _lines(folder / "memory.limit_in_bytes")
        yield from (int(cap) for cap in caps if cap.isdigit())


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Of this process's control groups and their ancestors, v2 or v1."""
    for line in _lines(_PROC / "self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            leaf = Path(group.lstrip("/"))
            root = _CGROUPS / (controller if controllers else "")
            yield from (root / folder for folder in (leaf, *leaf.parents))


def _lines(path: Path) -> list[str]:
    """Nothing where the system has no such file."""
    with suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []
