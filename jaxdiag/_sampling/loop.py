"""The compiled loop that samples, checks and stops."""

from dataclasses import dataclass, replace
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
from jaxdiag._sampling.doubts import Doubt, doubts_of
from jaxdiag._sampling.programs import program, remembered, without_debug_guards
from jaxdiag._sampling.run import Run, Stop
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.steps import Observe, Outcome, Sampler, Step, hashable
from jaxdiag._sampling.tally import Info, Tally
from jaxdiag._sampling.walk import Clock, TakeStep, Walk
from jaxdiag._util import options
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.check import check_in_passing
from jaxdiag._verdict.judge import overruled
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
    >>> run = jd.sample_until(jax.random.key(0), step, jnp.linspace(-3, 3, 4))
    >>> bool(run.converged), bool(jd.ess_bulk(run.draws) >= 400)
    (True, True)
    """
    sampler = Sampler(hashable(step), None if observe is None else hashable(observe))
    criterion, schedule = or_default(criterion), Schedule.of(min_steps, max_steps, growth)
    capacity = None if capacity is None else options.integer("capacity", capacity, 2)
    discard, progress = options.share("discard", discard), options.flag("progress", progress)
    start, earlier = state, 0
    if isinstance(start, Run):
        require_single_run(start)
        state, earlier = start.state, Buffer(start.buffer, start.thin).capacity
        params = start.params if params is None else params
        # What the loop does not read must not make it compile again.
        start = _with_criterion(replace(start, params=None, warmup=None, num_gradients=None), None)
    with without_debug_guards():
        draw = _shapes_of_draw(sampler, key, state, params)
        capacity = choose_capacity(capacity, criterion, discard, draw, earlier)
        plan = _Plan(sampler, capacity, discard, progress)
        run = _compiled(plan, key, start, params, schedule, Rules.of(criterion))
    return _with_criterion(run, criterion)


@dataclass(frozen=True)
class _Plan:
    """What is fixed at compile time."""

    sampler: Sampler
    capacity: int
    discard: float
    progress: bool


class _Loop(NamedTuple):
    clock: Clock
    next_check: Array
    walk: Walk
    verdict: Verdict
    done: Array
    figures: Array


def _with_criterion(run: Run, criterion: Any) -> Run:
    return replace(run, verdict=replace(run.verdict, criterion=criterion))


@program
def _step(
    sampler: Sampler, key: Array, params: Any, index: Array, state: Any
) -> tuple[Any, Outcome]:
    """A program of its own, so that one trace serves all who ask for its shapes."""
    return sampler(jax.random.fold_in(key, index), state, params)


@remembered
def _shapes_of_draw(sampler: Sampler, key: Array, state: Any, params: Any) -> PyTree:
    def draw(key: Array, state: Any, params: Any) -> PyTree:
        return _step(sampler, key, params, jnp.int32(0), state)[1].draw

    return jax.eval_shape(partial(with_auto_axes, draw), key, state, params)


@program
def _compiled(plan: _Plan, *operands: Any) -> Run:
    return with_auto_axes(partial(_sample, plan), *operands)


def _sample(
    plan: _Plan, key: Array, start: Any, params: Any, schedule: Schedule, rules: Rules
) -> Run:
    take_step = partial(_step, plan.sampler, key, params)

    @jax.jit  # its shapes are needed beforehand, and this spares a second trace
    def judge(draws: PyTree, num_draws: Array, is_final: Array) -> Verdict:
        sample = Sample.of(draws, num_draws, 0)
        fields: dict[str, Any] = check_in_passing(sample, rules, is_final) | {"criterion": None}
        return Verdict(**fields, num_chains=sample.num_chains)

    def advance_and_check(loop: _Loop) -> _Loop:
        walk = _advance(plan, take_step, loop)
        clock, (draws, num_draws) = walk.clock, walk.kept(plan.discard)
        is_last = (clock.num_steps >= schedule.max_steps) | walk.record.saw_non_finite
        verdict = judge(draws, num_draws, is_last | plan.progress)
        walk, verdict = _with_dropped_steps(walk, verdict, is_last)
        figures = live.figures(verdict, draws) if plan.progress else loop.figures
        # Under vmap a finished run stays as it was, while the others go on.
        walk, verdict = jax.tree.map(
            partial(jnp.where, only_in_batch(loop.done)), (loop.walk, loop.verdict), (walk, verdict)
        )
        done = loop.done | is_last | verdict.converged
        next_check = schedule.first_check_from(clock.num_steps + 1)
        return _Loop(clock, next_check, walk, verdict, done, figures)

    walk = Walk.begin(take_step, start, plan.capacity)
    walk, schedule = varying_alike((walk, schedule), key, params)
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


def _advance(plan: _Plan, take_step: TakeStep, loop: _Loop) -> Walk:
    """Take steps up to the next check, pausing to redraw the bar."""

    def one_stretch(walk: Walk) -> Walk:
        num_steps = walk.clock.num_steps
        most = loop.next_check - num_steps
        if plan.progress:
            live.redraw(num_steps, loop.next_check, loop.figures, done=False)
            most = jnp.minimum(most, live.steps_between_redraws(num_steps))
        return walk.stretch(take_step, most)

    start = loop.walk._replace(clock=loop.clock)
    return lax.while_loop(lambda walk: walk.clock.num_steps < loop.next_check, one_stretch, start)


def _with_dropped_steps(walk: Walk, verdict: Verdict, is_last: Array) -> tuple[Walk, Verdict]:
    """Fail the components whose stored draws misrepresent the steps between them."""
    leaves, structure = jax.tree.flatten(walk.stored)

    def compare() -> PyTree:
        pairs = zip(walk.record.windows, leaves, strict=True)
        return jax.tree.unflatten(structure, (own.differ_from(x, *walk.clock) for own, x in pairs))

    def note(doubts: Array, hidden: Array) -> Array:
        return jnp.broadcast_to(hidden.astype(doubts.dtype) * int(Doubt.HIDDEN), doubts.shape)

    is_thinned = walk.clock.thin > 1
    none = varying_alike(jax.tree.map(lambda x: jnp.zeros(x.shape, bool), verdict.status), leaves)
    matters = any_in_batch(is_thinned & (verdict.converged | is_last))
    hidden = jax.tree.map(lambda x: x & is_thinned, lax.cond(matters, compare, lambda: none))
    record = walk.record._replace(doubts=jax.tree.map(note, walk.record.doubts, hidden))
    return walk._replace(record=record), replace(
        verdict, **overruled(verdict.status, verdict.converged, hidden)
    )


def _finish(plan: _Plan, walk: Walk, verdict: Verdict, params: Any) -> Run:
    def add_doubts(so_far: Array, leaf: Array) -> Array:
        # They rest on mixing, and a run that has failed needs no further reason.
        return so_far | jnp.where(verdict.converged, doubts_of(leaf, num_draws), 0)[None]

    (num_steps, thin), (draws, num_draws) = walk.clock, walk.kept(plan.discard)
    record = walk.record._replace(doubts=jax.tree.map(add_doubts, walk.record.doubts, draws))
    stop = jnp.where(verdict.converged, int(Stop.CONVERGED), int(Stop.MAX_STEPS))
    stop = jnp.where(record.saw_non_finite, int(Stop.NON_FINITE), stop).astype(jnp.int32)
    tally = Tally.of(record)
    return Run(
        converged=stop == int(Stop.CONVERGED),
        stop=stop,
        verdict=verdict,
        num_steps=num_steps,
        thin=thin,
        state=walk.state,
        params=params,
        buffer=draws,
        num_draws=num_draws,
        info=Info({k: x.total / num_steps.astype(x.total.dtype) for k, x in record.sums.items()}),
        ebfmi=None if record.energy is None else record.energy.ebfmi,
        num_divergent=tally.num_divergent,
        tally=tally,
    )
