"""A stand-in for CuPy that runs on the host, and is at least as strict as the real one.

It has only what firmfit uses, with CuPy's signatures. Anything else raises AttributeError: check
what CuPy does before adding it here.
"""

import numpy as np

from cupy import cuda
from cupy.arrays import allocate, inside, ndarray, on_device, usage, wrap
from cupy.kernels import RawModule

__all__ = ["RawModule", "cuda", "ndarray", "usage"]
__version__ = "stand-in"


def asarray(a, dtype=None, order=None, *, blocking=False):
    if isinstance(a, ndarray):
        return wrap(np.asarray(inside(a), dtype, order))
    usage.uploads.append(np.size(a))
    return wrap(np.array(a, dtype, order=order or "K"))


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


def arange(stop):
    return wrap(np.arange(stop))


def where(condition, x, y):
    return wrap(np.where(on_device(condition), inside(x), inside(y)))


def flatnonzero(a):
    return wrap(np.flatnonzero(on_device(a)))


def cumsum(a, axis=None):
    return wrap(np.cumsum(on_device(a), axis))


def ascontiguousarray(a, dtype=None):
    return wrap(np.ascontiguousarray(on_device(a), dtype))


def stack(tup):
    return wrap(np.stack([on_device(a) for a in tup]))


def concatenate(tup):
    return wrap(np.concatenate([on_device(a) for a in tup]))


def interp(x, xp, fp):
    if not on_device(x).flags.c_contiguous:
        raise NotImplementedError("CuPy interpolates only at a contiguous x.")
    return wrap(np.interp(*map(on_device, (x, xp, fp))))


def maximum(x, y):
    return wrap(np.maximum(inside(x), inside(y)))


def minimum(x, y):
    return wrap(np.minimum(inside(x), inside(y)))


def exp(x):
    return wrap(np.exp(on_device(x)))


def log1p(x):
    return wrap(np.log1p(on_device(x)))


def argsort(a):
    return wrap(np.argsort(on_device(a), kind="stable"))


def searchsorted(a, v):
    return wrap(np.searchsorted(on_device(a), on_device(v)))


def take_along_axis(a, indices, axis):
    return wrap(np.take_along_axis(on_device(a), on_device(indices), axis))


def dot(a, b):
    return wrap(np.dot(on_device(a), on_device(b)))


def einsum(subscripts, *operands):
    return wrap(np.einsum(subscripts, *map(on_device, operands)))


def subtract(x, y, out=None):
    return ndarray.__array_ufunc__(None, np.subtract, "__call__", x, y, out=(out,))


def abs(x, out=None):
    return ndarray.__array_ufunc__(None, np.absolute, "__call__", x, out=(out,))
