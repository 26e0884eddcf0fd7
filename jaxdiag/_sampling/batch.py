"""Drivers for a batch of fits that share their programs. The host only hands out the work.

On a CPU each core takes one fit after another. On an accelerator the fits lie side by side in
lanes, and one that has stopped hands its lane to the next.
"""

import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdiag._execute.pieces import num_cores
from jaxdiag._execute.results import without_guards
from jaxdiag._ops import batching, on_host
from jaxdiag._sampling import control
from jaxdiag._sampling.drivers import advanced
from jaxdiag._sampling.loop import finish, init, is_due, judge
from jaxdiag._sampling.run import Run
from jaxdiag._sampling.sampler import Warmup
from jaxdiag._sampling.state import LoopState, Phase
from jaxdiag._sampling.steps import shapes_of_step
from jaxdiag._sampling.stop import Stop
from jaxdiag._sampling.stopping import Checks
from jaxdiag._sampling.timer import SLICE, Pace
from jaxdiag._util.programs import compiled
from jaxdiag._util.traced import is_opaque
from jaxdiag._util.trees import in_numpy

MOST_LANES = 256
_BYTES_OF_ALL_LANES = 2**30
_NO_HALT: Any = np.int32(0)

# Each fit with its index as it stops, in NumPy. In between comes None, for the host's other duties.
Finished = Generator[tuple[int, Run] | None, None, None]


class Fit(NamedTuple):
    """What differs between the fits. It is a pytree."""

    key: Array
    sampler: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Batch:
    """What they share.

    Attributes:
        start: `start(fit, warmup, positions)` gives the key for the steps, a state and its params.
        is_rounded: `is_rounded(fit, state)` tells if the log density is too coarse there.
    """

    warmup: Warmup
    checks: Checks
    positions: Any
    capacity: int = field(metadata={"static": True})
    start: Callable[..., tuple[Array, Any, Any]] = field(metadata={"static": True})
    is_rounded: Callable[[Fit, Any], Array] = field(metadata={"static": True})


def driver_for(batch: Batch, fit: Fit) -> "Cores | Lanes":
    return Cores(batch, fit) if jax.default_backend() == "cpu" else Lanes(batch, fit)


class Cores:
    """Compiled calls release the GIL, so threads share the cores. That goes for compiling too.

    The checks run in NumPy, as in a single run. Compiling them would take as long as 600 fits do.
    """

    def __init__(self, batch: Batch, fit: Fit) -> None:
        self._batch, self._has_64_bits = batch, jax.enable_x64.value
        self._num_threads = 1 if is_opaque(fit.sampler) or batch.checks.calls_user else num_cores()
        fit, loop = compiled(_begun, (), (batch, fit), is_quick=True).eval_shape(batch, fit)
        programs: list[Any] = [
            (_stepped, (loop, fit, batch, np.int32(0)), (0,)),
            (_begun, (batch, fit), ()),
            (_is_rounded, (batch, fit, loop.state), ()),
        ]
        with ThreadPoolExecutor(num_cores()) as pool:
            compiling = [
                pool.submit(self._in_thread, compiled(f, (), x, given, True).lower(*x).compile)
                for f, x, given in programs
            ]
        self._step, self._begin, self._check = (x.result() for x in compiling)
        empty = _zeros(loop)._replace(phase=np.int32(Phase.SAMPLING))  # type: ignore[arg-type]
        self.blank = _finished(_zeros(self._judged(empty, Stop.INTERRUPTED)), False)

    def run(
        self, fit_at: Callable[[int], Fit], indices: Sequence[int], must_halt: Callable[[], Any]
    ) -> Finished:
        def work() -> None:
            pace = Pace()
            while not is_over.is_set():
                try:
                    index = waiting.popleft()
                except IndexError:
                    return
                if (run := self._fitted(fit_at(index), pace, is_over)) is not None:
                    done.put((index, run))

        waiting, done, is_over = deque(indices), queue.SimpleQueue[Any](), threading.Event()
        with ThreadPoolExecutor(self._num_threads, "jaxdiag") as pool:
            workers = [pool.submit(self._in_thread, work) for _ in range(self._num_threads)]
            try:
                while not all(x.done() for x in workers) or not done.empty():
                    if must_halt() or any(x.done() and x.exception() for x in workers):
                        is_over.set()
                    try:
                        yield done.get(timeout=SLICE)
                    except queue.Empty:
                        yield None
            finally:
                is_over.set()
        for worker in workers:
            worker.result()

    def _fitted(self, fit: Fit, pace: Pace, is_over: threading.Event) -> Run | None:
        batch = self._batch
        fit, loop = self._begin(batch, fit)
        while not is_over.is_set():
            began, most = time.monotonic(), pace.steps
            loop, is_time = self._step(loop, fit, batch, np.int32(most))
            if not is_time:
                pace.note(most, time.monotonic() - began)
                continue
            judged = self._judged(in_numpy(loop), _NO_HALT)
            if judged.phase == Phase.STOPPED:
                return _finished(judged, self._check(batch, fit, loop.state))
            with on_host():
                loop = control.in_types_of(judged._replace(conclusion=None), loop)
        return None

    def _judged(self, loop: LoopState, halt: Any) -> LoopState:
        with on_host():
            return judge(self._batch.checks, self._batch.warmup, loop, np.int32(halt))  # type: ignore[arg-type]

    def _in_thread(self, function: Callable[[], Any]) -> Any:
        with jax.enable_x64(self._has_64_bits), without_guards():  # they belong to a thread
            return function()


