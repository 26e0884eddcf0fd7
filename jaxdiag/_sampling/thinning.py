"""Whether the stored draws stand for the steps that thinning dropped.

A chain that cycles can look perfect at every second step. So the mean and the spread of every step
are summed, and compared with those of the stored draws. The differences are measured in the steps'
own sd: a lone outlier adds as much to that as to the mean, so heavy tails raise no alarm.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdiag._core.compensated import CompensatedSum
from jaxdiag._ops import xp
from jaxdiag._sampling.blocks import Blocks
from jaxdiag._sampling.control import between, select
from jaxdiag._sampling.sums import added

_FARTHEST = 1e12  # in units; its square, summed over any run, fits in float32


class Windows(NamedTuple):
    """Sums over two spans of steps that end now. One opens whenever the buffer is halved.

    The older covers the last half to three quarters of the run, so a far start is forgotten.

    Attributes:
        since: the step count at which each opened.
        centre, unit: `(chain, window, component)`: a typical draw and a typical distance.
        sums: `(chain, window, 3, component)`: of distances from `centre`, their sizes and squares.
    """

    since: Array
    centre: Array
    unit: Array
    sums: CompensatedSum

    @classmethod
    def empty(cls, num_chains: int, size: int, dtype: np.dtype) -> "Windows":
        shape = num_chains, 2, size
        sums = CompensatedSum(*(xp.zeros((num_chains, 2, 3, size), dtype) for _ in range(2)))
        return cls(xp.zeros(2, np.int32), xp.zeros(shape, dtype), xp.ones(shape, dtype), sums)

    def add(self, num_steps: Array, draws: Array) -> "Windows":
        """Take in the `(chain, step, component)` draws that follow so many steps."""
        terms = _terms(draws[:, :, None], self.centre[:, None], self.unit[:, None])
        return self._replace(sums=added(self.sums, xp.stack(terms, axis=3), num_steps))

    def renewed(self, draws: Array, num_steps: Array, thin: Array) -> "Windows":
        """When the buffer is full of these `draws`. The first time, they are all of the steps."""

        def from_buffer() -> Windows:
            half = draws.shape[1] // 2
            before = self._replace(centre=draws[:, [half // 2] * 2])
            opened = before._opened(xp.int32(half), draws[:, half - 1])
            terms = _terms(draws[:, half:], opened.centre[:, 1:], opened.unit[:, 1:])
            total = xp.stack([x.sum(axis=1) for x in terms], axis=1)
            total = xp.stack([total, total], axis=1)
            return opened._replace(sums=CompensatedSum(total, xp.zeros_like(total)))

        return select(thin == 1, from_buffer, self)._opened(num_steps, draws[:, -1])

    def differ_from(self, buffer: Blocks, num_steps: Array, thin: Array) -> Array:
        """For each component, whether the older window is unlike its stored draws."""
        since, centre, unit = self.since[0], self.centre[:, :1], self.unit[:, :1]
        first, count = since // thin, num_steps // thin - since // thin
        means = self.sums.value[:, 0] / (num_steps - since).astype(centre.dtype)
        expected, squares = means[:, :2], means[:, 2:]
        num_batches = min(2 + 16 // len(centre), 8)  # many chains are short, and need few each

        def of_batch(_: None, batch: Array) -> tuple[None, tuple[Array, Array]]:
            start, end = (first + count * k // num_batches for k in (batch, batch + 1))
            draws, in_use = between(buffer, start, end)
            terms = xp.stack(_terms(draws.matrix, centre, unit)[:2], axis=2) - expected[:, None]
            total = xp.where(in_use[None, :, None, None], terms, 0).sum(axis=1)
            return None, (total, total**2 / xp.maximum(end - start, 1).astype(total.dtype))

        _, by_batch = xp.scan(of_batch, None, np.arange(num_batches, dtype=np.int32))
        (excess, batched), n = (x.sum(axis=0) for x in by_batch), count.astype(centre.dtype)
        # Thinning makes antithetic draws sticky. Batches then show a larger error than the sd does.
        spread = (batched - excess**2 / n) / (num_batches - 1)
        spread = xp.maximum(spread, spread.mean(axis=0, keepdims=True))
        rounding = 1e-5 * squares + n * (_rounding(centre) / unit) ** 2 + 1e-30
        variance = xp.maximum(squares - expected**2, spread) + rounding
        # For sound chains this is at most chi-squared, with a degree of freedom for each chain.
        misfit = ((excess / n) ** 2 / variance).sum(axis=0) * n
        return (misfit > 45 + 2 * len(centre)).any(axis=0)

    def _opened(self, num_steps: Array, draw: Array) -> "Windows":
        """Close the older window, and open one around `draw`."""

        def shifted(both: Array, new: Array) -> Array:
            return xp.stack([both[:, 1], xp.broadcast_to(new, both[:, 1].shape)], axis=1)

        distance = xp.maximum(abs(draw - self.centre[:, 1]), _rounding(draw))
        return Windows(
            xp.stack([self.since[1], num_steps]),
            shifted(self.centre, draw),
            shifted(self.unit, distance.max(axis=0)),
            jax.tree.map(lambda x: shifted(x, xp.zeros((), x.dtype)), self.sums),
        )


def _terms(draws: Array, centre: Array, unit: Array) -> list[Array]:
    distance = xp.clip((draws - centre) / unit, -_FARTHEST, _FARTHEST)
    return [distance, abs(distance), distance**2]


def _rounding(draw: Array) -> Array:
    """XLA may compute a draw once to store it and once to sum it, with different last digits."""
    limits = np.finfo(draw.dtype)
    return xp.maximum(limits.eps * abs(draw), limits.tiny)
