"""The warm-up of `sample`: each step tunes the step size, and the end of a window the metric."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdiag._ops import on_host, xp
from jaxdiag._sampling import control
from jaxdiag._sampling.control import in_types_of
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.sampler import Warmup
from jaxdiag._sampling.stop import Stop
from jaxdiag._util.trees import holds_tracers, readable, to_host
from jaxdiag._util.words import plural
from jaxdiag.samplers._methods.metric import Metric
from jaxdiag.samplers._methods.metric_choice import worthwhile
from jaxdiag.samplers._methods.metric_update import has_run_away, updated_metric
from jaxdiag.samplers._methods.nuts import (
    MAX_TREE_DEPTH,
    STRICT_ERROR,
    USUAL_ERROR,
    NutsParams,
    NutsState,
    Tuning,
    total_gradients,
)
from jaxdiag.samplers._methods.settling import Fit, arrival, change_between, fit_of
from jaxdiag.samplers._methods.window import History, Window
from jaxdiag.samplers._targets.density import Point, as_vectors

_SHORTEST_STRETCH, _SHORTEST_LAST_STRETCH = 6, 12
_FIRST_STEP_SIZE, _LONGEST_STEP_SIZE = 0.25, 1.5  # a leapfrog on a standard normal fails at 2
_TRAVELLING_RATE, _USUAL_RATE, _CAUTIOUS_RATE = 0.65, 0.8, 0.9
# Short trees are cheap and teach nearly as much, so they deepen only as the warm-up drags on.
_FIRST_DOUBLINGS, _STEPS_PER_DOUBLING = 3, 40
_MOST_PER_STEP = 150  # a chain's budget of gradients is this many for each step allowed
_NEARLY_GAUSSIAN, _ROUGHLY_GAUSSIAN = 0.2, 0.45  # of Fit.misfit
_SHORTENING = 0.6  # of the step, in a retry


class Schedule(NamedTuple):
    """Where the warm-up is. All but the flags count steps."""

    window_start: Array
    stretch_start: Array
    stretch_end: Array
    have_met: Array
    settled: Array
    is_last: Array


class Adaptation(NamedTuple):
    history: History
    schedule: Schedule
    fit: Fit
    num_steps: Array


class WarmUpReport(NamedTuple):
    """A warm-up's steps per chain, its gradients over all chains, and whether it ended itself."""

    num_steps: Array
    num_gradients: Array
    settled: Array

    def _remarks(self, run: Run) -> Iterator[str]:
        """The paragraphs that it adds to the text of a single, concrete run."""
        steps, gradients = plural(int(self.num_steps), "step"), int(to_host(run.num_gradients))
        if self.settled:
            yield f"The warm-up settled after {steps}. It all took {plural(gradients, 'gradient')}."
        elif run.stop.item() != Stop.NON_FINITE:
            yield f"The warm-up did not settle in {steps}."
        if retries := int(run.params.num_retries):
            outcome = "That did not cure them." if run.stop.item() == Stop.DIVERGENT else ""
            yield f"Divergences caused {plural(retries, 'restart')} with a shorter step. {outcome}"


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NutsWarmup(Warmup):
    """An acceptance `rate` of NaN is ours to choose. `slowdown` is that of `metric_choice`."""

    max_steps: Any
    rate: Any
    most_retries: Any
    max_tree_depth: int = field(metadata={"static": True})
    slowdown: Any = 0.0

    runs_in_numpy = can_retry = True

    def init(self, state: NutsState, params: NutsParams) -> tuple[Adaptation, NutsParams]:
        points, zero, no = _as_points(state), xp.int32(0), xp.asarray(False)
        # From NaN no step is worth taking.
        max_steps = xp.where(xp.isnan(points.position).any(), 0, self.max_steps)
        is_last = max_steps <= _SHORTEST_STRETCH + _SHORTEST_LAST_STRETCH
        end = xp.where(is_last, max_steps, _SHORTEST_STRETCH)
        history = History.empty(points, len(params.tuning.metric.lengths))
        fit = Fit(*xp.full(3, xp.inf, points.position.dtype))
        schedule = Schedule(zero + 1, zero, end, no, no, is_last)
        return Adaptation(history, schedule, fit, zero), jax.tree.map(xp.asarray, params)

    def update(
        self, adaptation: Adaptation, params: NutsParams, state: NutsState, stats: Any
    ) -> tuple[Adaptation, NutsParams]:
        def end_window(old: tuple[Adaptation, Tuning]) -> tuple[Adaptation, Tuning]:
            new = in_types_of(_end_window(self, *old, state.num_gradients), old)
            return control.select(is_due, lambda: new, old)

        def final() -> Tuning:
            may_shorten, depth = xp.isnan(self.rate), self.max_tree_depth
            return in_types_of(_for_sampling(now, tuning, may_shorten, depth), tuning)

        tuning = params.tuning
        factor = _nudge(adaptation, stats["acceptance_rate"], self.rate)
        tuning = tuning._replace(step_size=tuning.step_size * factor.astype(tuning.step_size.dtype))
        history = adaptation.history.add(adaptation.num_steps, _as_points(state))
        now = adaptation._replace(history=history, num_steps=adaptation.num_steps + 1)
        is_due = self.done(now) & ~now.schedule.is_last
        now, tuning = control.when(control.any_in_batch(is_due), end_window, (now, tuning))
        return now, params._replace(tuning=control.select(self.done(now), final, tuning))

    def done(self, adaptation: Adaptation) -> Array:
        return adaptation.num_steps >= adaptation.schedule.stretch_end

    def report(self, adaptation: Adaptation, state: NutsState) -> WarmUpReport:
        spent = total_gradients(state.num_gradients)
        return WarmUpReport(adaptation.num_steps, spent, adaptation.schedule.settled)

    def retry(self, params: NutsParams) -> tuple[Array, NutsParams]:
        """A shorter step. Having diverged, it is judged strictly."""
        (step_size, metric, depth, threshold), _, count = params
        step_size, depth, threshold, count = map(xp.asarray, (step_size, depth, threshold, count))
        depth, strict = xp.minimum(depth + 1, self.max_tree_depth), 0 * threshold + STRICT_ERROR
        tuning = Tuning(_SHORTENING * step_size, metric, depth, strict)
        return count < self.most_retries, NutsParams(tuning, None, count + 1)

    def resumed(self, run: Run) -> NutsParams:
        """Trees that the warm-up has not cut short follow a new limit on their depth."""
        widths = {"f": jax.dtypes.canonicalize_dtype(float), "i": np.int32}  # of this mode
        params = readable(run.params._replace(data=None))
        params = jax.tree.map(lambda x: x.astype(widths[x.dtype.kind]), params)
        old, limit = params.tuning.max_num_doublings, run.metadata.max_tree_depth or MAX_TREE_DEPTH
        with on_host(not holds_tracers(old)):
            depth = xp.where((old >= limit) & (run.unfinished is None), self.max_tree_depth, old)
        return params._replace(tuning=params.tuning._replace(max_num_doublings=depth))