class Lanes:
    """Their number does not depend on that of the fits, and so neither does a fit's rounding."""

    def __init__(self, batch: Batch, fit: Fit) -> None:
        # A user's rule is traced anew for each call, since what it reads may have changed.
        self._batch, self._round = batch, partial(_round) if batch.checks.calls_user else _round
        shapes = jax.eval_shape(_begun, batch, fit)
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves((shapes[1], fit.sampler)))
        self._count = min(max(_BYTES_OF_ALL_LANES // size, 1), MOST_LANES)
        lanes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((self._count, *x.shape), x.dtype), shapes
        )
        operands = lanes[1], lanes[0], batch, np.int32(0)
        self._advance = compiled(self._round, (), operands, donated=(0,))
        stopped = self._advance.eval_shape(*operands)
        self.blank = _finished(_zeros(stopped, num_leading=1), False)

    def run(
        self, fit_at: Callable[[int], Fit], indices: Sequence[int], must_halt: Callable[[], Any]
    ) -> Finished:
        waiting, batch, pace = deque(indices), self._batch, Pace()
        owners: dict[int, int] = {}
        lanes: Any = None
        while (waiting or owners) and not must_halt():
            # A new fit's warm-up keeps the others waiting, so several start together.
            if waiting and 4 * len(owners) <= 3 * self._count:
                free = [lane for lane in range(self._count) if lane not in owners]
                new = {lane: waiting.popleft() for lane in free[: len(waiting)]}
                lanes, owners = self._filled(lanes, new, fit_at), owners | new
            began, most = time.monotonic(), pace.steps
            fits, loops = lanes[0], self._advance(lanes[1], lanes[0], batch, np.int32(most))
            stopped = np.flatnonzero(np.asarray(loops.phase) == Phase.STOPPED).tolist()
            pace.note(most, time.monotonic() - began)
            for lane in filter(owners.__contains__, stopped):
                operands = batch, fits, loops, np.int32(lane)
                yield owners.pop(lane), _finished(*compiled(_of_lane, (), operands)(*operands))
            lanes = fits, loops._replace(conclusion=None)
            yield None

    def _filled(self, lanes: Any, new: dict[int, int], fit_at: Callable[[int], Fit]) -> Any:
        fits = {lane: fit_at(index) for lane, index in new.items()}
        spare = next(iter(fits.values()))
        each = [fits.get(lane, spare) for lane in range(self._count)]
        operands = self._batch, jax.tree.map(lambda *x: jnp.stack(x), *each)
        fresh = compiled(_all_begun, (), operands)(*operands)
        is_new = np.isin(np.arange(self._count), list(new))
        return compiled(_replaced, (), (lanes, fresh, is_new))(lanes, fresh, is_new)


def _begun(batch: Batch, fit: Fit) -> tuple[Fit, LoopState]:
    key, state, params = batch.start(fit, batch.warmup, batch.positions)
    outcome = shapes_of_step(fit.sampler, key, state, params)[1]
    loop = init(batch.checks, batch.warmup, outcome, batch.capacity, (state, params, None))
    return fit._replace(key=key), jax.tree.map(lambda x: jnp.array(x, x.dtype), loop)


def _stepped(loop: LoopState, fit: Fit, batch: Batch, most: Array) -> tuple[LoopState, Array]:
    schedule = batch.checks.schedule
    loop = advanced(fit.sampler, batch.warmup, schedule, fit.key, loop, most)
    return loop, is_due(batch.warmup, schedule, loop)


def _is_rounded(batch: Batch, fit: Fit, state: Any) -> Array:
    return batch.is_rounded(fit, state)


def _all_begun(batch: Batch, fits: Fit) -> tuple[Fit, LoopState]:
    return jax.vmap(partial(_begun, batch))(fits)


def _replaced(lanes: Any, fresh: tuple[Fit, LoopState], is_new: Array) -> tuple[Fit, LoopState]:
    """A lane that has never had a fit counts as stopped."""
    if lanes is None:
        lanes = fresh[0], fresh[1]._replace(phase=jnp.full_like(fresh[1].phase, int(Phase.STOPPED)))
    return jax.vmap(lambda flag, new, old: control.select(flag, lambda: new, old))(
        is_new, fresh, lanes
    )


def _round(loops: LoopState, fits: Fit, batch: Batch, most: Array) -> LoopState:
    """Only the lanes in the earliest phase move on, each by its own count of steps."""

    def of_lane(before: LoopState, fit: Fit) -> LoopState:
        loop = judge(batch.checks, batch.warmup, _stepped(before, fit, batch, most)[0], _NO_HALT)
        is_waiting = before.phase > batching.least_in_batch(before.phase)
        return control.select(is_waiting, lambda: before._replace(conclusion=loop.conclusion), loop)

    return jax.vmap(of_lane)(loops, fits)


def _of_lane(batch: Batch, fits: Fit, loops: LoopState, lane: Array) -> tuple[LoopState, Array]:
    fit, loop = jax.tree.map(lambda x: x[lane], (fits, loops))
    return loop, batch.is_rounded(fit, loop.state)


def _finished(stopped: LoopState, is_rounded: Any) -> Run:
    with on_host():
        run = finish(in_numpy(stopped._replace(adaptation=None)))
    if not is_rounded or int(run.stop) == Stop.NON_FINITE:
        return run
    no: Any = np.False_
    verdict = replace(run.verdict, converged=no)
    return replace(run, converged=no, stop=np.int32(Stop.ROUNDING), verdict=verdict)  # type: ignore[arg-type]


def _zeros(like: LoopState, num_leading: int = 0) -> LoopState:
    """For a fit that has not begun."""
    loop = jax.tree.map(lambda x: np.zeros(x.shape[num_leading:], x.dtype), like)
    return loop._replace(thin=loop.thin + 1)
