"""The one loop: `init`, then `advance` and `judge` in turn, then `finish`.

All four are pure functions of a `LoopState`. They are written in `xp`, so a driver can compile
them or run them in NumPy.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdiag._ops import is_on_host, xp
from jaxdiag._sampling import control, funnels
from jaxdiag._sampling.blocks import Blocks
from jaxdiag._sampling.buffer import (
    empty_buffer,
    halved,
    rotated,
    steps_until_full,
    with_front,
)
from jaxdiag._sampling.options import MOST_STEPS, Schedule
from jaxdiag._sampling.progress import Figures
from jaxdiag._sampling.run import Info, Run
from jaxdiag._sampling.sampler import Outcome, Warmup
from jaxdiag._sampling.state import Conclusion, LoopState, Phase
from jaxdiag._sampling.statistics import Statistics
from jaxdiag._sampling.stop import Stop
from jaxdiag._sampling.stopping import Checks, check
from jaxdiag._sampling.sums import REPAY_EVERY

# `(index, most, state, params) -> (state, outcomes)`: from the step with that index, at least one.
TakeSteps = Callable[[Array, Array, Any, Any], tuple[Any, Outcome]]

_WARMUP, _SAMPLING, _RETRYING, _STOPPED = map(np.int32, Phase)


def init(
    checks: Checks,
    warmup: Warmup | None,
    outcome: Outcome,
    capacity: int,
    start: tuple[Any, Any, Run | None],
) -> LoopState:
    """From the shapes of an `outcome`, and a state with its params and any run to continue."""
    state, params, earlier = start
    loop = LoopState(
        phase=xp.asarray(_SAMPLING),
        num_steps=xp.int32(0),
        thin=xp.int32(1),
        next_check=xp.asarray(checks.schedule.min_steps),
        state=state,
        params=params,
        buffer=Blocks.of(empty_buffer(outcome.draw, capacity), may_join=not checks.calls_user),
        statistics=Statistics.empty(outcome, capacity, warmup is not None and warmup.can_retry),
        figures=Figures() if checks.progress else None,
    )
    if warmup is not None:
        adaptation, first_params = warmup.init(state, params)
        loop = loop._replace(adaptation=adaptation, report=warmup.report(adaptation, state))
        if earlier is None:
            return loop._replace(phase=xp.asarray(_WARMUP), params=first_params)
        loop = loop._replace(params=control.in_types_of(params, first_params))
        if earlier.unfinished is not None:
            stored, num_steps = earlier.unfinished
            loop = loop._replace(adaptation=control.in_types_of(stored, adaptation))
            return loop._replace(phase=xp.asarray(_WARMUP), num_steps=xp.int32(num_steps))
    return loop if earlier is None else _continuing(checks, loop, earlier)


def advance(
    take_steps: TakeSteps, warmup: Warmup | None, schedule: Schedule, loop: LoopState, most: Any
) -> LoopState:
    """Take up to `most` steps: fewer if the buffer fills, or something is due for `judge`."""
    phase = control.least_in_batch(loop.phase)
    is_warming = phase == _WARMUP
    # The runs of a batch take the same number, which keeps their writes in place.
    due = xp.where(loop.phase == phase, steps_until_due(schedule, loop), MOST_STEPS)
    num_steps = control.least_in_batch(xp.minimum(most, due))
    # No sooner, or a run that is resumed at a full buffer would repeat its check on other draws.
    # A loop of no steps leaves the buffer in place, where a branch would copy it in every slice.
    may_thin = ~is_warming & (num_steps > 0)
    loop = control.while_loop(lambda x: may_thin & (_room(x) <= 0), _thinned, loop)
    room = control.least_in_batch(xp.where(is_warming, MOST_STEPS, _room(loop)))
    num_steps = xp.minimum(num_steps, xp.maximum(room, 0))

    def goes_on(carry: tuple[Array, LoopState]) -> Array:
        return (carry[0] > 0) & ~_has_warmed_up(warmup, carry[1])

    def take(carry: tuple[Array, LoopState]) -> tuple[Array, LoopState]:
        left, loop = carry
        most = xp.where(is_warming, 1, xp.minimum(left, REPAY_EVERY - loop.num_steps % REPAY_EVERY))
        index = loop.num_steps + xp.where(is_warming, MOST_STEPS, 0)  # which gives other keys
        state, outcomes = take_steps(index.astype(np.int32), most, loop.state, loop.params)
        if warmup is not None:
            loop, state = _adapted(warmup, loop, state, outcomes)
        # What the warm-up stores is dropped. Compiled, a branch around it would copy the buffer.
        if not (is_on_host() and is_warming):
            loop = _stored(loop, outcomes)
        count = outcomes.moved.shape[1]
        return left - count, loop._replace(state=state, num_steps=loop.num_steps + count)

    return control.while_loop(goes_on, take, (num_steps, loop))[1]


def steps_until_due(schedule: Schedule, loop: LoopState) -> Array:
    """Until the next check. The warm-up tells its own end."""
    steps = xp.minimum(loop.next_check, schedule.limit(loop.report)) - loop.num_steps
    steps = xp.where(loop.phase == _SAMPLING, xp.maximum(steps, 0), 0)
    return xp.where(loop.phase == _WARMUP, MOST_STEPS, steps).astype(np.int32)


def is_due(warmup: Warmup | None, schedule: Schedule, loop: LoopState) -> Array:
    """Whether `judge` has to come next."""
    return _has_warmed_up(warmup, loop) | (steps_until_due(schedule, loop) == 0)


def judge(checks: Checks, warmup: Warmup | None, loop: LoopState, halt: Array) -> LoopState:
    """Do what is due: end the warm-up, begin a retry, or check the draws.

    Args:
        halt: one of `HALTS`, to end the run as it stands, or else 0.
    """
    patience = may_retry = None
    if warmup is not None:
        phase = control.least_in_batch(loop.phase)
        is_new = _has_warmed_up(warmup, loop) | ((phase == _WARMUP) & (halt > 0))
        is_new |= phase == _RETRYING
        loop = control.when(is_new, partial(_new_attempt, checks, warmup), loop)
        if warmup.can_retry:
            may_retry = warmup.retry(loop.params)[0]
            patience = xp.where(may_retry, 0, warmup.patience)

    is_sampling, is_scheduled = loop.phase == _SAMPLING, loop.num_steps >= loop.next_check
    is_last = (loop.num_steps >= checks.schedule.limit(loop.report)) | (halt > 0)
    is_checked = is_sampling & (is_scheduled | is_last)
    found = control.only_if(is_checked, partial(check, checks, loop, halt, patience), loop)
    conclusion, figures = found or (None, None)
    if conclusion is not None:
        ends = is_checked & conclusion.ends
        loop = loop._replace(phase=xp.where(ends, _STOPPED, loop.phase))
        if warmup is not None and warmup.can_retry:
            loop = _dropped_if_biased(warmup, loop, conclusion, ends & may_retry)

    are_sampling = control.any_in_batch(is_sampling)
    later = checks.schedule.check_after(loop.next_check)
    return loop._replace(
        next_check=xp.where(are_sampling & is_scheduled, later, loop.next_check),
        figures=control.select(is_checked, lambda: figures, loop.figures),
        conclusion=conclusion,
    )


def finish(loop: LoopState) -> Run:
    """A stopped loop as the user gets it."""
    assert loop.conclusion is not None
    (verdict, first, faults, stop, *_), statistics = loop.conclusion, loop.statistics
    means = {k: x.value / loop.num_steps.astype(x.total.dtype) for k, x in statistics.sums.items()}
    return Run(
        converged=verdict.converged,
        stop=stop,
        verdict=loop.buffer.split(verdict),
        num_steps=loop.num_steps,
        thin=loop.thin,
        state=loop.state,
        params=loop.params,
        buffer=loop.buffer.split(rotated(loop.buffer.arrays, first)),
        num_draws=loop.num_stored - first,
        info=Info(means),
        ebfmi=statistics.energy and statistics.energy.ebfmi,
        num_divergent=statistics.num_divergent,
        statistics=statistics._replace(unmixed=loop.conclusion.unmixed),
        faults=faults,
        warmup=loop.report,
    )


def _continuing(checks: Checks, empty: LoopState, run: Run) -> LoopState:
    draws = rotated(empty.buffer.join(run.buffer), run.num_draws - run.num_steps // run.thin)
    next_check = control.while_loop(  # so a resumed run keeps to the same checks
        lambda at: at < run.num_steps, checks.schedule.check_after, empty.next_check, run.num_steps
    )
    return empty._replace(
        num_steps=run.num_steps,
        thin=run.thin,
        next_check=next_check,
        buffer=with_front(empty.buffer, draws),
        statistics=empty.statistics.continuing(run.statistics),
        report=empty.report and run.warmup,
    )


def _has_warmed_up(warmup: Warmup | None, loop: LoopState) -> Array:
    """Whether the warm-up has just ended, in every run of the batch."""
    if warmup is None:
        return xp.asarray(False)
    is_warming = control.any_in_batch(loop.phase == _WARMUP)
    return is_warming & ~control.any_in_batch(~warmup.done(loop.adaptation))


def _adapted(
    warmup: Warmup, loop: LoopState, state: Any, outcome: Outcome
) -> tuple[LoopState, Any]:
    """The loop and the state after a step, either of which the warm-up may change."""

    def update(parts: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        stats = jax.tree.map(lambda x: x[:, 0], outcome.stats)
        updated = warmup.update(*parts, stats)
        is_waiting = control.only_in_batch(warmup.done(parts[0]))
        return control.select(is_waiting, lambda: (*parts[:2], loop.state), updated)

    is_warming = control.any_in_batch(loop.phase == _WARMUP)
    parts = loop.adaptation, loop.params, state
    adaptation, params, later = control.when(is_warming, update, parts)
    return loop._replace(adaptation=adaptation, params=params), later


def _stored(loop: LoopState, outcomes: Outcome) -> LoopState:
    """Each step overwrites its slot, so the last of every `thin` stays."""
    steps = loop.num_steps + np.arange(outcomes.moved.shape[1], dtype=np.int32)
    draws = loop.buffer.join(outcomes.draw)
    buffer = jax.tree.map(
        lambda x, new: control.write(x, steps // loop.thin, new), loop.buffer, draws
    )
    statistics = loop.statistics.add(steps, loop.thin, draws, outcomes)
    return loop._replace(buffer=buffer, statistics=statistics)


def _room(loop: LoopState) -> Array:
    return steps_until_full(loop.buffer, loop.num_steps, loop.thin)


def _thinned(loop: LoopState) -> LoopState:
    statistics = loop.statistics.halved(loop.buffer, loop.num_steps, loop.thin)
    return loop._replace(thin=2 * loop.thin, buffer=halved(loop.buffer), statistics=statistics)


def _dropped_if_biased(
    warmup: Warmup, loop: LoopState, conclusion: Conclusion, may_retry: Array
) -> LoopState:
    """About to retry, if a shorter step may cure what ended the attempt. That is remembered."""
    stop, dropped = conclusion.stop, loop.statistics.dropped
    retries = may_retry & ((stop == int(Stop.DIVERGENT)) | (stop == int(Stop.FUNNEL)))
    found = funnels.carried(conclusion.rejections, dropped, warmup.shortening)  # type: ignore[arg-type]
    statistics = loop.statistics._replace(dropped=xp.where(retries, found, dropped))
    return loop._replace(phase=xp.where(retries, _RETRYING, loop.phase), statistics=statistics)


def _new_attempt(checks: Checks, warmup: Warmup, loop: LoopState) -> LoopState:
    """Sampling from no draws, after the warm-up or in a retry."""
    is_first, params = loop.phase == _WARMUP, loop.params
    if warmup.can_retry:
        params = control.select(~is_first, lambda: warmup.retry(loop.params)[1], params)
    report = control.select(
        is_first, lambda: warmup.report(loop.adaptation, loop.state), loop.report
    )
    return loop._replace(
        phase=xp.asarray(_SAMPLING),
        num_steps=xp.int32(0),
        thin=xp.int32(1),
        next_check=xp.asarray(checks.schedule.min_steps),
        params=params,
        buffer=jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), loop.buffer),
        statistics=loop.statistics.cleared(),
        report=report,
    )
