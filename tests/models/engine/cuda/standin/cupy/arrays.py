"""Arrays that refuse what CuPy's refuse, and that synchronise where CuPy's do."""

import math
import sys
import weakref

import numpy as np
from cupyx import Pinned
from numpy.lib.mixins import NDArrayOperatorsMixin

from cupy.cuda import get_allocator
from cupy.cuda.memory import OutOfMemoryError
from cupy.queue import refuse_in_capture, state, submit, synchronise, usage

_MARGIN = 64  # bytes either side of an array, which a kernel must leave alone
_POISON = 0x7F  # as an index it is far out of range, and as a float it is above 1e38
_INTACT = bytes([_POISON]) * _MARGIN


def wrap(data):
    """CuPy returns arrays of no dimensions where NumPy returns scalars."""
    data = np.asarray(data)
    if data.dtype.kind not in "biuf":
        raise ValueError(f"Unsupported dtype {data.dtype}")
    if data.size > usage.limit:
        raise OutOfMemoryError(f"Out of memory allocating {data.nbytes:,} bytes.")
    usage.largest = max(usage.largest, data.size)
    array = object.__new__(ndarray)
    array._data = data
    return array


def allocate(shape, dtype):
    """Memory that nobody has written is poisoned, so that reading it spoils the result."""
    size = math.prod(np.atleast_1d(shape).tolist()) * np.dtype(dtype).itemsize
    block = np.full(size + 2 * _MARGIN, _POISON, dtype=np.uint8)
    if state.captured is not None:
        memory = weakref.ref(get_allocator()(size))
        state.captured.append((lambda: _require_alive(memory), 0))
    return wrap(block[_MARGIN:-_MARGIN].view(dtype).reshape(shape))


def _require_alive(memory):
    if memory() is None:
        raise RuntimeError("A graph uses memory that has gone back to the pool.")


def computed(function, launches=1):
    """A new array that the device fills. As on a GPU, no arithmetic warns."""
    with np.errstate(all="ignore"):
        data = np.asarray(function())
    if state.captured is None:
        submit(lambda: None, launches)
        return wrap(data)
    result = allocate(data.shape, data.dtype)
    changed(lambda: np.copyto(result._data, function()), launches)
    return result


def changed(work, launches=1):
    submit(np.errstate(all="ignore")(work), launches)


def view_or_copy(array, function):
    data = function(array._data)
    if np.may_share_memory(data, array._data) or not data.size:
        return wrap(data)
    return computed(lambda: function(array._data))


def count_download(data):
    refuse_in_capture("A copy to the host")
    usage.downloads.append(data.size)
    usage.bytes_down += data.nbytes


def wait_for_size():
    """CuPy reads back the size of a result that depends on the data."""
    count_download(np.zeros(1, dtype=np.int32))
    synchronise()


def overrun(array):
    block = array._data.base
    if block is None or block.dtype != np.uint8:
        return False
    return block[:_MARGIN].tobytes() != _INTACT or block[-_MARGIN:].tobytes() != _INTACT


def on_device(array):
    if not isinstance(array, ndarray):
        raise TypeError(f"Unsupported type {type(array)}")
    return array._data


def inside(operand):
    """Scalars may mix with device arrays. Host arrays and lists may not."""
    return operand if isinstance(operand, int | float | np.generic) else on_device(operand)


def _key(key):
    """CuPy would upload a host index on each use; here that is an error."""
    if isinstance(key, tuple):
        return tuple(map(_key, key))
    return key if key is None or key is ... or isinstance(key, slice) else inside(key)


def _index_launches(key):
    """Zero for a slice. A mask synchronises, whether it is read or assigned through."""
    arrays = [x for x in (key if isinstance(key, tuple) else [key]) if isinstance(x, np.ndarray)]
    if masks := [x for x in arrays if x.dtype == bool]:
        wait_for_size()
    return len(arrays) + len(masks)


def _reduction(name):
    return lambda self, axis=None: computed(lambda: getattr(self._data, name)(axis=axis))


def _scalar(kind):
    def convert(self):
        if self.ndim:
            raise TypeError("Only an array of no dimensions converts to a Python scalar.")
        return kind(self.get())

    return convert


class ndarray(NDArrayOperatorsMixin):
    __slots__ = ("_data",)

    shape, dtype, size, ndim, flags = (
        property(lambda self, name=name: getattr(self._data, name))
        for name in ("shape", "dtype", "size", "ndim", "flags")
    )
    sum, mean, min, max, any, all, argmax = map(
        _reduction, ("sum", "mean", "min", "max", "any", "all", "argmax")
    )
    __float__, __int__, __bool__ = map(_scalar, (float, int, bool))

    @property
    def __cuda_array_interface__(self):
        return self._data.__array_interface__

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __array_ufunc__(self, ufunc, method, *inputs, out=(None,)):
        if method != "__call__":
            return NotImplemented
        operands = [inside(x) for x in inputs]
        if out[0] is None:
            return computed(lambda: ufunc(*operands))
        changed(lambda: ufunc(*operands, out=on_device(out[0])))
        return out[0]

    def __array_function__(self, function, types, arguments, options):
        own = getattr(sys.modules["cupy"], function.__name__, None)
        return own(*arguments, **options) if own else NotImplemented

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return (self[n] for n in range(len(self)))

    def __getitem__(self, key):
        key = _key(key)
        if launches := _index_launches(key):
            return computed(lambda: self._data[key], launches)
        key = key if isinstance(key, tuple) else (key,)
        return wrap(self._data[key if ... in key else (*key, ...)])  # a view, even of one number

    def __setitem__(self, key, value):
        key, value = _key(key), inside(value)
        changed(lambda: self._data.__setitem__(key, value), max(_index_launches(key), 1))

    def get(self, out=None, blocking=True):
        count_download(self._data)
        out = np.empty(self.shape, self.dtype) if out is None else out
        if (out.shape, out.dtype) != (self.shape, self.dtype):
            raise TypeError("`out` must have the array's shape and type.")
        out.reshape(-1).view(np.uint8)[:] = _POISON
        state.arriving.append((state.streams[-1:], out, self._data.copy()))
        if blocking or not isinstance(out, Pinned):  # a copy to pageable memory always blocks
            synchronise()
        return out

    def reshape(self, *shape):
        return view_or_copy(self, lambda data: data.reshape(*shape))

    def swapaxes(self, axis1, axis2):
        return wrap(self._data.swapaxes(axis1, axis2))

    def ravel(self):
        return view_or_copy(self, np.ravel)

    def copy(self):
        return computed(self._data.copy)

    def astype(self, dtype, *, copy=True):
        return view_or_copy(self, lambda data: data.astype(dtype, copy=copy))

    def take(self, indices, axis=None):
        return computed(lambda: self._data.take(on_device(indices), axis))

    def clip(self, min=None, max=None):
        return computed(lambda: self._data.clip(min, max))
