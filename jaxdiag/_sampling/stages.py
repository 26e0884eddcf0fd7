"""The stages of a run, which the compiled loop and the host's loop share."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdiag._ops import xp
from jaxdiag._sampling.conclusion import Conclusion
from jaxdiag._sampling.programs import program
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.schedule import Schedule
from jaxdiag._sampling.steps import Outcome, StepOfRun
from jaxdiag._sampling.tally import Info, Shapes, Tally, pack
from jaxdiag._sampling.walk import TakeStep, Walk
from jaxdiag._util.shares import floor_share
from jaxdiag._util.trees import PyTree

LARGE_BUFFER = 2**19  # numbers; checking fewer takes milliseconds, whatever is in use
_FAR_START, _ARRIVED = 10, 4  # in sds of the later half
_NUM_LATE_SLOTS = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    """What is fixed at compile time, and the arrays that the sampler closes over."""

    sampler: StepOfRun
    shapes: Shapes
    progress: bool
    give_up: bool


@program
def one_step(
    sampler: StepOfRun, key: Array, params: Any, index: Array, state: Any
) -> tuple[Any, Outcome]:
    """A program of its own, so that one trace serves all who ask for its shapes."""
    return sampler(jax.random.fold_in(key, index), state, params)


def stepper(sampler: StepOfRun, shapes: Shapes, key: Array, params: Any) -> TakeStep:
    def take_step(index: Array, state: Any) -> tuple[Any, Outcome]:
        state, outcome = one_step(sampler, key, params, index, state)
        return state, outcome._replace(draw=shapes.draw.join(outcome.draw))

    return take_step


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
    is_last = (num_steps >= schedule.max_steps) | walk.is_spoiled
    if schedule.patience is None:
        return is_last
    has_diverged = (walk.record.num_divergent > 0) & ~schedule.allow_divergences
    return is_last | (has_diverged & (num_steps >= schedule.patience))


def first_screened(shares: tuple[float, ...], stored: PyTree, end: Any) -> Any:
    """The slot from which to screen. A far start would hold up R-hat long after it is over."""
    firsts = xp.stack([xp.asarray(floor_share(share, end), xp.int32) for share in shares])
    if len(shares) == 1:
        return firsts[0]
    late = end // 2 + np.arange(_NUM_LATE_SLOTS, dtype=np.int32) * (end // 2) // _NUM_LATE_SLOTS
    is_far = xp.zeros(len(shares), bool)
    for leaf in jax.tree.leaves(stored):
        flat = leaf.reshape(*leaf.shape[:2], math.prod(leaf.shape[2:]))
        early, later = (flat[:, x].astype(f"f{max(flat.itemsize, 4)}") for x in (firsts // 2, late))
        centre, sd = (f(axis=(0, 1), keepdims=True) for f in (later.mean, later.std))
        distance = abs(early - centre)
        is_off = (distance[:, :1] > _FAR_START * sd) & (distance > _ARRIVED * sd) & (sd > 0)
        is_far |= is_off.any(axis=(0, 2))
    return firsts[xp.minimum(is_far.sum(), len(shares) - 1)]


def finish(shapes: Shapes, walk: Walk, conclusion: Conclusion, fingerprint: Array) -> Run:
    """The run in blocks, with its packed record as `tally`, and without its largest fields."""

    def by_chain(doubts: Array, like: Array) -> Array:
        return jnp.broadcast_to(doubts.astype(like.dtype), like.shape)

    (num_steps, thin), (verdict, first, doubts, stop, _) = walk.clock, conclusion
    record = walk.record._replace(doubts=jax.tree.map(by_chain, doubts, walk.record.doubts))
    return Run(
        converged=verdict.converged,
        stop=stop,
        verdict=verdict,
        num_steps=num_steps,
        thin=thin,
        state=None,
        params=None,
        buffer=None,
        num_draws=walk.clock.num_stored - first,
        info=Info({k: x.total / num_steps.astype(x.total.dtype) for k, x in record.sums.items()}),
        ebfmi=None if record.energy is None else record.energy.ebfmi,
        num_divergent=Tally(record.sums, None, None).num_divergent,
        tally=pack(record, shapes, fingerprint),  # type: ignore[arg-type]
    )


def assemble(run: Run, shapes: Shapes, walk: Walk, params: Any, kept: PyTree) -> Run:
    """The result of `finish` as the user gets it. `kept` is the buffer with its draws in front."""
    return replace(
        run,
        verdict=shapes.draw.split_within(run.verdict),
        state=walk.state,
        params=params,
        buffer=shapes.draw.split(kept),
        tally=Tally.of(walk.record, run.tally, shapes),  # type: ignore[arg-type]
        scores=walk.record.scores,
    )
