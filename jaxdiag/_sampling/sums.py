"""Sums over the steps of a run. They are the same to the last bit however it is sliced."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdiag._core.compensated import CompensatedSum
from jaxdiag._ops import xp
from jaxdiag._sampling.control import running, select

# Rounding errors are summed apart, and repaid after so many steps. No slice crosses that point.
REPAY_EVERY = 2**12


def zero_sum(like: Array) -> CompensatedSum:
    return CompensatedSum(xp.zeros_like(like), xp.zeros_like(like))


def added(sums: CompensatedSum, values: Array, num_steps: Array) -> CompensatedSum:
    """With the `(chain, step, ...)` values that follow so many steps."""
    return jax.tree.map(lambda x: x[:, -1], _partial_sums(sums, values, num_steps))


def _partial_sums(sums: CompensatedSum, values: Array, num_steps: Array) -> CompensatedSum:
    earlier = sums
    sums = select(num_steps % REPAY_EVERY == 0, lambda: earlier.add(0), sums)  # type: ignore[arg-type]
    values = values.astype(sums.total.dtype)
    totals = running("add", sums.total, values)
    errors = xp.where(xp.isfinite(totals[:, 1:]), xp.diff(totals, axis=1) - values, 0)
    return CompensatedSum(totals, running("add", sums.excess, errors))


class Energy(NamedTuple):
    """The sums behind each chain's E-BFMI, from the first step whose energy was known.

    Attributes:
        jumps, spread, total: of the squared changes, the squared deviations and the energies.
        count, num_jumps: the steps, and the changes among them that were known.
    """

    latest: Array
    jumps: CompensatedSum
    spread: CompensatedSum
    total: CompensatedSum
    count: Array  # type: ignore[assignment]
    num_jumps: Array

    @classmethod
    def empty(cls, zeros: Array) -> "Energy":
        counts = (xp.zeros(zeros.shape, np.int32) for _ in range(2))
        return cls(xp.zeros_like(zeros), zero_sum(zeros), zero_sum(zeros), zero_sum(zeros), *counts)

    def add(self, energies: Array, num_steps: Array) -> "Energy":
        # Only a rejected step is unknown. It stays at its level, with a fresh momentum.
        is_known, steps = xp.isfinite(energies), np.arange(1, energies.shape[1] + 1, dtype=np.int32)
        last_known = running("maximum", 0 * self.count, xp.where(is_known, steps[None], 0))
        levels = xp.concatenate([self.latest[:, None], energies.astype(self.latest.dtype)], axis=1)
        levels = xp.take_along_axis(levels, last_known, axis=1)
        has_begun = (last_known[:, 1:] > 0) | (self.count[:, None] > 0)
        counts = running("add", self.count, has_begun.astype(np.int32))
        totals = _partial_sums(self.total, levels[:, 1:], num_steps)
        n, is_jump = counts[:, :-1].astype(levels.dtype), is_known & (counts[:, :-1] > 0)
        surprise = levels[:, 1:] - totals.value[:, :-1] / xp.maximum(n, 1)
        return Energy(
            levels[:, -1],
            added(self.jumps, xp.where(is_jump, xp.diff(levels, axis=1) ** 2, 0), num_steps),
            added(self.spread, surprise**2 * n / (n + 1), num_steps),  # Welford's update
            jax.tree.map(lambda x: x[:, -1], totals),
            counts[:, -1],
            self.num_jumps + is_jump.sum(axis=1, dtype=np.int32),
        )

    @property
    def ebfmi(self) -> Array:
        changes, known = (x.astype(self.latest.dtype) for x in (self.count - 1, self.num_jumps))
        return self.jumps.value / self.spread.value * (changes / known)
