"""Health checks: faults of a step that R-hat and ESS cannot see, and their words."""

import enum
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._ops import xp
from jaxdiag._sampling import peaks, tails
from jaxdiag._sampling.blocks import Blocks
from jaxdiag._sampling.buffer import capacity_of
from jaxdiag._sampling.control import between
from jaxdiag._sampling.reports import coordinates
from jaxdiag._sampling.statistics import ALWAYS_NAN, NEVER, Statistics
from jaxdiag._util.labels import Labels
from jaxdiag._util.words import short_name, some_of

_LONGEST_CYCLE = 48
_FEWEST_DRAWS, _FEWEST_CHAINS = 50, 4  # among fewer, outliers coincide by chance


class Fault(enum.IntFlag):
    """What a health check found in a component. Saved runs hold these codes."""

    HIDDEN = 1
    CYCLING = 2
    SHUFFLED = 4
    IN_STEP = 8
    BIASED = 16
    FUNNEL = 32
    OF_A_BROKEN_STEP = CYCLING | SHUFFLED | IN_STEP


_WORDS = {
    Fault.HIDDEN: "The steps that thinning dropped are unlike the stored draws in {}, so the "
    "statistics above mislead. The chains alternate or cycle: look for a step that depends on a "
    "count, or that undoes the one before.",
    Fault.CYCLING: "Warning: every chain repeats a fixed cycle in {}, so these are no random "
    "draws. Look for a step that ignores its key.",
    Fault.SHUFFLED: "Warning: the chains' moves cancel in {}, as when they swap places. Stuck "
    "chains then look mixed. Keep each chain in its own row.",
    Fault.IN_STEP: "Warning: the chains move together in {}, so the ESS is too high. Give each "
    "chain its own key, as vmap_chains does.",
    Fault.BIASED: "Warning: the draws of {} do not follow the gradient that the state holds, so "
    "they are biased. Shorten the step, or add a Metropolis correction. The test needs a density "
    "without edges or jumps: for any other, name a criterion without Thorough.",
}


def faults_in(buffer: Blocks, first: Array, end: Array) -> Array:
    """The `Fault`s that those slots show, per component."""
    found = _dependence(buffer, (first + end) // 2, end)
    if capacity_of(buffer) >= 2 * _LONGEST_CYCLE:
        found[Fault.CYCLING] = _cycles(buffer, end) & (end - first >= 2 * _LONGEST_CYCLE)
    leaves = jax.tree.leaves(buffer)
    are_floats = [jnp.issubdtype(x.dtype, jnp.floating) for x in leaves]
    is_float = np.repeat(are_floats, [x.size // len(x) // x.shape[1] for x in leaves])
    return as_codes({fault: x & is_float for fault, x in found.items()}, len(is_float))


def as_codes(flags: dict[Fault, Array], size: int) -> Array:
    codes = (x.astype(np.int8) * int(fault) for fault, x in flags.items())
    return sum(codes, xp.zeros(size, np.int8))


def stuck(last_move: Any, first: Any, num_steps: Any, thin: Any) -> Any:
    """Per coordinate, whether some chain, or a tenth of many, has not moved since slot `first`.

    NumPy's arrays stay NumPy's, and may have the axes of a batch first.
    """
    since = (first * thin + 1).clip(max=num_steps - 1)  # a lone jump from the start is no move
    return (last_move < since[..., None, None]).sum(axis=-2) > last_move.shape[-2] // 10


def has_non_finite(statistics: Statistics, state: Any) -> Array:
    """Whether any step had a NaN or infinite draw.

    A component that is always NaN does not count, unless the sampler's position has one too.
    """
    first = statistics.first_non_finite
    is_absent = (first == ALWAYS_NAN).all(axis=0, keepdims=True)
    position = [x.ravel() for x in jax.tree.leaves(coordinates(state, first.shape[:1]))]
    has_nan = xp.isnan(xp.concatenate([xp.asarray(x, float) for x in [[0], *position]])).any()
    return ((first != NEVER) & (~is_absent | has_nan)).any()


def describe(
    faults: np.ndarray,
    is_stuck: np.ndarray,
    of_draws: Labels,
    of_position: Labels,
    unmixed: list[str],
) -> Iterator[str]:
    """A paragraph for each kind of fault."""
    for fault, words in _WORDS.items():
        if names := _named(faults & int(fault), of_draws):
            yield words.format(names)
    of_lockstep = {peaks.NAME: peaks.WARNING, tails.NAME: tails.WARNING}
    yield from (of_lockstep[name] for name in unmixed if name in of_lockstep)
    if unmixed := [name for name in unmixed if name not in of_lockstep]:
        yield (
            f"The chains have not mixed in {some_of(map(short_name, unmixed), len(unmixed))}. The "
            "stored variables may depend on that: add it to variables, to see why."
        )
    if names := _named(is_stuck, of_position):
        yield (
            f"Warning: the sampler has not moved {names} in some or all chains. Look for a step "
            "that is always rejected, or that does not return its new state. A setting that is not "
            "meant to move belongs in params."
        )


def _named(flags: np.ndarray, labels: Labels) -> str:
    rows = np.flatnonzero(flags)
    return some_of((short_name(labels[row]) for row in rows), rows.size)


def _cycles(buffer: Blocks, end: Array) -> Array:
    """Whether the latest draws of every chain keep moving, and are those of some lag earlier."""
    slots = xp.maximum(end + np.arange(-2 * _LONGEST_CYCLE, 0, dtype=np.int32), 0)
    draws = jax.tree.map(lambda x: x[:, slots], buffer).matrix

    def repeats(lag: Array | int) -> Array:
        later = np.arange(_LONGEST_CYCLE, 2 * _LONGEST_CYCLE, dtype=np.int32)
        return draws[:, _LONGEST_CYCLE:] == draws[:, later - lag]

    def at_any_lag() -> Array:
        lags = np.arange(2, _LONGEST_CYCLE + 1, dtype=np.int32)
        return xp.scan(lambda _, lag: (None, repeats(lag).all(axis=(0, 1))), None, lags)[1].any(0)

    moves = 2 * repeats(1).sum(axis=1).max(axis=0) < _LONGEST_CYCLE
    may_cycle = moves & (draws[:, :-1] == draws[:, -1:]).any(axis=1).all(axis=0)
    return may_cycle & xp.if_any(may_cycle.any(), at_any_lag, may_cycle)


def _dependence(buffer: Blocks, first: Array, end: Array) -> dict[Fault, Array]:
    """In those slots, the mean of independent chains varies as one chain over their number."""
    if (num_chains := len(jax.tree.leaves(buffer)[0])) < _FEWEST_CHAINS:
        return {}
    blocks, in_use = between(buffer, first, end)
    draws = blocks.matrix
    offsets = xp.where(in_use[None, :, None], draws - draws[:1, in_use.argmax()][:, None], 0)
    n = (end - first).astype(draws.dtype)

    def moments(values: Array) -> tuple[Array, Array]:
        mean = values.sum(axis=-2) / n
        return mean, (values**2).sum(axis=-2) / n - mean**2

    means, variances = moments(offsets)
    within = variances.mean(axis=0)
    ratio = num_chains * moments(offsets.mean(axis=0))[1] / within
    # Slow chains give any ratio by chance, and so do a few rare events.
    is_known = (n >= _FEWEST_DRAWS) & (means.var(axis=0) < 0.05 * within)
    is_known &= variances.min(axis=0) > within / 4
    return {
        Fault.SHUFFLED: is_known & (ratio < 0.2),
        Fault.IN_STEP: is_known & (ratio > min(1 + 0.7 * (num_chains - 1), 8)),
    }
