"""The chains between two checks: taking steps, storing them, and taking up an earlier run."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._execute.sharded import varying_alike
from jaxdiag._sampling.blocks import Blocks
from jaxdiag._sampling.buffer import Buffer, rotated
from jaxdiag._sampling.dropped import next_renewal
from jaxdiag._sampling.record import ALWAYS_NAN, NEVER, Record
from jaxdiag._sampling.reports import coordinates
from jaxdiag._sampling.run import Run, last_moves_in_buffer
from jaxdiag._sampling.steps import Outcome
from jaxdiag._sampling.tally import Shapes, unpack, upgraded
from jaxdiag._util.trees import PyTree, restructured

TakeStep = Callable[[Array, Any], tuple[Any, Outcome]]


class Clock(NamedTuple):
    """How far the loop has come. Under `vmap` all runs share it, which keeps writes in place."""

    num_steps: Array
    thin: Array

    @property
    def num_stored(self) -> Array:
        return self.num_steps // self.thin


class Walk(NamedTuple):
    """The chains so far. What is `stored` of them is in `Blocks`."""

    clock: Clock
    state: Any
    stored: PyTree
    record: Record

    @classmethod
    def begin(cls, take_step: TakeStep, start: Any, shapes: Shapes) -> "Walk":
        """From a first state, or from where a `Run` ended."""
        state, capacity = start.state if isinstance(start, Run) else start, shapes.capacity
        later, outcome = after = jax.eval_shape(take_step, jnp.int32(0), state)
        state = varying_alike(with_lasting_types(state, later, isinstance(start, Run)), after)
        if not isinstance(start, Run):
            stored, record = Buffer.empty(outcome.draw, capacity), Record.empty(outcome, capacity)
            return cls(Clock(jnp.int32(0), stored.thin), state, stored.draws, record)
        clock = Clock(start.num_steps, start.thin)
        draws = _in_types_of(shapes.draw.join(start.buffer), outcome.draw)
        earlier = Buffer(rotated(draws, start.num_draws - clock.num_stored), start.thin)
        record = _record_of(start, outcome, replace(shapes, capacity=earlier.capacity))
        stats, scores = (
            Buffer((record.stats, record.scores), start.thin).enlarged(capacity, jnp.nan).draws
        )
        record = record._replace(stats=stats, scores=scores)
        return cls(clock, state, earlier.enlarged(capacity, 0).draws, record)

    @property
    def is_spoiled(self) -> Array:
        """Whether any step had a NaN or infinite draw.

        A component that is always NaN does not count, unless the sampler's position has one too.
        """
        firsts = jax.tree.leaves(self.record.first_non_finite)
        is_absent = [(x == ALWAYS_NAN).all(axis=0, keepdims=True) for x in firsts]
        is_spoiled = [((x != NEVER) & ~own).any() for x, own in zip(firsts, is_absent, strict=True)]
        position = coordinates(self.state, firsts[0].shape[:1])
        blocks = jax.tree.leaves(Blocks.of(position, 1).join(position))
        has_absent = jnp.stack([x.any() for x in is_absent]).any()
        return jnp.stack([*is_spoiled, *(has_absent & jnp.isnan(x).any() for x in blocks)]).any()

    @property
    def buffer(self) -> Buffer:
        return Buffer(self.stored, self.clock.thin)

    def stretch(self, take_step: TakeStep, most: Array) -> "Walk":
        """Take up to `most` steps: fewer if the buffer fills, or if a window is due to open."""

        def one_step(index: Array, walk: Walk) -> Walk:
            state, outcome = take_step(index, walk.state)
            stored = walk.buffer.write(index, outcome.draw).draws
            return Walk(walk.clock, state, stored, walk.record.add(index, walk.clock.thin, outcome))

        now = self.clock.num_steps
        walk = self._with_room()._with_windows_renewed()
        length = jnp.minimum(walk.buffer.steps_until_full(now), next_renewal(now + 1) - now)
        end = now + jnp.minimum(most, length)
        return lax.fori_loop(now, end, one_step, walk._replace(clock=Clock(end, walk.clock.thin)))

    def _with_room(self) -> "Walk":
        def halve(buffer: Buffer, stats: PyTree, scores: Any) -> tuple[Buffer, PyTree, Any]:
            record = self.record._replace(stats=stats, scores=scores).halved()
            return buffer.halved(), record.stats, record.scores

        is_full = self.buffer.steps_until_full(self.clock.num_steps) <= 0
        columns = self.buffer, self.record.stats, self.record.scores
        buffer, stats, scores = lax.cond(is_full, halve, lambda *same: same, *columns)
        record = self.record._replace(stats=stats, scores=scores)
        return Walk(Clock(self.clock.num_steps, buffer.thin), self.state, buffer.draws, record)

    def _with_windows_renewed(self) -> "Walk":
        (now, thin), windows = self.clock, self.record.windows
        slot = jnp.maximum(now // thin - 1, 0)
        renewed = [
            own.renewed(now, lax.dynamic_index_in_dim(leaf, slot, 1, keepdims=False))
            for own, leaf in zip(windows, jax.tree.leaves(self.stored), strict=True)
        ]
        is_due = next_renewal(now) == now
        windows = jax.tree.map(lambda new, old: jnp.where(is_due, new, old), renewed, windows)
        return self._replace(record=self.record._replace(windows=windows))


def with_lasting_types(state: Any, later: Any, is_stored: bool) -> Any:
    """A Python number takes the type that a step gives it, or the next slice would compile anew.

    A stored state may also be of JAX's other mode, and hold stand-ins for the user's classes.
    """

    def settle(now: Any, then: Any) -> Any:
        own = jax.typeof(now)
        changes = (own.weak_type and not then.weak_type) or (is_stored and own.dtype != then.dtype)
        return lax.convert_element_type(now, then.dtype) if changes else now

    state = restructured(state, later) if is_stored else state
    is_alike = jax.tree.structure(state) == jax.tree.structure(later)  # type: ignore[operator]
    return jax.tree.map(settle, state, later) if is_alike else state


def _record_of(run: Run, outcome: Outcome, shapes: Shapes) -> Record:
    empty = Record.empty(outcome, shapes.capacity)
    if run.tally.sums.keys() != empty.sums.keys():
        raise ValueError(
            f"The info of the run being continued had {sorted(run.tally.sums)}, but that of this "
            f"step has {sorted(empty.sums)}. Pass the same step as before."
        )
    if run.tally.packed is None:
        # The first release summed the energy of a proposal as if it were the draw's.
        keeps_energy = "is_accepted" not in outcome.info
        record = upgraded(run.tally, empty, shapes, run.num_steps, keeps_energy)
        record = record._replace(last_move=shapes.position.join(last_moves_in_buffer(run)))
    else:
        record = unpack(run.tally, run.tally.packed, shapes)
    are_alike = jax.tree.map(jnp.shape, run.scores) == jax.tree.map(jnp.shape, empty.scores)
    return _in_types_of(record._replace(scores=run.scores if are_alike else empty.scores), empty)


def _in_types_of(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, own: x.astype(own.dtype), restructured(tree, like), like)
