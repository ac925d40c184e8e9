"""What this process may use: the machine's memory and cores, or its container's share of them."""

import contextlib
import functools
import math
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
from threadpoolctl import LibController, ThreadpoolController

from distl1.core.errors import InputError


def machine_memory(root: Path = Path("/")) -> int:
    limits = _cgroup_values(root, "memory", "memory.max")
    limits += _cgroup_values(root, "memory", "memory.limit_in_bytes")
    return min([psutil.virtual_memory().total, *(words[0] for words in limits)])


def current_worker() -> Any:
    """The Dask worker whose task this is, if any."""
    if "distributed" not in sys.modules:
        return None
    from distributed import get_worker

    with contextlib.suppress(ValueError):
        return get_worker()
    return None


def thread_count(root: Path = Path("/")) -> int:
    """joblib, Dask and batch systems give a process its share of the cores in OMP_NUM_THREADS."""
    environment: Any = os.environ
    if "distributed" in sys.modules:  # Starting a worker sets it here too, meant for that worker.
        with contextlib.suppress(psutil.Error):
            environment = psutil.Process().environ()
    share = environment.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if os.environ.get("DISTL1_THREADS") or not share.isdecimal() or not int(share):
        return core_count(root)
    return min(int(share), core_count(root))


def core_count(root: Path = Path("/")) -> int:
    if chosen := os.environ.get("DISTL1_THREADS"):
        if not chosen.isdecimal() or int(chosen) < 1:
            raise InputError(f"DISTL1_THREADS must be a whole number from 1 up, not {chosen!r}")
        return int(chosen)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = _cgroup_values(root, "cpu", "cpu.max")
    quotas += _cgroup_values(root, "cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return min([cores or 1, *(math.ceil(quota / period) for quota, period in quotas)])


@functools.cache
def _cgroup_values(root: Path, controller: str, *names: str) -> tuple[list[int], ...]:
    """The numbers in these files, for each control group above this process that sets a limit."""
    mount = root / "sys/fs/cgroup"
    folders = {mount, mount / controller}
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = Path(path.lstrip("/"))
                folders |= {mount / controllers / above for above in (group, *group.parents)}
    found = []
    for folder in folders:
        with contextlib.suppress(OSError, ValueError):  # "max" is no number, and no limit.
            found.append([int(w) for name in names for w in (folder / name).read_text().split()])
    return tuple(numbers for numbers in found if numbers and numbers[0] > 0)


def parse_memory(limit: int | float | str | None) -> int | None:
    """Bytes, from a number or from text such as "1GiB"."""
    if limit is None:
        return None
    from dask.utils import parse_bytes

    with contextlib.suppress(ValueError, TypeError, AttributeError, OverflowError):
        if any(map(str.isdigit, str(limit))) and (size := parse_bytes(limit)) > 0:
            return size
    raise InputError(f"the memory limit must be a size such as '2GiB', not {limit!r}")


def format_bytes(size: float) -> str:
    """Rounded up, so that a figure that a message asks for is enough."""
    power = min(max(int(size).bit_length() - 1, 0) // 10, 4)
    unit = ("B", "KiB", "MiB", "GiB", "TiB")[power]
    return f"{math.ceil(size / 1024**power * 10) / 10:g} {unit}"


_blas_lock = threading.Lock()
_blas_users = 0
_blas_counts_before: dict[str, int] = {}  # by each library's path


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """One BLAS thread while any job runs, on whichever threads the jobs begin and end.

    Idle BLAS threads spin on the cores that the kernels need, and their number changes the last
    bits of a product.
    """
    global _blas_users
    with _blas_lock, _blas_libraries() as libraries:
        for library in libraries:
            _blas_counts_before.setdefault(library.filepath, library.num_threads)
            library.set_num_threads(1)
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock, _blas_libraries() as libraries:
            _blas_users -= 1
            for library in libraries:
                if not _blas_users and library.filepath in _blas_counts_before:
                    library.set_num_threads(_blas_counts_before.pop(library.filepath))


@contextlib.contextmanager
def _blas_libraries() -> Iterator[list[LibController]]:
    """Their counts may be set inside this block.

    Once a thread has set OpenBLAS's count, threadpoolctl ignores all other threads until that one
    leaves a `limit` block. So this is such a block, which limits nothing.
    """
    controller = _blas_controller(len(sys.modules))
    with controller.select(user_api=[]).limit():
        yield controller.lib_controllers


@functools.lru_cache(maxsize=1)
def _blas_controller(_module_count: int) -> ThreadpoolController:
    """Finding the libraries is slow, and only an import brings a new one, as SciPy's does."""
    return ThreadpoolController().select(user_api="blas")
