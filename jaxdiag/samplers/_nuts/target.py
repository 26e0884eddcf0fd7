"""What is sampled: a function with its arguments, and the posterior that it gives now."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._util.traced import Traced
from jaxdiag._util.trees import PyTree
from jaxdiag.samplers._density import Layout, TracedPartial, traced
from jaxdiag.samplers._numpyro_arguments import Arguments
from jaxdiag.samplers._numpyro_data import ModelData, with_data
from jaxdiag.samplers._nuts.transition import Point, PointAt

T = TypeVar("T")


@dataclass(frozen=True)
class Target:
    """A log density without its data. The pickle of a `WarmUp` holds it."""

    function: Callable[..., Any]
    arguments: Arguments

    @classmethod
    def apply(
        cls,
        action: Callable[["Target", ModelData], T],
        cast: Callable[[Any], Any],
        function: Callable[..., Any],
        args: tuple[Any, ...] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> T:
        """Call `action` with the target and its data, as `with_data` does."""
        kwargs = kwargs or {}
        if isinstance(function, functools.partial):  # as jax.tree_util.Partial is
            args, kwargs = (*function.args, *args), {**function.keywords, **kwargs}
            function = function.func
        return with_data(
            lambda arguments, data: action(cls(function, arguments), data),
            function,
            args,
            kwargs,
            cast,
        )

    def posterior(self, data: list[Any], like: PyTree) -> "Posterior":
        """As it is now, for positions such as `like`."""

        def logdensity(data: list[Any], position: PyTree) -> Array:
            return _one_number(self.logdensity(data, position))

        density = jax.value_and_grad(logdensity, argnums=1)
        leaves, structure = jax.tree.flatten(like)
        traced, draw = (TracedPartial.of(x, data, like) for x in (density, self.draw))
        return Posterior(traced, draw, (structure, *leaves))

    def logdensity(self, data: list[Any], position: PyTree) -> Any:
        args, kwargs = self.arguments.restore(data)
        return self.function(*args, position, **kwargs)

    def draw(self, data: list[Any], position: PyTree) -> PyTree:
        """What is stored of one unconstrained position."""
        return position

    def shapes(self, data: list[Any]) -> PyTree | None:
        """Those of one position, if the target knows them."""
        return None

    def advice(self, data: list[Any]) -> str:
        """What to do if no start is finite."""
        return (
            "Start inside the support, sample constrained parameters on an unconstrained scale, "
            "and check the data for NaN."
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Posterior:
    """Functions of one unconstrained position. Equal computations share their programs.

    Attributes:
        density: gives the log density and its gradient.
        draw: gives what is stored.
    """

    density: TracedPartial
    draw: TracedPartial
    shapes: tuple[Any, ...] = field(metadata={"static": True})

    @property
    def like(self) -> PyTree:
        """The shapes and types of a position."""
        return jax.tree.unflatten(self.shapes[0], self.shapes[1:])

    def evaluator(self, layout: Layout) -> PointAt:
        def point_at(vector: Array) -> Point:
            value, gradient = self.density(layout.tree(vector))
            return Point(vector, value.astype(vector.dtype), layout.vector(gradient))

        return jax.jit(point_at)

    def whole(self) -> Traced:
        """Both functions with their data, for a fingerprint."""
        return traced(lambda x: (self.density(x), self.draw(x)), self.like)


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
    return jnp.asarray(value, jnp.result_type(value, float))
