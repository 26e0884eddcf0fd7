"""Signs of a broken step that R-hat and ESS cannot see, and their words."""

import enum
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._execute.sharded import varying_alike
from jaxdiag._util.labels import Labels, flatten
from jaxdiag._util.trees import PyTree, common_float
from jaxdiag._util.words import short_name, some_of

_LONGEST_CYCLE = 48
_FEWEST_DRAWS, _FEWEST_CHAINS = 50, 4  # among fewer, outliers coincide by chance


class Doubt(enum.IntFlag):
    HIDDEN = 1
    CYCLING = 2
    SHUFFLED = 4
    IN_STEP = 8
    BIASED = 16
    OF_A_BROKEN_STEP = CYCLING | SHUFFLED | IN_STEP


_WORDS = {
    Doubt.HIDDEN: "The steps that thinning dropped are unlike the stored draws in {}, so the "
    "statistics above mislead. The chains alternate or cycle: look for a step that depends on a "
    "count, or that undoes the one before.",
    Doubt.CYCLING: "Warning: every chain repeats a fixed cycle in {}, so these are no random "
    "draws. Look for a step that ignores its key.",
    Doubt.SHUFFLED: "Warning: the chains' moves cancel in {}, as when they swap places. Stuck "
    "chains then look mixed. Keep each chain in its own row.",
    Doubt.IN_STEP: "Warning: the chains move together in {}, so the ESS is too high. Give each "
    "chain its own key, as vmap_chains does.",
    Doubt.BIASED: "Warning: the draws of {} do not follow the gradient that the state holds, so "
    "they are biased. Shorten the step, or add a Metropolis correction. The test needs a density "
    "without edges or jumps: for any other, name a criterion without Thorough.",
}


def doubts_of(draws: Array, first: Array, end: Array) -> Array:
    """The `Doubt`s that those slots of one leaf raise, per component."""
    found = {}
    if jnp.issubdtype(draws.dtype, jnp.floating):
        found = _dependence(draws, (first + end) // 2, end)
        if draws.shape[1] >= 2 * _LONGEST_CYCLE:
            found[Doubt.CYCLING] = _cycles(draws, end) & (end - first >= 2 * _LONGEST_CYCLE)
    none = jnp.zeros(draws.shape[2:], jnp.int8)
    return sum((flags.astype(jnp.int8) * int(doubt) for doubt, flags in found.items()), none)


def first_kept_step(first: Any, num_steps: Any, thin: Any) -> Any:
    """The first step does not count, unless it is the only one: NumPyro's warm-up is part of it."""
    return (first * thin + 1).clip(max=num_steps - 1)


def stuck(last_move: Any, first_kept: Any) -> Any:
    """Per coordinate, whether some chain, or a tenth of many, has not moved since `first_kept`.

    `last_move` has the axes of `first_kept`, then the chains. NumPy's arrays stay NumPy's.
    """
    axis = first_kept.ndim
    is_still = last_move < aligned(first_kept, last_move)
    return is_still.sum(axis=axis) > last_move.shape[axis] // 10


def aligned(leading: Any, array: Any) -> Any:
    """`leading` in a shape that broadcasts along the first axes of `array`."""
    return leading.reshape(leading.shape + (1,) * (array.ndim - leading.ndim))


def describe(doubts: PyTree, is_stuck: PyTree) -> Iterator[str]:
    """A paragraph for each kind of trouble, from trees that have no axis of chains."""
    for doubt, words in _WORDS.items():
        if names := _named(jax.tree.map(lambda x, bit=int(doubt): x & bit, doubts)):
            yield words.format(names)
    if names := _named(is_stuck):
        yield (
            f"Warning: the sampler has not moved {names} in some or all chains. Look for a step "
            "that is always rejected, or that does not return its new state. A setting that is not "
            "meant to move belongs in params."
        )


def _named(flags: PyTree) -> str:
    if not jax.tree.leaves(flags):
        return ""
    labels, rows = Labels(flags), np.flatnonzero(flatten(flags))
    return some_of((short_name(labels[row]) for row in rows), rows.size)


def _cycles(draws: Array, end: Array) -> Array:
    """Whether the latest draws of every chain keep moving, and are those of some lag earlier."""

    def repeats(lag: Array | int) -> Array:
        start = end - _LONGEST_CYCLE
        now, then = (
            lax.dynamic_slice_in_dim(draws, start - k, _LONGEST_CYCLE, 1) for k in (0, lag)
        )
        return now == then

    moves = 2 * jnp.sum(repeats(1), axis=1).max(axis=0) < _LONGEST_CYCLE
    is_periodic = lax.fori_loop(
        jnp.int32(2),
        jnp.int32(_LONGEST_CYCLE + 1),
        lambda lag, found: found | repeats(lag).all(axis=(0, 1)),
        jnp.zeros_like(moves),
    )
    return moves & is_periodic


def _dependence(draws: Array, first: Array, end: Array) -> dict[Doubt, Array]:
    """In those slots, the mean of independent chains varies as one chain over their number."""
    num_chains, dtype = len(draws), common_float(draws)
    if num_chains < _FEWEST_CHAINS:
        return {}

    def at(slot: Array) -> Array:
        return lax.dynamic_index_in_dim(draws, slot, 1, keepdims=False).astype(dtype)

    def add(slot: Array, sums: Array) -> Array:
        # One row for each chain, and a last one for their mean.
        rows = at(slot) - origin
        rows = jnp.concatenate([rows, rows.mean(axis=0, keepdims=True)])
        return sums + jnp.stack([rows, rows**2])

    origin, n = at(first)[:1], (end - first).astype(dtype)
    zeros = varying_alike(jnp.zeros((2, num_chains + 1, *draws.shape[2:]), dtype), draws, first)
    means, squares = lax.fori_loop(first, end, add, zeros) / n
    variances = squares - means**2
    within = variances[:-1].mean(axis=0)
    ratio = num_chains * variances[-1] / within
    # Slow chains give any ratio by chance, and so do a few rare events.
    is_known = (n >= _FEWEST_DRAWS) & (means[:-1].var(axis=0) < 0.05 * within)
    is_known &= variances[:-1].min(axis=0) > within / 4
    return {
        Doubt.SHUFFLED: is_known & (ratio < 0.2),
        Doubt.IN_STEP: is_known & (ratio > min(1 + 0.7 * (num_chains - 1), 8)),
    }
