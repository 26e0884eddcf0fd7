"""The length of a leapfrog step and the depth of the trees, in the warm-up and after it."""

import math

import numpy as np
from jax import Array

from jaxdiag._ops import xp
from jaxdiag.samplers._methods.hmc import STRICT_ERROR, USUAL_ERROR, HmcParams
from jaxdiag.samplers._methods.metric import Metric
from jaxdiag.samplers._methods.metric_update import has_run_away
from jaxdiag.samplers._methods.nuts import Tuning
from jaxdiag.samplers._methods.schedule import Schedule
from jaxdiag.samplers._methods.settling import Fit
from jaxdiag.samplers._methods.window import Window

_FIRST_STEP_SIZE, _LONGEST_STEP_SIZE = 0.25, 1.5  # a leapfrog on a standard normal fails at 2
_TRAVELLING_RATE, _USUAL_RATE, _CAUTIOUS_RATE = 0.65, 0.8, 0.9
# Short trees are cheap and teach nearly as much, so they deepen only as the warm-up drags on.
_FIRST_DOUBLINGS, _STEPS_PER_DOUBLING = 3, 40
_NEARLY_GAUSSIAN, _ROUGHLY_GAUSSIAN = 0.2, 0.45  # of Fit.misfit


def first_params(gradients: Array, rank: int) -> HmcParams:
    """From the `(chain, coordinate)` gradients at the starts."""
    (num_chains, dim), dtype = gradients.shape, gradients.dtype
    scale = xp.rsqrt(xp.maximum(abs(gradients), 1))
    metric = Metric(scale, xp.zeros((rank, dim), dtype), xp.ones(rank, dtype))
    step_size = xp.full(num_chains, _FIRST_STEP_SIZE, dtype)
    tuning = Tuning(step_size, metric, xp.int32(_FIRST_DOUBLINGS), xp.asarray(USUAL_ERROR, dtype))
    return HmcParams(tuning, None, xp.int32(0))


def nudge(schedule: Schedule, fit: Fit, step: Array, stats: dict[str, Array], rate: Array) -> Array:
    """The factor for each chain's step size: a stochastic approximation of its target rate."""
    acceptance, has_stepped = stats["acceptance_rate"], stats["step_size"] > 0
    acceptance = xp.where(has_stepped & ~xp.isnan(acceptance), acceptance, 0)
    age = (step - schedule.stretch_start).astype(acceptance.dtype)
    # Where the curvature varies, the usual rate diverges now and then, and a retry costs more.
    chosen = xp.where(fit.misfit < _NEARLY_GAUSSIAN, _USUAL_RATE, _CAUTIOUS_RATE)
    rate = xp.where(xp.isnan(rate), chosen, rate)
    mean = acceptance.sum() / has_stepped.sum().astype(acceptance.dtype)
    seen = xp.where(schedule.have_met, mean, acceptance)
    # The rejection rate grows as about the square of the step, which makes this Newton's gain.
    precise = xp.clip((seen - rate) / (1 - rate) / (2 * age + 6), -0.5, 0.5)
    quick = xp.where(
        schedule.have_met, 1.5 * (seen - _USUAL_RATE) / xp.sqrt(age + 2), seen - _TRAVELLING_RATE
    )
    is_known = xp.where(schedule.have_met, has_stepped.any(), has_stepped)
    return xp.exp(xp.where(is_known, xp.where(schedule.is_last, precise, quick), 0))


def with_metric(
    old: Tuning, metric: Metric, windows: tuple[Window, Window], have_met: Array
) -> Tuning:
    """With step sizes that kick as hard as before. Each of the `windows` goes with one metric."""
    before, after = (
        xp.sum(own.whiten_gradient(window.gradients) ** 2, axis=(0, 2))
        for own, window in zip((old.metric, metric), windows, strict=True)
    )
    change = xp.log(before / after) / 2
    logs = xp.log(old.step_size) + xp.where(xp.isfinite(change), change, 0)
    logs = xp.minimum(logs, math.log(_LONGEST_STEP_SIZE))
    return old._replace(step_size=xp.exp(xp.where(have_met, logs.mean(), logs)), metric=metric)


def for_stretch(tuning: Tuning, schedule: Schedule, fit: Fit, max_tree_depth: int) -> Tuning:
    growing = _FIRST_DOUBLINGS + schedule.stretch_start // _STEPS_PER_DOUBLING
    needed = _doublings_needed(tuning.step_size, fit, max_tree_depth)
    doublings = xp.where(schedule.settled, needed, xp.minimum(growing, max_tree_depth))
    return tuning._replace(max_num_doublings=doublings)


def for_sampling(
    tuning: Tuning, settled: Array, fit: Fit, max_tree_depth: int, may_shorten: Array
) -> Tuning:
    step_size = tuning.step_size
    doublings = xp.where(settled, _doublings_needed(step_size, fit, max_tree_depth), max_tree_depth)
    # Where no tree will ever turn, deep ones would only put off the verdict.
    doublings = xp.where(has_run_away(tuning.metric), _FIRST_DOUBLINGS, doublings)
    # A step that overshoots the quarter period buys nothing, and is rejected more often.
    enough = 3.5 * fit.width / xp.exp2(doublings.astype(step_size.dtype))
    is_ample = may_shorten & settled & (doublings < max_tree_depth) & (enough < step_size)
    is_tame = settled & (fit.misfit < _ROUGHLY_GAUSSIAN)
    threshold = xp.where(is_tame, tuning.divergence_threshold, STRICT_ERROR)
    return Tuning(xp.where(is_ample, enough, step_size), tuning.metric, doublings, threshold)


def _doublings_needed(step_size: Array, fit: Fit, max_tree_depth: int) -> Array:
    """On a Gaussian, the depth at which a draw lies about a quarter of a period from the last.

    That makes both it and its square independent. Going on to a U-turn takes twice the gradients
    and mirrors the draw, which leaves its square as it was.
    """
    needed = xp.ceil(1 + xp.log2(1.2 * fit.width / step_size.min()))
    needed = xp.where(fit.misfit < _ROUGHLY_GAUSSIAN, needed, max_tree_depth)
    return xp.clip(needed, 2, max_tree_depth).astype(np.int32)
