"""The warm-up's loop: steps that tune the step size, and reviews that renew the metric.

1. While the chains travel, each has its own scales and step size, and only its latest draws count.
2. Once their log densities are level and agree, they pool their draws. No position is ever shared.
3. When the metric has settled, or the steps run out, a last stretch tunes the step size alone.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._util.trees import all_finite
from jaxdiag.samplers._nuts.counting import add_gradients
from jaxdiag.samplers._nuts.estimate import estimate, has_run_away
from jaxdiag.samplers._nuts.evidence import Fit, arrival, change_between, fit_of
from jaxdiag.samplers._nuts.history import History, Window
from jaxdiag.samplers._nuts.metric import Metric
from jaxdiag.samplers._nuts.transition import (
    STRICT_ERROR,
    USUAL_ERROR,
    Point,
    PointAt,
    Tuning,
    transition,
)

_SHORTEST_STRETCH, _SHORTEST_LAST_STRETCH = 6, 12
_FIRST_STEP_SIZE, _LONGEST_STEP_SIZE = 0.25, 1.5  # a leapfrog on a standard normal fails at 2
_TRAVELLING_RATE, _USUAL_RATE, _CAUTIOUS_RATE = 0.65, 0.8, 0.9
# Short trees are cheap and teach nearly as much, so they deepen only as the warm-up drags on.
_FIRST_DOUBLINGS, _STEPS_PER_DOUBLING = 3, 40
_MOST_PER_STEP = 150  # a chain's budget of gradients is this many for each step allowed
_NEARLY_GAUSSIAN, _ROUGHLY_GAUSSIAN = 0.2, 0.45  # of Fit.misfit


class Phase(NamedTuple):
    """Where the warm-up is in its schedule. All but the flags count steps."""

    window_start: Array
    stretch_start: Array
    stretch_end: Array
    have_met: Array
    settled: Array
    is_last: Array


class Adaptation(NamedTuple):
    """Checkpoints hold it, so its fields must stay as they are."""

    points: Point
    tuning: Tuning
    history: History
    plan: Phase
    fit: Fit
    num_steps: Array
    num_gradients: Array


def adapt(
    point_at: PointAt,
    key: Array,
    start: Adaptation,
    until: Array,
    max_steps: Array,
    rate: Array,
    max_tree_depth: int,
) -> Adaptation:
    """Go on to the end, or to step `until`. An acceptance `rate` of NaN is ours to choose."""

    def goes_on(now: Adaptation) -> Array:
        return now.num_steps < jnp.minimum(now.plan.stretch_end, until)

    def one_step(now: Adaptation) -> Adaptation:
        points, info = transition(
            point_at, jax.random.fold_in(key, now.num_steps), now.points, now.tuning, max_tree_depth
        )
        step_size = now.tuning.step_size * _nudge(now, info.acceptance_rate, rate)
        return now._replace(
            points=points,
            tuning=now.tuning._replace(step_size=step_size),
            history=now.history.add(now.num_steps, points),
            num_steps=now.num_steps + 1,
            num_gradients=add_gradients(now.num_gradients, info.num_integration_steps),
        )

    def one_stretch(now: Adaptation) -> Adaptation:
        now = lax.while_loop(goes_on, one_step, now)
        is_due = (now.num_steps == now.plan.stretch_end) & ~now.plan.is_last
        return lax.cond(is_due, lambda: _review(now, max_steps, max_tree_depth), lambda: now)

    return lax.while_loop(goes_on, one_stretch, start)


def begin(points: Point, rank: int, max_steps: Array, num_gradients: Array) -> Adaptation:
    max_steps = jnp.where(all_finite(points), max_steps, 0)  # or no step is worth taking
    (num_chains, dim), dtype = points.position.shape, points.position.dtype
    scale = lax.rsqrt(jnp.maximum(jnp.abs(points.gradient), 1))
    metric = Metric(scale, jnp.zeros((rank, dim), dtype), jnp.ones(rank, dtype))
    step_size = jnp.full(num_chains, _FIRST_STEP_SIZE, dtype)
    zero, no = jnp.int32(0), jnp.array(False)
    is_last = max_steps <= _SHORTEST_STRETCH + _SHORTEST_LAST_STRETCH
    return Adaptation(
        points=points,
        tuning=Tuning(
            step_size, metric, jnp.int32(_FIRST_DOUBLINGS), jnp.asarray(USUAL_ERROR, dtype)
        ),
        history=History.empty(points, rank),
        plan=Phase(
            zero + 1, zero, jnp.where(is_last, max_steps, _SHORTEST_STRETCH), no, no, is_last
        ),
        fit=Fit(*jnp.full(3, jnp.inf, dtype)),
        num_steps=zero,
        num_gradients=num_gradients,
    )


def _nudge(now: Adaptation, acceptance: Array, rate: Array) -> Array:
    """The factor for each chain's step size: a stochastic approximation of its target rate."""
    plan, acceptance = now.plan, jnp.where(jnp.isnan(acceptance), 0, acceptance)
    age = (now.num_steps - plan.stretch_start).astype(acceptance.dtype)
    # Where the curvature varies, the usual rate diverges now and then, and a retry costs more.
    chosen = jnp.where(now.fit.misfit < _NEARLY_GAUSSIAN, _USUAL_RATE, _CAUTIOUS_RATE)
    rate = jnp.where(jnp.isnan(rate), chosen, rate)
    seen = jnp.where(plan.have_met, acceptance.mean(), acceptance)
    # The rejection rate grows as about the square of the step, which makes this Newton's gain.
    precise = jnp.clip((seen - rate) / (1 - rate) / (2 * age + 6), -0.5, 0.5)
    quick = jnp.where(
        plan.have_met, 1.5 * (seen - _USUAL_RATE) / jnp.sqrt(age + 2), seen - _TRAVELLING_RATE
    )
    return jnp.exp(jnp.where(plan.is_last, precise, quick))