def first_params(gradients: Array, rank: int) -> NutsParams:
    """From the `(chain, coordinate)` gradients at the starts."""
    (num_chains, dim), dtype = gradients.shape, gradients.dtype
    scale = xp.rsqrt(xp.maximum(abs(gradients), 1))
    metric = Metric(scale, xp.zeros((rank, dim), dtype), xp.ones(rank, dtype))
    step_size = xp.full(num_chains, _FIRST_STEP_SIZE, dtype)
    tuning = Tuning(step_size, metric, xp.int32(_FIRST_DOUBLINGS), xp.asarray(USUAL_ERROR, dtype))
    return NutsParams(tuning, None, xp.int32(0))


def _as_points(state: NutsState) -> Point:
    position, logdensity, gradient = state.kernel_state
    return Point(as_vectors(position), xp.asarray(logdensity), as_vectors(gradient))


def _nudge(now: Adaptation, acceptance: Array, rate: Array) -> Array:
    """The factor for each chain's step size: a stochastic approximation of its target rate."""
    schedule, acceptance = now.schedule, xp.where(xp.isnan(acceptance), 0, acceptance)
    age = (now.num_steps - schedule.stretch_start).astype(acceptance.dtype)
    # Where the curvature varies, the usual rate diverges now and then, and a retry costs more.
    chosen = xp.where(now.fit.misfit < _NEARLY_GAUSSIAN, _USUAL_RATE, _CAUTIOUS_RATE)
    rate = xp.where(xp.isnan(rate), chosen, rate)
    seen = xp.where(schedule.have_met, acceptance.mean(), acceptance)
    # The rejection rate grows as about the square of the step, which makes this Newton's gain.
    precise = xp.clip((seen - rate) / (1 - rate) / (2 * age + 6), -0.5, 0.5)
    quick = xp.where(
        schedule.have_met, 1.5 * (seen - _USUAL_RATE) / xp.sqrt(age + 2), seen - _TRAVELLING_RATE
    )
    return xp.exp(xp.where(schedule.is_last, precise, quick))


