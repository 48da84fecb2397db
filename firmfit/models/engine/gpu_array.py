"""What a model's NumPy code is given in place of an array whose numbers are on the GPU."""

from collections.abc import Iterator
from functools import partialmethod
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from firmfit.models.engine import device
from firmfit.models.engine.device import Array
from firmfit.models.engine.lags import LaggedFormula

# Those whose results in CuPy are NumPy's, for NaN and infinity too.
_ON_GPU = {
    *(np.add, np.subtract, np.multiply, np.divide, np.negative, np.power, np.absolute),
    *(np.sqrt, np.square, np.exp, np.expm1, np.log, np.log1p, np.maximum, np.minimum),
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.bitwise_and, np.bitwise_or, np.invert, np.isnan, np.isinf, np.isfinite),
}
_SCALARS = bool, int, float, np.bool_, np.int64


class GpuArray(NDArrayOperatorsMixin):
    """Arithmetic, comparisons, np.where, inner products and extremes run on the GPU.

    Anything else brings the array to the host for good, and is then NumPy's own operation. So
    nothing ever changes the GPU's copy, which the solution may share.
    """

    def __init__(self, data: Array) -> None:
        self._data, self.shape, self.dtype = data, data.shape, data.dtype
        self.size, self.ndim = data.size, data.ndim

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        [self._data] = device.read(self._data)
        return np.array(self._data, dtype, copy=copy)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(x, LaggedFormula) for x in inputs):
            return NotImplemented
        out = options.get("out", (None,))[0]
        is_plain = ufunc in _ON_GPU and method == "__call__" and options.keys() <= {"out"}
        if is_plain and (out is None or is_on_gpu(out)) and _can_run(inputs):
            result = ufunc(*map(_operand, inputs))
            if out is None:
                return GpuArray(result)
            if (result.shape, result.dtype) == (out.shape, out.dtype):  # as in x += y
                out._data = result
                return out
        return getattr(ufunc, method)(*_on_host(inputs), **_on_host(options))

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if LaggedFormula in types:
            return NotImplemented
        if function in (np.shape, np.ndim) and len(inputs) == 1:
            return getattr(self, function.__name__)
        if len(inputs) == 3 and not options:
            first, x, y = inputs
            if function is np.where and _can_run(inputs) and np.ndim(first):
                return GpuArray(device.cuda().xp.where(*map(_operand, inputs)))
            if function is np.clip and _can_run(inputs):
                return np.minimum(np.maximum(first, x), y)
            is_inner = function is np.einsum and isinstance(first, str) and first == "i,i"
            if is_inner and _can_run([x, y]) and np.shape(x) == np.shape(y) == (self.size,):
                return device.read(device.dot(on_gpu(x), on_gpu(y)))[0][()]
        return function(*_on_host(inputs), **_on_host(options))

    def _reduce(self, name: str, *arguments: Any, **options: Any) -> Any:
        if arguments or options or not is_on_gpu(self):
            return getattr(np.asarray(self), name)(*arguments, **options)
        return device.read(getattr(self._data, name)())[0][()]

    any, all = partialmethod(_reduce, "any"), partialmethod(_reduce, "all")
    min, max = partialmethod(_reduce, "min"), partialmethod(_reduce, "max")

    def ravel(self, order: Any = "C") -> Any:
        return self if self.ndim == 1 else np.asarray(self).ravel(order)

    def __len__(self) -> int:
        return len(self._data)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[_on_host(key)]

    def __setitem__(self, key: Any, value: Any) -> None:
        np.asarray(self)[_on_host(key)] = _on_host(value)

    def __iter__(self) -> Iterator[Any]:
        return iter(np.asarray(self))

    def __bool__(self) -> bool:
        return bool(np.asarray(self))

    def __repr__(self) -> str:
        return repr(device.read(self._data)[0])


def is_on_gpu(array: object) -> bool:
    """Whether it is a GpuArray that nothing has brought to the host."""
    return isinstance(array, GpuArray) and device.on_gpu(array._data)


def on_gpu(array: Any) -> Array:
    """Any array as CuPy's, which the caller must not change."""
    return device.cuda().put(array._data if isinstance(array, GpuArray) else array)


def as_floats(array: Any) -> Any:
    """np.asarray(array, dtype=float), which leaves an array on the GPU there."""
    if is_on_gpu(array):
        return array if array.dtype == float else 1.0 * array
    return np.asarray(array, dtype=float)


def _can_run(inputs: Any) -> bool:
    def is_known(x: Any) -> bool:
        is_array = type(x) in (np.ndarray, GpuArray)
        return x.dtype in (float, bool, np.int64) if is_array else isinstance(x, _SCALARS)

    return any(map(is_on_gpu, inputs)) and all(map(is_known, inputs))


def _operand(x: Any) -> Any:
    return x if isinstance(x, _SCALARS) else on_gpu(x)


def _on_host(x: Any) -> Any:
    if isinstance(x, dict):
        return {key: _on_host(value) for key, value in x.items()}
    if type(x) in (list, tuple):
        return type(x)(map(_on_host, x))
    return np.asarray(x) if isinstance(x, GpuArray) else x
