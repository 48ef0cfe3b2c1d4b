"""What this machine allows a process: cores, memory and disk."""

import contextlib
import math
import os
import re
import resource
import shutil
from collections.abc import Iterator
from pathlib import Path

# Where Linux describes the machine and its processes.
_PROC = Path("/proc")


def _read_words(path: Path) -> list[str]:
    """Return the words of a text file, or none if it cannot be read."""
    try:
        return path.read_text().split()
    except OSError:
        return []


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup, v1 or v2, and of those above it.

    Each may set a limit for the controller, such as "cpu" or "memory".
    """
    try:
        memberships, mounts = (
            os.fsdecode((_PROC / "self" / name).read_bytes()).splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return
    own = {}
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own["cgroup" if controllers else "cgroup2"] = Path(group)
    for line in mounts:
        fields = line.split(" ")
        kind, options = fields[-3], fields[-1].split(",")
        if kind in own and (kind == "cgroup2" or controller in options):
            root, folder = (
                Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field))
                for field in fields[3:5]
            )
            # A container mounts only its own part of the tree.
            below = own[kind].relative_to(root) if own[kind].is_relative_to(root) else Path()
            yield from (folder / part for part in (below, *below.parents))


def usable_cores() -> int:
    """Return how many cores this process may use, given its affinity and its quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for group in _control_groups("cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = [word for name in names for word in _read_words(group / name)]
        if len(words) == 2 and words[0].isdecimal():  # no quota is "max" or -1
            limits.append(math.ceil(int(words[0]) / int(words[1])))
    return min(limits)


def default_threads() -> int:
    """Return the number of usable cores, unless a batch system or the user has asked for fewer."""
    asked = [os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")]
    return max(1, min([usable_cores(), *(int(text) for text in asked if text.isdecimal())]))


def free_memory() -> float:
    """Return the bytes of memory on hand: the least of what is available and of any limits."""
    limits: list[float] = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with contextlib.suppress(OSError):
        available = re.findall(r"MemAvailable: *(\d+) kB", (_PROC / "meminfo").read_text())
        limits += [1024 * int(kilobytes) for kilobytes in available]
    for group in _control_groups("memory"):
        words = _read_words(group / "memory.max") + _read_words(group / "memory.limit_in_bytes")
        limits += [int(word) for word in words if word.isdecimal()]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(limits if address_space == resource.RLIM_INFINITY else [*limits, address_space])


def free_disk(path: Path) -> float:
    """Return the bytes that are free on the disk of a path, which need not exist yet."""
    folder = next(parent for parent in path.absolute().parents if os.path.isdir(parent))
    return shutil.disk_usage(folder).free