def _end_window(
    warmup: NutsWarmup, now: Adaptation, tuning: Tuning, spent: Array
) -> tuple[Adaptation, Tuning]:
    max_steps, max_tree_depth = warmup.max_steps, warmup.max_tree_depth
    window, old = now.history.since(now.schedule.window_start), tuning.metric
    agree, are_level = arrival(window)
    have_met = agree & are_level
    metric = worthwhile(updated_metric(window, old, have_met), warmup.slowdown)
    fit = fit_of(metric, window)
    steps, span = (
        x.astype(fit.gap.dtype) for x in (now.num_steps, now.num_steps - now.schedule.window_start)
    )
    change, growth = change_between(old, metric)
    settled = (
        have_met
        & ~has_run_away(metric)
        & (fit.gap < 1)
        # The longer a warm-up has taken, the less a further gain is worth.
        & (change < 1.7 * (1 + steps / 150))
        # A long direction shows itself slowly, and is costly if it is missed.
        & (xp.maximum(growth, fit.width) < 1.3 * (1 + (steps / 300) ** 2))
        # Only for a Gaussian do a few draws tell all.
        & (span >= 14 + 100 * xp.minimum(fit.misfit, 1))
    )
    is_hopeless = has_run_away(metric) | (spent.max() // _MOST_PER_STEP > max_steps)
    limit = xp.where(is_hopeless, now.num_steps + _SHORTEST_LAST_STRETCH, max_steps)
    schedule = _next_schedule(now.schedule, agree, have_met, settled, xp.minimum(limit, max_steps))
    step_size = _carried_over(tuning, metric, window, have_met)
    growing = xp.minimum(_FIRST_DOUBLINGS + now.num_steps // _STEPS_PER_DOUBLING, max_tree_depth)
    doublings = xp.where(settled, _doublings_needed(step_size, fit, max_tree_depth), growing)
    tuning = Tuning(step_size, metric, doublings, tuning.divergence_threshold)
    return now._replace(schedule=schedule, fit=fit), tuning


def _next_schedule(
    schedule: Schedule, agree: Array, have_met: Array, settled: Array, max_steps: Array
) -> Schedule:
    now = schedule.stretch_end
    recent = xp.where(agree, (schedule.stretch_start + now) // 2, now)
    window_start = xp.where(have_met, xp.maximum(schedule.window_start, 2 * (now // 5)), recent)
    stretch = xp.maximum(_SHORTEST_STRETCH, now // xp.where(have_met, 5, 10))
    last_stretch = xp.maximum(_SHORTEST_LAST_STRETCH, now // 4)
    is_late = now + stretch + last_stretch > max_steps
    end = xp.where(settled, now + last_stretch, xp.where(is_late, max_steps, now + stretch))
    return Schedule(
        window_start, now, xp.minimum(end, max_steps), have_met, settled, settled | is_late
    )


def _carried_over(old: Tuning, metric: Metric, window: Window, have_met: Array) -> Array:
    """The step sizes that kick as hard under `metric` as the old ones did under theirs."""
    before, after = (
        xp.sum(own.whiten_gradient(window.gradients) ** 2, axis=(0, 2))
        for own in (old.metric, metric)
    )
    change = xp.log(before / after) / 2
    logs = xp.log(old.step_size) + xp.where(xp.isfinite(change), change, 0)
    logs = xp.minimum(logs, math.log(_LONGEST_STEP_SIZE))
    return xp.exp(xp.where(have_met, logs.mean(), logs))


def _doublings_needed(step_size: Array, fit: Fit, max_tree_depth: int) -> Array:
    """On a Gaussian, the depth at which a draw lies about a quarter of a period from the last.

    That makes both it and its square independent. Going on to a U-turn takes twice the gradients
    and mirrors the draw, which leaves its square as it was.
    """
    needed = xp.ceil(1 + xp.log2(1.2 * fit.width / step_size.min()))
    needed = xp.where(fit.misfit < _ROUGHLY_GAUSSIAN, needed, max_tree_depth)
    return xp.clip(needed, 2, max_tree_depth).astype(np.int32)


def _for_sampling(
    end: Adaptation, tuning: Tuning, may_shorten: Array, max_tree_depth: int
) -> Tuning:
    step_size = tuning.step_size
    needed = _doublings_needed(step_size, end.fit, max_tree_depth)
    doublings = xp.where(end.schedule.settled, needed, max_tree_depth)
    # Where no tree will ever turn, deep ones would only put off the verdict.
    doublings = xp.where(has_run_away(tuning.metric), _FIRST_DOUBLINGS, doublings)
    # A step that overshoots the quarter period buys nothing, and is rejected more often.
    enough = 3.5 * end.fit.width / xp.exp2(doublings.astype(step_size.dtype))
    is_ample = (
        may_shorten & end.schedule.settled & (doublings < max_tree_depth) & (enough < step_size)
    )
    is_tame = end.schedule.settled & (end.fit.misfit < _ROUGHLY_GAUSSIAN)
    threshold = xp.where(is_tame, tuning.divergence_threshold, STRICT_ERROR)
    return Tuning(xp.where(is_ample, enough, step_size), tuning.metric, doublings, threshold)
