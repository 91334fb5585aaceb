"""Threads for work that releases the interpreter lock: NumPy on columns, and compiled kernels."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


_THREADED_FROM = 200_000


def threads_for(rows: int) -> int | None:
    """Threads pay off only on long columns."""
    return None if rows >= _THREADED_FROM else 1


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Beyond this the threads wait for the interpreter lock, and only hold more results in memory.
    return min(usable or 1, _quota(), 16)


@cache
def _quota(groups: Path = Path("/sys/fs/cgroup")) -> int:
    """A container may see every core of its host, and be allowed the time of a few."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):
            allowed, period = map(int, " ".join((groups / f).read_text() for f in files).split())
            if allowed > 0:
                return -(-allowed // period)
    return sys.maxsize


class _OneBlasThread:
    """While our threads run, BLAS's own would only spin beside them. The last one out restores."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    @cached_property
    def _controller(self) -> ThreadpoolController:
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()
_worker = threading.local()


def _mark_worker() -> None:
    """The cores are taken, so a worker's own loops stay in its thread."""
    _worker.busy = True


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> Iterator[Result]:
    """`map`, in order, with few results in flight, so that sums are reproducible and small."""
    threads = min(threads or cores(), len(items))
    if threads < 2 or getattr(_worker, "busy", False):
        yield from map(function, items)
        return
    with _ONE_BLAS_THREAD, ThreadPoolExecutor(threads, initializer=_mark_worker) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def side_by_side(*jobs: Callable[[], Any], rows: int) -> list[Any]:
    """The results of jobs on columns of so many rows."""
    return list(in_threads(lambda job: job(), jobs, threads_for(rows)))
