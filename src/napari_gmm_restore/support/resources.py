"""The memory, the cores and the cluster that this process may use, under its limits."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

# A thread's tile, with the address space of its stack, allocator arena and BLAS buffer.
WORKER_BYTES = 400 * 2**20
_M_ARENA_MAX = -8
_ROOT = Path("/")
# The files of cgroup versions 2 and 1: the limit, the use, and the prefix in memory.stat.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)
_NEVER_TOO_MUCH = 16 * 2**20  # finding the free memory would take longer than such a job
_IN_TILES = (
    "Restore it in tiles instead: pass a Dask or Zarr array, or write to OME-Zarr with "
    "`gmm-restore run INPUT -o OUTPUT.ome.zarr`."
)


def free_memory() -> int:
    """Return the bytes that this process can still take."""
    return max(min(int(psutil.virtual_memory().available), *_headrooms(), sys.maxsize), 0)


def default_workers() -> int:
    """Return how many threads the cores, any CPU quota and the free memory can carry."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min(cores or 1, free_memory() // WORKER_BYTES, *_cpu_quotas()), 1)


def spare_address_space() -> None:
    """Under ``ulimit -v``, keep libraries from reserving what they will not use.

    This changes the whole process, so only the command calls it, before it imports numpy.
    """
    if sys.platform != "linux":
        return
    import resource

    if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
        return
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("ZARR_THREADING__MAX_WORKERS", "2")
    with suppress(AttributeError):  # glibc alone has it, and reserves 64 MiB for each thread
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def _headrooms() -> Iterator[int]:
    if sys.platform == "linux":
        import resource

        used = psutil.Process().memory_info()
        for kind, taken in ((resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - taken
    for group in _groups("memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int((group / limit_file).read_text()) - _held(group, usage_file, prefix)


def _held(group: Path, usage_file: str, prefix: str) -> int:
    """Return a group's use of memory, less the cached files that the kernel would drop."""
    try:
        usage = int((group / usage_file).read_text())
    except OSError:
        return int(psutil.Process().memory_info().rss)
    with suppress(OSError):
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        usage -= sum(int(counts.get(f"{prefix}{a}_file", 0)) for a in ("active", "inactive"))
    return usage


def _cpu_quotas() -> Iterator[int]:
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((group / n).read_text() for n in names).split())
                if quota > 0:
                    yield math.ceil(quota / period)


def _groups(controller: str) -> Iterator[Path]:
    """List the process's cgroup and all above it: Slurm and systemd set limits on a parent."""
    try:
        lines = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, place = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount = _ROOT / "sys/fs/cgroup" / (controller if controllers else "")
            own = Path(place.lstrip("/"))
            yield from (mount / group for group in (own, *own.parents))


def cluster_client() -> Any:
    """Return the `dask.distributed` client that is in use, or None."""
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


class TooLargeError(ValueError, MemoryError):
    """A job that would not fit in the free memory."""


def check_memory(needed: int, what: str, remedy: str = _IN_TILES) -> None:
    """Refuse a job whose arrays exceed the free memory."""
    if needed > _NEVER_TOO_MUCH and needed > (free := free_memory()):
        raise TooLargeError(
            f"{what} needs {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB is free. "
            + remedy
        )
