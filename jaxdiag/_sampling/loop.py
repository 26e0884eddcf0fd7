"""The compiled loop that samples, checks and stops."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._draws.holders import require_single_run
from jaxdiag._draws.sample import Sample
from jaxdiag._execute.sharded import varying_alike, with_auto_axes
from jaxdiag._ops.batching import any_in_batch, only_in_batch
from jaxdiag._sampling import live
from jaxdiag._sampling.buffer import Buffer, choose_capacity
from jaxdiag._sampling.run import Run, Stop
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.steps import Observe, Sampler, Step, hashable
from jaxdiag._sampling.tally import Tally
from jaxdiag._util import options
from jaxdiag._util.shares import floor_share
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.check import check_in_passing
from jaxdiag._verdict.result import Verdict
from jaxdiag.criteria._base import Criterion, Rules
from jaxdiag.criteria._modern import or_default


def sample_until(
    key: Array,
    step: Step,
    state: Any,
    criterion: Criterion | None = None,
    *,
    params: Any = None,
    observe: Observe | None = None,
    min_steps: int = 100,
    max_steps: int = 100_000,
    growth: float = 1.5,
    capacity: int | None = None,
    discard: float = 0.0,
    progress: bool = False,
) -> Run:
    """Take steps until the draws meet `criterion`, in one compiled loop.

    Args:
        key: step `i` gets `fold_in(key, i)`.
        step: `step(key, state) -> (state, info)`, which advances all chains. See `vmap_chains`.
        state: the first state, or a `Run` to continue. To continue with the chains of an
            uninterrupted run, pass the same other arguments again; only `params` is remembered.
        criterion: by default `Rhat(1.01) & BulkEss(400) & TailEss(400)`.
        params: passed to `step` as a third argument. New values do not compile anew.
        observe: `observe(state, info)` picks what to store and check, with chains first. By
            default that is `state.position`, or `state` if it has none.
        min_steps, growth, max_steps: check at `min_steps`, each time the run has grown by the
            factor `growth`, and at `max_steps`, which counts the steps of a continued run too.
            Frequent checks make a lucky pass more likely.
        capacity: the most draws to store per chain. A full buffer keeps every second draw. By
            default the chains share 8,000, or twice what the criterion needs.
        discard: the leading share of the stored draws to leave out, as warm-up.
        progress: show a live bar on standard error.

    >>> def step(key, x):
    ...     return 0.5 * x + jax.random.normal(key, x.shape), None
    >>> run = jd.sample_until(jax.random.key(0), step, jnp.zeros(4))
    >>> bool(run.converged), bool(jd.ess_bulk(run.draws) >= 400)
    (True, True)
    """
    plan = _Plan(
        sampler=Sampler(hashable(step), None if observe is None else hashable(observe)),
        criterion=or_default(criterion),
        capacity=None if capacity is None else options.integer("capacity", capacity, 2),
        discard=options.share("discard", discard),
        progress=options.flag("progress", progress),
    )
    if isinstance(state, Run) and params is None:
        params = state.params
    return _compiled(plan, key, state, params, Schedule.of(min_steps, max_steps, growth))


@dataclass(frozen=True)
class _Plan:
    """What is fixed at compile time."""

    sampler: Sampler
    criterion: Criterion
    capacity: int | None
    discard: float
    progress: bool


class _Clock(NamedTuple):
    """How far the loop has come. Under `vmap` all runs share it, which keeps writes in place."""

    num_steps: Array
    thin: Array


class _Walk(NamedTuple):
    """The chains so far."""

    clock: _Clock
    state: Any
    stored: PyTree
    tally: Tally

    @property
    def buffer(self) -> Buffer:
        return Buffer(self.stored, self.clock.thin)


class _Loop(NamedTuple):
    clock: _Clock
    next_check: Array
    walk: _Walk
    verdict: Verdict
    done: Array
    figures: Array


@partial(jax.jit, static_argnums=0)
def _compiled(plan: _Plan, *operands: Any) -> Run:
    return with_auto_axes(partial(_sample, plan), *operands)


def _sample(plan: _Plan, key: Array, start: Any, params: Any, schedule: Schedule) -> Run:
    # The shapes of a step and of a verdict are needed beforehand. Jit spares a second trace.
    take_step = jax.jit(lambda i, state: plan.sampler(jax.random.fold_in(key, i), state, params))

    @jax.jit
    def judge(draws: PyTree, num_draws: Array, is_final: Array) -> Verdict:
        sample = Sample.of(draws, num_draws, 0)
        fields = check_in_passing(sample, Rules.of(plan.criterion), is_final)
        return Verdict(**fields, num_chains=sample.num_chains, criterion=plan.criterion)

    def advance_and_check(loop: _Loop) -> _Loop:
        walk = _advance(plan, take_step, loop.walk._replace(clock=loop.clock), loop)
        clock, (draws, num_draws) = walk.clock, _kept(plan, walk)
        is_last = (clock.num_steps >= schedule.max_steps) | walk.tally.saw_non_finite
        verdict = judge(draws, num_draws, is_last | plan.progress)
        figures = live.figures(verdict, draws) if plan.progress else loop.figures
        # Under vmap a finished run stays as it was, while the others go on.
        walk, verdict = jax.tree.map(
            partial(jnp.where, only_in_batch(loop.done)), (loop.walk, loop.verdict), (walk, verdict)
        )
        done = loop.done | is_last | verdict.converged
        next_check = schedule.first_check_from(clock.num_steps + 1)
        return _Loop(clock, next_check, walk, verdict, done, figures)

    walk, schedule = varying_alike((_begin(plan, take_step, start), schedule), key, params)
    shapes = jax.eval_shape(judge, walk.stored, walk.clock.num_steps, jnp.array(False))
    loop = _Loop(
        clock=walk.clock,
        next_check=schedule.first_check_from(walk.clock.num_steps),
        walk=walk,
        verdict=jax.tree.map(jnp.zeros_like, shapes),
        done=jnp.array(False),
        figures=jnp.full(2, jnp.nan, jnp.float32),
    )
    loop = lax.while_loop(
        lambda loop: any_in_batch(~loop.done), advance_and_check, varying_alike(loop)
    )
    if plan.progress:
        live.redraw(loop.clock.num_steps, loop.clock.num_steps, loop.figures, done=True)
    return _finish(plan, loop.walk, loop.verdict, params)


def _begin(plan: _Plan, take_step: Any, start: Any) -> _Walk:
    state = start.state if isinstance(start, Run) else start
    _, draw, info = after = jax.eval_shape(take_step, jnp.int32(0), state)
    state = varying_alike(state, after)
    choose = partial(choose_capacity, plan.capacity, plan.criterion, draw, plan.discard)
    if not isinstance(start, Run):
        stored = Buffer.empty(draw, choose(earlier=0)).draws
        return _Walk(_Clock(jnp.int32(0), jnp.int32(1)), state, stored, Tally.empty(draw, info))
    require_single_run(start)
    earlier = Buffer(start.buffer, start.thin)
    earlier.require_room_for(draw)
    in_order = earlier.rotated(start.num_draws - start.num_steps // start.thin)
    stored = in_order.enlarged(choose(earlier=earlier.capacity)).draws
    return _Walk(_Clock(start.num_steps, start.thin), state, stored, start.tally)


def _advance(plan: _Plan, take_step: Any, walk: _Walk, loop: _Loop) -> _Walk:
    """Take steps up to the next check, pausing to thin the buffer and to redraw the bar."""

    def one_step(index: Array, walk: _Walk) -> _Walk:
        state, draw, info = take_step(index, walk.state)
        stored = walk.buffer.write(index, draw).draws
        return _Walk(walk.clock, state, stored, walk.tally.add(index, draw, info))

    def one_stretch(walk: _Walk) -> _Walk:
        num_steps = walk.clock.num_steps
        buffer = walk.buffer.with_room(num_steps)
        length = jnp.minimum(loop.next_check - num_steps, buffer.steps_until_full(num_steps))
        if plan.progress:
            live.redraw(num_steps, loop.next_check, loop.figures, done=False)
            length = jnp.minimum(length, live.steps_between_redraws(num_steps))
        walk = walk._replace(clock=_Clock(num_steps + length, buffer.thin), stored=buffer.draws)
        return lax.fori_loop(num_steps, num_steps + length, one_step, walk)

    return lax.while_loop(lambda walk: walk.clock.num_steps < loop.next_check, one_stretch, walk)


def _kept(plan: _Plan, walk: _Walk) -> tuple[PyTree, Array]:
    """The buffer with the draws that `discard` leaves at its front, and their number."""
    num_stored = walk.clock.num_steps // walk.clock.thin
    if not plan.discard:
        return walk.stored, num_stored
    skipped = floor_share(plan.discard, num_stored)
    return walk.buffer.rotated(skipped).draws, num_stored - skipped


def _finish(plan: _Plan, walk: _Walk, verdict: Verdict, params: Any) -> Run:
    draws, num_draws = _kept(plan, walk)
    stop = jnp.where(verdict.converged, int(Stop.CONVERGED), int(Stop.MAX_STEPS))
    stop = jnp.where(walk.tally.saw_non_finite, int(Stop.NON_FINITE), stop).astype(jnp.int32)
    return Run(
        converged=stop == int(Stop.CONVERGED),
        stop=stop,
        verdict=verdict,
        num_steps=walk.clock.num_steps,
        thin=walk.clock.thin,
        state=walk.state,
        params=params,
        buffer=draws,
        num_draws=num_draws,
        info=walk.tally.means(walk.clock.num_steps),
        ebfmi=walk.tally.ebfmi,
        num_divergent=walk.tally.num_divergent,
        tally=walk.tally,
    )
