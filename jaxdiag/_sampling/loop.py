"""The compiled loop that samples, checks and stops."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._draws.holders import require_single_run
from jaxdiag._draws.sample import Sample
from jaxdiag._execute.results import without_guards
from jaxdiag._execute.sharded import varying_alike, with_auto_axes
from jaxdiag._ops.batching import any_in_batch, only_in_batch
from jaxdiag._sampling import live, paced
from jaxdiag._sampling.buffer import Buffer, choose_capacity
from jaxdiag._sampling.programs import program, remembered
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stages import Plan, advance, finish, must_end, one_step, with_dropped_steps
from jaxdiag._sampling.steps import Impatient, Observe, Sampler, Step, hashable
from jaxdiag._sampling.walk import Clock, Walk
from jaxdiag._util import options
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
    >>> run = jd.sample_until(jax.random.key(0), step, jnp.linspace(-3, 3, 4))
    >>> bool(run.converged), bool(jd.ess_bulk(run.draws) >= 400)
    (True, True)
    """
    step, patience = (step.step, step.patience) if isinstance(step, Impatient) else (step, None)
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
    with without_guards():
        draw = _shapes_of_draw(sampler, key, state, params)
        capacity = choose_capacity(capacity, criterion, discard, draw, earlier)
        plan = Plan(sampler, capacity, discard, progress)
        operands = key, start, params, schedule._replace(patience=patience)
        # Elsewhere the step may be cheap and called often, which repays compiling the checks.
        if patience is not None and paced.suits(plan, draw, criterion, operands):
            run = paced.sample(plan, criterion, *operands)
        else:
            run = _compiled(plan, *operands, Rules.of(criterion))
    return _with_criterion(run, criterion)


class _Loop(NamedTuple):
    clock: Clock
    next_check: Array
    walk: Walk
    verdict: Verdict
    done: Array
    figures: Array


def _with_criterion(run: Run, criterion: Any) -> Run:
    return replace(run, verdict=replace(run.verdict, criterion=criterion))


@remembered
def _shapes_of_draw(sampler: Sampler, key: Array, state: Any, params: Any) -> PyTree:
    def draw(key: Array, state: Any, params: Any) -> PyTree:
        return one_step(sampler, key, params, jnp.int32(0), state)[1].draw

    return jax.eval_shape(partial(with_auto_axes, draw), key, state, params)


@program
def _compiled(plan: Plan, *operands: Any) -> Run:
    return with_auto_axes(partial(_sample, plan), *operands)


def _sample(
    plan: Plan, key: Array, start: Any, params: Any, schedule: Schedule, rules: Rules
) -> Run:
    take_step = partial(one_step, plan.sampler, key, params)

    @jax.jit  # its shapes are needed beforehand, and this spares a second trace
    def judge(draws: PyTree, num_draws: Array, is_final: Array) -> Verdict:
        sample = Sample.of(draws, num_draws, 0)
        fields: dict[str, Any] = check_in_passing(sample, rules, is_final) | {"criterion": None}
        return Verdict(**fields, num_chains=sample.num_chains)

    def advance_and_check(loop: _Loop) -> _Loop:
        walk = advance(
            plan, take_step, loop.walk._replace(clock=loop.clock), loop.next_check, loop.figures
        )
        clock, (draws, num_draws) = walk.clock, walk.kept(plan.discard)
        is_last = must_end(walk, schedule)
        verdict = judge(draws, num_draws, is_last | plan.progress)
        walk, verdict = with_dropped_steps(walk, verdict, is_last)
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
    return finish(plan, loop.walk, loop.verdict, params, schedule)
