"""Runs a kernel's outer loop on all cores.

The kernels release the GIL and a plain thread pool shares them out. Unlike numba's own
parallel loops this compiles quickly, does not spin while it waits, and is safe inside another
program's threads. Each index is computed alone, so results do not depend on the thread count.
"""

import itertools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from firmfit import cores

_NANOSECONDS_TO_WAKE_A_THREAD = 250_000
_PIECES_PER_THREAD = 4
_THREADS = cores.threads()

_limit: ContextVar[int] = ContextVar("threads", default=_THREADS)


def count() -> int:
    return _limit.get()


@contextmanager
def limited_to(threads: int) -> Iterator[None]:
    token = _limit.set(threads)
    try:
        yield
    finally:
        _limit.reset(token)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool per process, since a forked child inherits no running threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="firmfit")


def run_in_threads(kernel: Callable[..., Any], size: int, nanoseconds: float, *args: Any) -> None:
    """Call kernel(start, stop, *args) on pieces of range(size), given the whole job's cost."""
    threads = min(count(), size, int(nanoseconds // _NANOSECONDS_TO_WAKE_A_THREAD))
    if threads < 2:
        kernel(0, size, *args)
        return
    length = math.ceil(size / (threads * _PIECES_PER_THREAD))
    starts = itertools.count(0, length)

    def work() -> None:
        while (start := next(starts)) < size:
            kernel(start, min(start + length, size), *args)

    futures = [_pool(count() - 1, os.getpid()).submit(work) for _ in range(threads - 1)]
    work()
    for future in futures:
        future.result()
