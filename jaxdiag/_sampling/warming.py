"""A warm-up that can pause, whichever sampler it belongs to."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdiag._sampling.programs import is_eager
from jaxdiag._sampling.watch import Pace, Watch

_ALL_STEPS = 2**29


class Unfinished(NamedTuple):
    """A warm-up's own state after `num_steps`. Users store it, so its fields must stay."""

    carry: Any
    num_steps: Any = 0


class Warmed(NamedTuple):
    """A warm-up so far, and the `state` and `params` that sampling would start from.

    Attributes:
        total: the steps that it will take in all, or -1 if that is not yet known.
        report: what becomes `Run.warmup`.
    """

    carry: Any
    num_steps: Any
    total: Any
    state: Any
    params: Any
    report: Any = None

    @property
    def is_over(self) -> bool:
        return int(self.num_steps) == int(self.total)


# From a warm-up's carry to where it is after at most so many more steps. None is for all that are
# left, and comes only under `jit`.
Warm = Callable[[Any, int | None], Warmed]


def as_operand(steps: int | None) -> np.int32:
    return np.int32(_ALL_STEPS if steps is None else min(steps, _ALL_STEPS))


def slices_of(warm: Warm, carry: Any, watch: Watch) -> Iterator[Warmed]:
    """The warm-up as it is, and then after each slice, until it is over or has to halt."""

    def take(steps: int) -> Warmed:
        return jax.block_until_ready(warm(warmed.carry, steps))

    pace, warmed = Pace(), warm(carry, 0)
    watch.cover(warmed)
    yield warmed
    while not warmed.is_over and watch.halt is None:
        warmed = watch.timed(pace, take)
        yield warmed


def to_the_end(warm: Warm, carry: Any) -> Warmed:
    """The whole warm-up. Slices let Ctrl-C through."""
    return deque(slices_of(warm, carry, Watch()), 1)[0] if is_eager() else warm(carry, None)
