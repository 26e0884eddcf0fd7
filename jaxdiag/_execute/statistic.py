"""A function of one variable, as every route takes it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from jax import Array

from jaxdiag._core.series import Count, Series
from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import working_dtype
from jaxdiag._ops import xp

_SMALLEST_CAPACITY = 8  # shorter chains are padded, so that no formula meets an empty axis


@dataclass(frozen=True)
class Statistic:
    """`function(variable, *operands, **options)`, hashable so that it compiles once.

    Attributes:
        moments_only: a promise that it reaches other chains only through the methods of `Series`,
            and takes no ranks across them.
    """

    function: Callable[..., Any]
    options: tuple[tuple[str, Hashable], ...] = ()
    moments_only: bool = False

    def __call__(self, variable: Variable, *operands: Any) -> Any:
        return self.function(variable, *operands, **dict(self.options))


@dataclass(frozen=True)
class OfChainMoments(Statistic):
    """`function(means, variances, n)` of the chains, or of their halves if `split`."""

    moments_only: bool = True
    split: bool = False

    def __call__(self, variable: Variable, *operands: Any) -> Any:
        series = variable.unit.split() if self.split else variable.unit
        value = self.function(series.chain_means, series.chain_variances, series.n)
        return variable.where_defined(value)


def as_variable(
    values: Array, num_draws: Count | None, mesh_axes: tuple[str, ...] = ()
) -> Variable:
    """A `(chain, draw)` matrix of any real type, of which `num_draws` or all are in use."""
    length = values.shape[1] if num_draws is None else num_draws
    values = values.astype(working_dtype(values.dtype))
    if values.shape[1] < _SMALLEST_CAPACITY:
        values = xp.pad(values, ((0, 0), (0, _SMALLEST_CAPACITY - values.shape[1])))
        return Variable(Series(values, xp.asarray(length, xp.int32)[()], mesh_axes))
    return Variable(Series(values, length, mesh_axes))
