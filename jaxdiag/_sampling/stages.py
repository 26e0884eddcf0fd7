"""The stages of a run, which the compiled loop and the host's loop share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._draws.sample import Sample
from jaxdiag._execute.sharded import varying_alike
from jaxdiag._ops.batching import any_in_batch
from jaxdiag._sampling.doubts import Doubt, doubts_of
from jaxdiag._sampling.programs import program
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.steps import Outcome, Sampler
from jaxdiag._sampling.stop import Stop
from jaxdiag._sampling.tally import Info, Tally
from jaxdiag._sampling.walk import TakeStep, Walk
from jaxdiag._util.trees import PyTree
from jaxdiag._verdict.judge import overruled
from jaxdiag._verdict.measuring import check_in_passing
from jaxdiag._verdict.result import Verdict
from jaxdiag._verdict.status import Status
from jaxdiag.criteria._base import Rules

LARGE_BUFFER = 2**19  # numbers; checking fewer takes milliseconds, whatever is in use


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    """What is fixed at compile time."""

    sampler: Sampler
    capacity: int
    discard: float
    progress: bool
    give_up: bool


@program
def one_step(
    sampler: Sampler, key: Array, params: Any, index: Array, state: Any
) -> tuple[Any, Outcome]:
    """A program of its own, so that one trace serves all who ask for its shapes."""
    return sampler(jax.random.fold_in(key, index), state, params)


def advance(
    take_step: TakeStep, walk: Walk, until: Array, pause: Callable[[Walk], Array] | None = None
) -> Walk:
    """Take steps up to `until`. `pause` is called on the way, and tells the steps to the next."""

    def one_stretch(walk: Walk) -> Walk:
        most = until - walk.clock.num_steps
        return walk.stretch(take_step, most if pause is None else jnp.minimum(most, pause(walk)))

    return lax.while_loop(lambda walk: walk.clock.num_steps < until, one_stretch, walk)


def must_end(walk: Walk, schedule: Schedule) -> Array:
    """Whether this check is the last, whatever its verdict."""
    num_steps = walk.clock.num_steps
    is_last = (num_steps >= schedule.max_steps) | walk.record.saw_non_finite
    if schedule.patience is None:
        return is_last
    return is_last | (walk.record.has_diverged & (num_steps >= schedule.patience))


def judge(draws: PyTree, num_draws: Array, rules: Rules, is_final: Array) -> Verdict:
    """A verdict without its criterion. Unless `is_final`, one that fails may be incomplete."""
    sample = Sample.of(draws, num_draws, 0)
    fields: dict[str, Any] = check_in_passing(sample, rules, is_final) | {"criterion": None}
    return Verdict(**fields, num_chains=sample.num_chains)


def judge_what_is_used(draws: PyTree, num_draws: Array, rules: Rules, is_final: Array) -> Verdict:
    """`judge` on the front of a large buffer, since it pays for every slot that it is given."""

    def of_front(size: int) -> Verdict:
        return judge(jax.tree.map(lambda x: x[:, :size], draws), num_draws, rules, is_final)

    leaves = jax.tree.leaves(draws)
    capacity = leaves[0].shape[1]
    sizes = [size for size in (math.ceil(capacity / 8), math.ceil(capacity / 3)) if size >= 100]
    if not sizes or sum(x.size for x in leaves) <= LARGE_BUFFER:
        return of_front(capacity)
    rung = sum(any_in_batch(num_draws > size).astype(jnp.int32) for size in sizes)
    return lax.switch(rung, [partial(of_front, size) for size in (*sizes, capacity)])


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


def finish(discard: float, walk: Walk, verdict: Verdict, schedule: Schedule, ending: Array) -> Run:
    """The run without its `params`. `ending` is its `Stop`, unless the draws give a better one."""

    def add_doubts(so_far: Array, leaf: Array) -> Array:
        # They rest on mixing, and a run that has failed needs no further reason.
        return so_far | jnp.where(verdict.converged, doubts_of(leaf, num_draws), 0)[None]

    (num_steps, thin), (draws, num_draws) = walk.clock, walk.kept(discard)
    record = walk.record._replace(doubts=jax.tree.map(add_doubts, walk.record.doubts, draws))
    stop = jnp.where(verdict.converged, int(Stop.CONVERGED), ending)
    if schedule.patience is not None:
        stop = jnp.where(record.has_diverged, int(Stop.DIVERGENT), stop)
    # A look between two checks must not be one more chance to pass.
    is_halted = (ending == int(Stop.TIME_LIMIT)) | (ending == int(Stop.INTERRUPTED))
    stop = jnp.where(is_halted, ending, stop)
    # A resumed run may have taken no step, and still hold such draws.
    holds = [jnp.any(x == int(Status.NON_FINITE)) for x in jax.tree.leaves(verdict.status)]
    is_spoiled = record.saw_non_finite | (jnp.stack(holds).any() & (num_draws > 0))
    stop = jnp.where(is_spoiled, int(Stop.NON_FINITE), stop).astype(jnp.int32)
    tally = Tally.of(record)
    return Run(
        converged=stop == int(Stop.CONVERGED),
        stop=stop,
        verdict=verdict,
        num_steps=num_steps,
        thin=thin,
        state=walk.state,
        params=None,
        buffer=draws,
        num_draws=num_draws,
        info=Info({k: x.total / num_steps.astype(x.total.dtype) for k, x in record.sums.items()}),
        ebfmi=None if record.energy is None else record.energy.ebfmi,
        num_divergent=tally.num_divergent,
        tally=tally,
    )
