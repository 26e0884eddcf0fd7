"""What is sampled: a function to compile in, and its data to trace."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._sampling.steps import hashable
from jaxdiag._util.trees import PyTree
from jaxdiag.samplers._numpyro_arguments import Arguments
from jaxdiag.samplers._numpyro_data import ModelData
from jaxdiag.samplers._nuts.transition import Point, PointAt

T = TypeVar("T")


@dataclass(frozen=True)
class Target:
    """A log density. It is equal for new data of the same shapes, so those compile nothing."""

    function: Callable[..., Any]
    arguments: Arguments

    @classmethod
    def apply(
        cls,
        action: Callable[["Target", ModelData], T],
        function: Callable[..., Any],
        args: tuple[Any, ...] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> T:
        """Call `action` with the data traced, or else compiled in."""
        kwargs = kwargs or {}
        if isinstance(function, functools.partial):  # as jax.tree_util.Partial is
            args, kwargs = (*function.args, *args), {**function.keywords, **kwargs}
            function = function.func

        def attempt(trace_arrays: bool) -> T:
            arguments, arrays = Arguments.of(args, kwargs, trace_arrays=trace_arrays)
            data = ModelData.of(function, args, kwargs, arrays)
            return action(cls(hashable(function), arguments), data)

        try:
            return attempt(trace_arrays=True)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            pass  # the function needs the values of its data, as in len(np.unique(group))
        return attempt(trace_arrays=False)

    def logdensity(self, data: ModelData, position: PyTree) -> Any:
        args, kwargs = self.arguments.restore(data)
        return self.function(*args, position, **kwargs)

    def draw(self, data: ModelData, position: PyTree) -> PyTree:
        """What is stored of one unconstrained position."""
        return position

    def shapes(self, data: ModelData) -> PyTree | None:
        """Those of one position, if the target knows them."""
        return None

    def advice(self, data: ModelData) -> str:
        """What to do if no start is finite."""
        return (
            "Start inside the support, sample constrained parameters on an unconstrained scale, "
            "and check the data for NaN."
        )

    def evaluator(self, data: ModelData, layout: "Layout") -> PointAt:
        def logdensity(vector: Array) -> Array:
            return _one_number(self.logdensity(data, layout.tree(vector))).astype(vector.dtype)

        return jax.jit(lambda vector: Point(vector, *jax.value_and_grad(logdensity)(vector)))


class Layout:
    """Between trees like a position and vectors of JAX's widest float, with any leading axes."""

    def __init__(self, positions: PyTree, num_leading: int = 1) -> None:
        leaves, self._structure = jax.tree.flatten(positions)
        self._leaves = [(x.shape[num_leading:], x.dtype) for x in leaves]
        self._ends = np.cumsum([math.prod(shape) for shape, _ in self._leaves])
        self.size = int(self._ends[-1]) if leaves else 0

    def vectors(self, trees: PyTree) -> Array:
        leaves = jax.tree.leaves(trees)
        return jnp.hstack([x.reshape(len(x), x.size // len(x)).astype(float) for x in leaves])

    def tree(self, vector: Array) -> PyTree:
        parts = zip(jnp.split(vector, self._ends[:-1], axis=-1), self._leaves, strict=True)
        leaves = [x.reshape((*x.shape[:-1], *shape)).astype(dtype) for x, (shape, dtype) in parts]
        return jax.tree.unflatten(self._structure, leaves)


def _one_number(value: Any) -> Array:
    if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int):
        raise TypeError(
            f"The log density returned a {type(value).__name__}, not a scalar. Return one number. "
            "For a NumPyro model, pass numpyro_model(model, *args, **kwargs)."
        )
    if jnp.ndim(value) or jnp.iscomplexobj(value):
        raise TypeError(
            f"The log density returned {jax.typeof(value).str_short()}, not a real scalar. It gets "
            "the position of one chain: sum its terms, as with jnp.sum."
        )
    return jnp.asarray(value)
