"""Whether the stored draws stand for the steps that thinning dropped.

A chain that cycles can look perfect at every second step. So the mean and the spread of every step
are summed, and compared with those of the stored draws. The differences are measured in the steps'
own sd: a lone outlier adds as much to that as to the mean, so heavy tails raise no alarm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._core.compensated import CompensatedSum
from jaxdiag._execute.sharded import varying_alike
from jaxdiag._util.trees import common_float

_FIRST_RENEWAL = 8
_FARTHEST = 1e12  # in units; its square, summed over any run, fits in float32


def next_renewal(num_steps: Array) -> Array:
    """The first step count from `num_steps` on at which a window opens: a power of two."""
    return jnp.maximum(1 << (32 - lax.clz(jnp.maximum(num_steps, 1) - 1)), _FIRST_RENEWAL)


class Windows(NamedTuple):
    """Sums over two spans of steps that end now, for one leaf, shaped `(chain, window, ...)`.

    The older covers the last half to three quarters of the run, so a far start is forgotten.

    Attributes:
        since: the step count at which each opened.
        centre, unit: a typical draw and a typical distance, fixed when it opened.
        sums: of the distances from `centre`, their sizes and their squares, along the third axis.
    """

    since: Array
    centre: Array
    unit: Array
    sums: CompensatedSum

    @classmethod
    def empty(cls, draw: Array, since: Array | int = 0) -> "Windows":
        num_chains, *event = draw.shape
        zeros = jnp.zeros((num_chains, 2, *event), common_float(draw))
        sums = jnp.stack([zeros] * 3, axis=2)
        start = jnp.full((num_chains, 2), since, jnp.int32)
        return cls(start, zeros, zeros + 1, CompensatedSum(sums, sums))

    def add(self, draw: Array) -> "Windows":
        return self._replace(sums=self.sums.add(self._terms(draw[:, None])))

    def renewed(self, num_steps: Array, draw: Array) -> "Windows":
        """Close the older window and open one around `draw`."""
        centre = draw[:, None].astype(self.centre.dtype)
        distance = jnp.maximum(jnp.abs(centre - self.centre[:, 1:]), _rounding(centre))
        unit = distance.max(axis=0, keepdims=True)
        opened = Windows(num_steps, centre, unit, CompensatedSum(*jnp.zeros(2, centre.dtype)))
        return jax.tree.map(
            lambda both, new: jnp.hstack([both[:, 1:], jnp.broadcast_to(new, both[:, 1:].shape)]),
            self,
            opened,
        )

    def differ_from(self, stored: Array, num_steps: Array, thin: Array) -> Array:
        """For each component, whether the older window is unlike its draws among `stored`."""
        older = jax.tree.map(lambda both: both[:, :1], self)
        since, dtype = self.since[:, 0].max(), self.centre.dtype
        first, count = since // thin, num_steps // thin - since // thin
        means = older.sums.total / (num_steps - since).astype(dtype)
        expected, squares = means[:, :, :2], means[:, :, 2:]
        num_batches = min(2 + 16 // len(stored), 8)  # many chains are short, and need few each

        def add_slot(slot: Array, total: Array) -> Array:
            terms = older._terms(lax.dynamic_index_in_dim(stored, slot, axis=1))
            return total + (terms[:, :, :2] - expected)

        def add_batch(batch: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            start, end = (first + count * k // num_batches for k in (batch, batch + 1))
            total = lax.fori_loop(start, end, add_slot, zeros)
            return sums[0] + total, sums[1] + total**2 / jnp.maximum(end - start, 1).astype(dtype)

        zeros, n = varying_alike(jnp.zeros_like(expected), expected, stored), count.astype(dtype)
        excess, batched = lax.fori_loop(
            jnp.int32(0), jnp.int32(num_batches), add_batch, (zeros, zeros)
        )
        # Thinning makes antithetic draws sticky. Batches then show a larger error than the sd does.
        between = (batched - excess**2 / n) / (num_batches - 1)
        between = jnp.maximum(between, between.mean(axis=0, keepdims=True))
        rounding = (
            1e-5 * squares + n * (_rounding(older.centre) / older.unit)[:, :, None] ** 2 + 1e-30
        )
        variance = jnp.maximum(squares - expected**2, between) + rounding
        # For sound chains this is at most chi-squared, with a degree of freedom for each chain.
        misfit = jnp.sum((excess / n) ** 2 / variance, axis=(0, 1)) * n
        return jnp.any(misfit > 45 + 2 * len(stored), axis=0)

    def _terms(self, draw: Array) -> Array:
        distance = (draw.astype(self.centre.dtype) - self.centre) / self.unit
        distance = jnp.clip(distance, -_FARTHEST, _FARTHEST)
        return jnp.stack([distance, jnp.abs(distance), distance**2], axis=2)


def _rounding(draw: Array) -> Array:
    """XLA may compute a draw once to store it and once to sum it, with different last digits."""
    limits = jnp.finfo(draw.dtype)
    return jnp.maximum(limits.eps * jnp.abs(draw), limits.tiny)
