"""Copies between the host and the GPU. The host waits for the GPU nowhere but in `read`."""

from collections.abc import Callable
from contextvars import ContextVar

import cupy
import cupyx
import numpy as np

from firmfit.models.engine.device import Array

# How to wait for the copies that have been queued. A batch puts its own function here.
wait: ContextVar[Callable[[], None]] = ContextVar(
    "wait", default=lambda: cupy.cuda.get_current_stream().synchronize()
)


def put(array: Array) -> Array:
    """The array on the GPU, in the C order that the kernels assume.

    It need not block: CuPy first copies it to a buffer of its own, so the caller may change it.
    """
    return cupy.asarray(array, order="C")


def get(array: Array) -> np.ndarray:
    return read(array)[0]


def read(*arrays: Array) -> list[np.ndarray]:
    """The arrays on the host, for the price of one wait. Any that are there already stay so."""
    results, sources = [], {}
    for n, array in enumerate(arrays):
        if not isinstance(array, cupy.ndarray):
            results.append(np.asarray(array))
        elif not array.size:
            results.append(np.empty(array.shape, array.dtype))
        else:
            # Only a copy to pinned memory leaves the host free to go on.
            results.append(cupyx.empty_pinned(array.shape, array.dtype))
            sources[n] = put(array)
            sources[n].get(out=results[n], blocking=False)
    if sources:
        wait.get()()
    # Pinned memory is scarce, and `put` would read from it while the caller changes it.
    return [np.array(x) if n in sources else x for n, x in enumerate(results)]


def flatnonzero(mask: Array) -> Array:
    """CuPy's own would wait for the count by itself, apart from the rest of a batch."""
    rank = cupy.cumsum(mask.ravel())
    count = int(get(rank[-1])) if rank.size else 0
    return cupy.searchsorted(rank, cupy.arange(1, count + 1))
