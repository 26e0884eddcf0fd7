"""The warm-up of NUTS: each step tunes the step size, and the end of a window the metric."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdiag._ops import on_host, xp
from jaxdiag._sampling import control
from jaxdiag._sampling.control import in_types_of
from jaxdiag._sampling.run import Run
from jaxdiag._util.trees import holds_tracers
from jaxdiag.samplers._methods import step_size
from jaxdiag.samplers._methods.centring_update import Recentring
from jaxdiag.samplers._methods.hmc import STRICT_ERROR, HmcParams, HmcState, HmcWarmup, as_points
from jaxdiag.samplers._methods.metric_choice import worthwhile
from jaxdiag.samplers._methods.metric_update import has_run_away, updated_metric, widened
from jaxdiag.samplers._methods.nuts import MAX_TREE_DEPTH, NutsKernel, Tuning
from jaxdiag.samplers._methods.relabelling import Swaps
from jaxdiag.samplers._methods.report import WarmUpReport
from jaxdiag.samplers._methods.restarts import Restarts
from jaxdiag.samplers._methods.schedule import SHORTEST_LAST_STRETCH, Schedule
from jaxdiag.samplers._methods.settling import Fit, arrival, fit_of, has_settled
from jaxdiag.samplers._methods.window import History
from jaxdiag.samplers._targets.density import Posterior

_MOST_PER_STEP = 150  # a chain's budget of gradients is this many for each step allowed


class Adaptation(NamedTuple):
    """`unswapped` is the first chain's log density before it tried other labels."""

    history: History
    schedule: Schedule
    fit: Fit
    num_steps: Array
    restarts: Restarts
    unswapped: Array
    recentring: Recentring | None


_Parts = tuple[Adaptation, Tuning, HmcState]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class NutsWarmup(HmcWarmup):
    """That of `sample` with a few chains."""

    may_restart: Any = np.True_
    swaps: Swaps | None = None

    def kernel(self, posterior: Posterior) -> NutsKernel:
        return NutsKernel(posterior, self.max_tree_depth)

    def init(self, state: HmcState, params: HmcParams) -> tuple[Adaptation, HmcParams]:
        points = as_points(state)
        adaptation = Adaptation(
            History.empty(points, len(params.tuning.metric.lengths), state.priors),
            # From NaN no step is worth taking.
            Schedule.first(xp.where(xp.isnan(points.position).any(), 0, self.max_steps)),
            Fit(*xp.full(3, xp.inf, points.position.dtype)),
            xp.int32(0),
            Restarts.of(points.position),
            xp.zeros((), points.position.dtype),
            Recentring.of(state, self.effects),
        )
        return adaptation, jax.tree.map(xp.asarray, params)

    def update(
        self, adaptation: Adaptation, params: HmcParams, state: HmcState, stats: Any
    ) -> tuple[Adaptation, HmcParams, HmcState]:
        def end_window(old: _Parts) -> _Parts:
            new = in_types_of(_end_window(self, *old), old)
            return control.select(is_due, lambda: new, old)

        def final() -> Tuning:
            own = now.schedule.settled, now.fit, self.max_tree_depth, xp.isnan(self.rate)
            return in_types_of(step_size.for_sampling(tuning, *own), tuning)

        (history, schedule, fit, step, restarts, *_), tuning = adaptation, params.tuning
        factor = step_size.nudge(schedule, fit, step, stats, self.rate)
        tuning = tuning._replace(step_size=tuning.step_size * factor.astype(tuning.step_size.dtype))
        history = history.add(step, as_points(state), state.priors)
        now = adaptation._replace(history=history, num_steps=step + 1)
        was_moved = (stats["step_size"] == 0).any() & ~schedule.is_last
        parts = now, tuning, control.select(was_moved, lambda: restarts.undone(state), state)
        is_due = self.done(now) & ~schedule.is_last
        now, tuning, state = control.when(control.any_in_batch(is_due), end_window, parts)
        if self.swaps is not None:
            state, unswapped = self.swaps.tried(now.schedule, now.num_steps, state, now.unswapped)
            now = now._replace(unswapped=unswapped)
        return now, params._replace(tuning=control.select(self.done(now), final, tuning)), state

    def done(self, adaptation: Adaptation) -> Array:
        return adaptation.num_steps >= adaptation.schedule.stretch_end

    def report(self, adaptation: Adaptation, state: HmcState) -> WarmUpReport:
        settled, restarts = adaptation.schedule.settled, adaptation.restarts.counts
        return WarmUpReport.of(
            state, adaptation.num_steps, settled, adaptation.recentring, restarts
        )

    def shortened(self, tuning: Tuning) -> Tuning:
        """Having diverged, it is judged strictly."""
        size, metric, depth, threshold = tuning
        size, depth, threshold = map(xp.asarray, (size, depth, threshold))
        depth, strict = xp.minimum(depth + 1, self.max_tree_depth), 0 * threshold + STRICT_ERROR
        return Tuning(self.shortening * size, metric, depth, strict)

    def resumed(self, run: Run) -> HmcParams:
        """Trees that the warm-up has not cut short follow a new limit on their depth."""
        params = super().resumed(run)
        old, limit = params.tuning.max_num_doublings, run.metadata.max_tree_depth or MAX_TREE_DEPTH
        with on_host(not holds_tracers(old)):
            depth = xp.where((old >= limit) & (run.unfinished is None), self.max_tree_depth, old)
        return params._replace(tuning=params.tuning._replace(max_num_doublings=depth))


def _end_window(warmup: NutsWarmup, now: Adaptation, tuning: Tuning, state: HmcState) -> _Parts:
    history, schedule, _, step, restarts, unswapped, recentring = now
    window = history.since(schedule.window_start)
    agree, are_level = arrival(window)
    have_met = agree & are_level
    metric = worthwhile(updated_metric(window, tuning.metric, have_met), warmup.slowdown)
    fit = fit_of(metric, window)
    settled = have_met & has_settled(tuning.metric, metric, fit, step, step - schedule.window_start)
    tuning = step_size.with_metric(tuning, metric, (window, window), have_met)

    limit = warmup.max_steps
    is_hopeless = has_run_away(metric) | (state.num_gradients.max() // _MOST_PER_STEP > limit)
    limit = xp.where(is_hopeless, xp.minimum(step + SHORTEST_LAST_STRETCH, limit), limit)
    # New coordinates or a new start make the draws so far useless, so there must be time for more.
    has_time = ~schedule.next(agree, have_met, xp.asarray(False), limit).is_last
    restarts, are_caught = restarts.after(window, step, has_time & warmup.may_restart)
    have_met, settled = (x & ~are_caught.any() for x in (have_met, settled))
    # Its first two steps may be outside the support, and the way back.
    first_useful = xp.where(are_caught.any(), step + 2, schedule.window_start)
    if recentring is not None:
        parts = recentring.after(window, step, has_time, have_met, tuning, state)
        recentring, tuning, state, is_poor = parts
        settled &= ~is_poor
        first_useful = xp.maximum(first_useful, recentring.step)
        wider = control.select(settled, lambda: widened(tuning.metric, window), tuning.metric)
        tuning = tuning._replace(metric=wider)
    restarts, state = restarts.moved(state, are_caught)

    schedule = schedule._replace(window_start=first_useful).next(agree, have_met, settled, limit)
    tuning = step_size.for_stretch(tuning, schedule, fit, warmup.max_tree_depth)
    return Adaptation(history, schedule, fit, step, restarts, unswapped, recentring), tuning, state
