"""The chains between two checks: taking steps, storing them, and taking up an earlier run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdiag._execute.sharded import varying_alike
from jaxdiag._sampling.buffer import Buffer
from jaxdiag._sampling.dropped import next_renewal
from jaxdiag._sampling.record import Record
from jaxdiag._sampling.run import Run, last_moves_in_buffer
from jaxdiag._sampling.steps import Outcome
from jaxdiag._sampling.tally import unpack, upgraded
from jaxdiag._util.shares import floor_share
from jaxdiag._util.trees import PyTree, restructured

TakeStep = Callable[[Array, Any], tuple[Any, Outcome]]


class Clock(NamedTuple):
    """How far the loop has come. Under `vmap` all runs share it, which keeps writes in place."""

    num_steps: Array
    thin: Array

    def slots_kept(self, discard: float) -> tuple[Any, Any]:
        """The first slot that `discard` leaves, and the first that is not filled."""
        num_stored = self.num_steps // self.thin
        return floor_share(discard, num_stored), num_stored


class Walk(NamedTuple):
    """The chains so far."""

    clock: Clock
    state: Any
    stored: PyTree
    record: Record

    @classmethod
    def begin(cls, take_step: TakeStep, start: Any, capacity: int) -> "Walk":
        """From a first state, or from where a `Run` ended."""
        state = start.state if isinstance(start, Run) else start
        later, outcome = after = jax.eval_shape(take_step, jnp.int32(0), state)
        if isinstance(start, Run):  # from a file, it may hold stand-ins for the user's classes
            state = restructured(state, later)
        state = varying_alike(_with_lasting_types(state, later), after)
        if not isinstance(start, Run):
            stored, record = Buffer.empty(outcome.draw, capacity), Record.empty(outcome, capacity)
            return cls(Clock(jnp.int32(0), stored.thin), state, stored.draws, record)
        earlier = Buffer(start.buffer, start.thin)
        earlier.require_room_for(outcome.draw)
        earlier = Buffer(restructured(start.buffer, outcome.draw), start.thin)
        in_order = earlier.rotated(start.num_draws - start.num_steps // start.thin)
        record = _record_of(start, outcome, earlier.capacity)
        stats = Buffer(record.stats, start.thin).enlarged(capacity).draws
        clock, stored = Clock(start.num_steps, start.thin), in_order.enlarged(capacity).draws
        return cls(clock, state, stored, record._replace(stats=stats))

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

    def kept(self, discard: float) -> tuple[PyTree, Array]:
        """The buffer with the draws that `discard` leaves at its front, and their number."""
        skipped, num_stored = self.clock.slots_kept(discard)
        return self.buffer.rotated(skipped).draws if discard else self.stored, num_stored - skipped

    def _with_room(self) -> "Walk":
        def halve(buffer: Buffer, stats: PyTree) -> tuple[Buffer, PyTree]:
            return buffer.halved(), self.record._replace(stats=stats).halved().stats

        is_full = self.buffer.steps_until_full(self.clock.num_steps) <= 0
        buffer, stats = lax.cond(is_full, halve, lambda *same: same, self.buffer, self.record.stats)
        clock = Clock(self.clock.num_steps, buffer.thin)
        return Walk(clock, self.state, buffer.draws, self.record._replace(stats=stats))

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


def _with_lasting_types(state: Any, later: Any) -> Any:
    """A Python number takes the type that a step gives it, or the next slice would compile anew."""

    def settle(now: Any, then: Any) -> Any:
        changes = jax.typeof(now).weak_type and not then.weak_type
        return lax.convert_element_type(now, then.dtype) if changes else now

    is_alike = jax.tree.structure(state) == jax.tree.structure(later)  # type: ignore[operator]
    return jax.tree.map(settle, state, later) if is_alike else state


def _record_of(run: Run, outcome: Outcome, capacity: int) -> Record:
    empty = Record.empty(outcome, capacity)
    if run.tally.sums.keys() != empty.sums.keys():
        raise ValueError(
            f"The info of the run being continued had {sorted(run.tally.sums)}, but that of this "
            f"step has {sorted(empty.sums)}. Pass the same step as before."
        )
    if run.tally.packed is not None:
        record = unpack(run.tally, run.tally.packed, run.state, run.verdict.status, capacity)
        leaves = zip(jax.tree.leaves(record), jax.tree.leaves(empty), strict=True)
        return jax.tree.unflatten(jax.tree.structure(empty), (x.astype(y.dtype) for x, y in leaves))
    # The first release summed the energy of a proposal as if it were the draw's.
    record = upgraded(run.tally, empty, run.num_steps, "is_accepted" not in outcome.info)
    return record._replace(last_move=last_moves_in_buffer(run))
