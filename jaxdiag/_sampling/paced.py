"""The loop with compiled steps, and with its checks on the host, where they compile nothing.

For a small model, compiling the checks would take longer than all the rest.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._draws.sample import Sample
from jaxdiag._sampling import live
from jaxdiag._sampling.programs import cold_program, is_eager
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stages import Plan, advance, finish, must_end, one_step, with_dropped_steps
from jaxdiag._sampling.walk import Walk
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.check import check_sample
from jaxdiag._verdict.result import Verdict
from jaxdiag.criteria._base import Criterion, VariableRule

_MOST_STORED = 2**22


def suits(plan: Plan, draw: PyTree, criterion: Criterion, operands: Any) -> bool:
    return (
        plan.capacity * sum(x.size for x in jax.tree.leaves(draw)) <= _MOST_STORED
        and all(isinstance(rule, VariableRule) for rule in criterion._rules)
        and is_eager(operands)
    )


def sample(
    plan: Plan, criterion: Criterion, key: Array, start: Any, params: Any, schedule: Schedule
) -> Run:
    walk, due = _begin(plan, key, start, params, schedule)
    figures: Any = np.full(2, np.nan, np.float32)
    while True:
        walk, due, is_last, (draws, num_draws) = _advance(
            plan, key, walk, params, schedule, due, figures
        )
        with jax.disable_jit():  # or a shape that keeps coming back would be compiled after all
            verdict = check_sample(Sample.of(draws, num_draws, 0, warn=False), criterion)
        if plan.progress:
            figures = np.asarray(live.figures(verdict, draws))
        if is_last or verdict.converged:
            without_criterion = replace(verdict, criterion=None)  # type: ignore[arg-type]
            run = _finish(plan, walk, without_criterion, schedule)
            if is_last or run.verdict.converged:
                break
    if plan.progress:
        live.redraw(run.num_steps, run.num_steps, figures, done=True)
    return replace(run, params=jax.device_put(params))


@cold_program
def _begin(
    plan: Plan, key: Array, start: Any, params: Any, schedule: Schedule
) -> tuple[Walk, Array]:
    walk = Walk.begin(partial(one_step, plan.sampler, key, params), start, plan.capacity)
    return walk, schedule.first_check_from(walk.clock.num_steps)


@partial(cold_program, optimise=True)
def _advance(
    plan: Plan, key: Array, walk: Walk, params: Any, schedule: Schedule, due: Array, figures: Array
) -> tuple[Walk, Array, Array, tuple[PyTree, Array]]:
    """The chains at the check that is `due`, the next one, whether there is none, and the draws."""
    walk = advance(plan, partial(one_step, plan.sampler, key, params), walk, due, figures)
    return (
        walk,
        schedule.first_check_from(due + 1),
        must_end(walk, schedule),
        walk.kept(plan.discard),
    )


@cold_program
def _finish(plan: Plan, walk: Walk, verdict: Verdict, schedule: Schedule) -> Run:
    return finish(plan, *with_dropped_steps(walk, verdict, jnp.array(True)), None, schedule)
