"""What a table of batch means tells of the faults that R-hat and ESS would pass."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._core.series import Series
from jaxdiag._core.variable import Variable
from jaxdiag._verdict.readings import (
    COARSE_IN_FLOAT32,
    FEWEST_UNUSUAL_DRAWS,
    SHORT_CHAIN,
    ess_ceiling,
)

_NUM_CANDIDATES = 8


class Signs(NamedTuple):
    """The fields are those of `Readings`."""

    is_constant: Array
    is_nearly_constant: Array
    is_all_nan: Array
    is_rounded: Array
    is_copied: Array
    most_effective: Array

    @classmethod
    def of(
        cls,
        table: Series,
        count: Array,
        first: Array,
        variance: Array,
        is_constant: Array,
        precision: Array,
    ) -> "Signs":
        """`table` holds all chains' batch means, in the units of the draws' `variance`."""
        bound = ess_ceiling(Variable(table))[0] * variance / table.variance
        is_bounded = (count < SHORT_CHAIN) & ~jnp.isnan(bound)
        most_effective = jnp.where(is_bounded, bound, jnp.inf)
        is_nearly = _is_nearly_constant(table)
        is_coarse = (
            (precision == 1) & (abs(first) >= COARSE_IN_FLOAT32) & (first.dtype == np.float32)
        )
        flags = is_nearly, precision == 0, (is_constant | is_nearly) & is_coarse, _has_copies(table)
        return cls(is_constant, *flags, most_effective)


def _is_nearly_constant(table: Series) -> Array:
    """Whether most batch means are equal, and so few differ that as few draws might."""
    last = jnp.maximum(table.length - 1, 0)
    candidates = np.arange(_NUM_CANDIDATES, dtype=np.int32)
    usual = table.values[candidates % table.num_chains, candidates * last // _NUM_CANDIDATES]
    rounding = 8 * jnp.finfo(usual.dtype).eps
    differs = jnp.abs(table.values[None] - usual[:, None, None]) > rounding
    in_use = jnp.arange(table.capacity, dtype=jnp.int32)[None, None] < table.length
    unusual = jnp.sum(differs & in_use, axis=(1, 2), dtype=jnp.int32).min()
    return (unusual < FEWEST_UNUSUAL_DRAWS) & (3 * unusual <= table.length * table.num_chains)


def _has_copies(table: Series) -> Array:
    """Whether two chains take the same course over their last three quarters.

    Each chain is measured from its own first draw, so copies are equal only up to rounding.
    """
    num_chains, dtype = table.num_chains, table.values.dtype
    slots = jnp.arange(table.capacity, dtype=jnp.int32)[None]
    is_late = (slots >= table.length // 4) & (slots < table.length)
    late = jnp.where(is_late, table.values, 0)
    weights = np.random.default_rng(0).normal(size=slots.shape).astype(dtype)
    late = late[jnp.argsort(jnp.sum(late * weights, axis=1))]  # copies become neighbours
    steps = jnp.where(is_late[:, 1:] & is_late[:, :-1], jnp.abs(jnp.diff(late[1:], axis=1)), 0)
    tolerance = 0.01 * steps.sum(axis=1, keepdims=True) / table.n
    agrees = jnp.all(jnp.abs(late[1:] - late[:-1]) <= tolerance, axis=1)
    # Rare indicators agree by chance, but not over so many changes.
    changes = jnp.sum(steps > tolerance, axis=1, dtype=jnp.int32)
    return jnp.any(agrees & (changes >= 12 + 2 * math.ceil(math.log2(num_chains))))