def _review(now: Adaptation, max_steps: Array, max_tree_depth: int) -> Adaptation:
    window, old = now.history.since(now.plan.window_start), now.tuning.metric
    agree, are_level = arrival(window)
    have_met = agree & are_level
    metric = estimate(window, old, have_met)
    fit = fit_of(metric, window)
    steps, span = (
        x.astype(fit.gap.dtype) for x in (now.num_steps, now.num_steps - now.plan.window_start)
    )
    change, growth = change_between(old, metric)
    settled = (
        have_met
        & ~has_run_away(metric)
        & (fit.gap < 1)
        # The longer a warm-up has taken, the less a further gain is worth.
        & (change < 1.7 * (1 + steps / 150))
        # A long direction shows itself slowly, and is costly if it is missed.
        & (jnp.maximum(growth, fit.width) < 1.3 * (1 + (steps / 300) ** 2))
        # Only for a Gaussian do a few draws tell all.
        & (span >= 14 + 100 * jnp.minimum(fit.misfit, 1))
    )
    is_hopeless = has_run_away(metric) | (now.num_gradients.max() // _MOST_PER_STEP > max_steps)
    limit = jnp.where(is_hopeless, now.num_steps + _SHORTEST_LAST_STRETCH, max_steps)
    plan = _next_plan(now.plan, agree, have_met, settled, jnp.minimum(limit, max_steps))
    step_size = _carried_over(now.tuning, metric, window, have_met)
    growing = jnp.minimum(_FIRST_DOUBLINGS + now.num_steps // _STEPS_PER_DOUBLING, max_tree_depth)
    doublings = jnp.where(settled, _doublings_needed(step_size, fit, max_tree_depth), growing)
    tuning = Tuning(step_size, metric, doublings, now.tuning.divergence_threshold)
    return now._replace(tuning=tuning, plan=plan, fit=fit)


def _next_plan(
    plan: Phase, agree: Array, have_met: Array, settled: Array, max_steps: Array
) -> Phase:
    now = plan.stretch_end
    recent = jnp.where(agree, (plan.stretch_start + now) // 2, now)
    window_start = jnp.where(have_met, jnp.maximum(plan.window_start, 2 * (now // 5)), recent)
    stretch = jnp.maximum(_SHORTEST_STRETCH, now // jnp.where(have_met, 5, 10))
    last_stretch = jnp.maximum(_SHORTEST_LAST_STRETCH, now // 4)
    is_late = now + stretch + last_stretch > max_steps
    end = jnp.where(settled, now + last_stretch, jnp.where(is_late, max_steps, now + stretch))
    return Phase(
        window_start, now, jnp.minimum(end, max_steps), have_met, settled, settled | is_late
    )


def _carried_over(old: Tuning, metric: Metric, window: Window, have_met: Array) -> Array:
    """The step sizes that kick as hard under `metric` as the old ones did under theirs."""
    before, after = (
        jnp.sum(own.whiten_gradient(window.gradients) ** 2, axis=(0, 2))
        for own in (old.metric, metric)
    )
    change = jnp.log(before / after) / 2
    logs = jnp.log(old.step_size) + jnp.where(jnp.isfinite(change), change, 0)
    logs = jnp.minimum(logs, math.log(_LONGEST_STEP_SIZE))
    return jnp.exp(jnp.where(have_met, logs.mean(), logs))


def _doublings_needed(step_size: Array, fit: Fit, max_tree_depth: int) -> Array:
    """On a Gaussian, the depth at which a draw lies about a quarter of a period from the last.

    That makes both it and its square independent. Going on to a U-turn takes twice the gradients
    and mirrors the draw, which leaves its square as it was.
    """
    needed = jnp.ceil(1 + jnp.log2(1.2 * fit.width / step_size.min()))
    needed = jnp.where(fit.misfit < _ROUGHLY_GAUSSIAN, needed, max_tree_depth)
    return jnp.clip(needed, 2, max_tree_depth).astype(jnp.int32)


def for_sampling(end: Adaptation, may_shorten: Array, max_tree_depth: int) -> Tuning:
    step_size = end.tuning.step_size
    needed = _doublings_needed(step_size, end.fit, max_tree_depth)
    doublings = jnp.where(end.plan.settled, needed, max_tree_depth)
    # Where no tree will ever turn, deep ones would only put off the verdict.
    doublings = jnp.where(has_run_away(end.tuning.metric), _FIRST_DOUBLINGS, doublings)
    # A step that overshoots the quarter period buys nothing, and is rejected more often.
    enough = 3.5 * end.fit.width / jnp.exp2(doublings.astype(step_size.dtype))
    is_ample = may_shorten & end.plan.settled & (doublings < max_tree_depth) & (enough < step_size)
    is_tame = end.plan.settled & (end.fit.misfit < _ROUGHLY_GAUSSIAN)
    threshold = jnp.where(is_tame, end.tuning.divergence_threshold, STRICT_ERROR)
    return Tuning(jnp.where(is_ample, enough, step_size), end.tuning.metric, doublings, threshold)
