"""A stand-in for CuPy that runs on the host, and is at least as strict as the real one.

It has only what firmfit uses, with CuPy's signatures. Anything else raises AttributeError: check
what CuPy does before adding it here, and above all whether it synchronises.
"""

import numpy as np

from cupy import cuda
from cupy.arrays import (
    allocate,
    changed,
    computed,
    inside,
    ndarray,
    on_device,
    view_or_copy,
    wait_for_size,
    wrap,
)
from cupy.kernels import RawModule
from cupy.queue import refuse_in_capture, synchronise, usage

__all__ = ["RawModule", "cuda", "ndarray", "usage"]
__version__ = "stand-in"


def asarray(a, dtype=None, order=None, *, blocking=False):
    if isinstance(a, ndarray):
        return view_or_copy(a, lambda data: np.asarray(data, dtype, order))
    refuse_in_capture("A copy from the host")
    data = np.array(a, dtype, order=order or "K")  # CuPy too copies it at once, to pinned memory
    usage.uploads.append(data.size)
    usage.bytes_up += data.nbytes
    if blocking:
        synchronise()
    return wrap(data)


def asnumpy(a):
    return a.get() if isinstance(a, ndarray) else np.asarray(a)


def empty(shape, dtype=float):
    return allocate(shape, dtype)


def full(shape, fill_value, dtype=None):
    array = allocate(shape, dtype or np.asarray(fill_value).dtype)
    array[...] = fill_value
    return array


def zeros(shape, dtype=float):
    return full(shape, 0, dtype)


def ones(shape, dtype=float):
    return full(shape, 1, dtype)


def empty_like(prototype):
    return empty(on_device(prototype).shape, prototype.dtype)


def zeros_like(a):
    return zeros(on_device(a).shape, a.dtype)


def arange(*bounds):
    return computed(lambda: np.arange(*bounds))


def where(condition, x, y):
    return computed(lambda: np.where(on_device(condition), inside(x), inside(y)))


def flatnonzero(a):
    wait_for_size()
    return computed(lambda: np.flatnonzero(on_device(a)), launches=3)


def cumsum(a, axis=None):
    return computed(lambda: np.cumsum(on_device(a), axis))


def ascontiguousarray(a, dtype=None):
    return view_or_copy(a, lambda data: np.ascontiguousarray(data, dtype))


def stack(tup):
    return computed(lambda: np.stack([on_device(a) for a in tup]))


def concatenate(tup):
    return computed(lambda: np.concatenate([on_device(a) for a in tup]))


def maximum(x, y):
    return computed(lambda: np.maximum(inside(x), inside(y)))


def minimum(x, y):
    return computed(lambda: np.minimum(inside(x), inside(y)))


def exp(x):
    return computed(lambda: np.exp(on_device(x)))


def log1p(x):
    return computed(lambda: np.log1p(on_device(x)))


def argsort(a):
    synchronise()  # Thrust does, in some versions of CuPy
    return computed(lambda: np.argsort(on_device(a), kind="stable"))


def searchsorted(a, v, side="left"):
    return computed(lambda: np.searchsorted(on_device(a), on_device(v), side), launches=2)


def take_along_axis(a, indices, axis):
    return computed(
        lambda: np.take_along_axis(on_device(a), on_device(indices), axis), 2 * a.ndim - 1
    )


def dot(a, b):
    if a.ndim > 1 or b.ndim > 1:  # only that of vectors is a plain reduction
        refuse_in_capture("cuBLAS")
    return computed(lambda: np.dot(on_device(a), on_device(b)), launches=2)


def subtract(x, y, out=None):
    return ndarray.__array_ufunc__(None, np.subtract, "__call__", x, y, out=(out,))


def abs(x, out=None):
    return ndarray.__array_ufunc__(None, np.absolute, "__call__", x, out=(out,))


def copyto(dst, src, where=None):
    target, source, mask = on_device(dst), inside(src), True if where is None else on_device(where)
    changed(lambda: np.copyto(target, source, where=mask))
