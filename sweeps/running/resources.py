"""Finds the cores and memory that this process may use, under its cgroups and its `ulimit`."""

import ctypes
import math
import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from sweepax.errors import InputError
from sweepax.running.units import size_in_words

PROC = Path("/proc/self")
_MIB = 2**20
_RUNTIME = 320 * _MIB  # that compiling, and the libraries that load late, go on to map
_WORKER = 64 * _MIB  # two chunks in flight, with their copies
_ULIMITS = {"-v": (resource.RLIMIT_AS, "VmSize"), "-d": (resource.RLIMIT_DATA, "VmData")}
_M_ARENA_MAX = -8


class Room(NamedTuple):
    bytes: int
    source: str  # completes "the 2 GB of memory that …"


def memory() -> Room:
    """Tells what is left for results, under the tightest limit."""
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    rooms = [Room(machine, "this machine has")]
    for limit in _memory_limits():
        rooms.append(Room(max(0, limit - _used("RssAnon")), "this process's cgroup leaves"))
    for flag, left in _unmapped().items():
        rooms.append(Room(max(0, left - _RUNTIME), f"ulimit {flag} leaves"))
    return min(rooms)


def workers() -> int:
    """Counts one worker for each core that may be used, or as many as there is memory for."""
    fitting = memory().bytes // (_WORKER + 2 * _stack())
    return max(1, min(_cores(), fitting, *_cpu_limits()))


@cache
def fit_ulimits() -> None:
    """Call this before JAX starts its threads, since JAX aborts the process if it can't."""
    unmapped = _unmapped()
    if "-v" in unmapped:
        # Or else glibc reserves 64 MiB for each thread, until nothing is left for the rest.
        with suppress(AttributeError):
            ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 2)
    needed = _RUNTIME + _WORKER + (12 + 4 * _cores()) * _stack()
    for flag, left in unmapped.items():
        if left < needed:
            raise InputError(
                f"ulimit {flag} leaves {size_in_words(max(0, left))} of memory, and a sweep needs "
                f"{size_in_words(needed)} to start. Raise the limit"
            )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _stack() -> int:
    """Gives the size of each thread's stack."""
    size = resource.getrlimit(resource.RLIMIT_STACK)[0]
    return 8 * _MIB if size == resource.RLIM_INFINITY else size


def _unmapped() -> dict[str, int]:
    return {
        flag: limit - _used(field)
        for flag, (kind, field) in _ULIMITS.items()
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    }


def _used(field: str) -> int:
    found = re.search(rf"^{field}:\s*(\d+) kB", _text(PROC / "status"), re.MULTILINE)
    return 1024 * int(found[1]) if found else 0


def _memory_limits() -> Iterator[int]:
    for group in _cgroups("memory"):
        names = "memory.max", "memory.high", "memory.limit_in_bytes"
        limits = [_text(group / name) for name in names]
        # Version 1 tells the limit of ancestors that a container can't see.
        limits += re.findall(r"hierarchical_memory_limit (\d+)", _text(group / "memory.stat"))
        yield from (int(limit) for limit in limits if limit.isdecimal())


def _cpu_limits() -> Iterator[int]:
    for group in _cgroups("cpu"):
        names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        words = [word for name in names for word in _text(group / name).split()]
        if len(words) == 2 and all(word.isdecimal() for word in words):
            yield math.ceil(int(words[0]) / int(words[1]))
    for group in _cgroups("cpuset"):
        for name in ("cpuset.cpus.effective", "cpuset.effective_cpus"):
            if spans := re.findall(r"(\d+)(?:-(\d+))?", _text(group / name)):
                yield sum(int(last or first) - int(first) + 1 for first, last in spans)


def _cgroups(controller: str) -> Iterator[Path]:
    """Yields the folders of this process's cgroup and of its ancestors, in both versions."""
    paths = {}
    for names, path in re.findall(r"^\d+:([^:]*):(.*)$", _text(PROC / "cgroup"), re.MULTILINE):
        if not names or controller in names.split(","):
            paths["cgroup" if names else "cgroup2"] = Path(path)
    mounts = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, place, kind, flags in re.findall(mounts, _text(PROC / "mountinfo"), re.MULTILINE):
        if kind in paths and (kind == "cgroup2" or controller in flags.split(",")):
            with suppress(ValueError):  # this mount shows another part of the tree
                inner = paths[kind].relative_to(_unescaped(root))
                if ".." not in inner.parts:
                    yield from (Path(_unescaped(place), x) for x in (inner, *inner.parents))


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""
