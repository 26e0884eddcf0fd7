"""The stages of a run, which the compiled loop and the host's loop share."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._execute.sharded import varying_alike
from jaxdiag._ops.batching import any_in_batch
from jaxdiag._sampling import live
from jaxdiag._sampling.doubts import Doubt, doubts_of
from jaxdiag._sampling.programs import program
from jaxdiag._sampling.run import Run, Stop
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.steps import Outcome, Sampler
from jaxdiag._sampling.tally import Info, Tally
from jaxdiag._sampling.walk import TakeStep, Walk
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.judge import overruled
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.status import Status


@dataclass(frozen=True)
class Plan:
    """What is fixed at compile time."""

    sampler: Sampler
    capacity: int
    discard: float
    progress: bool


@program
def one_step(
    sampler: Sampler, key: Array, params: Any, index: Array, state: Any
) -> tuple[Any, Outcome]:
    """A program of its own, so that one trace serves all who ask for its shapes."""
    return sampler(jax.random.fold_in(key, index), state, params)


def advance(plan: Plan, take_step: TakeStep, walk: Walk, next_check: Array, figures: Array) -> Walk:
    """Take steps up to the next check, pausing to redraw the bar."""

    def one_stretch(walk: Walk) -> Walk:
        num_steps = walk.clock.num_steps
        most = next_check - num_steps
        if plan.progress:
            live.redraw(num_steps, next_check, figures, done=False)
            most = jnp.minimum(most, live.steps_between_redraws(num_steps))
        return walk.stretch(take_step, most)

    return lax.while_loop(lambda walk: walk.clock.num_steps < next_check, one_stretch, walk)


def must_end(walk: Walk, schedule: Schedule) -> Array:
    """Whether this check is the last, whatever its verdict."""
    num_steps = walk.clock.num_steps
    is_last = (num_steps >= schedule.max_steps) | walk.record.saw_non_finite
    if schedule.patience is None:
        return is_last
    return is_last | (walk.record.has_diverged & (num_steps >= schedule.patience))


def with_dropped_steps(walk: Walk, verdict: Verdict, is_last: Array) -> tuple[Walk, Verdict]:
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
    changes = overruled(verdict.status, verdict.converged, hidden)
    return walk._replace(record=record), replace(verdict, **changes)


def finish(plan: Plan, walk: Walk, verdict: Verdict, params: Any, schedule: Schedule) -> Run:
    def add_doubts(so_far: Array, leaf: Array) -> Array:
        # They rest on mixing, and a run that has failed needs no further reason.
        return so_far | jnp.where(verdict.converged, doubts_of(leaf, num_draws), 0)[None]

    (num_steps, thin), (draws, num_draws) = walk.clock, walk.kept(plan.discard)
    record = walk.record._replace(doubts=jax.tree.map(add_doubts, walk.record.doubts, draws))
    stop = jnp.where(verdict.converged, int(Stop.CONVERGED), int(Stop.MAX_STEPS))
    if schedule.patience is not None:
        stop = jnp.where(record.has_diverged, int(Stop.DIVERGENT), stop)
    # A resumed run may have taken no step, and still hold such draws.
    holds = [jnp.any(x == int(Status.NON_FINITE)) for x in jax.tree.leaves(verdict.status)]
    is_spoiled = record.saw_non_finite | jnp.stack(holds).any()
    stop = jnp.where(is_spoiled, int(Stop.NON_FINITE), stop).astype(jnp.int32)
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
