"""`vmap` for NumPy, so that a formula for one variable handles a block of them in each call."""

import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial, partialmethod
from typing import Any

import jax
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

_depth = ContextVar("depth", default=0)


class Batch(NDArrayOperatorsMixin):
    """Many arrays that act as one. The first `depth` axes of `data` are those of the `vmap`s."""

    __slots__ = ("data", "depth", "dtype", "ndim", "shape")

    def __init__(self, data: np.ndarray, depth: int) -> None:
        self.data, self.depth, self.dtype = data, depth, data.dtype
        self.shape, self.ndim = data.shape[depth:], data.ndim - depth

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__":
            return _elementwise(ufunc, *inputs, **options)
        return _along_axis(getattr(ufunc, method), *inputs, **options)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        return _RULES[function](function, *inputs, **options)

    def __getitem__(self, index: Any) -> "Batch":
        own = index if isinstance(index, tuple) else (index,)
        return Batch(self.data[(slice(None),) * self.depth + own], self.depth)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Batch"]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        raise TypeError("A batch has no single truth value.")

    def _in_place(self, other: Any) -> Any:
        return NotImplemented  # so `x += y` makes a new array, as in JAX

    __iadd__ = __isub__ = __imul__ = __iand__ = __ior__ = _in_place

    def _reduce(self, name: str, axis: Any = None, **options: Any) -> "Batch":
        axis = tuple(range(self.ndim)) if axis is None else axis
        return _along_axis(getattr(np.ndarray, name), self, axis=axis, **options)

    all, any = partialmethod(_reduce, "all"), partialmethod(_reduce, "any")
    min, max = partialmethod(_reduce, "min"), partialmethod(_reduce, "max")
    sum, mean = partialmethod(_reduce, "sum"), partialmethod(_reduce, "mean")
    size = property(lambda self: math.prod(self.shape))
    real = property(lambda self: Batch(self.data.real, self.depth))
    imag = property(lambda self: Batch(self.data.imag, self.depth))

    def astype(self, dtype: Any) -> "Batch":
        return Batch(self.data.astype(dtype, copy=False), self.depth)

    def reshape(self, *shape: Any) -> "Batch":
        own = shape[0] if isinstance(shape[0], tuple) else shape
        return Batch(self.data.reshape(self.data.shape[: self.depth] + own), self.depth)

    def ravel(self) -> "Batch":
        return self.reshape(self.size)


def vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` mapped over the first axis of each argument."""

    def mapped(*arrays: Any) -> Any:
        outer = _depth.get()

        def stacked(result: Any) -> Any:
            data = _with_batch_axes(result, outer + 1)
            if data.shape[outer] != len(arrays[0]):  # it does not depend on the arguments
                data = np.repeat(data, len(arrays[0]), axis=outer)
            return Batch(data, outer) if outer else data

        token = _depth.set(outer + 1)
        try:
            results = function(*(Batch(_with_batch_axes(x, outer), outer + 1) for x in arrays))
        finally:
            _depth.reset(token)
        return jax.tree.map(stacked, results)

    return mapped


def data_of(array: Any) -> np.ndarray:
    """The values of all members."""
    return array.data if isinstance(array, Batch) else np.asarray(array)


def gather(values: Any, indices: Any) -> Any:
    """`values[..., indices]`. As in JAX, an index that is out of range gets the nearest end."""
    if not isinstance(indices, Batch):
        return _elementwise(partial(np.take, indices=indices, axis=-1, mode="clip"), values)
    if not isinstance(values, Batch) and values.ndim == 1:
        return _elementwise(partial(values.take, mode="clip"), indices)
    depth = _deepest(values, indices)
    data = _with_batch_axes(values, depth)
    places = _with_batch_axes(indices, depth, values.ndim - 1 + indices.ndim)
    starts = _row_starts(data.shape, indices.ndim)
    return Batch(data.take(starts + places.clip(0, data.shape[-1] - 1)), depth)


def scatter(values: Any, indices: Any, size: int, add: bool) -> Any:
    """A vector of `size` zeros, in which `values` are written or added at `indices`."""
    depth = _deepest(values, indices)
    data, places = np.broadcast_arrays(*(_with_batch_axes(x, depth) for x in (values, indices)))
    result = np.zeros((*data.shape[:-1], size), data.dtype)
    write: Any = np.add.at if add else np.ndarray.__setitem__
    write(result.ravel(), (_row_starts(result.shape, 1) + places).ravel(), data.ravel())
    return Batch(result, depth) if depth else result


def _row_starts(shape: tuple[int, ...], num_new_axes: int) -> np.ndarray:
    return np.arange(0, math.prod(shape), shape[-1]).reshape(shape[:-1] + (1,) * num_new_axes)


def _deepest(*arrays: Any) -> int:
    return max([x.depth for x in arrays if isinstance(x, Batch)], default=0)


def _with_batch_axes(array: Any, depth: int, ndim: int | None = None) -> np.ndarray:
    """The data of `array` with `depth` batch axes and `ndim` others. New axes have length 1."""
    data, own = (array.data, array.depth) if isinstance(array, Batch) else (np.asarray(array), 0)
    missing = depth - own if ndim is None else depth + ndim - data.ndim
    return data.reshape(data.shape[:own] + (1,) * missing + data.shape[own:]) if missing else data


def _elementwise(function: Any, *inputs: Any, **options: Any) -> Any:
    depth = ndim = 0
    for x in inputs:
        if type(x) is Batch:
            depth, ndim = x.depth if x.depth > depth else depth, x.ndim if x.ndim > ndim else ndim
        elif type(x) is np.ndarray and x.ndim > ndim:
            ndim = x.ndim
    data = [_with_batch_axes(x, depth, ndim) if type(x) is Batch else x for x in inputs]
    result = function(*data, **options)
    return Batch(result, depth) if depth else result


def _along_axis(function: Any, array: Batch, *inputs: Any, axis: Any = -1, **options: Any) -> Batch:
    def moved(axis: int) -> int:
        return axis if axis < 0 else axis + array.depth

    axis = tuple(map(moved, axis)) if isinstance(axis, tuple) else moved(axis)
    return Batch(function(array.data, *inputs, axis=axis, **options), array.depth)


def _reduction(function: Any, array: Batch, *inputs: Any, **options: Any) -> Batch:
    return getattr(array, function.__name__)(*inputs, **options)


def _join(function: Any, arrays: Any, axis: int = 0) -> Batch:
    depth = _deepest(*arrays)
    parts = [_with_batch_axes(x, depth) for x in arrays]
    batch = tuple(map(max, zip(*(x.shape[:depth] for x in parts), strict=True)))
    parts = [x if x.shape[:depth] == batch else _spread(x, batch) for x in parts]
    return Batch(function(parts, axis if axis < 0 else axis + depth), depth)


def _spread(data: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(data, batch + data.shape[len(batch) :])


def _pad(function: Any, array: Batch, widths: Any) -> Batch:
    own = np.broadcast_to(widths, (array.ndim, 2)).tolist()
    return Batch(function(array.data, [(0, 0)] * array.depth + own), array.depth)


_KINDS: dict[Any, tuple[Any, ...]] = {
    _elementwise: (np.where, np.clip, np.round, np.zeros_like, np.ones_like, np.full_like),
    _along_axis: (
        np.argmin,
        np.argmax,
        np.argsort,
        np.sort,
        np.cumsum,
        np.diff,
        np.roll,
        np.fft.rfft,
        np.fft.irfft,
    ),
    _reduction: (np.sum, np.mean, np.any),
    _join: (np.stack, np.concatenate),
    _pad: (np.pad,),
}
_RULES = {function: rule for rule, functions in _KINDS.items() for function in functions}
