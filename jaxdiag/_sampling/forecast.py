"""How much longer a run must grow, if each chain goes on gaining effective draws at its rate."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._core.geyer import effective_size
from jaxdiag._core.series import sample_variance
from jaxdiag._core.variable import Variable
from jaxdiag._draws.draws import Draws
from jaxdiag._execute.apply import per_variable
from jaxdiag._execute.results import as_jax
from jaxdiag._ops import xp
from jaxdiag._sampling.stop import Stop
from jaxdiag._util.trees import PyTree, holds_tracers, to_host
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.status import Status

_RHATS = ("rhat", "psrf", "mpsrf")
_SIZES = ("ess", "multi_ess")
_ERRORS = ("mcse", "relative_halfwidth")
_OF_A_FAILED_TEST = 1.5  # a test tells nothing of the distance, so the guess is the next check
_LEAST_MIXING = 12  # effective draws in each chain, about its own mean; a random walk has a few
_BEYOND_CHANCE = 15
_STEPS_TO_SHOW_PROGRESS, _NO_PROGRESS = 1000, 1.5  # the R-hat of chains that have not yet met


def known_to_improve(name: str) -> bool:
    """Whether it is known how the statistic with that key in `Verdict.values` nears its limit."""
    return name.startswith((*_RHATS, *_SIZES, *_ERRORS, "raftery_lewis"))


def shortfalls(verdict: Verdict) -> dict[str, PyTree]:
    """For each such statistic, the factor by which the run must grow, or 0 if it is undefined."""
    arrays, convert = _back_end(verdict)

    def of_leaf(name: str, leaf: Any) -> Any:
        value, (low, high) = convert(leaf), convert(verdict.limits[name])
        if name.startswith(_RHATS):
            # The share of the variance that lies between the chains falls as 1 / steps.
            factor = (1 - value**-2) / arrays.maximum(1 - high**-2, 0)
        elif name.startswith(_SIZES):
            factor = low / value
        else:
            factor = (value / high) ** (2 if name.startswith(_ERRORS) else 1)
        factor = arrays.where((value > high) & ~(factor > 1), math.inf, factor)
        return arrays.where(factor > 0, factor, 0).astype(np.float32)

    with np.errstate(all="ignore"):
        return {
            name: jax.tree.map(lambda leaf, name=name: of_leaf(name, leaf), tree)
            for name, tree in verdict.values.items()
            if known_to_improve(name)
        }


def shortfall(verdict: Verdict) -> Any:
    """The largest of them."""
    arrays, _ = _back_end(verdict)
    leaves = [x.ravel() for x in jax.tree.leaves(shortfalls(verdict))]
    return arrays.concatenate([np.zeros(1, np.float32), *leaves]).max()


def steps_needed(verdict: Verdict, num_steps: Any) -> Any:
    """The forecast from a verdict alone: NaN from too few draws, inf if it shows no progress."""
    arrays, convert = _back_end(verdict)

    def occurs(*codes: Status) -> Any:
        status = arrays.concatenate([convert(x).ravel() for x in jax.tree.leaves(verdict.status)])
        return arrays.isin(status, np.int32(codes)).any()  # type: ignore[arg-type]

    factor, steps = shortfall(verdict), convert(num_steps).astype(np.float32)
    rhats = [x for name, x in verdict.values.items() if name.startswith(_RHATS)]
    rhat = arrays.concatenate(
        [np.ones(1, "f4"), *(convert(x).ravel() for x in jax.tree.leaves(rhats))]
    )
    is_stuck = (rhat > _NO_PROGRESS).any() | ~occurs(Status.PASSED, Status.FAILED)
    is_lost = is_stuck & (steps >= _STEPS_TO_SHOW_PROGRESS)
    with np.errstate(invalid="ignore"):
        needed = arrays.ceil(
            steps * arrays.where(factor > 1, factor, np.float32(_OF_A_FAILED_TEST))
        )
    needed = arrays.where(occurs(Status.PASSED, Status.FAILED), needed, math.nan)
    needed = arrays.where(is_lost | occurs(Status.NON_FINITE, Status.COPIED), math.inf, needed)
    return arrays.where(convert(verdict.converged), steps, needed).astype(np.float32)


def forecast(run: Any) -> Array:
    """`steps_needed`, or inf if the draws show that more of them would not help."""
    arrays, convert = _back_end(run)
    is_incurable = arrays.isin(convert(run.stop), np.int32([Stop.DIVERGENT, Stop.BROKEN_STEP]))  # type: ignore[arg-type]
    needed = arrays.where(is_incurable, math.inf, steps_needed(run.verdict, run.num_steps))
    if holds_tracers(run) or not (run.verdict.converged or np.isinf(needed)):
        flags = [convert(x).any() for x in jax.tree.leaves((are_apart(run), run._hidden()))]
        is_lost = arrays.stack(flags).any() & ~convert(run.verdict.converged)
        needed = arrays.where(is_lost, math.inf, needed)
    return as_jax(needed)


def rounded(steps: float) -> int:
    """Up to two digits, which is more than a forecast is good for."""
    unit = 10 ** max(len(str(int(steps))) - 2, 0)
    return math.ceil(steps / unit) * unit


def are_apart(draws: Any) -> PyTree:
    """Per component, whether each chain mixes well about its own mean, and those means differ."""
    return per_variable(_is_apart, Draws.of(draws, None, 0, warn=False))


def _is_apart(variable: Variable) -> Array:
    chains = variable.unit
    if (num_chains := chains.num_chains) == 1:
        return xp.zeros_like(variable.is_finite)
    own_size = effective_size(chains.with_values(chains.deviations).split()) / num_chains
    by_chance = chains.chain_variances.mean() / own_size
    spread = sample_variance(chains.chain_means)
    return (own_size > _LEAST_MIXING) & (spread > _BEYOND_CHANCE * by_chance)


def _back_end(tree: PyTree) -> tuple[Any, Any]:
    """Concrete results are examined in NumPy, which compiles nothing."""
    return (jnp, jnp.asarray) if holds_tracers(tree) else (np, to_host)
