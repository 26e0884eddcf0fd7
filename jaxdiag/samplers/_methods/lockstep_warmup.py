"""The warm-up of the lockstep sampler. The chains pool what they see, but never their positions.

1. Each step renews the metric, the step size and the length of the trajectories. A chain that is
   stuck has a step size of its own, and one that is far out also scales.
2. Once the superchains agree and the score test passes, the metric is frozen.
3. It has settled when the chains have forgotten where they were then, and pass both tests again.
   A target that is far from a Gaussian, or slow to forget, gets more steps for its tails to fill.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdiag._ops import xp
from jaxdiag._sampling import control
from jaxdiag._sampling.control import in_types_of
from jaxdiag.samplers._methods.centring_update import Recentring, recentred
from jaxdiag.samplers._methods.ensemble import Ensemble, Probes, pooled
from jaxdiag.samplers._methods.hmc import HmcParams, HmcState, HmcWarmup, as_points
from jaxdiag.samplers._methods.lockstep import LockstepKernel, LockstepTuning
from jaxdiag.samplers._methods.lockstep_step_size import StepSizes
from jaxdiag.samplers._methods.metric_choice import worthwhile
from jaxdiag.samplers._methods.metric_update import has_run_away, updated_metric
from jaxdiag.samplers._methods.report import WarmUpReport
from jaxdiag.samplers._methods.stragglers import TRAIL, Stragglers, are_far
from jaxdiag.samplers._methods.window import Window, draws_for
from jaxdiag.samplers._targets.density import Point, Posterior

# The longest trajectory, for a Gaussian and for each further width. Draws that are less correlated
# would be cheaper, but the MCSE of such short chains would then be a tenth too low.
_LONGEST, _PER_WIDTH = 2.5, 5
_LONGEST_FOR_STRAGGLERS = 12  # in leapfrog steps
_USUAL_AGE, _MOST_STRETCH = 12, 3  # steps in which a Gaussian forgets; slower chains go further
_MOST_DELAY = 1.5  # times the steps that it took to forget
_STEPS_WITH_SCORE_TEST = 100  # a density with jumps never passes it, and the verdict has its own
_FIRST_RECENTRING, _MOST_IN_A_WINDOW = 3, 32
_NOT_FROZEN = -1


class Progress(NamedTuple):
    """How the chains stood when the count of steps was last a power of two."""

    median: Array
    lowest: Array
    memory: Array
    num_restarts: Array


class LockstepAdaptation(NamedTuple):
    """That of `LockstepWarmup`.

    Attributes:
        frozen_at, anchor: the step at which the metric was frozen, and the chains' scores then.
        age: the steps from then until now, or until the chains had forgotten those.
        recent: the latest points, for the metric. Few chains need those of several steps.
    """

    num_steps: Array
    frozen_at: Array
    age: Array
    settled: Array
    is_over: Array
    step_sizes: StepSizes
    stragglers: Stragglers
    recent: Point
    probes: Probes
    width: Array
    anchor: Array
    progress: Progress
    recentring: Recentring | None


_Parts = tuple[LockstepAdaptation, HmcState]
_MOST_LEAPFROGS_TO_RETRY = 256  # beyond that, a shorter step would only put off the verdict


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LockstepWarmup(HmcWarmup):
    """That of `sample` with many chains."""

    num_superchains: int = field(default=16, metadata={"static": True})

    patience = 0

    def kernel(self, posterior: Posterior) -> LockstepKernel:
        return LockstepKernel(posterior, self.max_tree_depth)

    def starting(self, params: HmcParams) -> HmcParams:
        step_size, metric, *_ = params.tuning
        return params._replace(tuning=LockstepTuning(step_size, metric, xp.ones_like(step_size[0])))

    def init(self, state: HmcState, params: HmcParams) -> tuple[LockstepAdaptation, HmcParams]:
        params, points = jax.tree.map(xp.asarray, params), as_points(state)
        (_, dim), dtype, metric = points.position.shape, points.position.dtype, params.tuning.metric
        widest = xp.asarray(np.random.default_rng(0).normal(size=dim) / dim**0.5, dtype)
        probes = Probes(metric._replace(scale=xp.median(metric.scale, axis=0)[None]), widest)
        num_rows = max(draws_for(len(metric.lengths)), min(2**15 // dim, 1024))
        num_watched = probes.along(widest[None]).shape[1] + 1
        adaptation = LockstepAdaptation(
            num_steps=xp.int32(0),
            frozen_at=xp.int32(_NOT_FROZEN),
            age=xp.int32(0),
            settled=xp.asarray(False),
            is_over=xp.isnan(points.position).any(),  # from NaN no step is worth taking
            step_sizes=StepSizes.of(params.tuning.step_size),
            stragglers=Stragglers.of(points),
            recent=self._rows(points, num_rows),
            probes=probes,
            width=xp.ones((), dtype),
            anchor=xp.zeros((2, len(points.position), num_watched), dtype),
            progress=Progress._make([*xp.asarray([-np.inf, -np.inf, np.inf], dtype), xp.int32(0)]),
            recentring=Recentring.of(state, self.effects),
        )
        return adaptation, params

    def update(
        self, adaptation: LockstepAdaptation, params: HmcParams, state: HmcState, stats: Any
    ) -> tuple[LockstepAdaptation, HmcParams, HmcState]:
        def if_due(is_due: Array, change: Callable[..., _Parts], parts: _Parts) -> _Parts:
            def changed(old: _Parts) -> _Parts:
                return control.select(is_due, lambda: in_types_of(change(*old), old), old)

            return control.when(control.any_in_batch(is_due), changed, parts)

        has_moved, step = (stats["step_size"] > 0).any(), adaptation.num_steps + 1
        now, passes = self._tested(adaptation, as_points(state), stats, has_moved)
        state = control.select(~has_moved, lambda: now.stragglers.restarts.undone(state), state)
        is_open = (adaptation.frozen_at == _NOT_FROZEN) & ~now.is_over
        is_due = is_open & (passes | ~has_moved | (step % (1 + step // 16) == 0))
        parts = if_due(is_due, partial(self._retuned, passes), (now, state))
        is_due = is_open & ~passes & (step % TRAIL == 0) & (step > TRAIL)
        now, state = if_due(
            is_due & ~xp.isnan(as_points(parts[1]).gradient).any(), self._tended, parts
        )
        tuning = in_types_of(_next_tuning(now), params.tuning)
        return now, params._replace(tuning=tuning), state

    def done(self, adaptation: LockstepAdaptation) -> Array:
        return adaptation.is_over

    def report(self, adaptation: LockstepAdaptation, state: HmcState) -> WarmUpReport:
        restarts = adaptation.stragglers.restarts.counts
        own = adaptation.num_steps, adaptation.settled, adaptation.recentring, restarts
        return WarmUpReport.of(state, *own)

    def retry(self, params: HmcParams) -> tuple[Array, HmcParams]:
        may_retry, later = super().retry(params)
        return may_retry & (xp.asarray(params.tuning.longest) < _MOST_LEAPFROGS_TO_RETRY), later

    def shortened(self, tuning: LockstepTuning) -> LockstepTuning:
        step_size, longest = xp.asarray(tuning.step_size), xp.asarray(tuning.longest)
        return LockstepTuning(step_size * self.shortening, tuning.metric, longest / self.shortening)

    def _rows(self, points: Point, count: int) -> Point:
        """So many of the points, with each superchain in turn, and repeated if they are too few."""
        order = np.arange(len(points.position), dtype=np.int32).reshape(self.num_superchains, -1)
        return jax.tree.map(lambda x: x[np.resize(order.T, count)], points)

    def _tested(
        self, before: LockstepAdaptation, points: Point, stats: Any, has_moved: Array
    ) -> tuple[LockstepAdaptation, Array]:
        """With what a step has shown, and whether the chains pass the tests of a single step."""
        step, is_frozen = before.num_steps + 1, before.frozen_at != _NOT_FROZEN
        ensemble, far = Ensemble.of(points, before.probes), are_far(points.logdensity)
        memory = ensemble.memory_of_starts(self.num_superchains)
        has_wall = ((stats["acceptance_rate"] == 0) & ~far).mean() > 0.01
        bias = ensemble.bias()
        bias = xp.where(has_wall | (step > _STEPS_WITH_SCORE_TEST), 0, bias)
        is_near = (memory < 3) & (bias < 2)
        passes = has_moved & (memory <= 1) & (bias <= 1) & ~far.any()

        sizes, is_tuned = before.step_sizes.after(stats, far, is_near, is_frozen, self.rate)
        recollection = xp.where(is_frozen, ensemble.memory_of(before.anchor), 0)
        since = xp.where(is_frozen, step - before.frozen_at, 0)
        has_forgotten = (recollection <= 1) | (before.age < since - 1)
        age = xp.where(is_frozen & has_forgotten, before.age, since)
        is_filled = since >= _steps_to_fill(age, before.width)
        settled = is_frozen & passes & is_tuned & (recollection <= 1) & is_filled
        progress, is_hopeless = self._progress(before, points, xp.fmax(memory, recollection))
        is_hopeless |= has_run_away(before.probes.metric)
        rows = self._rows(points, len(before.recent.position))
        now = before._replace(
            num_steps=step,
            frozen_at=xp.where(is_near, before.frozen_at, _NOT_FROZEN),
            age=age,
            settled=settled,
            is_over=settled | is_hopeless | (step >= self.max_steps),
            step_sizes=control.select(has_moved, lambda: sizes, before.step_sizes),
            stragglers=before.stragglers.following(points, has_moved),
            # After an evaluation, the earlier points may be in other coordinates.
            recent=control.select(has_moved, lambda: _added(rows, before.recent, len(far)), rows),
            progress=progress,
        )
        return in_types_of(now, before), passes

    def _tended(self, now: LockstepAdaptation, state: HmcState) -> _Parts:
        has_time = 2 * now.num_steps < self.max_steps
        own = now.probes.metric.scale, state, now.num_steps, has_time
        stragglers, state = now.stragglers.tended(*own)
        return now._replace(stragglers=stragglers), state

    def _retuned(self, may_freeze: Array, now: LockstepAdaptation, state: HmcState) -> _Parts:
        window, points = pooled(now.recent, now.probes.metric), as_points(state)
        metric = updated_metric(window, now.probes.metric, xp.asarray(True))
        probes = now.probes.under(worthwhile(metric, self.slowdown), window)
        now = now._replace(probes=probes, width=probes.width(window))
        if now.recentring is not None:
            has_time = (now.num_steps >= _FIRST_RECENTRING) & (2 * now.num_steps < self.max_steps)
            proposal = now.recentring.proposed(self._window(state), now.num_steps, has_time, state)
            recentring, centring, is_due, is_poor = proposal
            state = control.select(is_due, lambda: recentred(state, centring), state)
            now, may_freeze = now._replace(recentring=recentring), may_freeze & ~is_poor
        anchor = control.select(may_freeze, lambda: Ensemble.of(points, probes).scores, now.anchor)
        frozen_at = xp.where(may_freeze, now.num_steps, _NOT_FROZEN)
        return now._replace(anchor=anchor, frozen_at=frozen_at), state

    def _window(self, state: HmcState) -> Window:
        """Each superchain as a chain, whose draws are some of its members."""

        def grouped(x: Array) -> Array:
            by_superchain = x.reshape(self.num_superchains, -1, *x.shape[1:])
            return by_superchain.swapaxes(0, 1)[:_MOST_IN_A_WINDOW]

        return Window.of(*jax.tree.map(grouped, (as_points(state), state.priors)))

    def _progress(
        self, earlier: LockstepAdaptation, points: Point, memory: Array
    ) -> tuple[Progress, Array]:
        """Also whether a doubling of the steps has brought the chains no closer to a pass."""
        step, before = earlier.num_steps + 1, earlier.progress
        num_restarts = earlier.stragglers.restarts.counts.sum(dtype=np.int32)
        now = Progress(xp.median(points.logdensity), points.logdensity.min(), memory, num_restarts)
        noise = xp.median(abs(points.logdensity - now.median))
        is_rising = (now.median > before.median + noise) | (now.lowest > before.lowest + 10 * noise)
        is_rising |= num_restarts > before.num_restarts
        is_due, is_fading = (step & (step - 1)) == 0, now.memory < 0.7 * before.memory
        is_hopeless = (
            is_due & (step >= xp.maximum(self.max_steps // 16, 64)) & ~is_rising & ~is_fading
        )
        return control.select(is_due, lambda: now, before), is_hopeless


def _steps_to_fill(age: Array, width: Array) -> Array:
    """Ranks forget long before a thin tail has its share of the chains."""
    steps = age.astype(width.dtype)
    return steps * (
        1 + xp.clip(xp.maximum(3 * (width - 1), steps / _USUAL_AGE - 1), 0, _MOST_DELAY)
    )


def _next_tuning(now: LockstepAdaptation) -> LockstepTuning:
    is_frozen, sizes, metric = now.frozen_at != _NOT_FROZEN, now.step_sizes, now.probes.metric
    steps, dtype = now.num_steps, sizes.shared.dtype
    age = xp.where(is_frozen, now.age, 0).astype(dtype)
    length = _LONGEST + _PER_WIDTH * (now.width - 1)
    longest = length * xp.clip(age / _USUAL_AGE, 1, _MOST_STRETCH) / sizes.shared
    # Short trajectories are cheap and teach nearly as much, until the warm-up drags on.
    longest = xp.minimum(longest, xp.where(is_frozen, np.inf, 6 + steps.astype(dtype)))
    are_alike, scales = is_frozen | now.is_over, now.stragglers.scales(metric.scale)
    has_own = ~are_alike & ~xp.isnan(now.stragglers.scale[:, 0]).all()
    return LockstepTuning(
        sizes.shared * xp.where(are_alike, 1, sizes.factors),
        metric._replace(scale=xp.where(are_alike, metric.scale, scales)),
        xp.maximum(longest, xp.where(has_own, _LONGEST_FOR_STRAGGLERS, 1)),
    )


def _added(new: Point, old: Point, num_new: int) -> Point:
    return jax.tree.map(lambda x, y: xp.concatenate([x[:num_new], y])[: len(y)], new, old)
