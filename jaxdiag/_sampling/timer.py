"""What the host attends to between two slices of a run: Ctrl-C, the clock, and their pace."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxdiag._sampling.stop import Stop

T = TypeVar("T")

# In seconds. A slice is so short because the trees of NUTS can suddenly grow a hundredfold.
SLICE = 0.02
_REPEAT = 1.0  # a launcher may pass on the signal that the terminal has sent too
_MOST_GROWTH = 4


class Pace:
    """How many steps fill a slice, judged by the slice before."""

    def __init__(self) -> None:
        self.steps = 1
        self._total_steps, self._total_seconds = 0, 0.0

    def note(self, steps: int, seconds: float) -> None:
        fitting = int(SLICE * steps / max(seconds, 1e-9))
        self.steps = max(1, min(fitting, max(self.steps, _MOST_GROWTH * steps)))
        self._total_steps += steps
        self._total_seconds += seconds

    @property
    def seconds_per_step(self) -> float | None:
        return self._total_seconds / self._total_steps if self._total_steps else None


class Timer:
    """The limits on one call.

    Attributes:
        halt: why no further slice may start, if that is so.
        spans_processes: whether several processes share the chains, and so must decide alike.
    """

    def __init__(self, max_time: float = math.inf, save_every: float = math.inf) -> None:
        self.halt: Stop | None = None
        self.is_save_due = self.spans_processes = False
        self._deadline, self._save_every = time.monotonic() + max_time, save_every
        self._interrupted_at: float | None = None
        self.note_saved()

    @property
    def was_interrupted(self) -> bool:
        return self._interrupted_at is not None or self.halt is Stop.INTERRUPTED

    @contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Note a Ctrl-C in place of raising it. A second one is raised at once."""
        earlier: Any = signal.getsignal(signal.SIGINT)
        if threading.current_thread() is not threading.main_thread() or not callable(earlier):
            yield  # Python would raise no KeyboardInterrupt here
            return

        def handle(*details: Any) -> None:
            try:
                earlier(*details)
            except KeyboardInterrupt:
                if self._interrupted_at is None:
                    self._interrupted_at = time.monotonic()
                elif time.monotonic() - self._interrupted_at > _REPEAT:
                    raise

        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, earlier)

    def timed(self, pace: Pace, take: Callable[[int], T], most: int) -> T:
        """One slice of up to `most` steps. `take` must return only once the device is idle."""
        steps, start = int(min(pace.steps, most)), time.monotonic()
        result = take(steps)
        pace.note(steps, self.look(time.monotonic() - start))
        return result

    def look(self, seconds: float = 0.0) -> float:
        """Renew `halt` and `is_save_due`. Returns the most `seconds` that any process passed."""
        now = time.monotonic()
        seen: Any = seconds, self.was_interrupted, now >= self._deadline, now >= self._next_save
        if self.spans_processes:
            seen = multihost_utils.process_allgather(np.array(seen, np.float32)).max(axis=0)
        if self.halt is None and (seen[1] or seen[2]):
            self.halt = Stop.INTERRUPTED if seen[1] else Stop.TIME_LIMIT
        self.is_save_due = bool(seen[3])
        return float(seen[0])

    def note_saved(self) -> None:
        self._next_save, self.is_save_due = time.monotonic() + self._save_every, False

    def cover(self, operands: Any) -> None:
        """Learn from the arrays of a run whether several processes share it."""
        arrays = [x for x in jax.tree.leaves(operands) if isinstance(x, jax.Array)]
        self.spans_processes = not all(x.is_fully_addressable for x in arrays)
