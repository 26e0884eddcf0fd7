"""The variables' coarse ranks, summed in groups: what tests of the whole model share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array

from jaxdiag._core.levels import Layout
from jaxdiag._core.variable import Variable
from jaxdiag._diagnostics.trend import drift_pvalue
from jaxdiag._draws.draws import Draws, working_dtype
from jaxdiag._execute.grouping import Grouping
from jaxdiag._execute.measure import evaluate, measure
from jaxdiag._execute.statistic import Statistic
from jaxdiag._execute.sweep import LEFT_OUT, Sweep, on_every_device, swept
from jaxdiag._ops import xp

_MOST_GROUPS = 32


@dataclass(frozen=True, eq=False)
class GroupSums:
    """The variables that take part are numbered, and dealt out to the groups in turn.

    Attributes:
        takes_part: for each group of leaves, a flag per variable.
    """

    sample: Draws
    grouping: Grouping
    takes_part: list[Array]

    @classmethod
    def of(cls, sample: Draws) -> "GroupSums":
        """Of all variables that vary."""
        return cls(sample, *measure(Statistic(_varies), sample))

    @property
    def numbers(self) -> list[Array]:
        return self._numbered[0]

    @property
    def count(self) -> Array:
        return self._numbered[1]

    @property
    def one(self) -> np.ndarray:
        """In the type that results have."""
        return np.ones((), f"f{max(working_dtype(x.dtype).itemsize for x in self.sample.leaves)}")

    @cached_property
    def sums(self) -> Array:
        """Shaped `(half-chain, draw, group)`."""
        num_groups = max(1, min(self.sample.num_variables, _MOST_GROUPS))
        return self.swept(Sweep(_sums, _added, (num_groups,)))

    def swept(self, sweep: Sweep, *operands: Any) -> Any:
        """Its function gets the chains' lengths before the operands."""
        if self.sample.size:
            return swept(sweep, self.sample, self.grouping, self.numbers, self._lengths, *operands)
        nothing = np.zeros((*self._shape, 1), np.float32), np.full(1, LEFT_OUT, np.int32)
        return evaluate(sweep.of_block, sweep.options, *nothing, self._lengths, *operands)

    def evaluate(self, function: Callable[..., Any], *operands: Any) -> Any:
        """`function(layout, *operands)`."""
        static = function, *self._shape
        return evaluate(_with_layout, static, self._lengths, *operands, gathers=True)

    @property
    def _shape(self) -> tuple[int, int]:
        return self.sample.num_chains, max(self.sample.capacity, 1)

    @property
    def _lengths(self) -> Any:
        lengths = (
            self.sample.length if self.sample.chain_lengths is None else self.sample.chain_lengths
        )
        return np.int32(lengths) if isinstance(lengths, int) else lengths

    @cached_property
    def _numbered(self) -> tuple[list[Array], Array]:
        flags = on_every_device(self.sample, self.grouping, self.takes_part)
        return evaluate(_numbered, (), flags, gathers=True)


def members_of(numbers: Array, num_groups: int) -> Array:
    """A row for each variable, with a 1 for its group."""
    groups = xp.where(numbers == LEFT_OUT, LEFT_OUT, numbers % num_groups)
    return (groups[:, None] == xp.arange(num_groups, dtype=xp.int32)[None]).astype(xp.float32)


def shared_drift(model: GroupSums, is_moot: Array | np.bool) -> Array:
    """The p-value of a drift in the sum of all variables, which carries their correlations."""
    return model.evaluate(_drift_of_total, model.sums, model.one, is_moot)


def _varies(variable: Variable) -> Array:
    return variable.varies


def _drift_of_total(layout: Layout, sums: Array, one: Array, is_moot: Array) -> Array:
    total = layout.series(sums.sum(axis=2).astype(one.dtype))
    return xp.where(is_moot, one, drift_pvalue(total, layout.kept))


def _with_layout(
    function: Any, num_chains: int, capacity: int, lengths: Any, *operands: Any
) -> Any:
    return function(Layout.of(num_chains, capacity, lengths), *operands)


def _numbered(flags: list[Array]) -> tuple[list[Array], Array]:
    numbers, count = [], xp.zeros((), xp.int32)
    for own in flags:
        running = count + xp.cumsum(own.ravel(), dtype=xp.int32).reshape(own.shape)
        numbers.append(xp.where(own, running - 1, LEFT_OUT))
        count = count + own.sum(dtype=xp.int32)
    return numbers, count


def _sums(num_groups: int, draws: Array, numbers: Array, lengths: Array) -> Array:
    levels = Layout.of(len(draws), draws.shape[1], lengths).levels(draws)
    flat = xp.matmul(levels.reshape(-1, len(numbers)), members_of(numbers, num_groups))
    return flat.reshape(*levels.shape[:2], num_groups)


def _added(stacked: Array) -> Array:
    return stacked.sum(axis=0)
