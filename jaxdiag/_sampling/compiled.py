"""The run as one compiled loop, for calls under `jit` or `vmap`."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._execute.sharded import varying_alike, with_auto_axes
from jaxdiag._ops.batching import any_in_batch, only_in_batch
from jaxdiag._sampling import live, stages
from jaxdiag._sampling.forecast import shortfall
from jaxdiag._sampling.live import Bar, Figures
from jaxdiag._sampling.programs import program
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stages import Plan
from jaxdiag._sampling.stop import Stop
from jaxdiag._sampling.walk import Clock, Walk
from jaxdiag._verdict.result import Verdict
from jaxdiag.criteria._base import Rules


class _Loop(NamedTuple):
    clock: Clock
    next_check: Array
    walk: Walk
    verdict: Verdict
    is_stalled: Array
    done: Array
    figures: Figures


@program
def sample(plan: Plan, *operands: Any) -> Run:
    return with_auto_axes(partial(_sample, plan), *operands)


def _sample(
    plan: Plan, key: Array, start: Any, params: Any, schedule: Schedule, rules: Rules
) -> Run:
    take_step = partial(stages.one_step, plan.sampler, key, params)

    @jax.jit  # its shapes are needed beforehand, and this spares a second trace
    def judge(draws: Any, num_draws: Array, is_final: Array) -> Verdict:
        return stages.judge_what_is_used(draws, num_draws, rules, is_final)

    def advance_and_check(loop: _Loop) -> _Loop:
        def redraw(walk: Walk) -> Array:
            now, count = walk.clock.num_steps, walk.record.num_divergent
            live.redraw(Bar.sampling, now, loop.next_check, schedule.max_steps, count, loop.figures)
            return live.steps_between_redraws(now)

        walk = loop.walk._replace(clock=loop.clock)
        walk = stages.advance(take_step, walk, loop.next_check, redraw if plan.progress else None)
        clock, (draws, num_draws) = walk.clock, walk.kept(plan.discard)
        is_last, is_stalled = stages.must_end(walk, schedule), jnp.array(False)
        may_stall = plan.give_up and schedule.may_give_up(clock.num_steps)
        verdict = judge(draws, num_draws, is_last | may_stall | plan.progress)
        if plan.give_up:
            is_stalled = schedule.is_hopeless(clock.num_steps, shortfall(verdict))
        walk, verdict = stages.with_dropped_steps(walk, verdict, is_last | is_stalled)
        figures = Figures.of(verdict, draws, clock.num_steps) if plan.progress else loop.figures
        # Under vmap a finished run stays as it was, while the others go on.
        walk, verdict, is_stalled = jax.tree.map(
            partial(jnp.where, only_in_batch(loop.done)),
            (loop.walk, loop.verdict, loop.is_stalled),
            (walk, verdict, is_stalled),
        )
        done = loop.done | is_last | is_stalled | verdict.converged
        next_check = schedule.first_check_from(clock.num_steps + 1)
        return _Loop(clock, next_check, walk, verdict, is_stalled, done, figures)

    walk = Walk.begin(take_step, start, plan.capacity)
    walk, schedule = varying_alike((walk, schedule), key, params)
    shapes = jax.eval_shape(judge, walk.stored, walk.clock.num_steps, jnp.array(False))
    loop = _Loop(
        clock=walk.clock,
        next_check=schedule.first_check_from(walk.clock.num_steps),
        walk=walk,
        verdict=jax.tree.map(jnp.zeros_like, shapes),
        is_stalled=jnp.array(False),
        done=jnp.array(False),
        figures=Figures(),
    )
    loop = lax.while_loop(
        lambda loop: any_in_batch(~loop.done), advance_and_check, varying_alike(loop)
    )
    if plan.progress:
        live.redraw(Bar.stopped, loop.clock.num_steps, loop.walk.record.num_divergent, loop.figures)
    ending = jnp.where(loop.is_stalled, int(Stop.STALLED), int(Stop.MAX_STEPS))
    run = stages.finish(plan.discard, loop.walk, loop.verdict, schedule, ending)
    return replace(run, params=params)
