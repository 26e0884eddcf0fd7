"""The run as one compiled loop, for calls under `jit` or `vmap`."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._draws.sample import Sample
from jaxdiag._execute.sharded import varying_alike, with_auto_axes
from jaxdiag._ops.batching import any_in_batch, only_in_batch
from jaxdiag._sampling import live, scores, stages
from jaxdiag._sampling.buffer import rotated
from jaxdiag._sampling.conclusion import Checks, Conclusion, Findings, calls_user, conclude
from jaxdiag._sampling.forecast import shortfall
from jaxdiag._sampling.live import Bar, Figures
from jaxdiag._sampling.programs import program
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.stages import LARGE_BUFFER, Plan
from jaxdiag._sampling.stop import Stop
from jaxdiag._sampling.walk import Clock, Walk
from jaxdiag._util.shares import floor_share
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.measuring import check_in_passing
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.warm_up import shows_warm_up
from jaxdiag.criteria._base import Rules


class _Loop(NamedTuple):
    clock: Clock
    next_check: Array
    walk: Walk
    conclusion: Conclusion
    done: Array
    figures: Figures


@program
def sample(plan: Plan, *operands: Any) -> Run:
    return with_auto_axes(partial(_sample, plan), *operands)


def _sample(
    plan: Plan,
    key: Array,
    start: Any,
    params: Any,
    schedule: Schedule,
    checks: Checks,
    fingerprint: Array,
) -> Run:
    take_step = stages.stepper(plan.sampler, plan.shapes, key, params)
    # The shapes of their results are needed beforehand, and `jit` spares a second trace.
    # A user's function is traced anew each time, since what it reads may have changed.
    screen, confirm = (
        jax.jit(partial(x) if calls_user(checks.rules) else x) for x in (_screen, _confirm)
    )

    def advance_and_check(loop: _Loop) -> _Loop:
        def redraw(walk: Walk) -> Array:
            now, count = walk.clock.num_steps, walk.record.num_divergent
            live.redraw(Bar.sampling, now, loop.next_check, schedule.max_steps, count, loop.figures)
            return live.steps_between_redraws(now)

        walk = loop.walk._replace(clock=loop.clock)
        walk = stages.advance(take_step, walk, loop.next_check, redraw if plan.progress else None)
        clock, is_last = walk.clock, stages.must_end(walk, schedule)
        may_stall = plan.give_up and schedule.may_give_up(clock.num_steps)
        screened = screen(walk.stored, clock, checks, is_last | may_stall | plan.progress)
        is_due = (screened.converged | is_last | is_hopeless(screened, clock, is_last)) & ~loop.done
        conclusion = lax.cond(
            any_in_batch(is_due),
            lambda: varying_alike(concluded(walk, screened, is_last), loop.conclusion),
            lambda: loop.conclusion,
        )
        ends = is_last | conclusion.is_decided | is_hopeless(conclusion.verdict, clock, is_last)
        figures = loop.figures
        if plan.progress:
            draws = rotated(walk.stored, clock.num_stored - screened.num_draws)
            figures = Figures.of(screened, draws, clock.num_steps)
        # Under vmap a finished run stays as it was, while the others go on.
        walk, conclusion = jax.tree.map(
            partial(jnp.where, only_in_batch(loop.done)),
            (loop.walk, loop.conclusion),
            (walk, conclusion),
        )
        next_check = schedule.first_check_from(clock.num_steps + 1)
        return _Loop(clock, next_check, walk, conclusion, loop.done | (is_due & ends), figures)

    def is_hopeless(verdict: Verdict, clock: Clock, is_last: Array) -> Array:
        if not plan.give_up:
            return jnp.array(False)
        return ~is_last & schedule.is_hopeless(clock.num_steps, shortfall(verdict))

    def concluded(walk: Walk, screened: Verdict, is_last: Array) -> Conclusion:
        is_stalled = is_hopeless(screened, walk.clock, is_last)
        ending = jnp.where(is_stalled, jnp.int32(Stop.STALLED), jnp.int32(Stop.MAX_STEPS))
        return confirm(walk, screened, checks, schedule, ending)

    walk = Walk.begin(take_step, start, plan.shapes)
    walk, schedule = varying_alike((walk, schedule), key, params)
    no = varying_alike(jnp.array(False), schedule)
    shapes = jax.eval_shape(
        lambda: concluded(walk, screen(walk.stored, walk.clock, checks, no), no)
    )
    loop = _Loop(
        clock=walk.clock,
        next_check=schedule.first_check_from(walk.clock.num_steps),
        walk=walk,
        conclusion=jax.tree.map(jnp.zeros_like, shapes),
        done=no,
        figures=Figures(),
    )
    loop = lax.while_loop(
        lambda loop: any_in_batch(~loop.done), advance_and_check, varying_alike(loop)
    )
    if plan.progress:
        live.redraw(Bar.stopped, loop.clock.num_steps, loop.walk.record.num_divergent, loop.figures)
    run = stages.finish(plan.shapes, loop.walk, loop.conclusion, fingerprint)
    kept = _kept(loop.walk.stored, loop.conclusion.first, checks)
    return stages.assemble(run, plan.shapes, loop.walk, params, kept)


def _screen(stored: PyTree, clock: Clock, checks: Checks, is_final: Array) -> Verdict:
    """It takes the front of a large buffer, since a check pays for every slot that it is given."""
    first = stages.first_screened(checks.shares, stored, clock.num_stored)
    draws, num_draws = _kept(stored, first, checks), clock.num_stored - first

    def of_front(size: int) -> Verdict:
        front = jax.tree.map(lambda x: x[:, :size], draws)
        return _judge(front, num_draws, checks.screen, is_final)

    leaves = jax.tree.leaves(draws)
    capacity = leaves[0].shape[1]
    sizes = [size for size in (math.ceil(capacity / 8), math.ceil(capacity / 3)) if size >= 100]
    if not sizes or sum(x.size for x in leaves) <= LARGE_BUFFER:
        return of_front(capacity)
    rung = sum(any_in_batch(num_draws > size).astype(jnp.int32) for size in sizes)
    return lax.switch(rung, [partial(of_front, size) for size in (*sizes, capacity)])


def _confirm(
    walk: Walk, screened: Verdict, checks: Checks, schedule: Schedule, ending: Array
) -> Conclusion:
    end, stored_scores, pvalue = walk.clock.num_stored, walk.record.scores, None
    verdict, first = screened, end - screened.num_draws
    if checks.confirms:
        verdict, first = _without_warm_up(walk.stored, end, checks)
    if stored_scores is not None:
        known = jnp.maximum(first, scores.first_known(stored_scores, end))
        pvalue = scores.score_pvalue(rotated(stored_scores, known), end - known)
    findings = Findings(verdict, first, screened.converged, pvalue)
    return conclude(walk, findings, checks.levels, schedule, ending)


def _without_warm_up(stored: PyTree, end: Array, checks: Checks) -> tuple[Verdict, Array]:
    """The verdict from the first share that leaves no warm-up, or else on all draws."""
    firsts = jnp.stack([floor_share(share, end) for share in (*checks.shares, checks.shares[0])])

    @jax.jit
    def judge(attempt: Array) -> Verdict:
        first = firsts[attempt]
        return _judge(_kept(stored, first, checks), end - first, checks.rules, jnp.array(True))

    def try_next(search: tuple[Array, Verdict, Array]) -> tuple[Array, Verdict, Array]:
        attempt = search[0] + search[2].astype(jnp.int32)  # under vmap, one that is done repeats
        verdict = judge(attempt)
        return varying_alike(
            (attempt, verdict, shows_warm_up(verdict) & (attempt < len(checks.shares))), search
        )

    if len(checks.shares) == 1:
        return judge(jnp.int32(0)), firsts[0]
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(judge, varying_alike(jnp.int32(0), end)))
    search = varying_alike((jnp.int32(-1), blank, jnp.array(True)), stored, end)
    attempt, verdict, _ = lax.while_loop(lambda x: any_in_batch(x[2]), try_next, search)
    return verdict, firsts[attempt]


def _judge(draws: PyTree, num_draws: Array, rules: Rules, is_final: Array) -> Verdict:
    """A verdict without its criterion. Unless `is_final`, one that fails may be incomplete."""
    sample = Sample.of(draws, num_draws, 0)
    fields: dict[str, Any] = check_in_passing(sample, rules, is_final) | {"criterion": None}
    return Verdict(**fields, num_chains=sample.num_chains)


def _kept(stored: PyTree, first: Array, checks: Checks) -> PyTree:
    return rotated(stored, first) if any(checks.shares) else stored
